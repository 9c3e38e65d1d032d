//! Copying a tree in.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::*;

const IMPORT: &str = "import source vol --state state";

/// A site of one node, and the sample as `source` beside it.
fn site_with_source() -> (Site, PathBuf) {
    let site = Site::with_volume(1, 1);
    let source = site.path("source");
    make_sample(&source);
    (site, source)
}

#[track_caller]
fn import(site: &Site, flags: &str) -> Value {
    serde_json::from_str(&site.run(&format!("{IMPORT} --json {flags}"))).unwrap()
}

/// An `import --watch` that gets signals itself, and ends with the test.
struct Following {
    child: Child,
    log: PathBuf,
}

impl Following {
    fn start(site: &Site) -> Self {
        let log = site.path("import.log");
        let file = File::create(&log).unwrap();
        let mut command = Command::new(SHARDVOL);
        command.args(IMPORT.split(' ')).args(["--watch", "--rescan", "1h", "--exit-with-parent"]);
        command.env("SHARDVOL_CONFIG", site.config()).current_dir(site.path(""));
        Self { child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(), log }
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    fn has_said(&self, words: &str) -> bool {
        fs::read_to_string(&self.log).unwrap().contains(words)
    }

    /// Says whether it has succeeded.
    fn end(&mut self, signal: Signal) -> bool {
        self.signal(signal);
        eventually("the import has ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().success()
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let _gone_already = (self.child.kill(), self.child.wait());
    }
}

#[track_caller]
fn await_text(path: &Path, text: &str) {
    eventually(&format!("{} has arrived", path.display()), || fs::read_to_string(path).is_ok_and(|it| it == text));
}

#[test]
fn an_import_keeps_all_of_a_tree_and_the_next_writes_only_what_has_changed() {
    let (site, source) = site_with_source();
    let original = listing(&source);
    let first = import(&site, "");
    assert!(first["entries"] == 12 && first["bytes_written"] == SHARD + MIB + 7 + 3 * 4096 + 8, "{first}");
    let mount = site.mount();
    assert_is_sample(&mount, &original);
    assert_eq!(listing(&source), original);
    for flags in ["", "--verify"] {
        let again = import(&site, flags);
        assert!(again["changed"] == 0 && again["bytes_written"] == 0, "{again}");
    }

    let inode = mount.join("large").metadata().unwrap().ino();
    write_at(source.join("large"), SHARD + 1, b"changed");
    shell(&source, "mv large empty/moved; rm nothing; setfattr -x user.note twin; setfacl -b a");
    let next = import(&site, "");
    assert!(next["bytes_written"] == 4096 && next["kept"] == 1, "{next}");
    assert!(mount.join("nothing").exists() && !mount.join("large").exists());
    assert_eq!(mount.join("empty/moved").metadata().unwrap().ino(), inode);
    assert_eq!(import(&site, "--delete")["removed"], 1);
    assert_eq!(listing(&mount), listing(&source));
}

#[test]
fn an_import_that_is_killed_goes_on_with_what_has_arrived() {
    let (site, source) = site_with_source();
    import(&site, "");
    let (before, size) = (site.stored(0), 16 * SHARD);
    write_at(source.join("image"), 0, &noise(4, size));
    let mut killed = Following::start(&site);
    eventually("a part of the image has arrived", || site.stored(0) > before + 3 * SHARD);
    assert!(!killed.end(Signal::KILL));

    let resumed = import(&site, "");
    assert!(resumed["bytes_written"].as_u64().unwrap() <= (size - SHARD) as u64, "{resumed}");
    assert_is_sample(&site.mount(), &listing(&source));
}

#[test]
fn a_watch_follows_changes_and_scans_after_an_overflow_and_at_the_end() {
    let (site, source) = site_with_source();
    fs::write(source.join("unheard"), "old").unwrap();
    fs::hard_link(source.join("unheard"), site.path("outside")).unwrap();
    let (mount, mut following) = (site.mount(), Following::start(&site));
    eventually("the first pass is done", || following.has_said("Following"));
    fails(&mut site.command(IMPORT), 1, "running already");

    shell(&source, "mkdir -p new/deep; echo new >new/deep/file; echo two >>twin; mv a renamed; rm nothing");
    await_text(&mount.join("new/deep/file"), "new\n");
    await_text(&mount.join("renamed/b/file"), "one\ntwo\n");
    eventually("the removals have arrived", || !mount.join("nothing").exists() && !mount.join("a").exists());
    assert!(!following.has_said("Too much has changed"));

    // The kernel merges equal events in a row, so two files take turns.
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
    following.signal(Signal::STOP);
    for name in ["fifo", "null"].iter().cycle().take(2 * queue) {
        fs::set_permissions(source.join(name), Permissions::from_mode(0o640)).unwrap();
    }
    shell(&source, "mkdir dropped; echo dropped >dropped/file");
    following.signal(Signal::CONT);
    await_text(&mount.join("dropped/file"), "dropped\n");
    assert!(following.has_said("Too much has changed"));
    fs::write(source.join("dropped/later"), "watched again").unwrap();
    await_text(&mount.join("dropped/later"), "watched again");

    // A write through a name outside the tree raises no event in it, like one on another machine.
    fs::write(site.path("outside"), "new").unwrap();
    assert!(following.end(Signal::TERM));
    assert_holds(mount.join("unheard"), b"new");
    shell(&source, "rm ../outside");
    assert_eq!(listing(&mount), listing(&source));
}

#[test]
fn a_copy_that_somebody_has_moved_is_kept_and_one_that_was_cut_short_is_named() {
    let site = Site::with_volume(1, 1);
    let (source, mount) = (site.path("source"), site.mount());
    shell(&site.path(""), "mkdir -p source/dir; cd source; echo 1 >image; echo 2 >dir/image; echo 3 >steady");
    import(&site, "");
    shell(&mount, "mv image monday; mv dir old");
    shell(&source, "echo 4 >>image; echo 5 >>dir/image; sleep 2");
    import(&site, "--delete");
    assert_eq!(shell(&mount, "cat monday old/image image dir/image | xargs"), "1 2 1 4 2 5");
    shell(&mount, ": >steady");
    fails(&mut site.command(IMPORT), 1, "has been changed in the volume");
}

#[test]
fn an_import_leaves_the_work_of_others_alone_and_refuses_what_makes_no_sense() {
    let site = Site::with_volume(1, 1);
    let (source, mount) = (site.path("source"), site.mount());
    shell(&site.path(""), "mkdir -p source gluster/.glusterfs/00/00; cd source; echo 1 >edited; echo 2 >dropped");
    import(&site, "");
    shell(&mount, "for name in edited dropped taken own; do echo theirs >>$name; done");
    shell(&source, "echo 3 >>edited; rm dropped; echo 4 >taken; echo 5 >free");
    for words in ["has been changed in the volume", "did not put there"] {
        fails(&mut site.command(&format!("{IMPORT} --delete")), 1, words);
    }
    let contents = || shell(&mount, "cat edited dropped taken own free | xargs");
    assert_eq!(contents(), "1 theirs 2 theirs theirs theirs 5");
    import(&site, "--delete --overwrite");
    assert_eq!(contents(), "1 3 2 theirs 4 theirs 5");

    for (words, error) in [
        ("import absent vol --state state", "cannot read absent"),
        ("import source/free vol --state state", "cannot read source/free"),
        ("import gluster vol --state state", "is a GlusterFS brick"),
        ("import source absent --state state", "does not exist"),
        ("import source vol/own --state state", "not a directory"),
        ("import source vol --state source/state", "lies inside the source"),
    ] {
        fails(&mut site.command(words), 1, error);
    }
    fails(&mut site.command(&format!("{IMPORT} --watch --rescan 0")), 2, "above zero");

    // So it looks when the source is no longer mounted.
    shell(&site.path(""), "mv source away; mkdir source");
    fails(&mut site.command(&format!("{IMPORT} --delete")), 1, "not the directory that was imported");
    assert_eq!(contents(), "1 3 2 theirs 4 theirs 5");
    site.run("volume set vol features.read-only on");
    fails(&mut site.command("import away vol --state state"), 1, "read-only");
}
