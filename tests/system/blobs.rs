//! The commands on `blob://` URLs, as a user at a shell has them, and snapshots of a file through the Rust API.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use shardvol_shard::Volume;

use crate::harness::*;

/// Runs a script in the site's folder. `sv` is the command, and `$V` and `$O` are the URLs of `vol` and `other`.
#[track_caller]
fn sh(site: &Site, script: &str) -> String {
    let start = format!(
        "export LC_ALL=C SHARDVOL_CONFIG=node0/client; V=blob:///vol O=blob:///other; sv() {{ {SHARDVOL} \"$@\"; }}"
    );
    shell(&site.path(""), &format!("{start}\n{script}"))
}

fn add_other_volume(site: &Site) {
    site.run(&format!("volume create other {}:{}", site.nodes[0].address, site.path("other").display()));
    site.run("volume start other");
}

fn state(site: &Site, words: &str) -> Value {
    serde_json::from_str(&site.run(&format!("{words} --json"))).unwrap()
}

#[test]
fn files_go_through_pipes_and_are_listed_moved_and_removed() {
    let site = Site::with_volume(1, 1);
    let data = [noise(1, MIB + 1), vec![0; 2 * SHARD], noise(2, 77), vec![0; 2 * MIB]].concat();
    fs::write(site.path("image"), &data).unwrap();
    sh(&site, "cat image | sv put -p - $V/a/b/image; sv cat $V/a/b/image | cmp image; sv cat $V/a/b/image | head -c1");
    sh(
        &site,
        "printf 'one\\ntw' | sv append $V/log; echo o >more; sv append more $V/log; sv put - $V/empty </dev/null",
    );
    assert_eq!(site.run("cat blob:///vol/log blob:///vol/empty blob:///vol/log"), "one\ntwo\none\ntwo");
    assert_eq!(site.run("ls -r blob:///vol"), "a/\na/b/\na/b/image\nempty\nlog");
    let line = site.run("ls -l blob:///vol/log");
    assert!(line.starts_with("-rw-r--r-- ") && line.contains(" 8 20") && line.ends_with(" log"), "{line}");
    let listed = state(&site, "ls blob:///vol");
    let listed = listed.as_array().unwrap().iter().map(|entry| json!([entry["path"], entry["type"], entry["size"]]));
    assert_eq!(Value::from_iter(listed), json!([["a", "directory", 0], ["empty", "file", 0], ["log", "file", 8]]));
    let image = state(&site, "stat blob:///vol/a/b/image");
    assert_eq!([&image["size"], &image["stored"], &image["shard_size"]], [data.len(), 3 * MIB, SHARD]);
    assert!(site.run("stat blob:///vol/log").contains("Type: file\nSize: 8\n"));

    for (words, status, cause) in [
        ("cat blob:///vol/a", 1, "is a directory"),
        ("ls blob:///vol/missing", 1, "no such file"),
        ("append more blob:///vol/a", 1, "name the file in the URL"),
        ("append more blob:///vol/new/log", 1, "--parents creates it"),
        ("put image more blob:///vol/log", 1, "not a directory"),
        ("put node0 blob:///vol", 1, "add -r"),
        ("put more blob:///vol/new --copies 2", 1, "needs 2 copies, but the volume is replica 1"),
        ("cp blob:///vol/log blob:///vol", 1, "onto itself"),
        ("cp blob:///vol/log copy", 2, "write blob://HOST/VOL/PATH"),
        ("mv blob:///vol/a blob:///vol/a/b", 1, "into itself"),
        ("rm blob:///vol/log blob:///vol/missing", 1, "no such file"),
        ("rm blob:///vol/log/", 1, "not a directory"),
        ("rm blob:///vol/a", 1, "add -r"),
        ("rm -r blob:///vol/a", 1, "with the 2 names below it"),
        ("rm -r --yes blob:///vol/.", 1, "the volume's root"),
        ("rm -r --yes blob:///vol/a/..", 2, "cannot hold `..`"),
    ] {
        fails(&mut site.command(words), status, cause);
    }
    sh(&site, "sv mv $V/a/b/image $V; sv mv $V/log $V/empty; echo y | sv rm -r $V/a");
    assert_eq!(sh(&site, "sv ls $V; sv cat $V/empty"), "empty\nimage\none\ntwo");
    assert_eq!(state(&site, "stat blob:///vol/image")["gfid"], image["gfid"]);

    assert_eq!(sh(&site, "sv get $V/image copy 2>&1"), "");
    let on_a_terminal = sh(&site, &format!("TERM=xterm script -qec '{SHARDVOL} put more blob:///vol' /dev/null"));
    assert!(on_a_terminal.contains(" of 2 B"), "{on_a_terminal:?}");
}

