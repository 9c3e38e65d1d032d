//! Runs the commands of `docs/disaster-recovery.md`, with the disasters that its headings name.

use std::path::PathBuf;

use crate::harness::*;

const RUNBOOK: &str = include_str!("../../docs/disaster-recovery.md");

/// The runbook's `/mnt`. Unmounting ends the processes that its commands leave behind.
struct Mounts(PathBuf);

impl Drop for Mounts {
    fn drop(&mut self) {
        std::fs::read_dir(&self.0)
            .into_iter()
            .flatten()
            .flatten()
            .for_each(|entry| drop(shardvol_mount::detach(&entry.path())));
    }
}

#[test]
fn every_command_of_the_runbook_works() {
    let [near, far, new] = [(); 3].map(|()| Site::new(1));
    let mounts = Mounts(near.path("mnt"));
    for (site, volume) in [(&near, "images"), (&far, "backup"), (&new, "images")] {
        site.run(&format!("volume create {volume} {}:{}", site.nodes[0].address, site.path("brick").display()));
        site.run(&format!("volume start {volume}"));
    }
    let session = format!("volume geo-replication images {}::backup", far.nodes[0].link);
    near.run(&format!("{session} create --token {}", far.run("volume geo-replication backup token")));
    near.run(&format!("{session} start"));
    let marker = |site: &Site, volume: &str| site.run(&format!("get blob:///{volume}/marker -"));
    let mark = |site: &Site, volume: &str, text: &str| {
        shell(&site.path(""), &format!("echo {text} | {SHARDVOL} --config node0/client put - blob:///{volume}/marker"))
    };
    shell(&near.path(""), "mkdir -p mnt/{rehearsal,backup,then}; qemu-img create -f qcow2 vm.qcow2 1G");
    near.run("put vm.qcow2 blob:///images/");
    mark(&near, "images", "first");
    let (mut printed, mut commands) = (String::new(), 0);
    for line in RUNBOOK.lines() {
        match line {
            "## The primary site is lost" => near.processes.kill_all(),
            "## The old site returns" => {
                mark(&far, "backup", "promoted");
                near.restart();
            }
            "## Undo a deletion or ransomware" => {
                assert_eq!(marker(&near, "images"), "promoted");
                near.run(&format!("{session} config retention 1s:400s"));
                near.run(&format!("{session} wait"));
                std::thread::sleep(std::time::Duration::from_secs(1));
                near.run(&format!("{session} pause"));
                mark(&near, "images", "ransom");
                for words in ["resume", "wait"] {
                    near.run(&format!("{session} {words}"));
                }
            }
            "## Restore to a new site" => {
                assert_eq!([marker(&near, "images"), marker(&far, "backup")], ["promoted"; 2]);
                near.processes.kill_all();
            }
            _ => {}
        }
        let Some((prompt, words)) = line.strip_prefix("    ").and_then(|line| line.split_once("# ")) else { continue };
        let site =
            [("near", &near), ("far", &far), ("new", &new)].into_iter().find(|(name, _)| *name == prompt).unwrap().1;
        let script =
            words.replace("/mnt", &mounts.0.to_string_lossy()).replace("new1::", &format!("{}::", new.nodes[0].link));
        let script = script.replace("TOKEN", &printed).replace("SNAP", &printed);
        let output =
            shell(&site.path(""), &format!("shardvol() {{ {SHARDVOL} --config node0/client \"$@\"; }}; {script}"));
        if words.ends_with(" token") {
            printed = output;
        } else if words.ends_with("snapshot list backup") {
            // The ransom is retained too once a later cut has come, as it does when the replaced file is ended.
            let is_before_ransom = |name: &&str| marker(&far, &format!("backup@{name}")) == "promoted";
            printed = output.lines().rev().find(is_before_ransom).unwrap().to_owned();
        }
        commands += 1;
    }
    assert!(commands > 20);
    assert_eq!(marker(&new, "images"), "promoted");
    mark(&new, "images", "writable");
}
