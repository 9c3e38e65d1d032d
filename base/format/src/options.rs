//! Volume options: their names, the spellings of their values, and their defaults.
//!
//! Each node parses the options of a logged command by itself. So what is taken depends on the site's op-version, and
//! never on the binary.

mod known;
mod needless;
#[cfg(test)]
mod released;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use self::known::{MULTI_WRITE, QUORUM_COUNT};
use crate::OpVersion;
pub use crate::sent::options::OptionError;
use crate::sent::pace::Rates;
use crate::stored::catalog::{Volume, quorum};

/// A brick keeps a table of one entry per block for each shard in use, which bounds the top.
pub const SHARD_SIZES: RangeInclusive<u64> = 4 << 20..=1 << 30;

/// How blocks reach a shard's replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MultiWrite {
    /// S, by default one for each replica. With 0, the client writes each replica itself.
    pub sequences: Option<usize>,
    /// B, in bytes.
    pub block: u64,
    /// W: the bricks that hold a block before it counts as written.
    pub confirms: usize,
    /// R: the bricks that the client sends each block to.
    pub redundancy: usize,
    pub chain: bool,
}

impl Default for MultiWrite {
    fn default() -> Self {
        Self { sequences: None, block: 128 << 10, confirms: 1, redundancy: 1, chain: true }
    }
}

impl MultiWrite {
    /// The largest R for this S.
    pub fn most_redundancy(sequences: usize) -> usize {
        (sequences + 1).div_ceil(2)
    }

    /// Checks the settings against each other and against the volume's replica count.
    pub fn check(&self, replicas: usize) -> Result<(), OptionError> {
        let conflict = |key: &str, value, reason| Err(OptionError::Conflict { key: key.to_owned(), value, reason });
        let sequences = self.sequences.unwrap_or(replicas);
        for (key, value) in [("multi-write", sequences), ("multi-write-confirms", self.confirms)] {
            if value > replicas {
                return conflict(key, value, format!("it is at most the replica count, which is {replicas}"));
            }
        }
        let most = Self::most_redundancy(sequences);
        if self.redundancy > most {
            let reason =
                format!("it is at most (S + 1)/2 rounded up, which is {most} while multi-write is {sequences}");
            return conflict("multi-write-redundancy", self.redundancy, reason);
        }
        Ok(())
    }
}

/// The options in force on a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// For files created from now on.
    pub shard_size: u64,
    pub read_only: bool,
    /// No session may make the volume a secondary.
    pub stay_primary: bool,
    pub ping_timeout: Duration,
    pub write_window: u64,
    pub write_buffer: u64,
    pub flush_behind: bool,
    pub strict_o_direct: bool,
    pub multi_write: MultiWrite,
    /// How long a brick is down before its shards get replicas elsewhere. Zero means never.
    pub dead_brick_timeout: Duration,
    /// How many shards are healed, or given a new replica, at once.
    pub heal_jobs: usize,
    /// How long a shard goes unwritten before it is erasure-coded.
    pub cold_after: Duration,
    pub scrub: bool,
    /// In bytes a second, for each brick.
    pub scrub_rate: u64,
    pub scrub_interval: Duration,
    pub min_free_percent: u64,
    /// For each client, and for all of them together.
    pub client_rates: Rates,
    pub volume_rates: Rates,
    /// It changes nothing, and is only checked.
    quorum_count: Option<usize>,
    pub owner_uid: Option<u32>,
    pub owner_gid: Option<u32>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            shard_size: 64 << 20,
            read_only: false,
            stay_primary: false,
            ping_timeout: Duration::from_secs(42),
            write_window: 4 << 20,
            write_buffer: 32 << 20,
            flush_behind: true,
            strict_o_direct: false,
            multi_write: MultiWrite::default(),
            dead_brick_timeout: Duration::from_secs(600),
            heal_jobs: 4,
            cold_after: Duration::from_secs(3600),
            scrub: true,
            scrub_rate: SCRUB_THROTTLES[0].1,
            scrub_interval: Duration::from_secs(SCRUB_FREQUENCIES[3].1),
            min_free_percent: 10,
            client_rates: Rates::default(),
            volume_rates: Rates::default(),
            quorum_count: None,
            owner_uid: None,
            owner_gid: None,
        }
    }
}

const DAY_S: u64 = 24 * 3600;
const SCRUB_THROTTLES: [(&str, u64); 3] = [("lazy", 16 << 20), ("normal", 64 << 20), ("aggressive", 512 << 20)];
const SCRUB_FREQUENCIES: [(&str, u64); 5] =
    [("hourly", 3600), ("daily", DAY_S), ("weekly", 7 * DAY_S), ("biweekly", 14 * DAY_S), ("monthly", 30 * DAY_S)];

