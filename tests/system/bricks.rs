//! Bricks whose disks rot, lose pieces, vanish, fail or come back from a backup.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::*;

/// A replica-3 site with a file of three shards that every brick has indexed.
fn site_with_file() -> (Site, PathBuf, Vec<u8>) {
    let (site, data) = (Site::with_volume(3, 1), noise(1, 2 * SHARD + MIB));
    let file = site.mount().join("file");
    write_at(&file, 0, &data);
    await_indexed(&site, data.len());
    (site, file, data)
}

/// Waits until each brick's pieces are this large, and say in their preambles that they are durable.
fn await_indexed(site: &Site, bytes: usize) {
    let is_sealed = |(path, size): &(PathBuf, usize)| fs::read(path).unwrap()[44..52] == (*size as u64).to_le_bytes();
    let is_done = |brick| site.stored(brick) > bytes && site.pieces(brick).iter().all(is_sealed);
    eventually("the pieces are indexed", || (0..site.bricks.len()).all(is_done));
}

/// Reads a file with every other brick's pieces spoiled, so that only this brick can serve it.
#[track_caller]
fn assert_brick_holds(site: &Site, brick: usize, data: &[u8]) {
    let others = (0..3).filter(|other| *other != brick).flat_map(|other| site.pieces(other));
    others.for_each(|(path, size)| open(path).write_all_at(&vec![0; size - 100], 100).unwrap());
    assert_holds(site.mount().join("file"), data);
}

fn scrubs(site: &Site) -> Vec<Value> {
    serde_json::from_str(&site.run("volume bitrot vol scrub status --json")).unwrap()
}

#[test]
fn a_read_repairs_rotten_blocks_and_fails_only_if_no_replica_has_one() {
    let (site, file, data) = site_with_file();
    let pieces: Vec<_> = (0..3).map(|brick| site.pieces(brick).remove(0).0).collect();
    let before: Vec<_> = pieces.iter().map(|piece| fs::read(piece).unwrap()).collect();
    pieces.iter().zip(1..).for_each(|(piece, place)| open(piece).write_all_at(b"rot", place * 10_000).unwrap());
    assert_holds(&file, &data);
    assert!(pieces.iter().zip(&before).any(|(piece, before)| fs::read(piece).unwrap() == *before));

    pieces.iter().for_each(|piece| open(piece).write_all_at(b"rot", 100_000).unwrap());
    assert_eq!(fs::read(&file).unwrap_err().raw_os_error(), Some(rustix::io::Errno::IO.raw_os_error()));
    site.run("volume bitrot vol scrub ondemand");
    eventually("the scrub has found it", || scrubs(&site).iter().all(|scrub| scrub["failed_shards"] == 1));
}

#[test]
fn a_heal_gets_past_rot_in_both_of_its_sources() {
    let (site, _, data) = site_with_file();
    (0..2).for_each(|brick| open(&site.pieces(brick)[0].0).write_all_at(b"rot", 10_000 << brick).unwrap());
    fs::remove_file(&site.pieces(2)[0].0).unwrap();
    eventually("the piece is back", || site.stored(2) > data.len());
    site.await_healed();
    assert_brick_holds(&site, 2, &data);
}

#[test]
fn a_scrub_repairs_rot_and_goes_on_after_a_pause_and_a_restart() {
    let (site, data) = (Site::with_volume(3, 1), noise(1, 20 * SHARD));
    write_at(site.mount().join("file"), 0, &data);
    await_indexed(&site, data.len());
    site.pieces(1).iter().for_each(|(piece, _)| open(piece).write_all_at(b"rot", 50_000).unwrap());

    site.run("volume bitrot vol scrub ondemand");
    eventually("the scrub has begun", || {
        scrubs(&site)[1]["state"] != "Active (Idle)" || scrubs(&site)[1]["shards"] != 0
    });
    site.run("volume bitrot vol scrub pause");
    fails(&mut site.command("volume bitrot vol scrub ondemand"), 1, "scrubbing is paused");
    eventually("it has recorded its place", || scrubs(&site)[1]["shards"] != 0);
    site.kill_node(1);
    site.start_node(1);
    site.run("volume bitrot vol scrub-throttle aggressive");
    site.run("volume bitrot vol scrub resume");
    eventually("the scrub has ended", || scrubs(&site).iter().all(|scrub| !scrub["last_completed"].is_null()));
    let scrub = scrubs(&site).remove(1);
    assert!(
        scrub["shards"] == 20
            && scrub["bytes"] == data.len()
            && scrub["repaired_blocks"] != 0
            && scrub["failed_shards"] == 0,
        "{scrub}"
    );
    assert!(site.run("volume bitrot vol scrub status").contains("Scrub impact: aggressive"));
    assert_brick_holds(&site, 1, &data);
}

#[test]
fn pieces_that_are_removed_or_cut_short_by_hand_are_healed() {
    let (site, _, data) = site_with_file();
    let pieces = site.pieces(2);
    fs::remove_file(&pieces[0].0).unwrap();
    open(&pieces[1].0).set_len(5000).unwrap();
    fs::rename(&pieces[2].0, site.path("elsewhere")).unwrap();
    eventually("the pieces are back", || site.stored(2) > data.len());
    site.await_healed();
    assert_brick_holds(&site, 2, &data);
}

