//! Each thing that can be wrong with a site, and what is said about it.

use super::*;
use crate::NodeReport;

/// Three nodes, a volume of 2 x 3 bricks, and a session that keeps up.
pub(crate) fn sound_site() -> Report {
    let brick = |at: usize| BrickReport {
        name: format!("node{}:/brick{at}", at % 3),
        node: format!("node{}", at % 3),
        set: at / 3,
        online: true,
        bytes_total: Some(4 << 30),
        bytes_free: Some(3 << 30),
        to_heal: Some(0),
        scrub_errors: Some(0),
        ..BrickReport::default()
    };
    let volume = VolumeReport {
        name: "images".to_owned(),
        started: true,
        replica: 3,
        bytes_total: Some(8 << 30),
        bytes_free: Some(6 << 30),
        to_heal: Some(0),
        shards_without_copy: Some(0),
        bricks: (0..6).map(brick).collect(),
        ..VolumeReport::default()
    };
    let session = SessionReport {
        volume: "images".to_owned(),
        remote: "far::backup".to_owned(),
        is_sending: true,
        status: "Active".to_owned(),
        last_synced: Some("2026-01-01T00:00:00Z".to_owned()),
        lag_seconds: Some(0.5),
        bytes_behind: Some(4096),
        bytes_per_second: Some(1000),
        bytes_sent: Some(1 << 20),
        ..SessionReport::default()
    };
    Report {
        leader: Some("node0".to_owned()),
        nodes: (0..3).map(|at| NodeReport { name: format!("node{at}"), online: true }).collect(),
        volumes: vec![volume],
        sessions: vec![session],
        ..Report::default()
    }
}

fn fail_bricks(report: &mut Report, bricks: &[usize]) {
    for at in bricks {
        let brick = &mut report.volumes[0].bricks[*at];
        (brick.online, brick.fault, brick.bytes_free) = (false, Some("its disk has gone".to_owned()), None);
    }
}

fn fail_node(report: &mut Report, at: usize) {
    report.nodes[at].online = false;
    fail_bricks(report, &[at, at + 3]);
}

fn lose_leader(report: &mut Report) {
    (report.leader, report.catalog_fault) = (None, Some("no leader".to_owned()));
    (report.volumes[0].to_heal, report.sessions[0].status) = (None, "Unknown".to_owned());
}

/// Checks the verdict, and that the problems are exactly those with these words, in this order.
#[track_caller]
fn check(change: impl FnOnce(&mut Report), verdict: Level, words: &[&str]) {
    let mut report = sound_site();
    change(&mut report);
    let report = judge(report);
    let said: Vec<_> = report.problems.iter().map(|problem| format!("{} {}", problem.what, problem.advice)).collect();
    assert_eq!((report.verdict, said.len()), (verdict, words.len()), "{said:#?}");
    said.iter().zip(words).for_each(|(said, words)| assert!(said.contains(words), "{said}"));
}

#[test]
fn a_sound_site_is_safe_and_a_missing_second_site_is_only_noted() {
    let mut report = judge(sound_site());
    assert_eq!((report.verdict, report.notes.len()), (Safe, 0));
    report.sessions.clear();
    let report = judge(report);
    assert_eq!((report.verdict, report.notes), (Safe, vec!["Volume images has no copy at a second site.".to_owned()]));
}

#[test]
fn copies_are_counted_within_each_replica_set() {
    check(|site| fail_node(site, 2), Warning, &["No answer from node2", "2 of 3 copies"]);
    check(|site| fail_bricks(site, &[0, 4]), Warning, &["brick0 is offline", "brick4 is offline", "2 of 3 copies"]);
    check(|site| fail_bricks(site, &[3, 4]), Danger, &["writes to it fail", "brick3", "brick4"]);
    check(|site| fail_bricks(site, &[0, 1, 2]), Danger, &["cannot be read", "brick0", "brick1", "brick2"]);
}

#[test]
fn a_dispersed_set_bears_as_many_losses_as_its_redundancy_and_its_replicas_do() {
    let lose = |replica, bricks: &'static [usize]| {
        move |site: &mut Report| {
            let volume = &mut site.volumes[0];
            (volume.replica, volume.disperse) = (replica, shardvol_format::Code::new(6, 2).ok());
            volume.bricks.iter_mut().for_each(|brick| brick.set = 0);
            fail_bricks(site, bricks);
        }
    };
    check(lose(5, &[0]), Warning, &["brick0", "5 of 6 fragments online; it can be read and written"]);
    check(lose(5, &[0, 1]), Warning, &["brick0", "brick1", "one more failure stops reads"]);
    check(lose(3, &[0, 1]), Danger, &["writes to it fail", "brick0", "brick1"]);
    check(lose(5, &[0, 1, 2]), Danger, &["cannot be read", "brick0", "brick1", "brick2"]);
}

