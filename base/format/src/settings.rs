//! A session's settings: their names, the spellings of their values, and their defaults.
//!
//! As with volume options, what is taken depends on the site's op-version.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::options::{OptionError, parse_bool, parse_size};
use crate::{OpVersion, Timestamp};

/// The link's windows have room for this many shards at once.
pub const MAX_JOBS: usize = 32;
/// Half of the snapshots that a volume may have.
const MAX_RETAINED: u64 = crate::stored::catalog::MAX_SNAPSHOTS as u64 / 2;
const DAY_MINUTES: u32 = 24 * 60;
pub const CHECKPOINT: &str = "checkpoint";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub jobs: usize,
    /// The least time between two cuts.
    pub interval: Duration,
    pub compression: bool,
    /// How long a cut that makes no progress keeps old data on the bricks.
    pub pin_timeout: Duration,
    pub logs_faults: bool,
    pub logs_cuts: bool,
    /// In bytes a second, each from and until a minute of the day. The first that fits holds.
    limits: Vec<(u64, u32, u32)>,
    /// In seconds: one cut for each such period, and for how long.
    retention: Vec<(u64, u64)>,
}

struct Known {
    key: &'static str,
    default: &'static str,
    expected: &'static str,
    set: fn(&mut Settings, &str) -> Option<()>,
}

fn only(value: &str, wanted: bool) -> Option<()> {
    (parse_bool(value)? == wanted).then_some(())
}

static KNOWN: &[(OpVersion, &[Known])] = &[(OpVersion::FIRST, SINCE_1), (OpVersion::SECOND, SINCE_2)];

/// A new setting goes here, and so does an old one that takes more values. The later row counts.
static SINCE_2: &[Known] = &[
    #[cfg(test)]
    Known {
        key: "test_setting_of_unit_tests_that_is_newer",
        default: "false",
        expected: "true or false",
        set: |settings, value| parse_bool(value).map(|on| settings.compression &= !on),
    },
];

/// Released. Even its words never change, since every node must refuse a logged command alike.
static SINCE_1: &[Known] = &[
    Known {
        key: "bandwidth_limit",
        default: "0",
        expected: "bytes a second from 16KB, or 0 for no limit, with hours in UTC if need be, as in '2MB 08:00-18:00, 20MB'",
        set: |settings, value| {
            value.split(',').map(parse_limit).collect::<Option<_>>().map(|limits| settings.limits = limits)
        },
    },
    Known {
        key: CHECKPOINT,
        default: "0",
        expected: "now",
        set: |_, value| ["now", "0"].contains(&value).then_some(()),
    },
    Known {
        key: "compression",
        default: "true",
        expected: "true or false",
        set: |settings, value| parse_bool(value).map(|on| settings.compression = on),
    },
    Known {
        key: "ignore_deletes",
        default: "false",
        expected: "only false, since the secondary is an exact copy; set `retention` to undo deletions",
        set: |_, value| only(value, false),
    },
    Known {
        key: "log_level",
        default: "INFO",
        expected: "DEBUG, INFO, WARNING, ERROR or CRITICAL",
        set: |settings, value| {
            let level = ["debug", "info", "warning", "error", "critical"]
                .iter()
                .position(|level| level.eq_ignore_ascii_case(value))?;
            (settings.logs_cuts, settings.logs_faults) = (level == 0, level <= 2);
            Some(())
        },
    },
    Known {
        key: "pin_timeout",
        default: "60s",
        expected: "a time, as in 60s or 2h",
        set: |settings, value| parse_duration(value).map(|time| settings.pin_timeout = time),
    },
    Known {
        key: "retention",
        default: "none",
        expected: "none, or pairs of a period and how long to keep a cut of each, for at most 500 cuts, as in 1h:1d,1d:30d",
        set: |settings, value| parse_retention(value).map(|rules| settings.retention = rules),
    },
    Known {
        key: "sync_acls",
        default: "true",
        expected: "only true, since the secondary is an exact copy",
        set: |_, value| only(value, true),
    },
    Known {
        key: "sync_interval",
        default: "100ms",
        expected: "a time, as in 100ms or 5m",
        set: |settings, value| parse_duration(value).map(|time| settings.interval = time),
    },
    Known {
        key: "sync_jobs",
        default: "8",
        expected: "a count from 1 to 32",
        set: |settings, value| {
            value.parse().ok().filter(|jobs| (1..=MAX_JOBS).contains(jobs)).map(|jobs| settings.jobs = jobs)
        },
    },
    Known {
        key: "sync_method",
        default: "rsync",
        expected: "only rsync, since shards need their xattrs",
        set: |_, value| value.eq_ignore_ascii_case("rsync").then_some(()),
    },
    Known {
        key: "sync_xattrs",
        default: "true",
        expected: "only true, since shards need their xattrs",
        set: |_, value| only(value, true),
    },
    Known {
        key: "use_tarssh",
        default: "false",
        expected: "only false, since shards need their xattrs",
        set: |_, value| only(value, false),
    },
];