impl Options {
    /// The defaults, with a volume's reconfigured options on top.
    pub fn of(reconfigured: &BTreeMap<String, String>) -> Self {
        let mut options = Self::default();
        for (key, value) in reconfigured {
            let known = known::find(OpVersion::LATEST, key);
            let _checked_when_it_was_set = known.map(|known| (known.set)(&mut options, value));
        }
        options
    }

    /// Sets one option and returns its full name. An empty value is that of a reset, and sets nothing.
    pub fn set(&mut self, op_version: OpVersion, key: &str, value: &str) -> Result<&'static str, OptionError> {
        let (key, trimmed) = (full_name(op_version, key)?, value.trim());
        let (is_fit, expected) = match known::find(op_version, key) {
            _ if trimmed.is_empty() => return Ok(key),
            Some(known) => ((known.set)(self, trimmed).is_some(), known.expected.to_owned()),
            None => needless::check(key, trimmed),
        };
        is_fit.then_some(key).ok_or_else(|| OptionError::Invalid {
            key: key.to_owned(),
            value: value.to_owned(),
            expected,
        })
    }

    /// Checks that `cluster.quorum-count` asks for the quorum that holds in any case.
    pub fn check_quorum(&self, replicas: usize) -> Result<(), OptionError> {
        let reason = format!("a write always needs a majority, which is {} of {replicas}", quorum(replicas));
        match self.quorum_count.filter(|count| *count != quorum(replicas)) {
            Some(value) => Err(OptionError::Conflict { key: QUORUM_COUNT.to_owned(), value, reason }),
            None => Ok(()),
        }
    }
}

/// An option's own spelling. As in Gluster, the part before the dot may be left out.
pub fn full_name(op_version: OpVersion, key: &str) -> Result<&'static str, OptionError> {
    let wanted = key.trim().to_ascii_lowercase().replace('_', "-");
    let distance = |name: &&str| {
        let spellings = [*name, name.split_once('.').map_or(*name, |(_, short)| short)];
        spellings.map(|name| strsim::damerau_levenshtein(&name.replace('_', "-"), &wanted)).into_iter().min()
    };
    let names = || known::all(op_version).map(|known| known.key).chain(needless::keys());
    // Measuring all distances takes milliseconds, so a full name is looked for first.
    if let Some(name) = names().find(|name| name.replace('_', "-") == wanted) {
        return Ok(name);
    }
    let nearest = names().min_by_key(distance).unwrap_or_default();
    match distance(&nearest) {
        Some(0) => Ok(nearest),
        _ => Err(OptionError::Unknown { key: key.to_owned(), nearest: nearest.to_owned() }),
    }
}

/// Refuses what only a higher op-version takes, and says so. What none takes is left to [`Options::set`].
pub fn check_not_newer(op_version: OpVersion, key: &str, value: &str) -> Result<(), OptionError> {
    OptionError::unless_in_force(op_version, value, |op_version| Options::default().set(op_version, key, value))
}

/// Whether this full name is one of Gluster's that changes nothing here.
pub fn is_needless(key: &str) -> bool {
    let takes_effect = known::find(OpVersion::LATEST, key).is_some() || needless::QUOTA.contains(&key);
    needless::keys().any(|needless| needless == key) && !takes_effect
}

/// The name, the default and the values of each option that takes effect.
pub fn help() -> impl Iterator<Item = [&'static str; 3]> {
    known::all(OpVersion::LATEST).map(|known| [known.key, known.default, known.expected])
}

/// The options that `set VOL group NAME` stands for: those of Gluster's group that take effect.
pub const GROUPS: &[(&str, &[(&str, &str)])] = &[
    (
        "virt",
        &[
            ("features.shard", "on"),
            ("performance.strict-o-direct", "on"),
            ("cluster.quorum-type", "auto"),
            ("cluster.shd-max-threads", "8"),
            ("network.ping-timeout", "20"),
        ],
    ),
    ("distributed-virt", &[("features.shard", "on")]),
    ("metadata-cache", &[]),
    ("nl-cache", &[]),
];

impl Volume {
    /// The value in force for a full name. An option that is ignored has one only once it is set.
    pub fn option(&self, key: &str) -> Option<String> {
        match (key, self.reconfigured.get(key)) {
            (QUORUM_COUNT, _) => Some(quorum(self.replica).to_string()),
            _ if needless::QUOTA.contains(&key) => Some(if self.has_quotas { "on" } else { "off" }.to_owned()),
            (_, Some(value)) => Some(value.clone()),
            (MULTI_WRITE, None) => Some(self.replica.to_string()),
            _ => help()
                .find(|[name, ..]| *name == key)
                .map(|[_, default, _]| default)
                .or(needless::fixed(key))
                .map(str::to_owned),
        }
    }
}

pub fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "enable" | "1" => Some(true),
        "off" | "false" | "no" | "disable" | "0" => Some(false),
        _ => None,
    }
}

