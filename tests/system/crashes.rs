//! Processes that are killed, and what is there afterwards.

use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn after_every_process_is_killed_synced_data_is_there_and_the_session_goes_on() {
    let (mut pair, old, new) = (Pair::new(), noise(1, 5 * SHARD), noise(2, SHARD + 123));
    write_at(pair.near.join("old"), 0, &old);
    let sent = pair.sync();

    // The file is still open, so only the records on the bricks know its size.
    pair.secondary.processes.kill_all();
    let file = open(pair.near.join("new"));
    file.write_all_at(&new, 0).unwrap();
    file.sync_data().unwrap();
    pair.primary.processes.kill_all();
    drop(file);

    (0..3).for_each(|node| pair.primary.start_node(node));
    pair.secondary.start_node(0);
    (pair.near, pair.far) = (pair.primary.mount(), pair.secondary.mount());
    assert_holds(pair.near.join("old"), &old);
    assert_holds(pair.near.join("new"), &new);
    assert!((new.len()..new.len() * 11 / 10).contains(&(pair.sync() - sent)));
    pair.assert_synced();
}

#[test]
fn a_site_works_with_any_one_node_dead_and_heals_it_afterwards() {
    let pair = Pair::new();
    let (image, mut data) = (pair.near.join("image"), noise(0, 3 * SHARD));
    write_at(&image, 0, &data);
    for node in 0..3 {
        // A write waits only for a majority, and the node is to miss nothing but the change.
        pair.primary.await_healed();
        pair.primary.kill_node(node);
        let (offset, change) = (node * SHARD + 100, noise(node as u64 + 1, MIB / 2));
        let stored = pair.primary.stored(node);
        write_at(&image, offset, &change);
        data[offset..][..change.len()].copy_from_slice(&change);
        pair.session("wait");
        assert_holds(pair.far.join("image"), &data);

        pair.primary.start_node(node);
        eventually("the brick is healed", || pair.primary.stored(node) >= stored + change.len());
        assert!(pair.primary.stored(node) < stored + 2 * change.len());
    }
    assert_holds(&image, &data);
}

#[test]
fn a_secondary_that_is_away_makes_the_session_faulty_until_it_returns() {
    let pair = Pair::new();
    pair.sync();
    pair.secondary.kill_node(0);
    write_at(pair.near.join("file"), 0, b"waiting");
    fails(&mut pair.session_command("wait --timeout 0.5"), 1, "has not caught up");
    eventually("the session is faulty", || pair.status()["status"] == "Faulty");
    assert!(pair.session("status").contains(&format!("cannot reach {}", pair.secondary.nodes[0].link)));
    pair.secondary.start_node(0);
    pair.assert_synced();
}

#[test]
fn a_read_lease_does_not_outlive_a_restart_of_the_leader() {
    let site = Site::with_volume(1, 1);
    let (writer, reader) = (site.mount().join("file"), site.mount().join("file"));
    let (file, mut found) = (open(reader), [0; 3]);
    for value in [b"old", b"new", b"end"] {
        write_at(&writer, 0, value);
        file.read_exact_at(&mut found, 0).unwrap();
        assert_eq!(&found, value);
        site.kill_node(0);
        site.start_node(0);
    }
}

#[test]
fn a_frozen_node_is_only_a_pause() {
    let site = Site::with_volume(3, 1);
    let path = site.mount().join("file");
    for (at, node) in site.nodes.iter().enumerate() {
        site.processes.signal(&node.folder, Signal::STOP);
        write_at(&path, 0, &noise(at as u64, 2 * SHARD));
        assert_holds(&path, &noise(at as u64, 2 * SHARD));
        site.processes.signal(&node.folder, Signal::CONT);
    }
}
