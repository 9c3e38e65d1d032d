//! The volume options that take effect, and how each reads its value.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Options, SCRUB_FREQUENCIES, SCRUB_THROTTLES, SHARD_SIZES, parse_bool, parse_size};
use crate::OpVersion;
use crate::settings::parse_duration;
use crate::stored::blocks::BLOCK;

pub(super) const MULTI_WRITE: &str = "multi-write";
pub(super) const QUORUM_COUNT: &str = "cluster.quorum-count";

pub(super) struct Known {
    pub key: &'static str,
    /// It is empty where it depends on the replica count.
    pub default: &'static str,
    pub expected: &'static str,
    pub set: fn(&mut Options, &str) -> Option<()>,
}

fn named(value: &str, choices: &[(&str, u64)]) -> Option<u64> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)).map(|(_, number)| *number)
}

fn count(value: &str, range: RangeInclusive<usize>) -> Option<usize> {
    value.parse().ok().filter(|count| range.contains(count))
}

/// Gluster writes -1 for an owner that is not set.
fn owner(value: &str) -> Option<Option<u32>> {
    if value == "-1" { Some(None) } else { value.parse().ok().map(Some) }
}

fn bounded(value: Option<u64>, range: RangeInclusive<u64>) -> Option<u64> {
    value.filter(|value| range.contains(value))
}

const OPERATION_RATE: &str = "operations a second, or 0 for no limit";
const BYTE_RATE: &str = "a size a second, from 64KB, or 0 for no limit";

fn operation_rate(value: &str) -> Option<u64> {
    if parse_bool(value) == Some(false) { Some(0) } else { value.strip_suffix("/s").unwrap_or(value).parse().ok() }
}

/// Less than the least is most likely a number that lacks its unit, and would hold one write for minutes.
fn byte_rate(value: &str) -> Option<u64> {
    let size =
        if parse_bool(value) == Some(false) { 0 } else { parse_size(value.strip_suffix("/s").unwrap_or(value))? };
    (size == 0 || size >= 64 << 10).then_some(size)
}

static KNOWN: &[(OpVersion, &[Known])] = &[(OpVersion::FIRST, SINCE_1), (OpVersion::SECOND, SINCE_2)];

/// The row of an option at an op-version. A later one takes the place of an earlier one.
pub(super) fn find(op_version: OpVersion, key: &str) -> Option<&'static Known> {
    op_version.rows_of(KNOWN).filter(|known| known.key == key).last()
}

/// One row for each option that exists at an op-version.
pub(super) fn all(op_version: OpVersion) -> impl Iterator<Item = &'static Known> {
    let is_in_force = move |known: &&Known| find(op_version, known.key).is_some_and(|last| std::ptr::eq(last, *known));
    op_version.rows_of(KNOWN).filter(is_in_force)
}

/// A new option goes here, and so does an old one that takes more values.
static SINCE_2: &[Known] = &[
    #[cfg(test)]
    Known {
        key: "test.an-option-of-unit-tests-that-is-newer",
        default: "off",
        expected: "on or off",
        set: |_, value| parse_bool(value).map(drop),
    },
    #[cfg(test)]
    Known {
        key: "test.an-option-of-unit-tests-that-takes-more-values",
        default: "1",
        expected: "up to 128",
        set: |_, value| count(value, 1..=128).map(drop),
    },
];

