//! What is said of releases and of each node's copy of the catalog. It does no I/O.
//!
//! It goes into a report's problems and notes, so the command of any release shows it and gives the same verdict.

use serde::Serialize;
use serde_json::{Value, json};
use shardvol_format::sent::catalog::checks::CatalogHealth;
use shardvol_format::sent::releases::{Party, PartyKind, Release, Releases};
use shardvol_format::{OpVersion, Timestamp};

use crate::Level::{Danger, Warning};
use crate::verdict::conclude;
use crate::words::listing;
use crate::{Level, NodeReport, Overview, Problem, Report, SessionReport, VolumeReport, words};

/// For this long, a mend is noted. That outlasts a holiday.
const MEND_SECONDS: i64 = 30 * 24 * 3600;

/// Adds to a report that has been judged.
pub(crate) fn review(mut overview: Overview, now: Timestamp) -> Overview {
    let Overview { report, releases, catalogs } = &mut overview;
    let mut notes = Vec::from_iter(raise_note(releases));
    for node in report.nodes.iter().filter(|node| node.online) {
        let (name, health) = (&node.name, catalogs.get(&node.name));
        report.problems.extend(node_problems(name, releases, health));
        let mend = health.and_then(|health| health.mended.as_ref());
        if let Some(mend) = mend.filter(|mend| now.seconds.saturating_sub(mend.time.seconds) < MEND_SECONDS) {
            let time = words::time(mend.time);
            notes.push(format!("Node {name} mended its catalog from {} at {time}: {}.", mend.source, mend.cause));
        }
    }
    // A screen has room for few notes, and these are the rarer ones.
    report.notes.splice(0..0, notes);
    conclude(report);
    overview
}

fn node_problems(name: &str, releases: &Releases, health: Option<&CatalogHealth>) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut add = |level, what, advice: &str| problems.push(Problem { level, what, advice: advice.to_owned() });
    match (releases.op_version, releases.of_node(name), health) {
        (Some(site), Some(release), _) if !release.supports(site) => add(
            Warning,
            format!("Node {name} runs {release}, which cannot follow the catalog at op-version {site}."),
            "Upgrade it, and start it again.",
        ),
        (Some(site), _, None) if site >= OpVersion::SECOND => add(
            Warning,
            format!("Node {name} did not say in time whether its catalog is sound."),
            "If that lasts, check its disk, and read its log.",
        ),
        _ => {}
    }
    let Some(CatalogHealth { fault, is_starved, obstacle, dissenters, lacks_site_key, .. }) = health else {
        return problems;
    };
    match (fault, obstacle) {
        (Some(fault), _) if *is_starved => add(
            Warning,
            format!("Node {name} cannot write its catalog: {fault}."),
            "Make room on the disk of its folder, or raise its limits. It then goes on by itself.",
        ),
        (Some(fault), None) => add(
            Warning,
            format!("The catalog of node {name} is unsound: {fault}."),
            "It mends itself from the other nodes. Take none down until it has, and check its disk and memory.",
        ),
        (Some(fault), Some(obstacle)) => add(
            Warning,
            format!("The catalog of node {name} is unsound ({fault}), and cannot be mended yet: {obstacle}."),
            "Bring back the other nodes. If none has a sound copy, see `shardvol node rescue --help`.",
        ),
        (None, _) => {}
    }
    if *lacks_site_key {
        add(
            Warning,
            format!("The copy of the site's key on node {name} is damaged, so it cannot make tokens or certificates."),
            "It fetches the key once another node is up. With no other node, put back authority-key.pem from a backup.",
        );
    }
    if !dissenters.is_empty() {
        add(
            Danger,
            format!("The catalog of {} differs from that of {name}, and no majority decides.", listing(dissenters)),
            "Bring back the other nodes. The node that is outvoted then mends itself.",
        );
    }
    problems
}

/// Whether the op-version can be raised, once some node supports a higher one.
pub fn raise_note(releases: &Releases) -> Option<String> {
    let goal = releases.goal()?;
    let named =
        |party: &Party| format!("{party} ({})", party.release.map_or("no answer".to_owned(), |it| it.to_string()));
    let lacking = Vec::from_iter(releases.lacking(goal).map(named));
    Some(match lacking.is_empty() {
        true => format!("The op-version can be raised: run `shardvol volume set all cluster.op-version {goal}`."),
        false => format!("Op-version {goal} waits for {}.", listing(&lacking)),
    })
}

