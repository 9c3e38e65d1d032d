//! A request can be followed through the logs, from a mount to a brick.

use std::fs;
use std::path::Path;

use crate::harness::*;

const EVERY_REQUEST: &[(&str, &str)] = &[("SHARDVOL_LOG", "info,requests=trace")];

/// The first line of a process's log that has all these words.
fn await_line(process: &Path, words: &[&str]) -> String {
    let mut found = None;
    eventually(&format!("the log has a line with {words:?}"), || {
        let log = fs::read_to_string(log_of(process)).unwrap();
        found = log.lines().find(|line| words.iter().all(|word| line.contains(word))).map(str::to_owned);
        found.is_some()
    });
    found.unwrap()
}

#[test]
fn a_read_leads_to_its_brick_by_the_id_of_its_call_and_a_sync_by_its_file() {
    let site = Site::with_volume(1, 1);
    let node = &site.nodes[0].folder;
    assert!(!site.log().contains("serve{"));
    site.stop_node(0);
    site.processes.start_under("node run", node, EVERY_REQUEST);
    let writer = site.mount_under("vol", "", EVERY_REQUEST);
    write_at(writer.join("file"), 0, &noise(1, 4096));
    let gfid = shell(&writer, "getfattr --only-values -n glusterfs.gfid.string file");
    await_line(&writer, &["request{op=fsync", &gfid, "ms="]);
    await_line(node, &["serve{method=Commit", &gfid, "ms="]);

    let reader = site.mount_under("vol", "", EVERY_REQUEST);
    assert_holds(reader.join("file"), &noise(1, 4096));
    let call = await_line(&reader, &["request{op=read", &gfid, "call{method=Read"]);
    let id = call.split(' ').find(|word| word.starts_with("id=")).unwrap();
    assert_ne!(id, "id=000000000000");
    await_line(node, &["serve{method=Read", id, &gfid]);
}
