//! Turns the facts of a report into problems, each with what to do about it. It does no I/O.

#[cfg(test)]
pub(crate) mod tests;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use shardvol_format::Code;
use shardvol_format::catalog::quorum;

use crate::Level::{Danger, Safe, Warning};
use crate::words::{bytes, count, duration, listing};
use crate::{BrickReport, Level, Problem, Report, SessionReport, VolumeReport};

/// How far a secondary may be behind, beyond its `sync_interval`.
const LAG_SECONDS: f64 = 60.0;
/// With less room than this, a brick refuses ordinary writes.
const NO_ROOM: u64 = 1 << 20;

struct Judge<'a> {
    report: &'a Report,
    problems: Vec<Problem>,
    notes: Vec<String>,
}

pub(crate) fn judge(report: Report) -> Report {
    let mut judge = Judge { report: &report, problems: Vec::new(), notes: Vec::new() };
    judge.catalog();
    judge.nodes();
    for volume in &report.volumes {
        judge.bricks(volume);
        judge.copies(volume);
        judge.unfinished(volume);
        judge.room(volume);
        judge.protection(volume);
    }
    report.sessions.iter().filter(|_| report.leader.is_some()).for_each(|session| judge.session(session));
    let Judge { problems, notes, .. } = judge;
    let mut report = Report { problems, notes, ..report };
    conclude(&mut report);
    report
}

/// Puts the worst problem first, and makes it the verdict.
pub(crate) fn conclude(report: &mut Report) {
    report.problems.sort_by_key(|problem| Reverse(problem.level));
    report.verdict = report.problems.first().map_or(Safe, |problem| problem.level);
    let summary = match report.verdict {
        Safe if report.volumes.is_empty() => "The site runs, and has no volumes yet.",
        Safe => "The data is safe. All copies are online and up to date.",
        Warning => "No data is known to be lost, but something needs attention.",
        Danger => "Data is out of reach or at risk. Act now.",
    };
    report.summary = summary.to_owned();
}

fn names(volume: &VolumeReport, pick: impl Fn(&BrickReport) -> bool) -> Option<String> {
    let picked = volume.bricks.iter().filter(|brick| pick(brick));
    Some(listing(picked.map(|brick| &brick.name))).filter(|names| !names.is_empty())
}

/// What the bricks of a set that are offline mean for its worst-placed shard, with a rank for how bad that is.
fn exposure(set: &[BrickReport], replica: usize, code: Option<Code>) -> Option<((Level, usize), String)> {
    let offline = Some(set.iter().filter(|brick| !brick.online).count()).filter(|offline| *offline > 0)?;
    let (copies, bearable) = (replica.saturating_sub(offline), code.map(Code::redundancy));
    let (level, effect) = match copies {
        _ if copies == 0 || bearable.is_some_and(|most| offline > most) => (Danger, "that data cannot be read"),
        _ if copies < quorum(replica) => (Danger, "writes to it fail"),
        _ if bearable == Some(offline) => (Warning, "one more failure stops reads"),
        _ if copies == quorum(replica) => (Warning, "one more failure stops writes"),
        _ => (Warning, "it can be read and written"),
    };
    let (online, all, unit) = match code {
        Some(code) => (code.width().saturating_sub(offline), code.width(), "fragments"),
        None => (copies, replica, "copies"),
    };
    Some(((level, offline), format!("{online} of {all} {unit} online; {effect}")))
}

