//! Volume options: their names, the spellings of their values, and their defaults.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::BLOCK;

/// A brick keeps a table of one entry per block for each shard in use, which bounds the top.
pub const SHARD_SIZES: RangeInclusive<u64> = 4 << 20..=1 << 30;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum OptionError {
    #[error("option {key} does not exist; did you mean {nearest}?")]
    Unknown { key: String, nearest: String },
    #[error("'{value}' is not a value for {key}, which takes {expected}")]
    Invalid { key: String, value: String, expected: String },
    #[error("{key} cannot be {value} here: {reason}")]
    Conflict { key: String, value: usize, reason: String },
}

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
    pub scrub: bool,
    /// In bytes a second, for each brick.
    pub scrub_rate: u64,
    pub scrub_interval: Duration,
    pub min_free_percent: u64,
    pub owner_uid: Option<u32>,
    pub owner_gid: Option<u32>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            shard_size: 64 << 20,
            read_only: false,
            ping_timeout: Duration::from_secs(42),
            write_window: 4 << 20,
            write_buffer: 32 << 20,
            flush_behind: true,
            strict_o_direct: false,
            multi_write: MultiWrite::default(),
            dead_brick_timeout: Duration::from_secs(600),
            heal_jobs: 4,
            scrub: true,
            scrub_rate: SCRUB_THROTTLES[0].1,
            scrub_interval: Duration::from_secs(SCRUB_FREQUENCIES[3].1),
            min_free_percent: 10,
            owner_uid: None,
            owner_gid: None,
        }
    }
}

const DAY_S: u64 = 24 * 3600;
const SCRUB_THROTTLES: [(&str, u64); 3] = [("lazy", 16 << 20), ("normal", 64 << 20), ("aggressive", 512 << 20)];
const SCRUB_FREQUENCIES: [(&str, u64); 5] =
    [("hourly", 3600), ("daily", DAY_S), ("weekly", 7 * DAY_S), ("biweekly", 14 * DAY_S), ("monthly", 30 * DAY_S)];

fn named(value: &str, choices: &[(&str, u64)]) -> Option<u64> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)).map(|(_, number)| *number)
}

fn count(value: &str, range: RangeInclusive<usize>) -> Option<usize> {
    value.parse().ok().filter(|count| range.contains(count))
}

struct Known {
    key: &'static str,
    expected: &'static str,
    set: fn(&mut Options, &str) -> Option<()>,
}

fn bounded(value: Option<u64>, range: RangeInclusive<u64>) -> Option<u64> {
    value.filter(|value| range.contains(value))
}