/// How a node's copy is, in a few words.
pub fn describe_catalog(health: &CatalogHealth) -> String {
    let unwell = if health.is_starved { "not writable" } else { "unsound" };
    // No scrub runs below op-version 2.
    let well = if health.scrubbed.is_some() { "sound" } else { "not checked yet" };
    let state = health.fault.as_ref().map_or(well.to_owned(), |fault| format!("{unwell} ({fault})"));
    let differs = (!health.dissenters.is_empty()).then(|| format!("differs from {}", listing(&health.dissenters)));
    let mended = health.mended.as_ref().map(|mend| format!("mended {}", words::time(mend.time)));
    let scrubbed = health.scrubbed.map(|time| format!("scrubbed {}", words::time(time)));
    Vec::from_iter([Some(state), differs, mended, scrubbed].into_iter().flatten()).join("; ")
}

/// The keys that a node has in `--json`, beside those of the first release.
pub fn add_node_keys(node: &mut Value, release: Option<Release>, health: Option<&CatalogHealth>) {
    add_release_keys(node, release);
    node["catalog"] = json!(health.map(|health| json!({
        "fault": health.fault,
        "obstacle": health.obstacle,
        "dissenters": health.dissenters,
        "scrubbed": health.scrubbed.map(words::time),
        "mended": health.mended.as_ref().map(|mend| {
            json!({ "time": words::time(mend.time), "cause": mend.cause, "source": mend.source })
        }),
    })));
}

fn add_release_keys(party: &mut Value, release: Option<Release>) {
    party["release"] = json!(release.map(|release| release.to_string()));
    party["max_op_version"] = json!(release.map(|release| release.highest));
}

/// The keys of a [`Report`] in the order of the first release, and then the later ones.
#[derive(Serialize)]
struct Printed<'a> {
    verdict: Level,
    summary: &'a str,
    problems: &'a [Problem],
    notes: &'a [String],
    time: &'a str,
    leader: &'a Option<String>,
    catalog_fault: &'a Option<String>,
    nodes: Vec<PrintedNode<'a>>,
    volumes: &'a [VolumeReport],
    sessions: &'a [SessionReport],
    op_version: Option<OpVersion>,
    max_op_version: Option<OpVersion>,
    clients: Option<Vec<Value>>,
    other_sites: Option<Vec<Value>>,
}

#[derive(Serialize)]
struct PrintedNode<'a> {
    #[serde(flatten)]
    report: &'a NodeReport,
    #[serde(flatten)]
    later: Value,
}