fn spelled(key: &str) -> String {
    key.trim().to_ascii_lowercase().replace('-', "_")
}

fn find(op_version: OpVersion, key: &str) -> Result<&'static Known, OptionError> {
    let wanted = spelled(key);
    let rows = || op_version.rows_of(KNOWN);
    rows().filter(|known| known.key == wanted).last().ok_or_else(|| {
        let nearest = rows().min_by_key(|known| strsim::damerau_levenshtein(known.key, &wanted)).unwrap_or(&SINCE_1[0]);
        OptionError::Unknown { key: key.to_owned(), nearest: nearest.key.to_owned() }
    })
}

/// Whether it is one of Gluster's keys for ssh, rsync, the meta volume, or its workers' mounts, logs and polling.
pub fn is_needless(key: &str) -> bool {
    let starts = [
        "ssh_",
        "rsync_",
        "meta_volume",
        "use_meta_volume",
        "use_rsync_xattrs",
        "log_rsync_performance",
        "tar_command",
        "remote_gsyncd",
        "max_rsync_retries",
        "access_mount",
        "change_detector",
        "change_interval",
        "changelog_",
        "cli_log_",
        "connection_timeout",
        "gfid_conflict_resolution",
        "gluster_",
        "log_file",
        "replica_failover_interval",
        "secondary_",
        "slave_",
        "timeout",
    ];
    starts.iter().any(|start| spelled(key).starts_with(start))
}

/// A key's own spelling, if it can take `value`.
pub fn check(op_version: OpVersion, key: &str, value: Option<&str>) -> Result<&'static str, OptionError> {
    let known = find(op_version, key)?;
    let value = value.unwrap_or(known.default);
    let invalid = || OptionError::Invalid {
        key: known.key.to_owned(),
        value: value.to_owned(),
        expected: known.expected.to_owned(),
    };
    (known.set)(&mut Settings::default(), value.trim()).map(|()| known.key).ok_or_else(invalid)
}

/// Refuses what only a higher op-version takes, and says so. What none takes is left to [`check`].
pub fn check_not_newer(op_version: OpVersion, key: &str, value: Option<&str>) -> Result<(), OptionError> {
    OptionError::unless_in_force(op_version, value.unwrap_or_default(), |op_version| check(op_version, key, value))
}

/// Every key with its value.
pub fn all(reconfigured: &BTreeMap<String, String>) -> BTreeMap<&'static str, &str> {
    let rows = OpVersion::LATEST.rows_of(KNOWN);
    rows.map(|known| (known.key, reconfigured.get(known.key).map_or(known.default, String::as_str))).collect()
}

impl Settings {
    /// A secondary has a copy of its primary's settings, which may be those of a higher op-version than its own.
    pub fn of(op_version: OpVersion, reconfigured: &BTreeMap<String, String>) -> Self {
        let mut settings = Self::default();
        for known in op_version.rows_of(KNOWN) {
            let _checked_when_it_was_set =
                (known.set)(&mut settings, reconfigured.get(known.key).map_or(known.default, String::as_str));
        }
        settings
    }

    /// In bytes a second.
    pub fn limit_at(&self, time: Timestamp) -> Option<u64> {
        let minute = (time.seconds / 60).rem_euclid(DAY_MINUTES.into()) as u32;
        let fits = |(_, from, until): &&(u64, u32, u32)| {
            if from < until { (from..until).contains(&&minute) } else { !(until..from).contains(&&minute) }
        };
        self.limits.iter().find(fits).map(|(limit, ..)| *limit).filter(|limit| *limit > 0)
    }

    /// How long to keep a cut that was shown from `since` until `until`: one is kept if a period ended meanwhile.
    pub fn keeps(&self, since: Timestamp, until: Timestamp) -> Option<Duration> {
        let has_ended = |(period, _): &&(u64, u64)| since.seconds / *period as i64 != until.seconds / *period as i64;
        self.retention.iter().filter(has_ended).map(|(_, keep)| Duration::from_secs(*keep)).max()
    }
}

/// Reads `100ms`, `30s`, `5m`, `2h`, `7d` or `4w`, up to a hundred years. A bare number is seconds.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let seconds = match unit.trim() {
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        "w" => 604_800.0,
        _ => return None,
    };
    Duration::try_from_secs_f64(number.parse::<f64>().ok()? * seconds)
        .ok()
        .filter(|time| time.as_secs() <= 100 * 366 * 86_400)
}

