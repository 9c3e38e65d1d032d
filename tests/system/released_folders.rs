//! The folders of two killed sites, as each release wrote them, open whole and can be salvaged.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;

use crate::harness::*;

/// Where `write-folders` made the sites. Their catalogs name the bricks by these paths.
const PLACE: &str = "/var/spool";
const DESCRIBE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases/describe");

/// A release's two sites, run by today's binary. It needs `in_namespaces`.
struct Kept {
    folder: PathBuf,
    near: Site,
    far: Site,
    _clock: tempfile::TempDir,
}

/// Today's binary, with its clock put back to just after the folders were written, when nothing in them had expired.
fn program_at_time_of(folder: &Path, scratch: &Path) -> String {
    let written: i64 = fs::read_to_string(folder.join("time")).unwrap().trim().parse().unwrap();
    let offset = written + 60 - SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    let preload = succeeds(command("faketime").args(["-f", "+0", "printenv", "LD_PRELOAD"]));
    let clock = format!("LD_PRELOAD='{preload}' FAKETIME={offset:+} FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1");
    let program = scratch.join("shardvol");
    // A child writes it: what this process has open for writing, its other children inherit, and nobody can run.
    let script = format!("#!/bin/sh\n{clock} exec '{SHARDVOL}' \"$@\"");
    succeeds(command("sh").args(["-c", r#"echo "$0" >"$1""#, &script]).arg(&program));
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    program.to_str().unwrap().to_owned()
}

/// `hosts` is what the addresses of its nodes start with.
fn unpack_site(folder: &Path, name: &str, hosts: &str, program: &str) -> Site {
    let mut site = Site::running(program, 0);
    let archive = folder.join("sites.tar.xz");
    shell(&site.path(""), &format!("tar -xf '{}' --strip-components=1 {name}", archive.display()));
    shell(&site.path(""), &format!("mkdir {PLACE}/{name}; mount --bind . {PLACE}/{name}"));
    let node = |at: usize| Node {
        folder: site.path(&format!("node{at}")),
        address: format!("{hosts}.{}:24007", at + 1),
        link: format!("{hosts}.{}:24017", at + 1),
    };
    site.nodes = (0..).map(node).take_while(|node| node.folder.exists()).collect();
    site
}

/// Whether `today` has all that `released` has. Objects may have gained keys.
fn includes(today: &Value, released: &Value) -> bool {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            released.iter().all(|(key, value)| today.get(key).is_some_and(|today| includes(today, value)))
        }
        (Value::Array(today), Value::Array(released)) => {
            today.len() == released.len() && today.iter().zip(released).all(|(today, value)| includes(today, value))
        }
        _ => today == released,
    }
}

impl Kept {
    fn unpack(release: &Path) -> Self {
        succeeds(command("mount").args(["-t", "tmpfs", "none", PLACE]));
        let folder = release.join("folders");
        let clock = scratch();
        let program = program_at_time_of(&folder, clock.path());
        let near = unpack_site(&folder, "near", "127.0.1", &program);
        let far = unpack_site(&folder, "far", "127.0.2", &program);
        Self { folder, near, far, _clock: clock }
    }

    fn sites(&self) -> [(&str, &Site); 2] {
        [("near", &self.near), ("far", &self.far)]
    }

    /// The volumes and snapshots that a site has, as `VOL` or `VOL@SNAP`.
    fn trees(&self, site: &str) -> Vec<String> {
        let paths = fs::read_dir(self.folder.join(site)).unwrap().map(|entry| entry.unwrap().path());
        let trees: Vec<_> = paths.map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned()).collect();
        assert!(!trees.is_empty());
        trees
    }

    #[track_caller]
    fn assert_is_tree(&self, root: &Path, site: &str, tree: &str) {
        let expected = fs::read(self.folder.join(format!("{site}/{tree}.txt"))).unwrap();
        let expected = String::from_utf8_lossy(&expected);
        let found = succeeds(command(DESCRIBE).arg(root));
        let differs = found.lines().zip(expected.lines()).find(|(found, expected)| found != expected);
        assert!(found == expected.trim_end(), "{tree} of the {site} site differs at {differs:?}:\n{found}");
    }

    /// Starts both sites, and waits until the session has brought over what only the near site had.
    fn start(&self) {
        for (_, site) in self.sites() {
            site.processes.extend_watch();
            site.restart();
        }
        self.near.session(&self.far, "wait");
        // The far site has a volume with a single copy, of which it always warns.
        for (site, words) in [(&self.near, "status"), (&self.far, "status --allow-warnings")] {
            eventually("the site is sound", || site.command(words).output().unwrap().status.success());
        }
    }

    fn raise(&self) {
        for (_, site) in self.sites() {
            site.raise_op_version();
        }
    }

    fn kill(&self) {
        self.near.processes.kill_all();
        self.far.processes.kill_all();
    }

    /// Reads all that the running sites hold, and changes none of it.
    fn assert_whole(&self) {
        for (name, site) in self.sites() {
            for tree in self.trees(name) {
                let mount = site.mount_as(&tree, "");
                let has_caught_up = (name, tree.as_str()) == ("far", "vol");
                self.assert_is_tree(&mount, if has_caught_up { "near" } else { name }, &tree);
                site.unmount(&mount);
            }
        }
        let reports: Vec<Value> = serde_json::from_slice(&fs::read(self.folder.join("reports.json")).unwrap()).unwrap();
        for report in reports {
            let site = if report["site"] == "near" { &self.near } else { &self.far };
            let today = site.json(report["words"].as_str().unwrap());
            assert!(includes(&today, &report["printed"]), "it was {report:#}\nand is {today:#}");
        }
        assert_eq!(self.near.run("--config reader cat blob:///vol/twin"), "one");
        fails(&mut self.near.command("--config reader rm blob:///vol/twin"), 1, "read-only");
        fails(&mut self.near.command("--config revoked cat blob:///vol/twin"), 1, "revoked");
    }

    /// Salvages both dead sites. The far one's `vol` must be as that of the site with this name was kept.
    fn assert_salvaged(&self, far_vol: &str) {
        for (name, site) in self.sites() {
            let nodes = Vec::from_iter((0..site.nodes.len()).map(|at| format!("node{at}"))).join(" ");
            for tree in self.trees(name) {
                let mut salvage = site.command(&format!("salvage bricks {nodes} --only {tree} --to salvaged"));
                succeeds(salvage.env("SHARDVOL_KEY_FILE", self.near.config().join("volume.key")));
                let kept_at = if (name, tree.as_str()) == ("far", "vol") { far_vol } else { name };
                self.assert_is_tree(&site.path("salvaged").join(&tree), kept_at, &tree);
                fs::remove_dir_all(site.path("salvaged")).unwrap();
            }
        }
    }

    /// Uses what the sites have kept: writes, quotas, the session and the token. They are then no longer as kept.
    fn assert_goes_on(&self) {
        for volume in ["vol", "copy", "coded", "secret"] {
            let mount = self.near.mount_as(volume, "");
            let mut data = fs::read(mount.join("large")).unwrap();
            data[5000..14_000].copy_from_slice(&noise(1, 9000));
            write_at(mount.join("large"), 5000, &data[5000..14_000]);
            self.near.run(&format!("get blob:///{volume}/large {volume}.fetched"));
            assert_holds(self.near.path(&format!("{volume}.fetched")), &data);
        }
        fs::write(self.near.path("local"), noise(2, 2 * MIB)).unwrap();
        fails(&mut self.near.command("put local blob:///vol/limited/more"), 1, "quota");
        self.near.run("put local blob:///vol/cold/more");
        self.near.session(&self.far, "wait");
        assert_same_tree(&self.near.mount(), &self.far.mount());
        self.near.session(&self.far, "verify");
        self.assert_is_tree(&self.near.mount_as("vol@first", ""), "near", "vol@first");

        let token = fs::read_to_string(self.near.path("token")).unwrap();
        self.near.run(&format!("--config awaited access join {token}"));
        assert!(self.near.run("--config awaited volume list").contains("secret"));
    }
}

#[test]
fn the_folders_of_each_release_open_whole_before_and_after_the_raise_and_their_sites_go_on() {
    in_namespaces(|| {
        for release in shardvol_releases::folders() {
            let kept = Kept::unpack(&release);
            kept.start();
            kept.assert_whole();
            kept.kill();
            kept.assert_salvaged("near");
            kept.start();
            kept.raise();
            kept.assert_whole();
            kept.kill();
            kept.assert_salvaged("near");
            kept.start();
            kept.assert_goes_on();
        }
    });
}

#[test]
fn salvage_reads_the_folders_of_each_release_as_they_were_left() {
    in_namespaces(|| {
        for release in shardvol_releases::folders() {
            Kept::unpack(&release).assert_salvaged("far");
        }
    });
}