#[test]
fn a_brick_from_a_backup_serves_nothing_stale_and_is_healed() {
    let (site, file, mut data) = site_with_file();
    copy_tree(&site.bricks[0], &site.path("backup"));
    data[SHARD - 5000..][..10_000].fill(7);
    write_at(&file, SHARD - 5000, &[7; 10_000]);
    assert_holds(site.mount().join("file"), &data);

    site.kill_node(0);
    fs::remove_dir_all(&site.bricks[0]).unwrap();
    fs::rename(site.path("backup"), &site.bricks[0]).unwrap();
    site.start_node(0);
    assert_holds(site.mount_with("-o read-map=f").join("file"), &data);
    let has_the_change =
        |(piece, _): &(PathBuf, usize)| fs::read(piece).unwrap().split(|byte| *byte != 7).any(|run| run.len() >= 4096);
    eventually("both shards have been copied", || {
        site.pieces(0).iter().filter(|piece| has_the_change(piece)).count() == 2
    });
    site.await_healed();
    assert_brick_holds(&site, 0, &data);
}

#[test]
fn lost_and_damaged_changelogs_are_rebuilt_and_the_session_sends_only_changes() {
    let (pair, data) = (Pair::new(), noise(1, 2 * SHARD));
    ["file", "removed"].into_iter().for_each(|name| write_at(pair.near.join(name), 0, &data));
    let sent = pair.sync();
    pair.session("stop");
    write_at(pair.near.join("file"), SHARD, b"changed");

    let changelog = |brick: usize| pair.primary.bricks[brick].join(".shardvol/changelog.db");
    fs::remove_file(changelog(0)).unwrap();
    for (brick, from) in [(1, 0), (2, 100)] {
        pair.primary.kill_node(brick);
        open(changelog(brick)).write_all_at(&noise(2, 64 << 10), from).unwrap();
        fs::write(changelog(brick).with_extension("db-wal"), "").unwrap();
        pair.primary.start_node(brick);
    }
    fs::remove_file(pair.near.join("removed")).unwrap();
    fs::rename(pair.near.join("file"), pair.near.join("renamed")).unwrap();
    pair.session("start");
    assert!(pair.sync() - sent < 16 << 10);
    pair.assert_synced();
    eventually("no piece is left over", || (0..3).all(|brick| pair.primary.pieces(brick).len() == 2));
}

#[test]
fn a_brick_that_stays_dead_is_replaced_and_new_shards_avoid_it() {
    let mut site = Site::new(4);
    site.create_volume(3, (0..6).map(|at| site.path(&format!("brick{at}"))).collect());
    let file = site.mount().join("file");
    let fill = |shards: std::ops::Range<usize>| {
        shards.for_each(|shard| write_at(&file, shard * SHARD, &noise(shard as u64, 5000)))
    };
    let kept_open = open(&file);
    fill(0..30);
    eventually("all replicas are there", || (0..6).map(|brick| site.pieces(brick).len()).sum::<usize>() == 90);
    // Node 2 has one brick, of the first set. The second set is on nodes 3, 0 and 1.
    let (lost, second_set) = (site.pieces(2).len(), site.pieces(3).len());
    site.kill_node(2);
    eventually("the brick is known to be down", || site.log().contains("down=true"));
    fill(30..40);
    eventually("the second set has them all", || site.pieces(3).len() == second_set + 10);
    assert_eq!(site.pieces(0).len(), lost);

    site.run("volume set vol cluster.dead-brick-timeout 1");
    eventually("its shards have a third replica", || site.pieces(3).len() == 40);
    site.start_node(2);
    eventually("the old replicas are collected", || site.pieces(2).is_empty());
    site.await_healed();
    drop(kept_open);
    (0..2)
        .flat_map(|brick| site.pieces(brick))
        .for_each(|(piece, _)| open(piece).write_all_at(&[0; 200], 1000).unwrap());
    let found = fs::read(site.mount().join("file")).unwrap();
    assert!((0..40).all(|shard| found[shard * SHARD..][..5000] == noise(shard as u64, 5000)));
}

#[test]
fn a_vanished_disk_takes_its_brick_offline_until_it_or_a_new_one_is_there() {
    in_namespaces(|| {
        let ((site, disks), data) = (Site::on_disks(&[128]), noise(1, 2 * SHARD));
        let file = site.mount().join("file");
        disks[1].detach();
        write_at(&file, 0, &data);
        eventually("the status says why", || site.run("volume status").contains("is offline"));
        assert_eq!(fs::read_dir(&disks[1].path).unwrap().count(), 0);
        assert!(site.run("volume heal vol info").contains("not connected"));
        eventually("the brick has let go of its disk", || site.run("volume status").contains("it has no label"));

        disks[1].mount();
        eventually("it has caught up", || site.health()[1]["online"] == true && site.stored(1) > data.len());
        site.await_healed();
        let reset = format!("volume reset-brick vol {}:{} commit", site.nodes[1].address, disks[1].path.display());
        fails(&mut site.command(&reset), 1, "already a brick");
        disks[1].detach();
        site.run(&reset);
        eventually("the new disk is filled", || site.stored(1) > data.len());
        site.await_healed();
        assert_brick_holds(&site, 1, &data);
    });
}

#[test]
fn a_disk_that_fails_never_confirms_a_write() {
    in_namespaces(|| {
        let ((site, disks), data) = (Site::on_disks(&[128]), noise(1, SHARD));
        site.run("volume set vol network.ping-timeout 3");
        let file = open(site.mount().join("file"));
        file.write_all_at(&data, 0).unwrap();
        disks[0].shut_down();
        file.write_all_at(&data, 0).unwrap();
        file.sync_all().unwrap();
        eventually("the brick is offline", || site.health()[0]["online"] == false);

        disks[1].shut_down();
        for _ in 0..2 {
            assert!(file.write_all_at(b"more", 0).and_then(|()| file.sync_all()).is_err());
        }
    });
}
