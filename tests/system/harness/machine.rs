//! What takes root: file systems that can fill up or lose power, and a network of the test's own.

use std::fs;
use std::path::{Path, PathBuf};

use super::{command, succeeds};

const INSIDE: &str = "SHARDVOL_TEST_NAMESPACE";

/// Runs the calling test again in network and mount namespaces of its own, and there runs `test`.
pub fn in_namespaces(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        succeeds(command("ip").args(["link", "set", "lo", "up"]));
        return test();
    }
    assert!(rustix::process::geteuid().is_root(), "this test needs root; `scripts/test` uses sudo for it");
    let mut again = std::process::Command::new("unshare");
    again.args(["--net", "--mount"]).arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    let output = again.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    print!("{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && printed.contains(" 1 passed"), "it failed in its namespaces");
}

pub fn nft(script: &str) -> String {
    succeeds(command("nft").arg(script))
}

/// An ext4 file system on a loop device.
pub struct Disk {
    image: PathBuf,
    pub path: PathBuf,
}

impl Disk {
    pub fn new(path: PathBuf, mib: usize) -> Self {
        let disk = Self { image: path.with_extension("img"), path };
        fs::create_dir(&disk.path).unwrap();
        succeeds(
            command("mke2fs").args(["-qt", "ext4", "-b", "4096", "-m", "0"]).arg(&disk.image).arg(format!("{mib}M")),
        );
        disk.mount();
        disk
    }

    pub fn mount(&self) {
        succeeds(command("mount").args(["-o", "loop"]).args([&self.image, &self.path]));
    }

    /// Drops all that has not been synced. Every later call on it fails.
    pub fn shut_down(&self) {
        succeeds(command("xfs_io").args(["-xc", "shutdown"]).arg(&self.path));
    }

    pub fn unmount(&self) {
        succeeds(command("umount").arg(&self.path));
    }

    /// Takes it away while it is in use.
    pub fn detach(&self) {
        shardvol_mount::detach(&self.path).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _unmounted_already = shardvol_mount::detach(&self.path);
    }
}

pub fn copy_tree(from: &Path, to: &Path) {
    succeeds(command("cp").arg("-a").args([from, to]));
}
