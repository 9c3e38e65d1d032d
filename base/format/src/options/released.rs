//! Holds each op-version that is released to what it did with each option and setting: which keys and values it takes,
//! what they change, and the words of each refusal.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::fs;
use std::path::Path;

use super::{MultiWrite, OptionError, Options, full_name, known, needless};
use crate::OpVersion;
use crate::settings::{self, Settings};

/// The edges of every range, and each way to spell a value.
#[rustfmt::skip]
const VALUES: &[&str] = &[
    "", " ", "on", "OFF", " yes ", "disable", "true", "maybe", "none", "*", "a\nb", "-1", "-2", "0", "1", "2", "+3", "7",
    "8", "32", "33", "64", "65", "100", "101", "1013", "1014", "4095", "4096", "4294967295", "4294967296", "1.5", "50%",
    "101%", "9/s", "4KB", "6k", "15KB", "16KB", "63KB", "64KB", "64 KiB/s", "4092KB", "4MB", "4097KB", "4100KB", "1GB",
    "1025M", "1TB", "1PB", "100ms", "30s", "5min", "2h", "7d", "4w", "1y", "36600d", "36601d", "auto", "Fixed", "lazy",
    "normal", "aggressive", "hourly", "daily", "weekly", "biweekly", "monthly", "now", "rsync", "tarssh", "trace",
    "DEBUG", "info", "warning", "error", "critical", "1h:1d,1d:30d", "1s:500s", "1s:501s", "1s:1h", "1d:1h",
    "2MB 08:00-18:00, 20MB", "1MB 22:30-24:00", "1MB 08:00-24:01",
];

/// Unit tests have some keys of their own. Those are so long that no misspelling is nearest to them.
fn is_real(key: &&str) -> bool {
    !key.starts_with("test")
}

/// Each field that has a value, by its path.
fn fields(value: &impl Debug) -> BTreeMap<String, String> {
    let mut fields = BTreeMap::<String, String>::new();
    let mut path = Vec::new();
    for line in format!("{value:#?}").lines().skip(1) {
        let text = line.trim();
        if text.starts_with('}') {
            path.pop();
        } else if let Some((name, value)) = text.split_once(": ") {
            path.truncate((line.len() - text.len()) / 4 - 1);
            path.push(name.to_owned());
            fields.extend((!value.ends_with('{')).then(|| (path.join("."), value.to_owned())));
        } else {
            fields.entry(path.join(".")).or_default().push_str(text);
        }
    }
    let plain = |value: String| value.replace(",)", ")").replace(",]", "]").trim_end_matches(',').to_owned();
    fields.into_iter().map(|(path, value)| (path, plain(value))).collect()
}

/// What differs from the defaults, so that a later field leaves the text as it is.
fn changes<T: Debug>(defaults: &T, changed: &T) -> String {
    let defaults = fields(defaults);
    let changed = fields(changed).into_iter().filter(|(path, value)| defaults.get(path) != Some(value));
    Vec::from_iter(changed.map(|(path, value)| format!("{path}={value}"))).join(" ")
}

/// A line for each outcome that a key has, with the values that lead to it.
fn outcomes(key: &str, set: impl Fn(&str) -> Result<String, OptionError>) -> impl Iterator<Item = String> {
    let mut by_outcome = BTreeMap::<String, Vec<&str>>::new();
    for value in VALUES {
        let outcome = match set(value) {
            Ok(changes) => format!("takes\t{changes}"),
            Err(OptionError::Invalid { key, expected, .. }) => format!("refuses\t{key} takes {expected}"),
            Err(other) => format!("refuses\t{other}"),
        };
        by_outcome.entry(outcome).or_default().push(value);
    }
    let commonest = by_outcome.values().map(Vec::len).max();
    by_outcome.into_iter().map(move |(outcome, values)| match Some(values.len()) == commonest {
        true => format!("{key}\t{outcome}\tthe other {} values", values.len()),
        false => format!("{key}\t{outcome}\t{values:?}"),
    })
}

