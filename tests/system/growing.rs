//! Bricks and nodes come and go, while the volume is in use.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::Value;

use crate::harness::*;

impl Site {
    fn add_bricks(&mut self, words: &str) {
        assert_eq!(self.run(&format!("volume add-brick vol {words}")), "volume add-brick: success");
        self.bricks.extend(words.split(' ').filter_map(|word| Some(word.split_once(':')?.1.split_once(':')?.1.into())));
    }

    /// Waits until `WORDS status` says so.
    #[track_caller]
    fn await_completed(&self, words: &str) -> Value {
        let status = || self.json(&format!("volume {words} status"));
        let mut moved = Value::Null;
        loop {
            self.processes.extend_watch();
            eventually("shards move", || status()["status"] == "completed" || status()["shards_moved"] != moved);
            match status() {
                done if done["status"] == "completed" => return done,
                mut running => moved = running["shards_moved"].take(),
            }
        }
    }

    pub fn rebalance(&self) -> usize {
        self.run("volume rebalance vol start");
        self.await_completed("rebalance vol")["shards_moved"].as_u64().unwrap() as usize
    }

    fn remove_set(&self, set: usize) {
        let remove = format!("remove-brick vol {}", self.set(set));
        self.run(&format!("volume {remove} start"));
        assert_eq!(self.await_completed(&remove)["shards_on_bricks"], 0);
        assert_eq!(self.run(&format!("volume {remove} commit")), "volume remove-brick commit: success");
    }

    #[track_caller]
    pub fn await_settled(&self) {
        eventually("no brick is leaving", || self.json("volume info vol")[0]["leaving"] == Value::Array(Vec::new()));
        self.await_healed();
    }
}

/// Writes a block into each of a file's first shards.
fn sow(path: &Path, shards: usize, seed: u64) {
    let file = open(path);
    (0..shards).for_each(|at| file.write_all_at(&noise(seed + at as u64, 4096), (at * SHARD) as u64).unwrap());
    file.sync_all().unwrap();
}

#[track_caller]
fn assert_sown(path: &Path, shards: usize, seed: u64) {
    let (file, mut block) = (fs::File::open(path).unwrap(), vec![0; 4096]);
    for at in 0..shards {
        file.read_exact_at(&mut block, (at * SHARD) as u64).unwrap();
        assert!(block == noise(seed + at as u64, 4096), "shard {at} of {} differs", path.display());
    }
}

#[test]
fn a_volume_grows_and_shrinks_under_verified_writes_and_a_session() {
    // Chance decides which shards move, so the bound needs many. `placement` tests it with more.
    let shards = if is_full_size() { 1600 } else { 60 };
    let (mut pair, is_over) = (Pair::new(), AtomicBool::new(false));
    let (busy, sown) = (pair.near.join("busy"), pair.near.join("sown"));
    sow(&sown, shards, 1);
    succeeds(&mut fio(&busy, 0));
    thread::scope(|scope| {
        let _stop = Raise(&is_over);
        scope.spawn(|| {
            (1..)
                .take_while(|_| !is_over.load(Ordering::Relaxed))
                .for_each(|seed| drop(succeeds(&mut fio(&busy, seed))));
        });
        let (site, all) = (&mut pair.primary, shards + 3);
        site.add_bricks(&site.set(1));
        assert!(site.run("volume info").contains("Type: Distributed-Replicate"));
        let moved = site.rebalance();
        println!("{moved} of {all} shards moved");
        assert!(moved > 0 && moved < all && (moved * 100 <= all * 55 || !is_full_size()), "{moved} of {all} moved");
        eventually("each shard is on one set", || {
            (0..3).all(|node| [node, node + 3].map(|brick| site.pieces(brick).len()) == [all - moved, moved])
        });
        site.remove_set(1);
    });
    assert!(pair.primary.run("volume info").contains("Number of Bricks: 1 x 3 = 3"));
    pair.primary.bricks[3..].iter().for_each(lose_disk);
    pair.sync();
    [pair.primary.mount(), pair.far.clone()].iter().for_each(|mount| assert_sown(&mount.join("sown"), shards, 1));
    assert_holds(pair.far.join("busy"), &fs::read(&busy).unwrap());
}

