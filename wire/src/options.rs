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
            min_free_percent: 10,
            owner_uid: None,
            owner_gid: None,
        }
    }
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
        expected: "a size from 512KB to 1GB",
        set: |options, value| bounded(parse_size(value), 512 << 10..=1 << 30).map(|size| options.write_window = size),
    },
    Known {
        key: "performance.write-buffer-size",
        expected: "a size from 1MB to 1GB",
        set: |options, value| bounded(parse_size(value), 1 << 20..=1 << 30).map(|size| options.write_buffer = size),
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
        let distance = |known: &Known| {
            let short = known.key.rsplit('.').next().unwrap_or(known.key);
            strsim::damerau_levenshtein(known.key, &wanted).min(strsim::damerau_levenshtein(short, &wanted))
        };
        let known = KNOWN.iter().min_by_key(|known| distance(known)).unwrap_or(&KNOWN[0]);
        if distance(known) > 0 {
            return Err(OptionError::Unknown { key: key.to_owned(), nearest: known.key.to_owned() });
        }
        (known.set)(self, value.trim()).map(|()| known.key).ok_or_else(|| OptionError::Invalid {
            key: known.key.to_owned(),
            value: value.to_owned(),
            expected: known.expected.to_owned(),
        })
    }
}

fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "enable" | "1" => Some(true),
        "off" | "false" | "no" | "disable" | "0" => Some(false),
        _ => None,
    }
}

/// Reads `64MB`, `64M`, `64MiB` or `64 mb`. All units are binary, as in Gluster.
fn parse_size(text: &str) -> Option<u64> {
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
