//! Follows the README's "Deploy" section on six hosts, each with its own network, mounts and processes. The package
//! is the real one. The scripts in `deployment/` stand in for `ssh`, `scp` and `systemctl`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::harness::*;

const README: &str = include_str!("../../README.md");
const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
const HOSTS: [&str; 6] = ["node1", "node2", "node3", "far1", "far2", "far3"];

struct Hosts(Child);

fn home(host: &str) -> PathBuf {
    Path::new("/run/hosts").join(host).join("home")
}

fn search_path() -> String {
    format!("/run/bin:{}", std::env::var("PATH").unwrap())
}

impl Hosts {
    fn start() -> Self {
        shell(Path::new(SOURCE), "mount -t tmpfs none /run; cp -r tests/system/deployment /run/bin");
        let mut hosts = Command::new("/run/bin/hosts");
        hosts.args(HOSTS).env("PATH", search_path()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut hosts = Self(hosts.spawn().unwrap());
        let first = BufReader::new(hosts.0.stdout.take().unwrap()).lines().next();
        assert_eq!(first.map(Result::unwrap).as_deref(), Some("ready"));
        for host in HOSTS {
            let socket = UnixDatagram::bind(home(host).join("notify")).unwrap();
            std::thread::spawn(move || {
                let mut message = [0; 64];
                while let Ok(length) = socket.recv(&mut message) {
                    assert_eq!(&message[..length], b"READY=1");
                    fs::write(home(host).join("ready"), "").unwrap();
                }
            });
        }
        hosts
    }
}

impl Drop for Hosts {
    /// Waiting closes its input first.
    fn drop(&mut self) {
        let _ended_already = self.0.wait();
        for host in HOSTS.iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- {host}\n{}", fs::read_to_string(home(host).join("log")).unwrap_or_default());
        }
    }
}

#[track_caller]
fn on(host: &str, script: &str) -> String {
    succeeds(command("/run/bin/ssh").args([host, "set -e;", script]))
}

#[track_caller]
fn json_on(host: &str, words: &str) -> Vec<Value> {
    serde_json::from_str(&on(host, &format!("shardvol {words} --json"))).unwrap()
}

/// The indented lines of a section.
fn commands_under(heading: &str) -> String {
    let section = README.lines().skip_while(|line| *line != heading).skip(1).take_while(|line| !line.starts_with('#'));
    section.filter_map(|line| line.strip_prefix("    ")).flat_map(|line| [line, "\n"]).collect()
}

#[test]
fn the_readme_leads_from_nothing_to_a_replicating_mounted_volume() {
    in_namespaces(|| {
        let _hosts = Hosts::start();
        let desk = Path::new("/run");
        shell(desk, &format!("DPKG_DEB_COMPRESSOR_TYPE=none '{SOURCE}/packaging/build-deb' '{SHARDVOL}'"));
        shell(desk, &format!("PATH='{}'\n{}", search_path(), commands_under("## Deploy")));

        for (first, volume) in [("node1", "images"), ("far1", "backup")] {
            let states: Vec<_> = json_on(first, "pool list").iter().map(|node| node["state"].clone()).collect();
            assert_eq!(states, ["Connected"; 3]);
            assert_eq!(json_on(first, &format!("volume info {volume}"))[0]["replica"], 3);
        }
        assert_eq!(json_on("node3", "volume geo-replication status")[0]["status"], "Active");
        assert_eq!(on("node1", "findmnt -no FSTYPE /mnt/images"), "fuse.shardvol");
        on("far2", "mkdir /mnt/backup; mount -t shardvol '[fd00::15]:/backup' /mnt/backup");
        let replicates = || {
            let write = "head -c 1M /dev/urandom | tee /mnt/images/file | cksum";
            let sum = on("node1", &format!("{write}; shardvol volume geo-replication images wait"));
            assert_eq!(on("far2", "cksum </mnt/backup/file"), sum);
        };
        replicates();

        // SIGTERM ends each site's first node with status 0, and it starts again.
        for host in ["node1", "far1"] {
            on(host, "systemctl stop shardvol");
        }
        replicates();
        for (host, volume) in [("node1", "images"), ("far1", "backup")] {
            on(host, "systemctl enable --now shardvol");
            eventually("its brick is healed", || {
                let bricks = json_on(host, &format!("volume heal {volume} info"));
                bricks.iter().all(|brick| brick["online"] == true && brick["to_heal"] == 0)
            });
        }

        let demo = "echo installed >$PRIMARY/file; shardvol volume geo-replication $SESSION wait; cat $SECONDARY/file";
        assert_eq!(on("far3", &format!("shardvol demo -- sh -ec '{demo}'")), "installed");
        let listed = on("far3", "dpkg -L shardvol");
        for file in ["man1/shardvol-volume-create.1.gz", "bash-completion/completions/shardvol", "docs/gluster.md"] {
            assert!(listed.contains(file), "{listed}");
        }
        on("far3", "systemctl stop shardvol; dpkg -P shardvol; test ! -e /usr/bin/shardvol");
        on("far3", "test -e /var/lib/shardvol/key.pem; test -d /srv/bricks/backup/.shard");
    });
}