#[test]
fn trees_are_copied_merged_and_moved_between_volumes() {
    let site = Site::with_volume(1, 1);
    add_other_volume(&site);
    sh(
        &site,
        r"mkdir -p tree/a/b tree/void; cd tree; echo 1 >a/b/file; echo 2 >$'odd \xff\nname'; echo 3 >run; chmod 700 run
        ln -s ../nowhere a/link; : >empty; for n in $(seq 20); do echo $n >a/$n; done",
    );
    write_at(site.path("tree/sparse"), 2 * SHARD, &noise(1, 4096));
    let same = |copy: &str| {
        let list = |root: &str| sh(&site, &format!("cd {root}; find . -printf '%p %y %m %l\\n' | sort"));
        assert_eq!(list(copy), list("tree"));
        sh(&site, &format!("diff -r --no-dereference tree {copy}"));
        assert_eq!(data_runs(&site.path(copy).join("sparse")), Vec::from_iter(Some(2 * SHARD..2 * SHARD + 4096)));
    };
    sh(&site, "sv put -r tree $V; sv cp -r $V/tree $V/clone; sv cp -r $V/clone $O/far; sv get -r $O/far back");
    same("back");
    assert!(site.run("ls blob:///other/far").contains("\nodd \\xff\\x0aname\n"));

    // A merge asks before it replaces, keeps what it does not replace, and writes through no link.
    sh(&site, "echo new >tree/run; echo kept | sv put - $V/tree/extra");
    fails(&mut site.command("put -r tree blob:///vol"), 1, "26 will be replaced");
    assert_eq!(sh(&site, "sv cat $V/tree/run; sv put -r --yes tree $V; sv cat $V/tree/{run,extra}"), "3\nnew\nkept");
    sh(&site, "echo mine >outside; ln -sf ../outside back/empty; sv rm $V/tree/extra; sv get -r --yes $V/tree/. back");
    same("back");
    assert_holds(site.path("outside"), b"mine\n");
    sh(&site, "rm back/run; mkdir back/run");
    fails(&mut site.command("get -r --yes blob:///vol/tree/. back"), 1, "back/run is a directory");

    fails(&mut site.command("mv blob:///vol/tree blob:///other"), 1, "nothing was done");
    assert_eq!(
        sh(&site, "sv mv --yes $V/tree $O; sv mv $V/clone/run $O; sv ls $V; sv ls $O"),
        "clone/\nfar/\nrun\ntree/"
    );
    site.run("get -r blob:///other/tree moved");
    same("moved");

    sh(&site, "mkfifo tree/a/pipe");
    fails(&mut site.command("put -r tree blob:///vol"), 1, "tree/a/pipe is a device, a pipe or a socket");
    // With its pieces gone, a tree can be listed but not read, and no part of it arrives.
    site.run("volume set vol network.ping-timeout 2");
    site.pieces(0).into_iter().for_each(|(piece, _)| fs::write(piece, "").unwrap());
    fails(&mut site.command("cp -r blob:///vol/clone blob:///other/broken"), 1, "cannot copy blob:///vol/clone/");
    assert_eq!(site.run("ls blob:///other"), "far/\nrun\ntree/");
}

