//! Getting files and a site back after most nodes are lost.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

fn put(site: &Site, name: &str, data: &[u8]) {
    fs::write(site.path("local"), data).unwrap();
    site.run(&format!("put local blob:///vol/{name}"));
}

#[track_caller]
fn assert_serves(site: &Site, name: &str, data: &[u8]) {
    site.run(&format!("get blob:///vol/{name} fetched"));
    assert_holds(site.path("fetched"), data);
    fs::remove_file(site.path("fetched")).unwrap();
}

fn checksums(site: &Site, folders: &str) -> String {
    shell(&site.path(""), &format!("find {folders} -type f -print0 | sort -z | xargs -0 cksum"))
}

/// The findings of a salvage that does not get everything.
#[track_caller]
fn losses(site: &Site, words: &str) -> Vec<Value> {
    let output = site.command(&format!("salvage --json {words}")).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && error.contains("may not be as they were"), "{error}");
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["findings"].as_array().unwrap().clone()
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn salvage_gets_the_files_of_a_killed_site_and_lists_what_it_cannot() {
    let (site, data, synced) = (Site::with_volume(3, 1), noise(5, 2 * SHARD + MIB), noise(6, MIB + 3));
    let mount = site.mount();
    make_sample(&mount.join("sample"));
    write_at(mount.join("image"), 0, &data);
    let original = listing(&mount.join("sample"));
    let gfid = String::from_utf8(xattr(&mount.join("image"), "glusterfs.gfid.string").unwrap()).unwrap();
    site.unmount(&mount);
    site.await_healed();
    let file = open(site.mount().join("open"));
    file.write_all_at(&synced, 0).and_then(|()| file.sync_all()).unwrap();
    site.processes.kill_all();
    drop(file);

    // One node is gone with its brick, and another's brick has lost a block and a piece.
    shell(&site.path(""), "rm -r node2 brick2");
    let piece = |index: usize| {
        site.pieces(0).into_iter().find(|(path, _)| path.ends_with(format!("{gfid}.{index}"))).unwrap().0
    };
    open(piece(0)).write_all_at(b"rot", 100_000).unwrap();
    fs::remove_file(piece(1)).unwrap();
    let folders = "node0 node1 brick0 brick1";
    let before = checksums(&site, folders);
    site.run(&format!("salvage {folders} --to whole"));
    assert_is_sample(&site.path("whole/vol/sample"), &original);
    assert_holds(site.path("whole/vol/image"), &data);
    assert_holds(site.path("whole/vol/open"), &synced);
    assert_eq!(checksums(&site, folders), before);

    // Without the sound brick, just the bytes that are listed are zeros.
    let (found, mut left) = (losses(&site, "node0 node1 brick0 --only vol/image --to part"), data.clone());
    let number = |finding: &Value, key: &str| finding[key].as_u64().unwrap() as usize;
    let kinds = Vec::from_iter(found.iter().map(|it| (it["kind"].as_str().unwrap(), number(it, "length"))));
    assert_eq!(kinds, [("damaged", 4096), ("missing", SHARD)]);
    for finding in &found {
        assert_eq!(finding["path"], "part/vol/image");
        left[number(finding, "offset")..][..number(finding, "length")].fill(0);
    }
    assert_holds(site.path("part/vol/image"), &left);
    let list = fs::read_to_string(site.path("part/salvage.txt")).unwrap();
    assert!(list.contains(&format!("bytes {SHARD} to {}: missing", 2 * SHARD - 1)), "{list}");

    shell(&site.path(""), "rm -r node0 node1");
    assert!(losses(&site, "brick1 --to bare").iter().any(|finding| finding["kind"] == "nameless"));
    assert_holds(site.path("bare/vol.lost+found").join(&gfid), &data);
}