impl Judge<'_> {
    fn add(&mut self, level: Level, what: impl Into<String>, advice: impl Into<String>) {
        self.problems.push(Problem { level, what: what.into(), advice: advice.into() });
    }

    fn catalog(&mut self) {
        let Some(cause) = &self.report.catalog_fault else { return };
        let (online, all) = (self.report.nodes_online(), self.report.nodes.len());
        if all == 0 {
            self.add(Danger, "This node is in no pool yet.", "Run `shardvol peer probe` for it at another node.");
        } else if online == 0 {
            self.add(
                Danger,
                "No node answers, so nothing is known of the data.",
                "Check that the nodes run, and that their UDP ports can be reached from here.",
            );
        } else if online < all {
            self.add(
                Danger,
                format!("The catalog has no leader, and {online} of {all} nodes answer. No volume can be used."),
                "Bring the other nodes back. If most are lost for good, see `shardvol node rescue --help`.",
            );
        } else {
            self.add(
                Danger,
                format!("All nodes answer, but none leads the catalog: {cause}."),
                "Check that the nodes can reach each other over UDP, and read their logs.",
            );
        }
    }

    fn nodes(&mut self) {
        let Report { nodes, volumes, .. } = self.report;
        let silent = listing(nodes.iter().filter(|node| !node.online).map(|node| &node.name));
        if !silent.is_empty() {
            self.add(
                Warning,
                format!("No answer from {silent}."),
                "Start `shardvol node run` there, or mend the network. Its bricks then heal by themselves.",
            );
        }
        if nodes.len() < 3 && !volumes.is_empty() {
            self.notes.push("With fewer than three nodes, the loss of one can stop the site.".to_owned());
        }
    }

    /// Those of a silent node are covered by that node's problem.
    fn bricks(&mut self, volume: &VolumeReport) {
        for brick in &volume.bricks {
            let answers = self.report.nodes.iter().any(|node| node.name == brick.node && node.online);
            if let Some(fault) = brick.fault.as_ref().filter(|_| answers) {
                let needs_no_quotes = brick.name.chars().all(|c| c.is_ascii_alphanumeric() || ":/._-".contains(c));
                let word = if needs_no_quotes { &brick.name } else { "BRICK" };
                self.add(
                    Warning,
                    format!("Brick {} is offline: {fault}.", brick.name),
                    format!(
                        "Mount or mend its disk. For a new disk, run `shardvol volume reset-brick {} {word} commit`.",
                        volume.name
                    ),
                );
            }
        }
        if let Some(bricks) = names(volume, |brick| brick.scrub_errors > Some(0)) {
            self.add(
                Danger,
                format!("The scrub found damage that no replica could repair, on {bricks}."),
                format!(
                    "The node's log names the shards. Restore their files, then run \
                     `shardvol volume bitrot {} scrub ondemand`.",
                    volume.name
                ),
            );
        }
    }

    fn copies(&mut self, volume: &VolumeReport) {
        let (name, offline) = (&volume.name, names(volume, |brick| !brick.online).unwrap_or_default());
        let exposures = |set| volume.counts_on(set).filter_map(move |(replica, code)| exposure(set, replica, code));
        let worst = volume.sets().flat_map(exposures).max_by_key(|(rank, _)| *rank);
        if let Some(((level, _), what)) = worst {
            self.add(
                level,
                format!("Volume {name} has data with {what}."),
                format!("Bring back {offline}. For a brick that is lost, see `shardvol volume replace-brick --help`."),
            );
        }
        let heal_info = format!("`shardvol volume heal {name} info`");
        if let Some(shards @ 1..) = volume.shards_without_copy {
            self.add(
                Danger,
                format!("Volume {name} has {} with no up-to-date copy online.", count(shards, "shard")),
                format!(
                    "Bring back all its bricks. If they are online, restore the files; {heal_info} has their GFIDs."
                ),
            );
        }
        let lacking: u64 = volume.bricks.iter().filter(|brick| brick.online).filter_map(|brick| brick.to_heal).sum();
        if let Some(bricks) = names(volume, |brick| brick.online && brick.to_heal > Some(0)) {
            self.add(
                Warning,
                format!("Volume {name} has {} to heal, on {bricks}.", count(lacking, "replica")),
                format!("Heal runs by itself. Take no node down until {heal_info} shows no entries."),
            );
        }
        if volume.to_heal.is_none() && self.report.leader.is_some() {
            self.add(
                Warning,
                format!("What the bricks of volume {name} lack could not be counted in time."),
                format!("The leader is busy or the backlog is large; {heal_info} waits longer."),
            );
        }
    }

    /// Work that goes on by itself, unless a brick that it needs is gone.
    fn unfinished(&mut self, volume: &VolumeReport) {
        let (name, offline) = (&volume.name, || volume.leaving.iter().filter(|brick| !brick.online));
        let fatal = |(replica, code): (usize, Option<Code>)| {
            quorum(replica).min(code.map_or(usize::MAX, |it| it.redundancy() + 1))
        };
        let too_many =
            volume.sets().flat_map(|set| volume.counts_on(set)).map(fatal).fold(quorum(volume.replica), usize::min);
        // A shard that has not moved yet lacks those too that are offline and stay.
        let down = offline().chain(volume.bricks.iter().filter(|brick| !brick.online)).map(|brick| &brick.node);
        if offline().next().is_some() && BTreeSet::from_iter(down).len() >= too_many {
            self.add(
                Danger,
                format!("Volume {name} still has data on {}, offline.", listing(offline().map(|brick| &brick.name))),
                "Bring those bricks back until their shards have moved. If they are lost, restore the files that fail.",
            );
        } else if !volume.leaving.is_empty() {
            self.add(
                Warning,
                format!(
                    "Volume {name} is moving shards off {}.",
                    listing(volume.leaving.iter().map(|brick| &brick.name))
                ),
                "That runs by itself. Take no node down and wipe no brick until it is done.",
            );
        }
        if let Some(files @ 1..) = volume.files_recovering {
            self.add(
                Warning,
                format!("Volume {name} is recovering {} after a client's death.", count(files, "file")),
                "That takes seconds. If it lasts, bring back all bricks, and read the leader's log.",
            );
        }
    }

    fn room(&mut self, volume: &VolumeReport) {
        let has_none = |brick: &BrickReport| brick.bytes_free.is_some_and(|free| free < NO_ROOM);
        let advice = "Delete files or snapshots, or grow the volume with `shardvol volume add-brick`.";
        if let Some(bricks) = names(volume, has_none) {
            self.add(Danger, format!("Volume {} has no room on {bricks}; writes there fail.", volume.name), advice);
        }
        if let Some(bricks) = names(volume, |brick| brick.online && brick.full && !has_none(brick)) {
            self.add(Warning, format!("Volume {} is under cluster.min-free-disk on {bricks}.", volume.name), advice);
        }
    }

    /// What the volume's layout could not survive, even with all of it online.
    fn protection(&mut self, volume: &VolumeReport) {
        let name = &volume.name;
        let sessions = || self.report.sessions.iter().filter(|session| session.volume == *name);
        let (has_session, is_fed) = (sessions().next().is_some(), sessions().any(|session| !session.is_sending));
        let is_single = |set| volume.counts_on(set).any(|(replica, _)| replica == 1);
        let is_on_one_node =
            volume.sets().any(|set| is_single(set) || set.iter().all(|brick| brick.node == set[0].node));
        if !volume.started {
            self.notes.push(format!("Volume {name} is not started."));
        }
        if volume.is_secondary && !is_fed {
            self.add(
                Warning,
                format!("Volume {name} is a secondary that no session feeds."),
                format!("Create a session into it, or make it writable with `shardvol volume promote {name} force`."),
            );
        }
        match (is_on_one_node, has_session) {
            (true, false) => self.add(
                Warning,
                format!("Volume {name} has data on one node only, and no second site."),
                "Add replicas on other nodes with `shardvol volume add-brick`, or create a geo-replication session.",
            ),
            (true, true) => self.notes.push(format!("At this site, volume {name} has data on one node only.")),
            (false, false) if volume.clone_of.is_none() => {
                self.notes.push(format!("Volume {name} has no copy at a second site."));
            }
            (false, _) => {}
        }
    }

    fn session(&mut self, session: &SessionReport) {
        let (SessionReport { volume, remote, .. }, [primary, secondary]) = (session, session.ends());
        let command = |word: &str| format!("`shardvol volume geo-replication {volume} {remote} {word}`");
        let at_primary = |word: &str| match session.is_sending {
            true => format!("Run {}.", command(word)),
            false => format!("Run the session's `{word}` at the primary."),
        };
        let (lag, behind) = (session.lag_seconds.unwrap_or(0.0), session.bytes_behind.unwrap_or(0));
        let it = format!("The session from {primary} to {secondary}");
        let hurry = "Check the link, and the session's `bandwidth_limit` and `sync_jobs`.";
        match (session.status.as_str(), &session.fault) {
            _ if session.both_writable => self.add(
                Danger,
                format!("Both {volume} and {remote} are writable, and neither gets the other's changes."),
                format!("Stop using one of them, and run {}.", command("failback")),
            ),
            (_, Some(fault)) if session.is_sending => self.add(
                Warning,
                format!("{it} is faulty, and {} behind: {fault}.", duration(lag)),
                "It goes on by itself once that is mended.",
            ),
            (_, Some(fault)) => self.add(
                Warning,
                format!("{it} is faulty, and up to {} behind: {fault}.", duration(lag)),
                format!("Mend that, or if the primary site is lost, run `shardvol volume promote {volume} force`."),
            ),
            ("Created", _) => self.add(Warning, format!("{it} has not been started."), at_primary("start")),
            ("Stopped", _) => self.add(Warning, format!("{it} is stopped."), at_primary("start")),
            ("Paused", _) => self.add(Warning, format!("{it} is paused."), at_primary("resume")),
            ("Unknown", _) => self.add(
                Warning,
                format!("{it} did not say in time how it stands."),
                format!("{} waits longer.", command("status")),
            ),
            ("Initializing...", _) => self.add(
                Warning,
                format!("{it} has not reached its secondary yet."),
                "If that lasts, check that the other site runs and that its link port is open.",
            ),
            _ if session.last_synced.is_none() && behind > 0 => self.add(
                Warning,
                format!("{it} has {} of its first sync left.", bytes(behind)),
                "Wait. The secondary shows nothing until that is through.",
            ),
            _ if lag > LAG_SECONDS + session.sync_interval_seconds => {
                self.add(Warning, format!("{it} is {} and {} behind.", duration(lag), bytes(behind)), hurry);
            }
            _ => {}
        }
    }
}