/// Reads `64MB`, `64M`, `64MiB` or `64 mb`. All units are binary, as in Gluster.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.trim() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return None,
    };
    number.parse::<u64>().ok()?.checked_mul(1 << shift)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATEST: OpVersion = OpVersion::LATEST;

    #[test]
    fn a_newer_option_or_value_is_taken_only_from_its_op_version_on() {
        for (key, value) in [
            ("test.an-option-of-unit-tests-that-is-newer", "on"),
            ("test.an-option-of-unit-tests-that-takes-more-values", "128"),
        ] {
            assert!(Options::default().set(OpVersion::FIRST, key, value).is_err());
            let refusal = check_not_newer(OpVersion::FIRST, key, value).unwrap_err().to_string();
            assert!(
                refusal.contains(key) && refusal.contains("from op-version 2 on, and the site is at 1"),
                "{refusal}"
            );
            assert_eq!(Options::default().set(OpVersion::SECOND, key, value), Ok(key));
            assert_eq!(check_not_newer(OpVersion::SECOND, key, value), Ok(()));
            assert_eq!(help().filter(|[name, ..]| *name == key).count(), 1);
        }
        for value in ["64", "129"] {
            assert_eq!(
                check_not_newer(OpVersion::FIRST, "test.an-option-of-unit-tests-that-takes-more-values", value),
                Ok(())
            );
        }
    }

    #[test]
    fn keys_and_sizes_are_read_in_every_spelling() {
        for key in ["features.shard-block-size", "features.shard_block_size", "Shard-Block-Size"] {
            for value in ["8MB", "8M", "8MiB", "8 mb", "8388608"] {
                let mut options = Options::default();
                assert_eq!(options.set(LATEST, key, value), Ok("features.shard-block-size"));
                assert_eq!(options.shard_size, 8 << 20);
            }
        }
    }

    #[test]
    fn multi_write_settings_must_fit_the_replica_count_and_each_other() {
        let fits = |replicas, sequences, confirms, redundancy| {
            MultiWrite { sequences, confirms, redundancy, ..MultiWrite::default() }.check(replicas).is_ok()
        };
        assert!(fits(3, None, 3, 2) && fits(4, Some(2), 1, 2) && fits(7, None, 1, 4) && fits(3, Some(0), 3, 1));
        assert!(!fits(3, Some(4), 1, 1) && !fits(3, None, 4, 1) && !fits(3, None, 1, 3));
        assert!(!fits(3, Some(1), 1, 2) && !fits(3, Some(0), 1, 2));
    }

    #[test]
    fn the_defaults_that_are_shown_are_those_in_force() {
        let mut options = Options::default();
        for [key, default, _] in help() {
            assert_eq!(options.set(LATEST, key, default), Ok(key));
        }
        assert_eq!(options, Options::default());
        for (key, value) in GROUPS.iter().flat_map(|(_, pairs)| *pairs) {
            assert_eq!(options.set(LATEST, key, value), Ok(*key));
        }
    }

    #[test]
    fn one_of_glusters_options_is_ignored_only_where_that_is_safe() {
        let mut options = Options::default();
        for (key, value) in [("performance.io-cache", "off"), ("storage.linux-io_uring", "on"), ("nfs.disable", "TRUE")]
        {
            assert!(options.set(LATEST, &key.replace('_', "-"), value) == Ok(key) && is_needless(key), "{key}");
        }
        for (key, value) in [
            ("nfs.disable", "off"),
            ("auth.allow", "10.0.*"),
            ("root-squash", "on"),
            ("features.worm", "on"),
            ("performance.write-behind", "off"),
            ("cluster.quorum-type", "none"),
            ("io-cache", "off\nStatus: Stopped"),
        ] {
            assert!(matches!(options.set(LATEST, key, value), Err(OptionError::Invalid { .. })), "{key} {value}");
        }
        assert_eq!(options, Options::default());
        options.set(LATEST, "quorum-count", "2").unwrap();
        assert_eq!([1, 2, 3, 4].map(|replicas| options.check_quorum(replicas).is_ok()), [false, true, true, false]);
    }

    #[test]
    fn a_bad_key_or_value_changes_nothing() {
        let mut options = Options::default();
        let typo = options.set(LATEST, "features.shard-blok-size", "8MB").unwrap_err().to_string();
        assert!(typo.ends_with("did you mean features.shard-block-size?"), "{typo}");
        for (key, value) in [
            ("shard", "off"),
            ("shard-block-size", "1MB"),
            ("shard-block-size", "99999999999T"),
            ("read-only", "maybe"),
        ] {
            assert!(matches!(options.set(LATEST, key, value), Err(OptionError::Invalid { .. })), "{key} {value}");
        }
        assert_eq!(options, Options::default());
    }
}
