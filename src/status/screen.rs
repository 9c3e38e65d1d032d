//! A report as one screen of text: the verdict, what to do, and then the figures.

use std::collections::BTreeMap;

use shardvol_format::sent::releases::{Party, PartyKind, Releases};
use shardvol_monitor::words::{bytes, count, duration, known, listing, rate, time};
use shardvol_monitor::{Level, Overview, Problem, SessionReport, VolumeReport};

use crate::output::{self, plain};

/// How many entries of each list fit on a screen.
const ENTRIES: usize = 6;
const VOLUMES: &[&str] = &["VOLUME", "STATE", "LAYOUT", "BRICKS ONLINE", "TO HEAL", "FREE", "SIZE"];
const SESSIONS: &[&str] = &["PRIMARY", "SECONDARY", "STATUS", "LAG", "BEHIND", "RATE"];
const RELEASES: &[&str] = &["RELEASE", "NODES", "CLIENTS", "OTHER SITES"];

pub fn draw(overview: &Overview, shows_all: bool, has_colour: bool) -> String {
    let Overview { report, releases, .. } = overview;
    let limit = if shows_all { usize::MAX } else { ENTRIES };
    let label = |level: Level| {
        let (word, colour) = (level.word().to_uppercase(), [32, 33, 31][level as usize]);
        if has_colour { format!("\x1b[1;{colour}m{word}\x1b[0m") } else { word }
    };
    let problem = |Problem { level, what, advice }: &Problem| {
        format!("{}: {}\n    {}", label(*level), plain(what), plain(advice))
    };
    let lines = |lines: &[String]| lines.join("\n");
    let leader = report.leader.as_ref().map_or("the catalog has no leader".to_owned(), |node| format!("{node} leads"));
    let nodes = format!("Nodes: {} of {} online; {}.", report.nodes_online(), report.nodes.len(), plain(&leader));
    let parts = [
        format!("{}: {}", label(report.verdict), plain(&report.summary)),
        some(report.problems.iter().map(problem), limit, "problem", lines),
        format!("{nodes}{}", catalog(overview)),
        some(report.volumes.iter().map(volume), limit, "volume", |rows| output::table(VOLUMES, rows)),
        some(report.sessions.iter().map(session), limit, "session", |rows| output::table(SESSIONS, rows)),
        some(by_release(releases, shows_all), limit, "release", |rows| output::table(RELEASES, rows)),
        some(report.notes.iter().map(|note| format!("Note: {}", plain(note))), limit, "note", lines),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n")
}

/// The first entries of a list, and how many it leaves out.
fn some<T>(entries: impl Iterator<Item = T>, limit: usize, kind: &str, join: impl Fn(&[T]) -> String) -> String {
    let entries: Vec<_> = entries.collect();
    match entries.len().saturating_sub(limit) {
        _ if entries.is_empty() => String::new(),
        0 => join(&entries),
        rest => format!("{}\n--all shows {}.", join(&entries[..limit]), count(rest as u64, &format!("more {kind}"))),
    }
}

/// A line with the op-version, and the oldest of the nodes' last scrubs.
fn catalog(Overview { releases, catalogs, .. }: &Overview) -> String {
    let Some(op_version) = releases.op_version else { return String::new() };
    let scrubbed = catalogs.values().map(|health| health.scrubbed).min().flatten();
    let scrubbed = scrubbed.map(|since| format!("; each copy that is online has been scrubbed since {}", time(since)));
    format!("\nCatalog: op-version {op_version}{}.", scrubbed.unwrap_or_default())
}

/// A row for each release, with those that run it.
fn by_release(releases: &Releases, shows_all: bool) -> impl Iterator<Item = Vec<String>> {
    let mut rows = BTreeMap::<_, [Vec<String>; 3]>::new();
    for Party { kind, name, release } in &releases.parties {
        let [nodes, clients, sites] = rows.entry(*release).or_default();
        match kind {
            PartyKind::Node => nodes.push(plain(name)),
            PartyKind::Client { .. } => clients.push(plain(name)),
            PartyKind::Site { op_version: None } => sites.push(plain(name)),
            PartyKind::Site { op_version: Some(at) } => sites.push(format!("{} at op-version {at}", plain(name))),
        }
    }
    let cell = move |names: Vec<String>| match names.is_empty() {
        true => "-".to_owned(),
        false if shows_all => names.join(", "),
        false => listing(&names),
    };
    rows.into_iter().rev().map(move |(release, names)| {
        [known(release, |release| release.to_string())].into_iter().chain(names.map(cell)).collect()
    })
}

fn volume(volume: &VolumeReport) -> Vec<String> {
    let bricks = Some(volume.bricks.len()).filter(|all| *all > 0);
    vec![
        plain(&volume.name),
        volume.state().to_owned(),
        plain(&volume.layout()),
        known(bricks, |all| format!("{} of {all}", volume.bricks_online())),
        known(volume.to_heal, |replicas| replicas.to_string()),
        known(volume.bytes_free, bytes),
        known(volume.bytes_total, bytes),
    ]
}

fn session(session: &SessionReport) -> Vec<String> {
    let [primary, secondary] = session.ends();
    vec![
        plain(primary),
        plain(secondary),
        plain(&session.status),
        known(session.lag_seconds, duration),
        known(session.bytes_behind, bytes),
        known(session.bytes_per_second, rate),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_lists_are_cut_and_control_characters_are_spelled_out() {
        let problem = Problem { level: Level::Danger, what: "a\x1b[2J\nb".to_owned(), advice: "Mend it.".to_owned() };
        let mut overview = Overview::default();
        overview.report.problems = vec![problem; 10];
        let (short, long) = (draw(&overview, false, false), draw(&overview, true, false));
        assert_eq!([&short, &long].map(|text| text.matches(r"DANGER: a\u{1b}[2J\nb").count()), [6, 10]);
        assert!(short.contains("--all shows 4 more problems.") && !long.contains("--all") && !long.contains('\x1b'));
    }
}