/// Released. Even its words never change, since every node must refuse a logged command alike.
static SINCE_1: &[Known] = &[
    Known {
        key: "features.shard",
        default: "on",
        expected: "only on: every file is stored as shards",
        set: |_, value| parse_bool(value)?.then_some(()),
    },
    Known {
        key: "features.shard-block-size",
        default: "64MB",
        expected: "a multiple of 4KB from 4MB to 1GB",
        set: |options, value| {
            let size = bounded(parse_size(value), SHARD_SIZES).filter(|size| size.is_multiple_of(BLOCK as u64));
            size.map(|size| options.shard_size = size)
        },
    },
    Known {
        key: "features.read-only",
        default: "off",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.read_only = on),
    },
    Known {
        key: "geo-replication.stay-primary",
        default: "off",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.stay_primary = on),
    },
    Known {
        key: "network.ping-timeout",
        default: "42",
        expected: "seconds from 1 to 1013",
        set: |options, value| {
            bounded(value.parse().ok(), 1..=1013).map(|s| options.ping_timeout = Duration::from_secs(s))
        },
    },
    Known {
        key: "performance.write-behind-window-size",
        default: "4MB",
        expected: "a size from 64KB to 1GB",
        set: |options, value| bounded(parse_size(value), 64 << 10..=1 << 30).map(|size| options.write_window = size),
    },
    Known {
        key: "performance.write-buffer-size",
        default: "32MB",
        expected: "a size from 64KB to 1GB",
        set: |options, value| bounded(parse_size(value), 64 << 10..=1 << 30).map(|size| options.write_buffer = size),
    },
    Known {
        key: "performance.flush-behind",
        default: "on",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.flush_behind = on),
    },
    Known {
        key: "performance.strict-o-direct",
        default: "off",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.strict_o_direct = on),
    },
    Known {
        key: MULTI_WRITE,
        default: "",
        expected: "a count from 0 to the replica count",
        set: |options, value| count(value, 0..=usize::MAX).map(|count| options.multi_write.sequences = Some(count)),
    },
    Known {
        key: "multi-write-size",
        default: "128KB",
        expected: "a multiple of 4KB from 4KB to 4MB",
        set: |options, value| {
            let size = bounded(parse_size(value), 4 << 10..=4 << 20).filter(|size| size.is_multiple_of(BLOCK as u64));
            size.map(|size| options.multi_write.block = size)
        },
    },
    Known {
        key: "multi-write-confirms",
        default: "1",
        expected: "a count from 1 to the replica count",
        set: |options, value| count(value, 1..=usize::MAX).map(|count| options.multi_write.confirms = count),
    },
    Known {
        key: "multi-write-redundancy",
        default: "1",
        expected: "a count from 1 to (multi-write + 1)/2, rounded up",
        set: |options, value| count(value, 1..=usize::MAX).map(|count| options.multi_write.redundancy = count),
    },
    Known {
        key: "multi-write-chain",
        default: "on",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.multi_write.chain = on),
    },
    Known {
        key: "cluster.dead-brick-timeout",
        default: "600",
        expected: "seconds, or 0 for never",
        set: |options, value| {
            value.parse::<u32>().ok().map(|s| options.dead_brick_timeout = Duration::from_secs(s.into()))
        },
    },
    Known {
        key: "cluster.shd-max-threads",
        default: "4",
        expected: "a count from 1 to 64",
        set: |options, value| count(value, 1..=64).map(|count| options.heal_jobs = count),
    },
    Known {
        key: "disperse.cold-after",
        default: "1h",
        expected: "a time, as in 30s, 10m or 2d",
        set: |options, value| parse_duration(value).map(|time| options.cold_after = time),
    },
    Known {
        key: "features.scrub",
        default: "on",
        expected: "on or off",
        set: |options, value| parse_bool(value).map(|on| options.scrub = on),
    },
    Known {
        key: "features.scrub-throttle",
        default: "lazy",
        expected: "lazy, normal or aggressive",
        set: |options, value| named(value, &SCRUB_THROTTLES).map(|rate| options.scrub_rate = rate),
    },
    Known {
        key: "features.scrub-freq",
        default: "biweekly",
        expected: "hourly, daily, weekly, biweekly or monthly",
        set: |options, value| named(value, &SCRUB_FREQUENCIES).map(|s| options.scrub_interval = Duration::from_secs(s)),
    },
    Known {
        key: "cluster.min-free-disk",
        default: "10%",
        expected: "a percentage from 0% to 100%",
        set: |options, value| {
            let percent = value.trim_end_matches('%').trim().parse().ok();
            bounded(percent, 0..=100).map(|percent| options.min_free_percent = percent)
        },
    },
    Known {
        key: "throttle.client-ops",
        default: "0",
        expected: OPERATION_RATE,
        set: |options, value| operation_rate(value).map(|rate| options.client_rates.operations = rate),
    },
    Known {
        key: "throttle.client-bytes",
        default: "0",
        expected: BYTE_RATE,
        set: |options, value| byte_rate(value).map(|rate| options.client_rates.bytes = rate),
    },
    Known {
        key: "throttle.volume-ops",
        default: "0",
        expected: OPERATION_RATE,
        set: |options, value| operation_rate(value).map(|rate| options.volume_rates.operations = rate),
    },
    Known {
        key: "throttle.volume-bytes",
        default: "0",
        expected: BYTE_RATE,
        set: |options, value| byte_rate(value).map(|rate| options.volume_rates.bytes = rate),
    },
    Known {
        key: "cluster.quorum-type",
        default: "auto",
        expected: "auto or fixed: a write always needs a majority of its replicas, so that none can split",
        set: |_, value| ["auto", "fixed"].iter().any(|kind| kind.eq_ignore_ascii_case(value)).then_some(()),
    },
    Known {
        key: QUORUM_COUNT,
        default: "",
        expected: "the majority of the replica count",
        set: |options, value| count(value, 1..=usize::MAX).map(|count| options.quorum_count = Some(count)),
    },
    Known {
        key: "storage.owner-uid",
        default: "-1",
        expected: "a numeric user id",
        set: |options, value| owner(value).map(|id| options.owner_uid = id),
    },
    Known {
        key: "storage.owner-gid",
        default: "-1",
        expected: "a numeric group id",
        set: |options, value| owner(value).map(|id| options.owner_gid = id),
    },
    #[cfg(test)]
    Known {
        key: "test.an-option-of-unit-tests-that-takes-more-values",
        default: "1",
        expected: "up to 64",
        set: |_, value| count(value, 1..=64).map(drop),
    },
];