/// What `status --json` prints.
pub fn as_json(Overview { report, releases, catalogs }: &Overview) -> impl Serialize {
    let Report { verdict, summary, problems, notes, time, leader, catalog_fault, nodes, volumes, sessions } = report;
    let nodes = Vec::from_iter(nodes.iter().map(|report| {
        let mut later = json!({});
        add_node_keys(&mut later, releases.of_node(&report.name), catalogs.get(&report.name));
        PrintedNode { report, later }
    }));
    let (mut clients, mut sites) = (Vec::new(), Vec::new());
    for Party { kind, name, release } in &releases.parties {
        let (list, mut party) = match kind {
            PartyKind::Node => continue,
            PartyKind::Client { volume } => (&mut clients, json!({ "name": name, "volume": volume })),
            PartyKind::Site { op_version } => (&mut sites, json!({ "name": name, "op_version": op_version })),
        };
        add_release_keys(&mut party, *release);
        list.push(party);
    }
    Printed {
        verdict: *verdict,
        summary,
        problems,
        notes,
        time,
        leader,
        catalog_fault,
        nodes,
        volumes,
        sessions,
        op_version: releases.op_version,
        max_op_version: releases.max_op_version(),
        clients: releases.has_all_parties.then_some(clients),
        other_sites: releases.has_all_parties.then_some(sites),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use shardvol_format::stored::checks::Mend;

    use super::*;
    use crate::Level::Safe;
    use crate::verdict::judge;
    use crate::verdict::tests::sound_site;

    const NOW: Timestamp = Timestamp { seconds: 1_800_000_000, nanos: 0 };

    /// A sound site whose nodes run this release, at its op-version.
    pub(crate) fn upgraded_site() -> Overview {
        let report = judge(sound_site());
        let names = || report.nodes.iter().map(|node| node.name.clone());
        let parties = names().map(|name| Party { kind: PartyKind::Node, name, release: Some(Release::THIS) }).collect();
        let catalogs = names().map(|name| (name, CatalogHealth::default())).collect();
        Overview {
            report,
            releases: Releases { op_version: Some(OpVersion::LATEST), parties, has_all_parties: true },
            catalogs,
        }
    }

    /// Checks the verdict, and that the problems and then the notes are exactly those with these words.
    #[track_caller]
    fn check(change: impl FnOnce(&mut Overview), verdict: Level, words: &[&str]) {
        let mut overview = upgraded_site();
        change(&mut overview);
        let report = review(overview, NOW).report;
        let said = Vec::from_iter(report.problems.iter().map(|problem| &problem.what).chain(&report.notes));
        assert_eq!((report.verdict, said.len()), (verdict, words.len()), "{said:#?}");
        said.iter().zip(words).for_each(|(said, words)| assert!(said.contains(words), "{said}"));
    }

    fn health(overview: &mut Overview) -> &mut CatalogHealth {
        overview.catalogs.get_mut("node1").unwrap()
    }

    #[test]
    fn a_catalog_that_is_unsound_disputed_or_not_known_is_not_safe() {
        check(|_| {}, Safe, &[]);
        check(|it| health(it).fault = Some("rot".to_owned()), Warning, &["node node1 is unsound: rot"]);
        let stuck = CatalogHealth { fault: Some("rot".into()), obstacle: Some("alone".into()), ..Default::default() };
        check(|it| *health(it) = stuck, Warning, &["cannot be mended yet: alone"]);
        let full = CatalogHealth { fault: Some("full".into()), is_starved: true, ..Default::default() };
        check(|it| *health(it) = full, Warning, &["node1 cannot write its catalog: full"]);
        check(|it| health(it).dissenters = vec!["node2".to_owned()], Danger, &["node2 differs from that of node1"]);
        check(|it| health(it).lacks_site_key = true, Warning, &["site's key on node node1 is damaged"]);
        check(|it| drop(it.catalogs.remove("node1")), Warning, &["node1 did not say in time"]);
    }

    #[test]
    fn what_is_not_known_is_not_shown_as_well_or_absent() {
        let mut overview = upgraded_site();
        assert_eq!(describe_catalog(health(&mut overview)), "not checked yet");
        assert_eq!(json!(as_json(&overview))["clients"], json!([]));
        overview.releases.has_all_parties = false;
        assert_eq!(json!(as_json(&overview))["clients"], Value::Null);
    }

    #[test]
    fn a_mend_is_noted_for_a_month() {
        let mend = |age| {
            let time = Timestamp { seconds: NOW.seconds - age, nanos: 0 };
            Some(Mend { time, cause: "rot".to_owned(), source: "node2".to_owned() })
        };
        check(|it| health(it).mended = mend(60), Safe, &["Node node1 mended its catalog from node2"]);
        check(|it| health(it).mended = mend(MEND_SECONDS), Safe, &[]);
    }

    #[test]
    fn an_old_node_is_a_problem_only_after_the_raise() {
        let go_back = |it: &mut Overview| {
            it.releases.parties[1].release = Some(Release::FIRST);
            it.catalogs.remove("node1");
        };
        let lower = |it: &mut Overview| it.releases.op_version = Some(OpVersion::FIRST);
        check(go_back, Warning, &["node1 runs 0.1.0, which cannot follow"]);
        check(lower, Safe, &["The op-version can be raised"]);
        let both = |it: &mut Overview| {
            go_back(it);
            lower(it);
        };
        check(both, Safe, &["waits for node node1 (0.1.0)"]);
    }
}
