//! Holes take no room and no traffic, and clones none until they are written.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, copy_file_range, fallocate, statvfs};
use rustix::io::Errno;

use crate::harness::{
    MIB, Pair, SHARD, Site, assert_holds, data_runs, eventually, in_namespaces, noise, open, shell, write_at,
};

const KEEP_SIZE: FallocateFlags = FallocateFlags::KEEP_SIZE;

fn punch(file: &File, range: Range<usize>) {
    fallocate(file, KEEP_SIZE | FallocateFlags::PUNCH_HOLE, range.start as u64, range.len() as u64).unwrap();
}

fn used(path: &Path) -> usize {
    path.metadata().unwrap().blocks() as usize * 512
}

#[test]
fn holes_are_found_and_not_counted_from_any_mount() {
    let site = Site::with_volume(3, 1);
    let (path, far) = (site.mount().join("file"), 1 << 50);
    let file = open(&path);
    for (offset, length) in [(5000, 4000), (SHARD - 10, 20), (7 * SHARD, SHARD + 1), (far, 1)] {
        file.write_all_at(&vec![1; length], offset as u64).unwrap();
    }
    file.set_len(2 * far as u64).unwrap();
    file.write_all_at(&[1], 20_000).unwrap();
    let runs = [4096..12_288, 16_384..20_480, SHARD - 4096..SHARD + 4096, 7 * SHARD..8 * SHARD + 4096, far..far + 4096];
    for path in [&path, &site.mount().join("file")] {
        assert_eq!((data_runs(path), used(path)), (runs.to_vec(), runs.iter().map(Range::len).sum()));
    }
    punch(&file, 6000..far + 1);
    assert_eq!((data_runs(&path), used(&path)), (vec![4096..8192, far..far + 4096], 8192));
}

#[test]
fn a_punch_alone_reaches_the_secondary_and_frees_room_at_both_sites() {
    let (pair, mut data) = (Pair::new(), noise(1, 3 * SHARD));
    let path = pair.near.join("image");
    write_at(&path, 0, &data);
    let before = pair.sync();
    punch(&open(&path), MIB + 1..3 * SHARD - MIB);
    data[MIB + 1..3 * SHARD - MIB].fill(0);
    assert!(pair.sync() - before < 8000);
    assert_holds(pair.far.join("image"), &data);
    pair.assert_synced();
    let all_store = |most: usize| pair.primary.stored(0) <= most && pair.secondary.stored(0) <= most;
    eventually("the room is back", || all_store(2 * MIB + 20_000));
    let file = open(&path);
    [0..2 * MIB, 2 * SHARD + 1..3 * SHARD].into_iter().for_each(|range| punch(&file, range));
    drop(file);
    eventually("no piece is left", || all_store(0));
}

#[test]
fn many_writes_to_a_missing_shard_at_once_make_one_shard() {
    let (site, data) = (Site::with_volume(3, 2), noise(1, 64 * 5000));
    let mounts = [site.mount(), site.mount()];
    open(mounts[0].join("file")).set_len(2 * SHARD as u64).unwrap();
    std::thread::scope(|scope| {
        for (at, part) in data.chunks(5000).enumerate() {
            let path = mounts[at % 2].join("file");
            scope.spawn(move || write_at(path, SHARD + at * 5000, part));
        }
    });
    assert_holds(mounts[1].join("file"), &[&vec![0; SHARD], &data[..], &vec![0; SHARD - data.len()]].concat());
    assert_eq!((0..6).map(|brick| site.pieces(brick).len()).sum::<usize>(), 3);
}

#[test]
fn reserved_room_is_counted_kept_from_others_and_given_back() {
    in_namespaces(|| {
        let (site, _disks) = Site::on_disks(&[128]);
        let mount = site.mount();
        let (path, free) = (mount.join("file"), || statvfs(&mount).unwrap().f_bavail as usize * 4096);
        let (file, room) = (open(&path), free());
        (0..2).for_each(|_| fallocate(&file, FallocateFlags::empty(), 0, 60 * MIB as u64).unwrap());
        assert_eq!((used(&path), data_runs(&path)), (60 * MIB, vec![]));
        assert!(free() <= room - 60 * MIB);
        assert_eq!(fallocate(open(mount.join("other")), KEEP_SIZE, 0, 60 * MIB as u64), Err(Errno::NOSPC));
        write_at(&path, 0, &noise(1, 2 * MIB));
        fallocate(&file, FallocateFlags::ZERO_RANGE, 0, MIB as u64).unwrap();
        assert_eq!((used(&path), data_runs(&path)), (60 * MIB, std::iter::once(MIB..2 * MIB).collect()));
        punch(&file, 30 * MIB..50 * MIB);
        assert_eq!(used(&path), 40 * MIB);

        let other = open(mount.join("other"));
        let write =
            |at: usize| other.write_all_at(&noise(2, SHARD), (at * SHARD) as u64).and_then(|()| other.sync_all());
        assert_eq!((0..).find_map(|at| write(at).err()).unwrap().kind(), std::io::ErrorKind::StorageFull);
        write_at(&path, 2 * MIB, &noise(3, 28 * MIB));
        drop((file, other));
        shell(&mount, "rm file other");
        eventually("all room is back", || free() > room - 4 * MIB);
    });
}

#[test]
fn a_clone_takes_no_room_and_outlives_writes_to_its_source_and_its_removal() {
    let (pair, data) = (Pair::new(), noise(1, 3 * SHARD + 5000));
    let (site, at) = (&pair.primary, |name: &str| pair.near.join(name));
    fs::write(at("template"), &data).unwrap();
    shell(&pair.near, "cp template one; cp one two");
    assert_eq!((site.pieces(0).len(), used(&at("two"))), (4, 3 * SHARD + 8192));

    site.kill_node(2);
    write_at(at("one"), 10, b"one");
    open(at("two")).set_len(2 * SHARD as u64 + 9).unwrap();
    (2..5).for_each(|seed| write_at(at("template"), 0, &noise(seed, data.len())));
    fs::remove_file(at("template")).unwrap();
    site.start_node(2);
    site.await_healed();
    eventually("only what the clones read is left", || site.stored(2) < 5 * SHARD);
    site.kill_node(0);
    let (piece, _) = site.pieces(2).into_iter().find(|(path, _)| path.extension().unwrap() == "1").unwrap();
    fs::remove_file(&piece).unwrap();
    eventually("the piece that two clones read is back", || piece.exists());
    site.start_node(0);
    assert_holds(at("one"), &[&data[..10], b"one", &data[13..]].concat());
    assert_holds(at("two"), &data[..2 * SHARD + 9]);
    pair.assert_synced();

    shell(&pair.near, "rm one two");
    eventually("no piece is left", || (0..3).all(|brick| site.stored(brick) == 0) && pair.secondary.stored(0) == 0);
}

#[test]
fn a_copy_that_is_not_aligned_keeps_its_holes() {
    let site = Site::with_volume(1, 1);
    let mount = site.mount();
    write_at(mount.join("source"), SHARD + 8192, &[1; 4096]);
    open(mount.join("source")).set_len(3 * SHARD as u64).unwrap();
    write_at(mount.join("target"), 0, &[2; 3 * 4096]);
    let (source, target, mut from, mut to) = (open(mount.join("source")), open(mount.join("target")), 0, 4096);
    while copy_file_range(&source, Some(&mut from), &target, Some(&mut to), usize::MAX >> 2).unwrap() > 0 {}
    assert_holds(mount.join("target"), &[&[2; 4096][..], &fs::read(mount.join("source")).unwrap()].concat());
    assert_eq!(used(&mount.join("target")), 8192);
}
