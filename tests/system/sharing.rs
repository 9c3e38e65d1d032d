//! What one mount has changed, the next call on another sees, whatever that one has cached.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::UNIX_EPOCH;

use rustix::fs::{XattrFlags, setxattr};
use rustix::process::Signal;

use crate::harness::{
    MIB, Pair, Raise, SHARD, Site, assert_holds, command, eventually, noise, open, shell, write_at, xattr,
};

fn byte_at(file: &File, offset: usize) -> u8 {
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset as u64).map(|()| byte[0]).unwrap()
}

#[test]
fn cached_names_attributes_and_pages_follow_another_mount() {
    let site = Site::with_volume(3, 1);
    let writer = site.mount();
    for mode in ["auto", "enable", "disable"] {
        let (reader, name) = (site.mount_with(&format!("-o direct-io-mode={mode}")), format!("{mode}.new"));
        let (near, far) = (writer.join(mode), reader.join(mode));
        write_at(&near, 0, &[0; 9000]);
        let (kept_open, written) = (File::open(&far).unwrap(), open(&near));
        for round in 1..20 {
            // Neither the size nor the mtime gives the change away.
            written.write_all_at(&[round], 5000).and_then(|()| written.set_modified(UNIX_EPOCH)).unwrap();
            assert_eq!([byte_at(&kept_open, 5000), byte_at(&kept_open, 5000)], [round; 2]);
            written.set_permissions(PermissionsExt::from_mode(round.into())).unwrap();
            assert_eq!(kept_open.metadata().unwrap().mode() & 0o777, u32::from(round));
            setxattr(&near, "user.round", &[round], XattrFlags::empty()).unwrap();
            assert_eq!(xattr(&far, "user.round").unwrap(), [round]);
            assert!(!reader.join(&name).exists());
            fs::hard_link(&near, writer.join(&name)).unwrap();
            assert_eq!((kept_open.metadata().unwrap().nlink(), reader.join(&name).exists()), (2, true));
            fs::remove_file(writer.join(&name)).unwrap();
        }
        for size in 9000..9020 {
            written.write_all_at(&[7], size).unwrap();
            assert_eq!((byte_at(&kept_open, size as usize), kept_open.metadata().unwrap().len()), (7, size + 1));
        }
    }
}

#[test]
fn a_name_that_has_just_been_used_or_moved_follows_another_mount() {
    let site = Site::with_volume(1, 1);
    let (near, far) = (site.mount(), site.mount());
    // Each round has new directories, since one that has been shared lends no names.
    for round in 0..4 {
        let [kept, old, new] = ["kept", "old", "new"].map(|folder| format!("{folder}{round}/file"));
        shell(&near, &format!("mkdir {{kept,old,new}}{round}; echo -n old | tee {kept} {old}"));
        shell(&far, "mkdir -p spare; echo -n new | tee spare/a spare/b");
        let replace = |source: &str, name: &str| {
            fs::rename(far.join("spare").join(source), far.join(name)).unwrap();
            assert_holds(near.join(name), b"new");
        };
        // Each mount has seen its paths, so that nothing below waits until the names have run out.
        shell(&far, &format!("stat spare/a spare/b kept{round} new{round}"));
        assert_holds(near.join(&old), b"old");
        assert_holds(near.join(&kept), b"old");
        replace("a", &kept);
        fs::rename(near.join(&old), near.join(&new)).unwrap();
        replace("b", &new);
    }
}

#[test]
fn the_kernel_answers_from_its_cache_and_not_for_longer_than_the_lease() {
    let site = Site::with_volume(1, 1);
    let (writer, reader) = (site.mount(), site.mount());
    write_at(writer.join("file"), 0, &noise(1, MIB));
    let file = File::open(reader.join("file")).unwrap();
    assert_holds(reader.join("file"), &noise(1, MIB));
    assert_eq!(shell(&reader, "fincore --bytes --noheadings --output RES file").trim(), MIB.to_string());

    site.processes.signal(&reader, Signal::STOP);
    write_at(writer.join("file"), 0, &[noise(1, 1)[0] ^ 1]);
    std::thread::scope(|scope| {
        let (sender, thread) = std::sync::mpsc::channel();
        let read = scope.spawn(move || {
            sender.send(fs::canonicalize("/proc/thread-self").unwrap()).map(|()| byte_at(&file, 0)).unwrap()
        });
        let place = thread.recv().unwrap().join("wchan");
        eventually("the read has ended or waits", || {
            fs::read_to_string(&place).map_or(true, |place| place.contains("request") || place.contains("fuse"))
        });
        site.processes.signal(&reader, Signal::CONT);
        assert_eq!(read.join().unwrap(), noise(1, 1)[0] ^ 1);
    });
}

/// A process with a shared mapping of a file's first page.
struct Mapper(Child, BufReader<ChildStdout>);

impl Mapper {
    fn new(path: &Path) -> Self {
        let mut child = command("stdbuf")
            .args(["-oL", "xfs_io"])
            .arg(path)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let printed = BufReader::new(child.stdout.take().unwrap());
        writeln!(child.stdin.as_ref().unwrap(), "mmap -rw 0 4096").unwrap();
        Self(child, printed)
    }