#[test]
fn f14_a_stopped_removal_and_a_rebalance_leave_the_latest_bytes() {
    let site = Site::with_volume(1, 2);
    let (one, other, remove) =
        (site.mount().join("file"), site.mount().join("file"), format!("volume remove-brick vol {}", site.set(1)));
    sow(&one, 24, 100);
    assert_sown(&other, 24, 100);
    site.run(&format!("{remove} start"));
    sow(&one, 32, 200);
    fails(&mut site.command("volume rebalance vol start"), 1, "commit or stop it first");
    assert_eq!(site.json(&format!("{remove} stop"))["status"], "stopped");
    fails(&mut site.command(&format!("{remove} commit")), 1, "has not been started");
    site.rebalance();
    assert_sown(&other, 32, 200);
    sow(&one, 32, 300);
    assert_sown(&other, 32, 300);
}

#[test]
fn g6_moving_shards_at_either_site_sends_nothing() {
    let mut pair = Pair::small();
    fs::create_dir(pair.near.join("tree")).unwrap();
    (0..32).for_each(|at| write_at(pair.near.join(format!("tree/{at}")), 0, &noise(at, 20_000)));
    shell(&pair.near, "cp -al tree links");
    let sent = pair.sync();
    for site in [&mut pair.primary, &mut pair.secondary] {
        site.add_bricks(&site.set(1));
        assert!(site.rebalance() > 0);
        site.remove_set(0);
    }
    assert_eq!(pair.sync(), sent);
    let spent = pair.cost_of(|| write_at(pair.near.join("tree/7"), 0, b"changed"));
    assert!(spent < 10_000, "a small change cost {spent} bytes");
    pair.assert_synced();
    pair.session("verify");
}

#[test]
fn snapshots_and_clones_move_along_and_a_rebalance_outlasts_a_crash() {
    let mut site = Site::with_volume(1, 1);
    sow(&site.mount().join("file"), 40, 100);
    site.run("snapshot create old vol no-timestamp");
    site.run("snapshot clone twin old");
    site.run("volume start twin");
    sow(&site.mount().join("file"), 40, 200);
    site.add_node();
    site.add_bricks(&site.brick(1, 1));
    fails(&mut site.command(&format!("volume add-brick twin {}", site.brick(1, 2))), 1, "is a clone");

    site.kill_node(1);
    site.run("volume rebalance vol start");
    eventually("shards wait for the new brick", || site.json("volume rebalance vol status")["shards_waiting"] != 0);
    assert_eq!(site.json("volume rebalance vol stop")["status"], "stopped");
    site.run("volume rebalance vol start");
    site.restart();
    assert!(site.await_completed("rebalance vol")["shards_moved"] != 0);

    site.run(&format!("volume remove-brick vol {} force --yes", site.brick(0, 0)));
    site.restart();
    site.await_settled();
    lose_disk(&site.bricks[0]);
    for (source, seed) in [("vol", 200), ("vol@old", 100), ("twin", 100)] {
        assert_sown(&site.mount_as(source, "").join("file"), 40, seed);
    }
}

