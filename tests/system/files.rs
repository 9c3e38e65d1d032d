//! A mount behaves as a local file system does, also with a second mount beside it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{XattrFlags, setxattr};
use rustix::io::Errno;

use crate::harness::*;

#[test]
fn names_follow_the_rules_of_a_local_file_system() {
    let site = Site::with_volume(1, 1);
    let mount = site.mount();
    let at = |name: &str| mount.join(name);
    fs::create_dir_all(at("a/b")).unwrap();
    fs::write(at("a/b/one"), "one").unwrap();
    fs::write(at("two"), "two").unwrap();
    assert_eq!(fs::remove_dir(at("a")).unwrap_err().kind(), ErrorKind::DirectoryNotEmpty);
    assert_eq!(File::create_new(at("two")).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs::write(at(&"x".repeat(256)), "").unwrap_err().kind(), ErrorKind::InvalidFilename);
    fs::rename(at("two"), at("a/b/one")).unwrap();
    fs::rename(at("a/b"), at("b")).unwrap();
    assert_holds(at("b/one"), b"two");
    assert_eq!([".", "a"].map(|name| at(name).metadata().unwrap().nlink()), [4, 2]);

    assert_eq!(setxattr(at("b"), "user.x", b"1", XattrFlags::REPLACE), Err(Errno::NODATA));
    setxattr(at("b"), "user.x", b"1", XattrFlags::CREATE).unwrap();
    assert_eq!(setxattr(at("b"), "user.x", b"2", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(xattr(&at("b"), "user.x").unwrap(), b"1");
    assert_eq!(setxattr(at("b"), "glusterfs.gfid.string", b"1", XattrFlags::empty()), Err(Errno::PERM));

    let names: BTreeSet<_> = (0..1200).map(|number| number.to_string()).collect();
    names.iter().for_each(|name| fs::hard_link(at("b/one"), at("a").join(name)).unwrap());
    let listed: Vec<_> =
        fs::read_dir(at("a")).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    assert_eq!(listed, Vec::from_iter(names));
}

#[test]
fn sizes_and_times_are_right_while_writes_are_queued() {
    let site = Site::with_volume(1, 1);
    let path = site.mount().join("file");
    let file = open(&path);
    file.write_all_at(&[1; 9000], 0).unwrap();
    assert_eq!(path.metadata().unwrap().len(), 9000);
    file.set_len(10).unwrap();
    file.write_all_at(&[2], 8000).unwrap();
    assert_holds(&path, &[&[1; 10][..], &[0; 7990], &[2]].concat());

    let past = UNIX_EPOCH + Duration::new(1_000_000, 5);
    file.write_all_at(&[3], 0).unwrap();
    file.set_modified(past).unwrap();
    drop(file);
    assert_eq!(site.mount().join("file").metadata().unwrap().modified().unwrap(), past);

    open(&path).set_len(4 << 60).unwrap();
    write_at(&path, (4 << 60) - 1, &[4]);
    open(&path).set_len(2).unwrap();
    assert_holds(&path, &[3, 1]);
    (0..2).for_each(|_| drop(File::create(&path).unwrap()));
    assert_holds(&path, &[]);
}

#[test]
fn two_mounts_write_and_append_to_one_file_at_once() {
    let (site, data) = (Site::with_volume(3, 1), noise(1, 3 * SHARD + 2));
    let mounts = [site.mount(), site.mount()];
    std::thread::scope(|scope| {
        for (half, mount) in mounts.iter().enumerate() {
            let (start, data) = (half * data.len() / 2, &data);
            scope.spawn(move || {
                let (file, mut log) = (
                    open(mount.join("file")),
                    File::options().append(true).create(true).open(mount.join("log")).unwrap(),
                );
                for (at, part) in data[start..][..data.len() / 2].chunks(300_000).enumerate() {
                    file.write_all_at(part, (start + at * 300_000) as u64).unwrap();
                    log.write_all(&[half as u8]).unwrap();
                }
            });
        }
    });
    mounts.iter().for_each(|mount| assert_holds(mount.join("file"), &data));
    let mut log = fs::read(mounts[0].join("log")).unwrap();
    log.sort_unstable();
    assert_eq!(log, [[0; 21], [1; 21]].concat());
}

#[test]
fn a_removed_file_lasts_until_its_last_user_closes_it() {
    let (site, data) = (Site::with_volume(1, 1), noise(1, 4 * SHARD + 1));
    let (one, other) = (site.mount(), site.mount());
    write_at(one.join("open"), 0, &data);
    write_at(one.join("closed"), 0, b"x");
    let file = open(one.join("open"));
    ["open", "closed"].into_iter().for_each(|name| fs::remove_file(other.join(name)).unwrap());
    eventually("the closed file's piece is gone", || site.pieces(0).len() == 5);

    file.write_all_at(b"more", data.len() as u64).unwrap();
    let mut found = vec![0; data.len() + 4];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&data[..], b"more"].concat());
    drop(file);
    eventually("no piece is left", || site.pieces(0).is_empty());
}

#[test]
fn mount_returns_once_mounted_and_its_process_ends_at_the_unmount() {
    struct Unmount(std::path::PathBuf);
    impl Drop for Unmount {
        fn drop(&mut self) {
            let _unmounted_already = shardvol_mount::detach(&self.0);
        }
    }
    let site = Site::with_volume(1, 1);
    let (dir, log) = (Unmount(site.path("dir")), site.path("daemon.log"));
    fs::create_dir(&dir.0).unwrap();
    site.run(&format!("mount {}:/vol dir -o defaults,log-file=daemon.log", site.nodes[0].address));
    fs::write(dir.0.join("file"), "through a daemon").unwrap();
    assert_eq!(site.run("get blob:///vol/file -"), "through a daemon");

    let has_log_open = || {
        let folders =
            fs::read_dir("/proc").unwrap().flatten().filter_map(|process| fs::read_dir(process.path().join("fd")).ok());
        folders.flatten().flatten().any(|file| fs::read_link(file.path()).is_ok_and(|target| target == log))
    };
    fails(&mut site.command("mount vol dir -o log-file=daemon.log"), 1, "already mounted");
    assert!(has_log_open());
    drop(dir);
    eventually("the daemon has ended", || !has_log_open());
}