#[test]
fn a_set_is_judged_by_the_fewest_copies_that_a_directory_keeps_in_its_pool() {
    let lose = |brick: usize| {
        move |site: &mut Report| {
            let (volume, pool) = (&mut site.volumes[0], Some("flash".to_owned()));
            volume.bricks[3..].iter_mut().for_each(|brick| brick.pool.clone_from(&pool));
            let counts = |replica| crate::CountsReport { pool: pool.clone(), replica, disperse: None };
            volume.other_counts = vec![counts(3), counts(2)];
            fail_bricks(site, &[brick]);
        }
    };
    check(lose(0), Warning, &["brick0", "2 of 3 copies"]);
    check(lose(3), Danger, &["1 of 2 copies online; writes to it fail", "brick3"]);
}

#[test]
fn a_catalog_with_no_leader_is_explained_by_who_answers() {
    let silence = |nodes: usize| {
        move |site: &mut Report| {
            lose_leader(site);
            (0..nodes).for_each(|at| fail_node(site, at));
        }
    };
    check(silence(0), Danger, &["can reach each other"]);
    check(silence(2), Danger, &["node rescue", "1 of 3 copies", "No answer from node0, node1."]);
    check(silence(3), Danger, &["No node answers", "0 of 3 copies", "No answer"]);
    check(|site| *site = Report { catalog_fault: Some(String::new()), ..Report::default() }, Danger, &["peer probe"]);
}

#[test]
fn heal_damage_and_room_are_judged() {
    check(|site| site.volumes[0].bricks[1].to_heal = Some(7), Warning, &["7 replicas to heal, on node1:/brick1"]);
    check(|site| site.volumes[0].to_heal = None, Warning, &["could not be counted"]);
    check(|site| site.volumes[0].shards_without_copy = Some(1), Danger, &["1 shard with no up-to-date copy"]);
    check(|site| site.volumes[0].bricks[1].scrub_errors = Some(1), Danger, &["no replica could repair"]);
    check(|site| site.volumes[0].bricks[1].bytes_free = Some(0), Danger, &["no room on node1:/brick1"]);
    check(|site| site.volumes[0].bricks.iter_mut().for_each(|brick| brick.full = true), Warning, &["and 2 more"]);
}

#[test]
fn data_on_one_node_needs_a_second_site() {
    let gather = |site: &mut Report| site.volumes[0].bricks.iter_mut().for_each(|brick| brick.node = "node0".into());
    check(gather, Safe, &[]);
    let alone = |site: &mut Report| {
        gather(site);
        site.sessions.clear();
    };
    check(alone, Warning, &["one node only"]);
    check(|site| site.volumes[0].is_secondary = true, Warning, &["no session feeds"]);
}

#[test]
fn a_session_must_run_and_keep_up() {
    let session = |change: fn(&mut SessionReport)| move |site: &mut Report| change(&mut site.sessions[0]);
    let resume = "`shardvol volume geo-replication images far::backup resume`";
    check(session(|it| it.status = "Paused".into()), Warning, &[resume]);
    check(session(|it| (it.status, it.is_sending) = ("Stopped".into(), false)), Warning, &["`start` at the primary"]);
    check(session(|it| it.status = "Created".into()), Warning, &["has not been started"]);
    check(session(|it| it.status = "Unknown".into()), Warning, &["did not say"]);
    check(session(|it| it.status = "Initializing...".into()), Warning, &["has not reached"]);
    check(session(|it| it.last_synced = None), Warning, &["4.00 KiB of its first sync"]);
    check(session(|it| it.lag_seconds = Some(300.0)), Warning, &["5 min and 4.00 KiB behind"]);
    check(session(|it| (it.lag_seconds, it.sync_interval_seconds) = (Some(300.0), 300.0)), Safe, &[]);
    check(session(|it| it.fault = Some("it is full".into())), Warning, &["it is full"]);
    check(
        session(|it| (it.fault, it.is_sending) = (Some("no link".into()), false)),
        Warning,
        &["promote images force"],
    );
    check(session(|it| it.both_writable = true), Danger, &["failback"]);
}

#[test]
fn leaving_bricks_and_unrecovered_files_are_not_safe() {
    let leave = |report: &mut Report, offline: usize| {
        let volume = &mut report.volumes[0];
        volume.leaving = volume.bricks.split_off(3);
        volume.leaving[..offline].iter_mut().for_each(|brick| brick.online = false);
    };
    check(|report| leave(report, 1), Warning, &["is moving shards off node0:/brick3, node1"]);
    check(|report| leave(report, 2), Danger, &["still has data on node0:/brick3, node1:/brick4, offline"]);
    let and_another = |report: &mut Report| {
        leave(report, 1);
        fail_bricks(report, &[1]);
    };
    check(and_another, Danger, &["still has data on node0:/brick3", "is offline", "2 of 3 copies"]);
    check(|report| report.volumes[0].files_recovering = Some(2), Warning, &["is recovering 2 files"]);
}
