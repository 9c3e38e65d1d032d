//! How results and errors are put into words.

pub mod xml;

use std::io::{self, Write};

use serde_json::Value;
use shardvol_format::Timestamp;
pub use shardvol_node::explain;

/// What Gluster prints for a value that does not apply or is not known.
pub fn or_na(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "N/A".to_owned(), |value| value.to_string())
}

/// Paths, and errors from another site, must not steer the terminal.
pub fn plain(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// Prints whole lines. A reader that has left, such as `head`, is no error.
pub fn print(text: &str) -> io::Result<()> {
    match text.lines().try_for_each(|line| writeln!(io::stdout(), "{line}")) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

pub fn json(values: impl IntoIterator<Item = Value>) -> String {
    format!("{:#}", Value::from_iter(values))
}

/// Columns under their headings. Gluster's scripts split them at runs of spaces.
pub fn table(headings: &[&str], rows: &[Vec<String>]) -> String {
    let headings: Vec<_> = headings.iter().map(ToString::to_string).collect();
    let width =
        |column: usize| rows.iter().chain([&headings]).map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..headings.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("    ").trim_end().to_owned()
    };
    let rule = "-".repeat(line(&headings).len());
    [line(&headings), rule].into_iter().chain(rows.iter().map(line)).collect::<Vec<_>>().join("\n")
}

/// As Gluster writes it, in one word and in binary units.
pub fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024).min(5);
    format!(
        "{:.1}{}",
        bytes as f64 / 1024f64.powi(power as i32),
        ["Bytes", "KB", "MB", "GB", "TB", "PB"][power as usize]
    )
}

/// In the local time zone, as Gluster shows it.
pub fn local_time(time: Timestamp) -> String {
    let local = |time: jiff::Timestamp| time.to_zoned(jiff::tz::TimeZone::system()).strftime("%F %T").to_string();
    jiff::Timestamp::from_second(time.seconds).map(local).unwrap_or_default()
}

/// As RFC 3339, in UTC.
pub fn json_time(time: Timestamp) -> Option<String> {
    jiff::Timestamp::from_second(time.seconds).ok().map(|time| time.to_string())
}
