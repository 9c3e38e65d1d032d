//! What the tests share: sites of real processes, sessions between them, and ways to compare.

mod machine;
mod pair;
mod processes;
mod release;
mod sample;
mod site;
mod tree;
mod xml;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::{RngCore, SeedableRng};

pub use self::machine::{Disk, copy_tree, in_namespaces, nft};
pub use self::pair::Pair;
pub use self::processes::log_of;
pub use self::release::released_program;
pub use self::sample::{assert_is_sample, listing, make_sample};
pub use self::site::{Node, Site, free_address};
pub use self::tree::{assert_same_tree, data_runs, xattr};
pub use self::xml::read_xml;

pub const SHARDVOL: &str = env!("CARGO_BIN_EXE_shardvol");
pub const MIB: usize = 1 << 20;
/// The shard size of the tests' volumes.
pub const SHARD: usize = 4 * MIB;
/// Only a hang takes this long.
fn patience() -> Duration {
    Duration::from_secs(if is_full_size() { 3600 } else { 240 })
}

/// A folder on the disk of the build, since the system's may be in memory.
pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    rand::rngs::SmallRng::seed_from_u64(seed).fill_bytes(&mut data);
    data
}

pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Writes in place, and syncs.
pub fn write_at(path: impl AsRef<Path>, offset: usize, data: &[u8]) {
    let file = open(path);
    file.write_all_at(data, offset as u64).unwrap();
    file.sync_all().unwrap();
}

/// Takes a brick's folder away in one step, since its node may still be writing to it.
pub fn lose_disk(brick: impl AsRef<Path>) {
    std::fs::rename(&brick, brick.as_ref().with_extension("lost")).unwrap();
}

/// Compares without printing megabytes.
#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, expected: &[u8]) {
    let found = std::fs::read(&path).unwrap();
    if found != expected {
        let first = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("{} has {} bytes of {}, and differs at {first:?}", path.as_ref().display(), found.len(), expected.len());
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < patience() / 2, "it never came true that {what}");
        // Each look may start a process.
        std::thread::sleep((began.elapsed() / 5).clamp(Duration::from_millis(50), Duration::from_secs(1)));
    }
}

/// A command that is ended if it hangs.
pub fn command(program: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--kill-after=30", &patience().as_secs().to_string(), program]);
    command
}

/// What a command prints, if it succeeds.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&stdout);
    assert!(status.success(), "{command:?}: {status}\n{stdout}{}", String::from_utf8_lossy(&stderr));
    stdout.trim_end().to_owned()
}

/// Checks that a command fails with this status, and that its error has these words.
#[track_caller]
pub fn fails(command: &mut Command, status: i32, words: &str) {
    let output = command.output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(status) && error.contains(words), "{command:?}: {}: {error}", output.status);
}

/// Writes 10 MiB at random, and checks them.
pub fn fio(path: &Path, seed: usize) -> Command {
    let mut fio = command("fio");
    fio.args(
        "--name=job --rw=randwrite --bsrange=4k-64k --size=10m --fallocate=none --fsync=16 --end_fsync=1".split(' '),
    );
    fio.args("--verify=crc32c --verify_fatal=1 --verify_state_save=0 --thread".split(' '));
    fio.arg(format!("--randseed={seed}")).arg(format!("--filename={}", path.display()));
    fio
}

/// Runs a shell script in a folder, and returns what it prints.
#[track_caller]
pub fn shell(folder: &Path, script: &str) -> String {
    succeeds(command("bash").args(["-euo", "pipefail", "-c", script]).current_dir(folder))
}

/// Whether the tests that have a long form should run it.
pub fn is_full_size() -> bool {
    std::env::var_os("SHARDVOL_FULL_SIZE").is_some()
}

/// Raises a flag when it is dropped, so that a thread stops even if the test panics.
pub struct Raise<'a>(pub &'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