#[test]
fn the_replica_count_rises_and_falls_and_a_live_brick_is_replaced() {
    let mut site = Site::with_volume(1, 1);
    (0..2).for_each(|_| site.add_node());
    let file = site.mount().join("file");
    sow(&file, 8, 100);
    site.add_bricks(&format!("replica 3 {} {}", site.brick(1, 1), site.brick(2, 2)));
    sow(&file, 10, 200);
    eventually("all bricks have all shards", || (0..3).all(|brick| site.pieces(brick).len() == 10));
    site.await_healed();

    let lower = format!("volume remove-brick vol replica 1 {} {}", site.brick(0, 0), site.brick(1, 1));
    fails(&mut site.command(&format!("{lower} start")), 2, "end the command with `force`");
    fails(&mut site.command(&format!("{lower} force")), 1, "nothing was done");
    site.run(&format!("{lower} force --yes"));
    site.run(&format!("volume replace-brick vol {} {} commit force", site.brick(2, 2), site.brick(0, 3)));
    sow(&file, 12, 300);
    site.await_settled();
    site.bricks.iter().for_each(lose_disk);
    assert_sown(&site.mount().join("file"), 12, 300);
}

#[test]
fn a_dead_node_is_replaced_and_its_successor_gets_its_vote() {
    let mut site = Site::with_volume(3, 1);
    let (file, dead) = (site.mount().join("file"), site.nodes[2].address.clone());
    sow(&file, 6, 100);
    site.add_node();
    fails(&mut site.command(&format!("peer detach {dead} --yes")), 1, "replace or remove it first");
    site.kill_node(2);
    site.run(&format!("volume replace-brick vol {} {} commit force", site.brick(2, 2), site.brick(3, 3)));
    sow(&file, 8, 200);
    site.await_settled();
    fails(&mut site.command(&format!("peer detach {dead} --yes")), 1, "add `force`");
    assert_eq!(site.run(&format!("peer detach {dead} force --yes")), "peer detach: success");

    site.kill_node(1);
    sow(&file, 10, 300);
    assert_sown(&site.mount().join("file"), 10, 300);
    site.start_node(2);
    site.processes.await_end(&site.nodes[2].folder);
    fails(site.command("node run").arg(&site.nodes[2].folder), 1, "has been detached");
}

#[test]
fn a_dead_brick_of_two_is_replaced_under_a_writer_that_it_has_stalled() {
    let mut site = Site::new(3);
    site.create_volume(2, vec![site.path("brick0"), site.path("brick1")]);
    site.run("volume set vol network.ping-timeout 3");
    let path = site.mount().join("file");
    let file = open(&path);
    file.write_all_at(b"synced", 0).and_then(|()| file.sync_all()).unwrap();
    site.kill_node(1);
    assert!(file.write_all_at(b"later", 4096).and_then(|()| file.sync_all()).is_err());
    eventually("it is known to be down", || site.health()[1]["online"] == false);
    let replace = format!("volume replace-brick vol {} {} commit force", site.brick(1, 1), site.brick(2, 2));
    fails(&mut site.command(&replace), 0, "is down");
    site.await_settled();
    assert!(file.sync_all().is_err(), "its writer hears of the loss");
    write_at(&path, 8192, b"again");
    assert!(fs::read(&path).unwrap().starts_with(b"synced"));
}

#[test]
fn a_secondary_shrinks_while_its_session_is_paused_within_a_shard() {
    let pair = Pair::of(Site::with_volume(1, 1), Site::with_volume(1, 1));
    pair.session("config bandwidth_limit 300KB");
    write_at(pair.near.join("file"), 0, &noise(1, SHARD));
    eventually("a part has arrived", || pair.secondary.stored(0) > 0);
    pair.session("pause");
    let site = &pair.secondary;
    site.run(&format!("volume add-brick vol {}", site.set(1)));
    site.remove_set(0);
    pair.session("config !bandwidth_limit");
    pair.session("resume");
    pair.assert_synced();
}

#[test]
fn a_brick_that_returns_counts_as_behind_until_its_open_shards_are_settled() {
    let site = Site::with_volume(3, 1);
    let file = open(site.mount().join("file"));
    site.await_healed();
    file.write_all_at(&noise(1, MIB), 0).and_then(|()| file.sync_all()).unwrap();
    site.kill_node(2);
    file.write_all_at(&noise(2, MIB), MIB as u64).and_then(|()| file.sync_all()).unwrap();
    eventually("it is known to be down", || site.health()[2]["online"] == false);
    site.start_node(2);
    site.await_healed();
    assert!(site.stored(2) >= 2 * MIB);
}