#[test]
fn salvage_refuses_what_makes_no_sense_and_no_name_leads_out_of_its_folder() {
    // Its rows have no checksums, which would show the name below to be damage.
    let mut site = Site::running(&released_program(1), 1).and_volume(1);
    site.processes.program = SHARDVOL.to_owned();
    put(&site, "xxxxxxescaped", b"data");
    let refuses = |words: &str, error: &str| fails(&mut site.command(&format!("salvage {words}")), 1, error);
    refuses("node0 brick0 --to out", "runs; stop it first");
    site.processes.signal(&site.nodes[0].folder, Signal::TERM);
    site.processes.await_end(&site.nodes[0].folder);
    shell(&site.path(""), "mkdir empty full; echo kept >full/file");
    refuses("node0 brick0 absent --to out", "cannot read absent");
    refuses("brick0 empty --to out", "neither a brick nor a node's folder");
    refuses("node0 --to out", "there is no brick");
    refuses("node0 brick0 --to full", "is not empty");
    refuses("node0 brick0 --to brick0/out", "must stay as it is");
    refuses("node0 brick0 --to out --only other", "no catalog has the volume other");
    refuses("node0 brick0 --to out --only vol@never", "has no snapshot never");
    refuses("node0 brick0 --to out --only vol/../..", "the catalog has no ../..");
    assert_holds(site.path("full/file"), b"kept\n");

    let rename = "UPDATE records SET key = CAST(replace(key, 'xxxxxxescaped', '../../escaped') AS BLOB) \
                  WHERE instr(key, CAST('xxxxxxescaped' AS BLOB))";
    succeeds(command("sqlite3").arg(site.path("node0/catalog/state.db")).arg(rename));
    let found = losses(&site, "node0 brick0 --to out");
    assert!(found.len() == 1 && found[0]["kind"] == "misnamed", "{found:?}");
    let path = site.path(found[0]["path"].as_str().unwrap());
    assert_holds(&path, b"data");
    assert_eq!(entries(&site.path("out/vol")), [path]);

    shell(&site.path(""), r#"rm -r node0; sed -i 's|"vol"|"../escaped"|' brick0/.shardvol/brick.toml"#);
    losses(&site, "brick0 --to bare");
    assert_eq!(shell(&site.path(""), "cat bare/*-*.lost+found/*"), "data");
    assert_eq!(shell(&site.path(""), "find . -name 'escaped*'"), "");
}

/// Makes a node anew under its old addresses.
fn join_anew(site: &Site, at: usize) {
    let (node, token) = (&site.nodes[at], site.run("peer token"));
    site.run(&format!("node init node{at} --address {} --link {} --join {token}", node.address, node.link));
    site.start_node(at);
    site.run(&format!("peer probe {}", node.address));
}

#[test]
fn a_site_that_has_lost_two_of_three_nodes_is_rescued_and_grows_back() {
    let (site, data) = (Site::with_volume(3, 1), noise(7, SHARD + MIB));
    put(&site, "file", &data);
    site.await_healed();
    fails(&mut site.command("node rescue node0 --yes"), 1, "stop the node first");
    fails(&mut site.command("node rescue brick0 --yes"), 1, "is not a node's folder");
    site.kill_node(0);
    let before = checksums(&site, "node0/catalog node0/client");
    fails(&mut site.command("node rescue node0 --yes"), 1, "needs no rescue");
    put(&site, "late", b"the first node never heard of it");
    site.processes.kill_all();
    shell(&site.path(""), "rm -r node2 brick2");

    assert!(site.run("node rescue node0 --dry-run").contains("Volume vol has 1 of its 3 bricks on this node"));
    fails(&mut site.command("node rescue node0"), 1, "nothing was done");
    assert_eq!(checksums(&site, "node0/catalog node0/client"), before);
    copy_tree(&site.config(), &site.path("former"));
    site.run("node rescue node0 --yes");
    site.start_node(0);
    assert_serves(&site, "file", &data);
    fails(&mut site.command("get blob:///vol/late -"), 1, "no such file");
    let former = format!("volume list --config former --remote-host {}", site.nodes[0].address);
    fails(&mut site.command(&former), 1, "no trusted connection");

    // A node that returns after all is stopped, so that there are never two sites.
    site.start_node(1);
    site.processes.await_end(&site.nodes[1].folder);
    fails(&mut site.command("node run node1"), 1, "has been rescued");
    fs::rename(site.path("node1"), site.path("returned")).unwrap();

    (1..3).for_each(|at| join_anew(&site, at));
    site.run(&format!("volume reset-brick vol {}:{} commit", site.nodes[2].address, site.bricks[2].display()));
    eventually("the new disk is filled", || site.stored(2) > data.len());
    site.await_healed();
    site.kill_node(0);
    put(&site, "after", b"written by the two new nodes");
    assert_serves(&site, "after", b"written by the two new nodes");
    assert_serves(&site, "file", &data);

    // What the rescue has undone is still on the brick that had it.
    shell(&site.path(""), &format!("{SHARDVOL} salvage returned brick1/.shardvol/before-rescue.* --to undone"));
    assert_holds(site.path("undone/vol/late"), b"the first node never heard of it");
}
