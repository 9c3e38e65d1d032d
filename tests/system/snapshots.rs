//! Snapshots, clones, drills, schedules and retention.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use crate::harness::*;

#[test]
fn a_snapshot_has_unsynced_writes_replicates_and_gives_its_room_back() {
    let pair = Pair::small();
    pair.session("stop");
    let file = open(pair.near.join("file"));
    for round in 1..4 {
        file.write_all_at(&noise(round, SHARD + 5), 0).unwrap();
        assert_eq!(
            pair.primary.run(&format!("snapshot create s{round} vol no-timestamp")),
            format!("snapshot create: success: Snap s{round} created successfully")
        );
    }
    drop(file);
    fs::remove_file(pair.near.join("file")).unwrap();
    fails(&mut pair.primary.command("snapshot create s1 vol no-timestamp"), 1, "snapshot s1 already exists");
    fails(&mut pair.primary.command("snapshot create all vol no-timestamp"), 2, "another name");
    fails(&mut pair.primary.command("snapshot create a/b vol"), 1, "is not a name");
    assert!(pair.primary.run("volume info").contains("Snapshot Count: 3"));
    pair.session("start");
    pair.assert_synced();
    for site in [&pair.primary, &pair.secondary] {
        assert_eq!(site.run("snapshot list vol"), "s1\ns2\ns3");
        site.run("get blob:///vol@s1/file copy");
        assert_holds(site.path("copy"), &noise(1, SHARD + 5));
        let mount = site.mount_as("vol@s2", "");
        assert_holds(mount.join("file"), &noise(2, SHARD + 5));
        assert_eq!(fs::write(mount.join("file"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
        fails(&mut site.command("snapshot delete s2 --yes"), 1, "unmount it first");
        site.unmount(&mount);
    }
    fails(&mut pair.primary.command("snapshot delete s1"), 1, "nothing was done");
    for name in ["s1", "vol@s3"] {
        pair.primary.run(&format!("snapshot delete {name} --yes"));
    }
    for site in [&pair.primary, &pair.secondary] {
        eventually("one copy is left", || site.stored(0) < SHARD + MIB);
        assert_holds(site.mount_as("vol@s2", "").join("file"), &noise(2, SHARD + 5));
    }
}

#[test]
fn a_brick_that_was_away_is_healed_with_the_snapshots_that_it_missed() {
    let site = Site::with_volume(3, 1);
    let file = open(site.mount().join("file"));
    file.write_all_at(&noise(0, MIB), 0).and_then(|()| file.sync_all()).unwrap();
    site.kill_node(2);
    for round in 1..4 {
        file.write_all_at(&noise(round, MIB), 0).unwrap();
        site.run(&format!("snapshot create s{round} vol no-timestamp"));
    }
    file.write_all_at(&noise(4, MIB), 0).and_then(|()| file.sync_all()).unwrap();
    drop(file);
    site.start_node(2);
    site.await_healed();
    // With their folders gone, the other two bricks can serve nothing.
    site.bricks[..2].iter().for_each(|brick| fs::rename(brick, brick.with_extension("gone")).unwrap());
    eventually("they are offline", || site.health().iter().filter(|brick| brick["online"] == true).count() == 1);
    for round in 1..4 {
        assert_holds(site.mount_as(&format!("vol@s{round}"), "").join("file"), &noise(round, MIB));
    }
}

#[test]
fn a_restore_can_be_undone_and_the_secondary_follows_it() {
    let (pair, data) = (Pair::small(), noise(1, 2 * SHARD));
    shell(&pair.near, "mkdir folder; touch folder/{1..270}");
    write_at(pair.near.join("image"), 0, &data);
    pair.primary.run("snapshot create good vol no-timestamp");
    shell(&pair.near, "mv folder moved; chmod 0 moved/*; touch new");
    let file = open(pair.near.join("image"));
    file.write_all_at(b"ransom", 9).unwrap();
    let sent = pair.sync();
    fails(&mut pair.primary.command("snapshot restore good --yes"), 1, "volume stop vol");
    pair.primary.run("volume stop vol --yes");
    assert_eq!(fs::create_dir(pair.near.join("late")).unwrap_err().kind(), ErrorKind::NotConnected);
    let answer = pair.primary.run("snapshot restore good --yes");
    pair.primary.run("volume start vol");
    assert_holds(pair.near.join("image"), &data);
    assert_same_tree(&pair.near, &pair.primary.mount_as("vol@good", ""));
    pair.assert_synced();
    assert!(pair.sync() - sent < MIB / 2);
    write_at(pair.near.join("image"), 20_000, b"goes on");
    pair.assert_synced();
    let undone = pair.primary.mount_as(&format!("vol@{}", answer.rsplit(' ').next().unwrap()), "");
    assert_eq!(shell(&undone, "ls; head -c 15 image | tail -c 6"), "image\nmoved\nnew\nransom");
    pair.secondary.run("volume stop vol --yes");
    fails(&mut pair.secondary.command("snapshot restore good --yes"), 1, "is a secondary");
}

#[test]
fn a_drill_is_a_writable_clone_that_replication_leaves_alone() {
    let (pair, mut data) = (Pair::small(), noise(1, 2 * SHARD));
    shell(&pair.near, "mkdir -p a/b; touch a/b/{1..200}");
    write_at(pair.near.join("image"), 0, &data);
    fs::hard_link(pair.near.join("image"), pair.near.join("a/twin")).unwrap();
    pair.sync();
    pair.secondary.run("volume set vol features.read-only on");
    pair.secondary.run("volume drill vol trial");
    let token = pair.secondary.run("volume geo-replication trial token");
    let create =
        format!("volume geo-replication vol {}::trial create force --token {token}", pair.secondary.nodes[0].link);
    fails(&mut pair.primary.command(&create), 1, "is a clone");
    assert_eq!(pair.secondary.pieces(0).len(), 2);
    let trial = pair.secondary.mount_as("trial", "");
    write_at(trial.join("image"), 0, b"booted");
    data[..6].copy_from_slice(b"booted");
    fs::remove_file(pair.near.join("a/twin")).unwrap();
    write_at(pair.near.join("image"), 0, &noise(2, 2 * SHARD));
    pair.assert_synced();
    eventually("all that nothing uses is gone", || pair.secondary.stored(0) < 4 * SHARD + MIB);
    assert_holds(trial.join("a/twin"), &data);
    assert_eq!(shell(&trial, "ls a/b/../b | wc -l"), "200");

    // A clone of a clone outlives both the snapshot and the volume that it came from.
    for words in [
        "snapshot create kept trial no-timestamp",
        "snapshot clone second kept",
        "snapshot delete kept --yes",
        "volume stop trial --yes",
        "volume delete trial --yes",
        "volume start second",
    ] {
        pair.secondary.run(words);
    }
    assert_holds(pair.secondary.mount_as("second", "").join("image"), &data);
    for words in ["volume stop second --yes", "volume delete second --yes"] {
        pair.secondary.run(words);
    }
    eventually("the clones' room is back", || pair.secondary.stored(0) < 2 * SHARD + MIB);
    assert_eq!(pair.secondary.run("volume list") + &pair.secondary.run("snapshot list"), "volNo snapshots present");
}

#[test]
fn a_schedule_runs_its_hooks_around_each_snapshot() {
    let site = Site::with_volume(1, 1);
    let state = site.mount().join("state");
    let hooks = format!(
        "mkdir hooks; for hook in frozen thawed; do printf '#!/bin/sh\\necho %s $SHARDVOL_VOLUME >>{}\\n' $hook >hooks/$hook; done; chmod +x hooks/*",
        state.display()
    );
    shell(&site.nodes[0].folder, &hooks);
    let add = |hook: &str| {
        site.command(&format!("snapshot schedule add often vol --every 1s --keep 2 --before {hook} --after thawed"))
    };
    fails(&mut add("../../bin/sh"), 1, "is not a name");
    succeeds(&mut add("frozen"));
    eventually("it has run four times", || fs::read_to_string(&state).is_ok_and(|text| text.lines().count() >= 8));
    succeeds(&mut add("missing"));
    eventually("it has failed", || {
        site.json("snapshot schedule list")[0]["failure"].as_str().is_some_and(|cause| cause.contains("hooks/missing"))
    });
    assert!(fs::read_to_string(&state).unwrap().ends_with("thawed vol\nthawed vol\n"));
    site.run("snapshot schedule delete often vol");
    let names = site.run("snapshot list");
    assert_eq!(names.lines().count(), 2);
    for name in names.lines() {
        assert_eq!(shell(&site.mount_as(&format!("vol@{name}"), ""), "tail -n 1 state"), "frozen vol");
    }
}

#[test]
fn retention_keeps_cuts_that_the_primary_cannot_delete() {
    let pair = Pair::small();
    let retained = || pair.secondary.json("snapshot list").as_array().unwrap().clone();
    write_at(pair.near.join("file"), 0, b"precious");
    pair.sync();
    pair.session("config retention 1s:400s");
    pair.sync();
    // The cut is due to be kept from here on, whatever the setting becomes.
    std::thread::sleep(std::time::Duration::from_secs(1));
    pair.session("config retention none");
    pair.cost_of(|| fs::remove_file(pair.near.join("file")).unwrap());
    let name = retained().pop().unwrap()["name"].take();
    pair.session("config retention 1s:1s");
    pair.primary.run("snapshot delete all --yes");
    let lasting = retained().len();
    eventually("a brief one is kept", || {
        write_at(pair.near.join("other"), 0, b"x");
        retained().len() > lasting
    });
    pair.session("config retention none");
    pair.sync();
    eventually("the brief ones have expired", || retained().len() <= lasting);
    assert_holds(pair.secondary.mount_as(&format!("vol@{}", name.as_str().unwrap()), "").join("file"), b"precious");
}