fn parse_limit(text: &str) -> Option<(u64, u32, u32)> {
    let minute = |text: &str| {
        let (hours, minutes) = text.split_once(':')?;
        let (hours, minutes) =
            (u32::from(hours.parse::<u8>().ok()?), minutes.parse::<u32>().ok().filter(|minutes| *minutes < 60)?);
        Some(hours * 60 + minutes).filter(|minute| *minute <= DAY_MINUTES)
    };
    let (size, hours) =
        text.trim().rsplit_once(' ').filter(|(_, hours)| hours.contains(':')).unwrap_or((text, "0:00-24:00"));
    let (from, until) = hours.split_once('-')?;
    let limit = parse_size(size.trim().trim_end_matches("/s")).filter(|limit| *limit == 0 || *limit >= 16 << 10)?;
    Some((limit, minute(from)?, minute(until)?))
}

fn parse_retention(text: &str) -> Option<Vec<(u64, u64)>> {
    if text.eq_ignore_ascii_case("none") || parse_bool(text) == Some(false) {
        return Some(Vec::new());
    }
    let rule = |text: &str| {
        let (period, keep) = text.split_once(':')?;
        Some((parse_duration(period)?.as_secs(), parse_duration(keep)?.as_secs()))
            .filter(|(period, keep)| (1..=*keep).contains(period))
    };
    let rules: Vec<_> = text.split(',').map(rule).collect::<Option<_>>()?;
    (rules.iter().map(|(period, keep)| keep / period).sum::<u64>() <= MAX_RETAINED).then_some(rules)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATEST: OpVersion = OpVersion::LATEST;

    fn with(key: &str, value: &str) -> Settings {
        Settings::of(LATEST, &[(check(LATEST, key, Some(value)).unwrap().to_owned(), value.to_owned())].into())
    }

    #[test]
    fn a_newer_setting_is_refused_and_its_copy_is_ignored_until_its_op_version() {
        let refusal = check_not_newer(OpVersion::FIRST, "test-setting-of-unit-tests-that-is-newer", Some("on"))
            .unwrap_err()
            .to_string();
        assert!(refusal.contains("from op-version 2 on"), "{refusal}");
        assert_eq!(check_not_newer(OpVersion::SECOND, "test-setting-of-unit-tests-that-is-newer", Some("on")), Ok(()));
        let copy = [("test_setting_of_unit_tests_that_is_newer".to_owned(), "on".to_owned())].into();
        assert_eq!(Settings::of(OpVersion::FIRST, &copy), Settings::of(OpVersion::FIRST, &BTreeMap::new()));
        assert_ne!(Settings::of(OpVersion::SECOND, &copy), Settings::of(OpVersion::SECOND, &BTreeMap::new()));
    }

    fn at(hours: i64, minutes: i64) -> Timestamp {
        Timestamp { seconds: (20_000 * 24 + hours) * 3600 + minutes * 60, nanos: 0 }
    }

    #[test]
    fn a_limit_follows_the_hours_of_the_day() {
        let settings = with("bandwidth-limit", "2 MB 08:00-18:00, 0 22:30-6:00, 20MB/s");
        let limits = [(8, 0), (17, 59), (18, 0), (22, 30), (5, 59), (6, 0)]
            .map(|(hours, minutes)| settings.limit_at(at(hours, minutes)));
        assert_eq!(limits, [Some(2 << 20), Some(2 << 20), Some(20 << 20), None, None, Some(20 << 20)]);
        assert_eq!(Settings::of(LATEST, &BTreeMap::new()).limit_at(at(0, 0)), None);
    }

    #[test]
    fn the_cut_that_is_shown_when_a_period_ends_is_kept() {
        let settings = with("retention", "1h:1d, 1d:30d");
        let days = |since, until| settings.keeps(since, until).map(|time| time.as_secs() / 86_400);
        assert_eq!(
            [days(at(3, 1), at(3, 59)), days(at(3, 59), at(4, 0)), days(at(23, 0), at(90, 0))],
            [None, Some(1), Some(30)]
        );
    }

    #[test]
    fn senseless_values_are_refused() {
        for value in ["1h", "1d:1h", "0s:1h", "1s:1d", "1h:1d,"] {
            assert!(check(LATEST, "retention", Some(value)).is_err(), "{value}");
        }
        for value in ["", "5", "1MB 8-18", "1MB 08:00-25:00", "1MB 08:60-09:00", "-1MB"] {
            assert!(check(LATEST, "bandwidth_limit", Some(value)).is_err(), "{value}");
        }
        for value in ["-1", "1e9", "999999999999w", "soon"] {
            assert!(check(LATEST, "sync_interval", Some(value)).is_err(), "{value}");
        }
    }
}