const KNOWN: &[Known] = &[
    Known {
        key: "features.shard",
        expected: "only on: every file is stored as shards",
        set: |_, value| parse_bool(value)?.then_some(()),
    },
    Known {
        key: "features.shard-block-size",
        expected: "a multiple of 4KB from 4MB to 1GB",
        set: |options, value| {
            let size = bounded(parse_size(value), SHARD_SIZES).filter(|size| size.is_multiple_of(BLOCK as u64));
            size.map(|size| options.shard_size = size)
        },
    },
    Known {
        key: "features.read-only",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.read_only = on),
    },
    Known {
        key: "network.ping-timeout",
        expected: "seconds from 1 to 1013",
        set: |options, value| {
            bounded(value.parse().ok(), 1..=1013).map(|s| options.ping_timeout = Duration::from_secs(s))
        },
    },
    Known {
        key: "performance.write-behind-window-size",
        expected: "a size from 64KB to 1GB",
        set: |options, value| bounded(parse_size(value), 64 << 10..=1 << 30).map(|size| options.write_window = size),
    },
    Known {
        key: "performance.write-buffer-size",
        expected: "a size from 64KB to 1GB",
        set: |options, value| bounded(parse_size(value), 64 << 10..=1 << 30).map(|size| options.write_buffer = size),
    },
    Known {
        key: "performance.flush-behind",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.flush_behind = on),
    },
    Known {
        key: "performance.strict-o-direct",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.strict_o_direct = on),
    },
    Known {
        key: "multi-write",
        expected: "a count from 0 to the replica count",
        set: |options, value| count(value, 0..=usize::MAX).map(|count| options.multi_write.sequences = Some(count)),
    },
    Known {
        key: "multi-write-size",
        expected: "a multiple of 4KB from 4KB to 4MB",
        set: |options, value| {
            let size = bounded(parse_size(value), 4 << 10..=4 << 20).filter(|size| size.is_multiple_of(BLOCK as u64));
            size.map(|size| options.multi_write.block = size)
        },
    },
    Known {
        key: "multi-write-confirms",
        expected: "a count from 1 to the replica count",
        set: |options, value| count(value, 1..=usize::MAX).map(|count| options.multi_write.confirms = count),
    },
    Known {
        key: "multi-write-redundancy",
        expected: "a count from 1 to (multi-write + 1)/2, rounded up",
        set: |options, value| count(value, 1..=usize::MAX).map(|count| options.multi_write.redundancy = count),
    },
    Known {
        key: "multi-write-chain",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.multi_write.chain = on),
    },
    Known {
        key: "cluster.dead-brick-timeout",
        expected: "seconds, or 0 for never",
        set: |options, value| {
            value.parse::<u32>().ok().map(|s| options.dead_brick_timeout = Duration::from_secs(s.into()))
        },
    },
    Known {
        key: "cluster.shd-max-threads",
        expected: "a count from 1 to 64",
        set: |options, value| count(value, 1..=64).map(|count| options.heal_jobs = count),
    },
    Known {
        key: "features.scrub",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.scrub = on),
    },
    Known {
        key: "features.scrub-throttle",
        expected: "lazy, normal or aggressive",
        set: |options, value| named(value, &SCRUB_THROTTLES).map(|rate| options.scrub_rate = rate),
    },
    Known {
        key: "features.scrub-freq",
        expected: "hourly, daily, weekly, biweekly or monthly",
        set: |options, value| named(value, &SCRUB_FREQUENCIES).map(|s| options.scrub_interval = Duration::from_secs(s)),
    },
    Known {
        key: "cluster.min-free-disk",
        expected: "a percentage from 0% to 100%",
        set: |options, value| {
            let percent = value.trim_end_matches('%').trim().parse().ok();
            bounded(percent, 0..=100).map(|percent| options.min_free_percent = percent)
        },
    },
    Known {
        key: "storage.owner-uid",
        expected: "a numeric user id",
        set: |options, value| value.parse().ok().map(|id| options.owner_uid = Some(id)),
    },
    Known {
        key: "storage.owner-gid",
        expected: "a numeric group id",
        set: |options, value| value.parse().ok().map(|id| options.owner_gid = Some(id)),
    },
];

impl Options {
    /// The defaults, with a volume's reconfigured options on top.
    pub fn of(reconfigured: &BTreeMap<String, String>) -> Self {
        let mut options = Self::default();
        for (key, value) in reconfigured {
            let _checked_when_it_was_set = options.set(key, value);
        }
        options
    }

    /// Sets one option and returns its full name. As in Gluster, the part before the dot may be
    /// left out.
    pub fn set(&mut self, key: &str, value: &str) -> Result<&'static str, OptionError> {
        let wanted = key.trim().to_ascii_lowercase().replace('_', "-");
        let names = |known: &Known| [known.key, known.key.split_once('.').map_or(known.key, |(_, short)| short)];
        let Some(known) = KNOWN.iter().find(|known| names(known).contains(&wanted.as_str())) else {
            let distance =
                |known: &&Known| names(known).map(|name| strsim::damerau_levenshtein(name, &wanted)).into_iter().min();
            let nearest = KNOWN.iter().min_by_key(distance).unwrap_or(&KNOWN[0]).key.to_owned();
            return Err(OptionError::Unknown { key: key.to_owned(), nearest });
        };
        (known.set)(self, value.trim()).map(|()| known.key).ok_or_else(|| OptionError::Invalid {
            key: known.key.to_owned(),
            value: value.to_owned(),
            expected: known.expected.to_owned(),
        })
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
pub(crate) fn parse_size(text: &str) -> Option<u64> {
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

    #[test]
    fn keys_and_sizes_are_read_in_every_spelling() {
        for key in ["features.shard-block-size", "features.shard_block_size", "Shard-Block-Size"] {
            for value in ["8MB", "8M", "8MiB", "8 mb", "8388608"] {
                let mut options = Options::default();
                assert_eq!(options.set(key, value), Ok("features.shard-block-size"));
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
    fn a_bad_key_or_value_changes_nothing() {
        let mut options = Options::default();
        let typo = options.set("features.shard-blok-size", "8MB").unwrap_err().to_string();
        assert!(typo.ends_with("did you mean features.shard-block-size?"), "{typo}");
        for (key, value) in [
            ("shard", "off"),
            ("shard-block-size", "1MB"),
            ("shard-block-size", "99999999999T"),
            ("read-only", "maybe"),
        ] {
            assert!(matches!(options.set(key, value), Err(OptionError::Invalid { .. })), "{key} {value}");
        }
        assert_eq!(options, Options::default());
    }
}