#[test]
fn nodes_leave_until_one_is_left() {
    let site = Site::new(3);
    let detach = |node: usize| {
        let mut command = site.command(&format!("peer detach {} --yes", site.nodes[node].address));
        command.env("SHARDVOL_CONFIG", site.path("node2/client"));
        command
    };
    for node in 0..2 {
        succeeds(&mut detach(node));
        site.processes.await_end(&site.nodes[node].folder);
    }
    fails(&mut detach(2), 1, "a site must keep one node");
    fails(&mut detach(0), 1, "is not in the pool");
    site.kill_node(2);
    site.start_node(2);
    site.run(&format!("--config node2/client volume create vol {}", site.brick(2, 0)));
}

#[test]
fn replicas_are_kept_apart_and_a_wrong_layout_touches_no_folder() {
    let site = Site::new(3);
    let label = |node: usize, name: &str| {
        site.command(&format!("peer label {} failure-domain {name}", site.nodes[node].address))
    };
    let bricks = |nodes: &[usize], first: usize| {
        Vec::from_iter(nodes.iter().zip(first..).map(|(node, number)| site.brick(*node, number))).join(" ")
    };
    (0..3).for_each(|node| drop(succeeds(&mut label(node, ["a", "a", "b"][node]))));
    let domains =
        site.json("pool list").as_array().unwrap().iter().map(|node| node["failure_domain"].to_string()).collect();
    assert_eq!(BTreeSet::from(["\"a\"".to_owned(), "\"b\"".to_owned()]), domains);
    fails(&mut label(0, "a/b"), 1, "cannot name a failure domain");

    let output =
        site.command(&format!("volume create pairs replica 2 {}", bricks(&[0, 1, 2, 2], 10))).output().unwrap();
    let refusal = String::from_utf8(output.stderr).unwrap();
    site.run(&format!("volume create pairs replica 2 {}", refusal.split_once("in this order:").unwrap().1));
    let told = "2 bricks in the failure domain a";
    fails(&mut site.command(&format!("volume create vol replica 3 {}", site.set(0))), 0, told);
    fails(&mut label(2, "a"), 0, "a replica set of volume vol has 3 bricks in the failure domain a");

    for (words, status, cause) in [
        (format!("add-brick vol {}", bricks(&[0, 1], 3)), 1, "replica 3"),
        (format!("add-brick vol {}", bricks(&[0, 1, 1], 3)), 1, "two bricks on one node"),
        (format!("add-brick vol {}", bricks(&[1, 2, 0], 1)), 1, "vol"),
        (format!("add-brick vol replica 2 {}", bricks(&[0], 3)), 1, "add-brick raises the count"),
        (format!("add-brick pairs replica 3 {}", bricks(&[0], 3)), 1, "which is 2 in all"),
        (format!("add-brick nope {}", bricks(&[0], 3)), 1, "nope"),
        (format!("remove-brick vol {} start", bricks(&[0], 0)), 1, "name whole replica sets"),
        (format!("remove-brick vol {} start", site.set(0)), 1, "must keep one replica set"),
        (format!("remove-brick vol {} start", site.set(1)), 1, "is not a brick of volume vol"),
        (format!("remove-brick vol {}", site.set(0)), 2, "one of start, status"),
        (format!("replace-brick vol {} commit force", bricks(&[0], 0)), 2, "the old brick and the new one"),
        ("rebalance vol status".to_owned(), 1, "no rebalance has been started"),
        ("rebalance vol strat".to_owned(), 2, "did you mean start?"),
    ] {
        fails(&mut site.command(&format!("volume {words}")), status, cause);
    }
    assert!((3..6).all(|number| !site.path(&format!("brick{number}")).exists()));
}
