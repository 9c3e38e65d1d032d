//! Promotion, switchover and failback.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::harness::*;

const TRANSFERS: &str = "while sqlite3 -bail -cmd '.timeout 60000' bank.db \"begin immediate; \
    update accounts set balance = balance - 7, note = randomblob(3000) where id = $((RANDOM % 200 + 1)); \
    update accounts set balance = balance + 7 where id = $((RANDOM % 200 + 1)); insert into log values (1); commit\"; do :; done";
const GUEST: &str = "while for _ in {1..40}; do echo \"write -P $((RANDOM % 256)) $((RANDOM * 8))k 24k\"; \
    ((RANDOM % 4)) || echo flush; ((RANDOM % 8)) || echo \"discard $((RANDOM % 4096 * 64))k 1M\"; done | qemu-io -d unmap vm.qcow2; do :; done";

fn spawn(mount: &Path, script: &str) -> Child {
    command("bash").args(["-c", script]).current_dir(mount).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
}

/// The transfers that the database has, once it and the image are found sound.
fn check_copy(mount: &Path) -> usize {
    shell(mount, "qemu-img check vm.qcow2 || [ $? = 3 ]");
    let answer = shell(
        mount,
        "sqlite3 bank.db 'pragma integrity_check; select sum(balance) from accounts; select count(*) from log'",
    );
    answer.strip_prefix("ok\n0\n").unwrap_or_else(|| panic!("{answer}")).parse().unwrap()
}

#[test]
fn a_promoted_copy_is_sound_whenever_the_primary_dies() {
    let (mut pair, mut transfers, mut slowest) = (Pair::new(), 0, Duration::ZERO);
    shell(
        &pair.near,
        "qemu-img create -f qcow2 vm.qcow2 300M; sqlite3 bank.db 'create table log (n); create table accounts (id integer primary key, balance, note); \
        insert into accounts select value, 0, randomblob(3000) from generate_series(1, 200)'",
    );
    for round in 0..if is_full_size() { 50 } else { 1 } {
        let (second, cut) = (pair.primary.mount(), || pair.status()["cut"].as_u64());
        pair.session("wait");
        let (before, workloads) =
            (cut(), [spawn(&pair.near, TRANSFERS), spawn(&second, TRANSFERS), spawn(&second, GUEST)]);
        eventually("cuts arrive under load", || cut() > before.map(|cut| cut + 3));
        std::thread::sleep(Duration::from_millis(rand::random_range(0..3000)));
        pair.primary.processes.kill_all_but_keep_mounts();
        let began = Instant::now();
        assert!(pair.secondary.run("volume promote vol force").contains(" s old"));
        write_at(pair.far.join("round"), round, b"+");
        slowest = slowest.max(began.elapsed());
        workloads.into_iter().for_each(|mut workload| drop(workload.wait()));
        let found = check_copy(&pair.far);
        assert!(found >= std::mem::replace(&mut transfers, found));
        pair.primary.restart();
        for words in ["failback --yes", "switchover"] {
            pair.secondary.run(&format!("volume geo-replication vol {words}"));
        }
        pair.primary.run("snapshot delete all --yes");
        pair.near = pair.primary.mount();
        assert_eq!(check_copy(&pair.near), transfers);
        pair.assert_synced();
        [&pair.primary, &pair.secondary].into_iter().for_each(|site| site.processes.extend_watch());
    }
    println!("{transfers} transfers; from promotion to the first write took at most {slowest:?}");
}

