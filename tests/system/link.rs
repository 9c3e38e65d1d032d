//! Links that are slow, broken, or open in one direction only.

use std::time::Instant;

use crate::harness::*;

#[test]
fn a_transfer_keeps_to_its_limit_and_goes_on_within_a_shard() {
    let (pair, data) = (Pair::small(), noise(1, 16 * MIB));
    pair.primary.run("volume set vol features.shard-block-size 64MB");
    for words in ["config bandwidth_limit 1MB", "pause"] {
        pair.session(words);
    }
    write_at(pair.near.join("file"), 0, &data);
    let began = Instant::now();
    pair.session("resume");
    eventually("most of it has been sent", || pair.primary.bytes_sent() > 12 * MIB);
    pair.secondary.kill_node(0);
    let sent = pair.primary.bytes_sent();
    assert!((sent as f64) < (began.elapsed().as_secs_f64() + 1.0) * MIB as f64);
    pair.secondary.start_node(0);
    pair.session("config !bandwidth_limit");
    assert!(pair.sync() - sent < data.len() - MIB);
    pair.assert_synced();
}

#[test]
fn a_dead_link_pins_no_old_data_and_the_file_is_then_sent_once() {
    in_namespaces(|| {
        let (pair, size) = (Pair::small(), 2 * SHARD);
        for words in ["config pin_timeout 1s", "config bandwidth_limit 64KB", "pause"] {
            pair.session(words);
        }
        write_at(pair.near.join("file"), 0, &noise(0, size));
        pair.session("resume");
        eventually("a cut is on its way", || pair.primary.bytes_sent() > 20_000);
        [&pair.primary, &pair.secondary].into_iter().for_each(|site| site.shut_links(0..1));
        (1..=10).for_each(|round| write_at(pair.near.join("file"), 0, &noise(round, size)));
        pair.await_fault("cannot reach");
        eventually("the primary has one copy", || pair.primary.stored(0) < size + size / 10);
        let status = pair.status();
        assert!(status["lag_seconds"].as_f64() > Some(1.0) && status["bytes_behind"] == size, "{status}");
        pair.session("config !bandwidth_limit");
        let sent = pair.primary.bytes_sent();
        nft("flush ruleset");
        assert!((size..size + size / 20).contains(&(pair.sync() - sent)));
        pair.assert_synced();
    });
}

#[test]
fn one_node_that_can_be_dialled_serves_both_directions() {
    in_namespaces(|| {
        // With no replicas, each of the three nodes has shards of its own to send.
        let mut primary = Site::new(3);
        primary.create_volume(1, (0..3).map(|at| primary.path(&format!("brick{at}"))).collect());
        let pair = Pair::mounted(primary, Site::with_volume(1, 1));
        pair.primary.shut_links(1..3);
        pair.secondary.shut_links(0..1);
        let token = pair.primary.run("volume geo-replication vol token --as-primary");
        fails(
            &mut pair.secondary.session_command(&pair.primary, &format!("create --token {token}")),
            1,
            "made for something else",
        );
        pair.secondary.session(&pair.primary, &format!("create --as-secondary --token {token}"));
        pair.session("start");
        (0..40).for_each(|shard| write_at(pair.near.join("file"), shard * SHARD, b"there"));
        pair.session("wait");
        assert!(pair.status()["bricks"].as_array().unwrap().iter().all(|brick| brick["bytes_sent"].as_u64() > Some(0)));
        pair.session("switchover");
        let pair = pair.reversed();
        write_at(pair.near.join("file"), 5, b" and back");
        pair.session("wait");
        assert_eq!(shell(&pair.far, "head -c 14 file; tail -c 5 file"), "there and backthere");
    });
}

#[test]
fn a_command_reaches_a_site_that_has_just_restarted() {
    let pair = Pair::small();
    pair.sync();
    pair.secondary.run("volume promote vol force");
    for _ in 0..10 {
        pair.primary.restart();
        fails(&mut pair.secondary.command("volume geo-replication vol failback"), 1, "nothing was done");
    }
}
