//! Patterns of use and of failure that have broken other systems' replication.

use std::fs;

use crate::harness::*;

#[test]
fn near_copies_that_are_renamed_over_their_files_cost_the_same_little_each_time() {
    let (pair, size) = (Pair::small(), 100 << 10);
    let replace_all = |round: u8| {
        for name in 0..100 {
            let mut data = noise(name, size);
            data.insert(9000, round);
            fs::write(pair.near.join("temporary"), data).unwrap();
            fs::rename(pair.near.join("temporary"), pair.near.join(name.to_string())).unwrap();
        }
    };
    replace_all(0);
    for round in 1..3 {
        let cost = pair.cost_of(|| replace_all(round));
        assert!(cost < 100 * size / 10, "{cost}");
    }
    pair.assert_synced();
    assert_eq!((fs::read_dir(&pair.far).unwrap().count(), pair.status()["bytes_behind"].as_u64()), (100, Some(0)));
    eventually("the replaced files' pieces are gone", || pair.secondary.pieces(0).len() == 100);
}

#[test]
fn a_tree_that_is_older_than_its_session_arrives_and_a_rename_sends_no_data() {
    let pair = Pair::mounted(Site::with_volume(1, 1), Site::with_volume(1, 1));
    fs::create_dir_all(pair.near.join("daily.0/deep")).unwrap();
    write_at(pair.near.join("daily.0/deep/data"), 0, &noise(1, SHARD + 1));
    shell(
        &pair.near,
        "ln -s nowhere daily.0/dangling; for _ in 1 2 3; do rm -rf daily.2; [ ! -e daily.1 ] || mv daily.1 daily.2; cp -al daily.0 daily.1; done",
    );
    pair.primary.replicate_to(&pair.secondary, "");
    pair.assert_synced();
    assert!(pair.cost_of(|| drop(shell(&pair.near, "mv daily.0 moved"))) < 1000);
    pair.assert_synced();
}

#[test]
fn a_piece_that_the_secondary_loses_is_sent_again() {
    let pair = Pair::small();
    write_at(pair.near.join("file"), 0, &noise(1, 2 * SHARD));
    pair.sync();
    pair.secondary.pieces(0).into_iter().for_each(|(piece, _)| fs::remove_file(piece).unwrap());
    write_at(pair.near.join("file"), 9, b"only the first shard changes");
    eventually("both are back", || pair.secondary.stored(0) >= 2 * SHARD);
    pair.assert_synced();
}

#[test]
fn a_change_goes_down_a_cascade_and_to_every_secondary() {
    let (pair, third, fourth) = (Pair::small(), Site::with_volume(1, 1), Site::with_volume(1, 1));
    pair.secondary.replicate_to(&third, "");
    pair.primary.replicate_to(&fourth, "");
    let catch_up = || {
        [(&pair.primary, &pair.secondary), (&pair.secondary, &third), (&pair.primary, &fourth)]
            .into_iter()
            .for_each(|(from, to)| drop(from.session(to, "wait")));
        third.bytes_sent()
    };
    write_at(pair.near.join("file"), 0, &noise(1, 3 * SHARD));
    pair.primary.run("snapshot create first vol no-timestamp");
    let before = catch_up();
    write_at(pair.near.join("file"), 3 * SHARD - 1, b"!");
    assert!(catch_up() - before < 10_000);
    for site in [&third, &fourth] {
        assert_same_tree(&pair.near, &site.mount());
        assert_holds(site.mount_as("vol@first", "").join("file"), &noise(1, 3 * SHARD));
    }
    fails(&mut pair.primary.command("volume geo-replication vol stop"), 2, "several sessions");
    fails(&mut pair.secondary.session_command(&third, "switchover"), 1, "is a secondary");
}

#[test]
fn a_session_outlives_the_node_that_it_was_created_with() {
    let pair = Pair::of(Site::with_volume(1, 1), Site::with_volume(3, 1));
    pair.sync();
    pair.secondary.kill_node(0);
    write_at(pair.near.join("file"), 0, &noise(1, 3 * SHARD));
    pair.assert_synced();
}

#[test]
fn a_file_that_grows_over_many_cuts_is_sent_once_and_a_trim_frees_it() {
    let (pair, data) = (Pair::small(), noise(1, 2 * SHARD + 99));
    let mut file = open(pair.near.join("file"));
    for part in data.chunks(300_001) {
        std::io::Write::write_all(&mut file, part).unwrap();
        pair.session("wait");
    }
    assert!(pair.sync() < data.len() + data.len() / 20);
    drop(file);
    assert!(pair.cost_of(|| drop(shell(&pair.near, "fallocate --punch-hole --offset 1MiB --length 7MiB file"))) < 2000);
    pair.assert_synced();
    eventually("the secondary has freed the room", || pair.secondary.stored(0) < 2 * MIB);
}

#[test]
fn writes_arrive_after_a_clients_clock_is_put_back() {
    let (pair, preload) = (Pair::small(), succeeds(command("faketime").args(["-f", "+0", "printenv", "LD_PRELOAD"])));
    let ahead = pair.primary.mount_under(
        "vol",
        "",
        &[("LD_PRELOAD", &preload), ("FAKETIME", "+30d"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")],
    );
    write_at(ahead.join("file"), 0, &noise(1, 9000));
    pair.assert_synced();
    let in_four_weeks = std::time::SystemTime::now() + std::time::Duration::from_hours(28 * 24);
    assert!(pair.far.join("file").metadata().unwrap().modified().unwrap() > in_four_weeks);
    write_at(pair.near.join("file"), 0, &noise(2, 9000));
    pair.assert_synced();
    assert_holds(pair.far.join("file"), &noise(2, 9000));
}

#[test]
fn another_volume_of_the_same_name_cannot_take_a_secondary_over() {
    let mut pair = Pair::small();
    write_at(pair.near.join("file"), 0, b"precious");
    pair.sync();
    pair.primary.run("volume stop vol --yes");
    fails(&mut pair.primary.command("volume delete vol --yes"), 1, "still has geo-replication sessions");
    fails(&mut pair.session_command("delete"), 1, "stop it first");
    for command in ["stop", "delete"] {
        pair.session(command);
    }
    assert_eq!(pair.primary.run("volume delete vol --mode=script"), "volume delete: vol: success");
    pair.primary.create_volume(1, vec![pair.primary.path("another")]);
    fails(&mut pair.session_command("start"), 1, "no such geo-replication session");
    let create = format!("create --token {}", pair.secondary.run("volume geo-replication vol token"));
    fails(&mut pair.session_command(&create), 1, "is not empty");
    assert_holds(pair.far.join("file"), b"precious");
    assert_eq!(fs::write(pair.far.join("file"), "").unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
}

#[test]
fn a_full_secondary_keeps_its_last_cut_and_goes_on_when_it_has_room() {
    in_namespaces(|| {
        let mut secondary = Site::new(1);
        let disk = Disk::new(secondary.path("disk"), 64);
        secondary.create_volume(1, vec![disk.path.join("brick")]);
        let pair = Pair::of(Site::with_volume(1, 1), secondary);
        write_at(pair.near.join("file"), 0, &noise(1, SHARD));
        pair.sync();
        shell(&disk.path, "fallocate --length 32MiB other");
        pair.session("pause");
        write_at(pair.near.join("file"), 0, &noise(2, 6 * SHARD));
        pair.session("resume");
        pair.await_fault("the brick is full");
        assert_holds(pair.far.join("file"), &noise(1, SHARD));
        fs::remove_file(disk.path.join("other")).unwrap();
        pair.assert_synced();
    });
}