#[test]
fn a_failback_sends_both_sides_changes_and_keeps_what_only_the_old_primary_had() {
    let (pair, mut data) = (Pair::small(), noise(1, 4 * SHARD));
    for name in ["image", "removed there"] {
        write_at(pair.near.join(name), 0, &data[..if name == "image" { data.len() } else { 9 }]);
    }
    pair.sync();
    pair.session("pause");
    write_at(pair.near.join("image"), SHARD - 5000, &noise(2, 100_000));
    write_at(pair.near.join("image"), 4 * SHARD + 9, b"longer");
    write_at(pair.near.join("unsynced"), 0, b"only here");
    let unsynced = fs::read(pair.near.join("image")).unwrap();
    pair.session("config bandwidth_limit 16KB");
    pair.primary.processes.kill_all();
    fails(&mut pair.secondary.command("volume promote vol"), 1, "`force` promotes the last whole cut");
    pair.secondary.run("volume promote vol force");
    fails(&mut pair.secondary.command("volume promote vol force"), 1, "is not a secondary");
    data[3 * SHARD..][..100_000].copy_from_slice(&noise(3, 100_000));
    write_at(pair.far.join("image"), 3 * SHARD, &noise(3, 100_000));
    fs::remove_file(pair.far.join("removed there")).unwrap();

    pair.primary.restart();
    let pair = Pair { near: pair.primary.mount(), ..pair };
    pair.await_fault("both volumes are writable");
    let pair = pair.reversed();
    pair.await_fault("both volumes are writable");
    fails(&mut pair.session_command("failback"), 1, "nothing was done");
    assert_holds(pair.near.join("image"), &data);
    assert_holds(pair.far.join("image"), &unsynced);
    let answer = pair.secondary.run("volume geo-replication vol failback --yes");
    assert!(pair.sync() < 300_000);
    pair.assert_synced();
    assert_holds(pair.far.join("image"), &data);
    let kept = pair.secondary.mount_as(&format!("vol@{}", answer.rsplit(' ').next().unwrap()), "");
    assert_holds(kept.join("image"), &unsynced);
    assert_holds(kept.join("unsynced"), b"only here");
    fails(&mut pair.session_command("failback --yes"), 1, "nothing to fail back");
}

#[test]
fn a_secondary_that_restarts_amid_a_cut_is_promoted_without_it_and_can_be_overruled() {
    let pair = Pair::small();
    write_at(pair.near.join("file"), 0, &noise(1, MIB));
    let sent = pair.sync();
    for words in ["config bandwidth_limit 128KB", "pause"] {
        pair.session(words);
    }
    write_at(pair.near.join("small"), 0, b"arrives first");
    write_at(pair.near.join("file"), 0, &noise(2, 8 * SHARD));
    pair.session("resume");
    eventually("a part of the cut has arrived", || pair.primary.bytes_sent() > sent + 300_000);
    pair.secondary.kill_node(0);
    pair.secondary.start_node(0);
    pair.secondary.run("volume promote vol force");
    assert_eq!(shell(&pair.far, "ls"), "file");
    assert_holds(pair.far.join("file"), &noise(1, MIB));
    eventually("what was staged is gone", || pair.secondary.pieces(0).len() == 1);
    write_at(pair.far.join("mistake"), 0, b"made here");
    pair.session("config !bandwidth_limit");
    let answer = pair.session("failback --keep-old --yes");
    pair.assert_synced();
    assert_holds(pair.far.join("small"), b"arrives first");
    assert_holds(
        pair.secondary.mount_as(&format!("vol@{}", answer.rsplit(' ').next().unwrap()), "").join("mistake"),
        b"made here",
    );
}

#[test]
fn a_switchover_under_a_writer_loses_no_write() {
    let (mut pair, mut written) = (Pair::new(), 0);
    write_at(pair.near.join("image"), 0, &noise(1, SHARD));
    pair.session("config sync_jobs 5");
    for is_promotion in [false, true] {
        let (file, sent) = (open(pair.near.join("log")), pair.sync());
        let refusal = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                loop {
                    match file.write_all_at(&[7; 100], written) {
                        Ok(()) => written += 100,
                        Err(error) => return error.kind(),
                    }
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
            let switched = if is_promotion {
                pair.secondary.command("volume promote vol")
            } else {
                pair.session_command("switchover")
            }
            .output()
            .unwrap();
            if !switched.status.success() {
                pair.primary.processes.kill_all_but_keep_mounts();
            }
            assert!(switched.status.success(), "{switched:?}");
            writer.join().unwrap()
        });
        assert_eq!(refusal, ErrorKind::ReadOnlyFilesystem);
        pair = pair.reversed();
        assert_holds(pair.near.join("log"), &vec![7; written as usize]);
        pair.assert_synced();
        assert!(pair.sync() < sent + SHARD + MIB && pair.session("config sync_jobs") == "5");
    }
    assert_eq!(pair.primary.run("snapshot list"), "No snapshots present");
    pair.secondary.kill_node(0);
    fails(&mut pair.session_command("switchover"), 1, &pair.secondary.nodes[0].link);
    write_at(pair.near.join("log"), 0, b"still the primary");
}

