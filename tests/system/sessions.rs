//! A session's commands, settings and status.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::harness::*;

#[test]
fn settings_are_checked_and_a_checkpoint_completes_on_an_idle_volume() {
    let pair = Pair::small();
    assert_eq!(pair.session("config sync-jobs 3"), "geo-replication config updated successfully");
    assert_eq!(pair.session("config sync_jobs"), "3");
    assert_eq!(pair.session("config ssh_port 22"), "geo-replication config updated successfully");
    pair.session("config !sync_jobs");
    let all = pair.session("config");
    assert!(all.lines().is_sorted() && all.contains("\nsync_jobs:8\n") && !all.contains("ssh_port"), "{all}");
    for (words, cause) in [
        ("use_tarssh true", "shards need their xattrs"),
        ("sync_xattrs false", "shards need their xattrs"),
        ("ignore_deletes true", "retention"),
        ("sync_job 2", "did you mean sync_jobs?"),
        ("bandwidth_limit fast", "bytes a second"),
    ] {
        fails(&mut pair.session_command(&format!("config {words}")), 1, cause);
    }
    assert_eq!(pair.session("config"), all);
    pair.sync();
    pair.session("config checkpoint now");
    eventually("the checkpoint is reached", || pair.status()["checkpoint_completed"] == true);
    assert!(pair.session("pause").starts_with("Pausing geo-replication session between vol & "));
    write_at(pair.near.join("file"), 0, &noise(1, MIB));
    pair.session("config checkpoint now");
    eventually("the write counts", || pair.status()["bytes_behind"] == MIB);
    for status in [pair.status(), pair.secondary.status()] {
        let counts = ["entry", "data", "bytes_behind"].map(|field| status[field].as_u64().unwrap() as usize);
        assert!(
            status["status"] == "Paused" && status["checkpoint_completed"] == false && counts == [1, 1, MIB],
            "{status}"
        );
        assert!(status["lag_seconds"].as_f64() > Some(0.0) && status["last_synced"].is_string(), "{status}");
    }
    assert!(pair.session("status detail").contains("ENTRY    DATA    META    FAILURES    CHECKPOINT TIME"));
    fails(&mut pair.secondary.command("volume geo-replication vol resume"), 1, "is a secondary");
    pair.session("resume");
    eventually("the checkpoint is reached", || pair.status()["checkpoint_completed"] == true);
    assert_holds(pair.far.join("file"), &noise(1, MIB));
    assert_eq!(pair.secondary.status()["status"], "Passive");
    // Only `wait` makes the next cut come early.
    pair.session("config sync_interval 1h");
    pair.sync();
    fs::remove_file(pair.near.join("file")).unwrap();
    eventually("it is a second behind", || {
        pair.status()["lag_seconds"].as_f64() > Some(1.0) || !pair.far.join("file").exists()
    });
    assert!(pair.far.join("file").exists());
    pair.assert_synced();
}

#[test]
fn a_secondary_that_was_filled_from_a_carried_disk_is_adopted_by_delta() {
    let (pair, mut data) = (Pair::mounted(Site::with_volume(1, 1), Site::with_volume(1, 1)), noise(1, 3 * SHARD));
    pair.secondary.run("volume set vol features.shard-block-size 6MB");
    for mount in [&pair.far, &pair.near] {
        fs::create_dir(mount.join("images")).unwrap();
        write_at(mount.join("images/vm"), 0, &data);
        data[SHARD] ^= 1;
    }
    let still_open = open(pair.far.join("extra"));
    still_open.write_all_at(b"never synced", 0).unwrap();
    let created = pair.primary.replicate_to(&pair.secondary, "force");
    assert!(pair.sync() < data.len() / 20);
    assert!(still_open.write_all_at(b"late", 0).is_err());
    pair.assert_synced();
    assert_holds(
        pair.secondary.mount_as(&format!("vol@{}", created.rsplit(' ').next().unwrap()), "").join("extra"),
        b"never synced",
    );
}

#[test]
fn verify_finds_rot_without_moving_data_and_repair_mends_it() {
    let pair = Pair::small();
    fs::create_dir(pair.near.join("folder")).unwrap();
    write_at(pair.near.join("folder/file"), 0, &noise(1, 3 * SHARD));
    let sent = pair.sync();
    assert!(pair.session("verify").contains("12.00 MiB compared, 0 differ"));
    let piece = open(&pair.secondary.pieces(0)[1].0);
    piece.write_all_at(&[0; 9], MIB as u64).and_then(|()| piece.sync_all()).unwrap();
    fails(&mut pair.session_command("verify"), 1, "1 differ, 0 repaired");
    assert!(pair.sync() - sent < 10_000);
    assert!(pair.session("verify --repair").starts_with("/folder/file: shard 1 cannot be read at the secondary\n"));
    assert!(pair.session("verify").contains("0 differ"));
    assert!(pair.sync() - sent < SHARD + MIB);
    pair.assert_synced();
    assert_eq!([&pair.primary, &pair.secondary].map(|site| site.run("snapshot list")), ["No snapshots present"; 2]);
}