/// Short, misspelled and unknown keys, with what each is taken for.
fn spellings(key: &str, find: impl Fn(&str) -> Result<&'static str, OptionError>) -> String {
    let short = key.split_once('.').map_or(key, |(_, short)| short);
    let tried = [short.to_uppercase().replace('-', "_"), short[..short.len() / 2].to_owned()];
    let found = tried.map(|spelling| match find(&spelling) {
        Ok(found) => format!("{spelling} is {found}"),
        Err(OptionError::Unknown { nearest, .. }) => format!("{spelling} is near {nearest}"),
        Err(other) => other.to_string(),
    });
    format!("{key}\tspellings\t{}", found.join("; "))
}

fn of_options(op_version: OpVersion) -> Vec<String> {
    let mut lines = Vec::new();
    let keys = known::all(op_version).map(|known| known.key).chain(needless::keys());
    for key in BTreeSet::from_iter(keys.filter(is_real)) {
        lines.push(spellings(key, |key| full_name(op_version, key)));
        lines.extend(outcomes(key, |value| {
            let mut options = Options::default();
            let key = options.set(op_version, key, value)?;
            // What was set at this op-version means the same to every later release.
            let stored = Some((key.to_owned(), value.trim().to_owned())).filter(|(_, value)| !value.is_empty());
            assert_eq!(Options::of(&stored.into_iter().collect()), options, "{key} {value}");
            Ok(changes(&Options::default(), &options))
        }));
    }
    for replicas in [1, 3, 4] {
        for [sequences, confirms, redundancy] in [[0, 1, 2], [1, 1, 2], [3, 3, 2], [3, 4, 1], [4, 1, 3], [4, 1, 4]] {
            let options = MultiWrite { sequences: Some(sequences), confirms, redundancy, ..MultiWrite::default() };
            let outcome = options.check(replicas);
            lines.push(format!("replica {replicas}\tS={sequences} W={confirms} R={redundancy}\t{outcome:?}"));
        }
    }
    lines
}

fn of_settings(op_version: OpVersion) -> Vec<String> {
    let (none, mut lines) = (BTreeMap::new(), Vec::new());
    let exists = |key: &&str| settings::check(op_version, key, None).is_ok();
    for key in settings::all(&none).into_keys().filter(is_real).filter(exists) {
        lines.push(spellings(key, |key| settings::check(op_version, key, None)));
        lines.extend(outcomes(key, |value| {
            let key = settings::check(op_version, key, Some(value))?;
            let stored = [(key.to_owned(), value.trim().to_owned())].into();
            Ok(changes(&Settings::of(op_version, &none), &Settings::of(op_version, &stored)))
        }));
    }
    lines
}

/// These may grow in number.
fn defaults(op_version: OpVersion) -> Vec<String> {
    let all = fields(&Options::default()).into_iter().chain(fields(&Settings::of(op_version, &BTreeMap::new())));
    all.map(|(path, value)| format!("default\t{path}\t{value}")).collect()
}

#[test]
fn options_and_settings_are_taken_as_released() {
    let file = |number: u32| {
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../tests/releases/{number}/option-outcomes.tsv"))
    };
    let lines = |op_version| [of_options(op_version), of_settings(op_version)].concat();
    if let Ok(number) = std::env::var("SHARDVOL_NEW_RELEASE") {
        let new = OpVersion(number.parse().unwrap());
        assert!(!file(new.0).exists(), "a release's file never changes");
        fs::write(file(new.0), [defaults(new), lines(new)].concat().join("\n") + "\n").unwrap();
    }
    for released in (1..).take_while(|number| *number == 1 || file(*number).exists()).map(OpVersion) {
        let text = fs::read_to_string(file(released.0)).unwrap();
        let kept = BTreeSet::from_iter(text.lines().map(str::to_owned));
        let today = BTreeSet::from_iter(lines(released));
        let with_defaults = BTreeSet::from_iter(defaults(released).into_iter().chain(today.clone()));
        let gone = Vec::from_iter(kept.difference(&with_defaults));
        let new = Vec::from_iter(today.difference(&kept));
        assert!(gone.is_empty() && new.is_empty(), "op-version {released} did {gone:#?}, and now does {new:#?}");
    }
}