    /// Stores `value` in byte 0, and returns byte `offset`.
    fn store_and_load(&mut self, value: u8, offset: usize) -> u8 {
        writeln!(self.0.stdin.as_ref().unwrap(), "mwrite -S {value} 0 1\nmread -v {offset} 8").unwrap();
        let line = (&mut self.1).lines().next().unwrap().unwrap();
        u8::from_str_radix(line.split_once(':').unwrap().1.split_whitespace().next().unwrap(), 16).unwrap()
    }
}

impl Drop for Mapper {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ended = self.0.wait();
    }
}

#[test]
fn a_shared_mapping_and_another_mounts_writes_to_its_page_both_last() {
    let site = Site::with_volume(3, 1);
    let (mapped, other) = (site.mount().join("file"), site.mount().join("file"));
    write_at(&other, 0, &[0; 4096]);
    let (mut mapper, file, is_done) = (Mapper::new(&mapped), open(&other), AtomicBool::new(false));
    for round in 1..20 {
        file.write_all_at(&[round], 96).unwrap();
        assert_eq!((mapper.store_and_load(round, 96), byte_at(&file, 0)), (round, round));
    }
    std::thread::scope(|scope| {
        let _stops_the_mapper = Raise(&is_done);
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                assert_eq!(mapper.store_and_load(200, 0), 200);
            }
        });
        (1..40).for_each(|offset| file.write_all_at(&[1], offset).unwrap());
    });
    drop(mapper);
    assert_eq!(fs::read(&other).unwrap()[..40], [&[200][..], &[1; 39]].concat());
}

#[test]
fn a_write_lasts_while_the_same_mount_stores_into_its_page() {
    let site = Site::with_volume(1, 1);
    let path = site.mount().join("file");
    write_at(&path, 0, &[0; 4096]);
    let (mut mapper, file, is_done) = (Mapper::new(&path), open(&path), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let _stops_the_mapper = Raise(&is_done);
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                mapper.store_and_load(200, 0);
            }
        });
        for round in 1..100 {
            file.write_all_at(&vec![round; MIB / 4], 1).and_then(|()| file.sync_all()).unwrap();
            assert_eq!(byte_at(&file, 1), round);
        }
    });
}

#[test]
fn a_file_can_be_opened_while_another_mount_keeps_replacing_it() {
    let (site, is_done) = (Site::with_volume(1, 1), AtomicBool::new(false));
    let (writer, reader) = (site.mount(), site.mount());
    let replace = || {
        fs::write(writer.join("new"), "whole")
            .and_then(|()| fs::rename(writer.join("new"), writer.join("file")))
            .unwrap()
    };
    replace();
    std::thread::scope(|scope| {
        let _stops_the_reader = Raise(&is_done);
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                assert_holds(reader.join("file"), b"whole");
            }
        });
        (0..80).for_each(|_| replace());
    });
}

#[test]
fn a_write_takes_away_capabilities_that_were_set_after_the_open() {
    let site = Site::with_volume(1, 1);
    let (mount, capabilities) = (site.mount(), [&[0, 0, 0, 2, 1][..], &[0; 15]].concat());
    let file = open(mount.join("program"));
    file.write_all_at(b"a", 0).unwrap();
    setxattr(mount.join("program"), "security.capability", &capabilities, XattrFlags::empty()).unwrap();
    file.write_all_at(b"b", 0).unwrap();
    assert_eq!(xattr(&mount.join("program"), "security.capability"), Err(rustix::io::Errno::NODATA));
    assert_eq!(shell(&mount, "findmnt --noheadings --output FSTYPE ."), "fuse.shardvol");
}

#[test]
fn a_copy_is_whole_while_two_mounts_list_its_directory() {
    let (site, data, is_done) = (Site::with_volume(3, 1), noise(1, 5 * SHARD + 77), AtomicBool::new(false));
    let mounts = [site.mount(), site.mount()];
    std::thread::scope(|scope| {
        let _stops_the_listings = Raise(&is_done);
        for mount in &mounts {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    shell(mount, "ls -l");
                }
            });
        }
        fs::write(mounts[0].join("source"), &data).unwrap();
        shell(&mounts[0], "cp source cloned; dd if=source of=copied bs=100k status=none");
    });
    mounts
        .iter()
        .flat_map(|mount| ["source", "cloned", "copied"].map(|name| mount.join(name)))
        .for_each(|path| assert_holds(path, &data));
}

#[test]
fn an_open_file_on_the_secondary_follows_each_cut() {
    let pair = Pair::new();
    write_at(pair.near.join("file"), 0, &[0]);
    pair.session("wait");
    let file = File::open(pair.far.join("file")).unwrap();
    for round in 1..10 {
        assert!(!pair.far.join(round.to_string()).exists() && byte_at(&file, 0) == round - 1);
        write_at(pair.near.join("file"), 0, &vec![round; round.into()]);
        fs::create_dir(pair.near.join(round.to_string())).unwrap();
        pair.session("wait");
        assert!(pair.far.join(round.to_string()).exists() && file.metadata().unwrap().len() == u64::from(round));
    }
}