#[test]
fn a_move_between_volumes_keeps_a_source_that_was_written_meanwhile() {
    let site = Site::with_volume(1, 1);
    add_other_volume(&site);
    let inside = site.mount().display().to_string();
    sh(
        &site,
        &format!("cd {inside}; mkdir tree; echo 1 >tree/a; ln tree/a tree/b; echo 2 >tree/z; touch -d @9 tree/a"),
    );
    let mut mover = site.command("mv blob:///vol/tree blob:///other/first");
    let mut mover = mover.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It asks once it has surveyed the source.
    mover.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    sh(&site, &format!("cd {inside}; echo 3 >tree/a; touch -d @9 tree/a"));
    mover.stdin.take().unwrap().write_all(b"y\n").unwrap();
    let said = String::from_utf8(mover.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("tree/b has changed since it was copied"), "{said}");
    assert_eq!(sh(&site, "sv cat $V/tree/{a,b,z}"), "3\n3\n2");
    assert_eq!(sh(&site, "sv mv --yes $V/tree $O; sv ls $V; sv cat $O/tree/{a,b,z}"), "3\n3\n2");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_is_moved_out_of_a_tree_survives_the_removal_of_the_tree() {
    let site = Site::with_volume(1, 1);
    sh(&site, "mkdir -p tree/a tree/z/deep; touch tree/a/{1..80} tree/z/deep/file; sv put -r tree $V");
    let volume = Volume::connect(site.config(), "vol").await.unwrap();
    let mut rescue = Some(|| tokio::task::block_in_place(|| site.run("mv blob:///vol/tree/z blob:///vol")));
    volume.remove_showing("tree".as_ref(), || drop(rescue.take().map(|rescue| rescue()))).await.unwrap();
    volume.close().await.unwrap();
    assert_eq!(site.run("ls -r blob:///vol"), "z/\nz/deep/\nz/deep/file");
}

#[test]
fn a_put_that_is_killed_leaves_the_old_file_and_nothing_else() {
    let site = Site::with_volume(1, 1);
    sh(&site, "echo old | sv put - $V/file");
    for signal in [Signal::TERM, Signal::KILL] {
        let mut put = Command::new(SHARDVOL);
        put.args(["put", "-", "blob:///vol/file"]).env("SHARDVOL_CONFIG", site.config());
        let mut put = put.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut input = put.stdin.take().unwrap();
        input.write_all(&noise(1, 2 * MIB)).unwrap();
        eventually("a part is on the brick", || site.stored(0) > MIB);
        assert_eq!(sh(&site, "sv ls $V; sv cat $V/file"), "file\nold");
        kill_process(Pid::from_child(&put), signal).unwrap();
        assert!(!put.wait().unwrap().success());
        eventually("its room is back", || site.pieces(0).len() == 1);
        assert_eq!(sh(&site, "sv ls $V; sv cat $V/file"), "file\nold");
    }
}

#[tokio::test]
async fn a_copy_within_a_volume_is_one_instant_of_a_file_that_is_being_written() {
    let site = Site::with_volume(1, 1);
    let connect = async || Volume::connect(site.config(), "vol").await.unwrap();
    let (writer, other) = (connect().await, connect().await);
    // One commit clones 4,096 shards, so these places take three.
    let places = [0, 5000 * SHARD as u64, 1 << 50];
    let file = writer.create_file("file").await.unwrap();
    let write = async |round: u64| {
        for place in places {
            file.write_at(place, &round.to_le_bytes()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    write(1).await;
    site.run("volume set vol features.shard-block-size 8MB");
    let rounds_in = async |name: &str| {
        let (copy, mut rounds) = (other.open_file(name).await.unwrap(), Vec::new());
        for place in places {
            rounds.push(u64::from_le_bytes(copy.read_at(place, 8).await.unwrap().try_into().unwrap()));
        }
        rounds
    };
    let is_done = AtomicBool::new(false);
    let writing = async {
        for round in (2..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            write(round).await;
        }
    };
    let copying = async {
        let (_done, mut seen) = (Raise(&is_done), Vec::new());
        for (at, volume) in [&other, &writer].into_iter().cycle().take(6).enumerate() {
            assert_eq!(volume.copy("file", volume, format!("copy{at}")).await.unwrap(), places[2] + 8);
            seen.push(rounds_in(&format!("copy{at}")).await);
        }
        seen
    };
    let seen = tokio::join!(writing, copying).1;
    for (at, rounds) in seen.iter().enumerate() {
        assert!(rounds.is_sorted_by(|a, b| a >= b) && rounds[0] - rounds[2] <= 1, "{rounds:?}");
        assert_eq!(&rounds_in(&format!("copy{at}")).await, rounds, "a copy does not follow its source");
    }
    assert!(seen[0] < seen[5]);
    assert_eq!(site.pieces(0).len(), places.len(), "no data was copied");
    for volume in [writer, other] {
        volume.close().await.unwrap();
    }
    assert_eq!(
        sh(&site, "sv cp $V/copy0 $V/again; sv rm $V/{copy0,file}; sv cat $V/again | head -c8 | od -An -tu8").trim(),
        seen[0][0].to_string()
    );
}