#[test]
fn a_failback_keeps_a_state_that_was_synced_and_a_promotion_before_its_end_gives_the_true_age() {
    let pair = Pair::small();
    write_at(pair.near.join("file"), 0, b"precious");
    pair.sync();
    let synced = Instant::now();
    std::thread::sleep(Duration::from_secs(1));
    pair.secondary.run("volume promote vol force");
    fs::remove_file(pair.far.join("file")).unwrap();
    let pair = pair.reversed();
    pair.session("stop");
    let answer = pair.session("failback --yes");
    let (least, promoted) = (synced.elapsed().as_secs_f64() - 0.1, pair.secondary.run("volume promote vol force"));
    assert!(promoted.rsplit(' ').nth(2).unwrap().parse::<f64>().unwrap() > least, "{promoted}");
    assert_holds(
        pair.secondary.mount_as(&format!("vol@{}", answer.rsplit(' ').next().unwrap()), "").join("file"),
        b"precious",
    );
}

#[test]
fn no_command_at_either_site_makes_a_secondary_of_a_volume_that_stays_primary() {
    let pair = Pair::small();
    let at_far = |words: &str| pair.secondary.command(&format!("volume geo-replication vol {words}"));
    pair.session("config bandwidth_limit 16KB");
    write_at(pair.near.join("backlog"), 0, &noise(1, 4 * SHARD));
    std::thread::scope(|scope| {
        scope.spawn(|| fails(&mut at_far("switchover"), 1, "the primary is as it was"));
        eventually("it shows", || pair.status()["switching_over"] == true);
        pair.primary.run("volume set vol geo-replication.stay-primary on");
        pair.session("config !bandwidth_limit");
    });
    fails(&mut at_far("switchover"), 1, "stay-primary is on");
    fails(&mut pair.session_command("switchover"), 1, "stay-primary is on");
    pair.sync();
    pair.secondary.run("volume promote vol force");
    write_at(pair.far.join("file"), 0, b"made there");
    fails(&mut at_far("failback --yes"), 1, "stay-primary is on");
    fails(&mut pair.session_command("failback --yes"), 1, "stay-primary is on");
    write_at(pair.near.join("file"), 0, b"still the primary");

    pair.session("failback --keep-old --yes");
    pair.assert_synced();
    assert_holds(pair.far.join("file"), b"still the primary");
    pair.primary.run("volume reset vol geo-replication.stay-primary");
    pair.session("switchover");
    write_at(pair.far.join("file"), 0, b"now the primary");
}

#[test]
fn a_switchover_needs_a_secondary_that_can_write_and_can_be_called_off() {
    let pair = Pair::small();
    pair.secondary.run("volume set vol features.read-only on");
    fails(&mut pair.session_command("switchover"), 1, "would take no writes");
    pair.secondary.run("volume set vol features.read-only off");
    pair.session("config bandwidth_limit 16KB");
    write_at(pair.near.join("file"), 0, &noise(1, 4 * SHARD));
    std::thread::scope(|scope| {
        scope.spawn(|| fails(&mut pair.session_command("switchover"), 1, "the primary is as it was"));
        eventually("it shows", || pair.status()["switching_over"] == true);
        pair.session("pause");
    });
    write_at(pair.near.join("file"), 0, b"still the primary");
}
