//! Figures as people read them, the same on a terminal and on the page.

use indicatif::HumanBytes;
use shardvol_format::Timestamp;

/// How many names one listing has.
const NAMED: usize = 4;

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

pub fn rate(bytes_per_second: u64) -> String {
    format!("{}/s", bytes(bytes_per_second))
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..9.95 => format!("{seconds:.1} s"),
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        ..172_800.0 => format!("{:.0} h", seconds / 3600.0),
        _ => format!("{:.0} d", seconds / 86_400.0),
    }
}

/// A number of things whose plural takes an s.
pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// The first few names, and how many more there are.
pub fn listing<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let names: Vec<_> = names.into_iter().map(String::as_str).collect();
    match names.split_at_checked(NAMED) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// A figure that may be unknown.
pub fn known<T>(figure: Option<T>, say: impl Fn(T) -> String) -> String {
    figure.map_or_else(|| "N/A".to_owned(), say)
}

/// As RFC 3339, in UTC.
pub fn time(time: Timestamp) -> String {
    jiff::Timestamp::from_second(time.seconds).unwrap_or_default().to_string()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_duration_gets_the_unit_that_fits_it() {
        let said = [0.04, 9.96, 119.0, 120.0, 7200.0, 259_200.0].map(super::duration);
        assert_eq!(said, ["0.0 s", "10 s", "119 s", "2 min", "2 h", "3 d"]);
    }
}
