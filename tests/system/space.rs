//! Bricks give back the room of what was overwritten or removed, and lose nothing when they are full.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::harness::*;

#[test]
fn ten_rewrites_leave_at_most_twice_the_file_and_removal_leaves_nothing() {
    let (pair, size) = (Pair::new(), 2 * SHARD + MIB);
    let all_store =
        |most: usize| (0..3).all(|brick| pair.primary.stored(brick) <= most) && pair.secondary.stored(0) <= most;
    let kept_open = open(pair.near.join("image"));
    (0..10).for_each(|round| write_at(pair.near.join("image"), 0, &noise(round, size)));
    pair.session("wait");
    eventually("compaction has settled", || all_store(2 * size));
    assert_holds(pair.near.join("image"), &noise(9, size));
    pair.assert_synced();

    drop(kept_open);
    fs::remove_file(pair.near.join("image")).unwrap();
    eventually("no piece is left", || all_store(0));
}

#[test]
fn full_bricks_give_enospc_lose_nothing_and_take_writes_again_after_a_removal() {
    in_namespaces(|| {
        let ((site, _disks), kept) = (Site::on_disks(&[80]), noise(1, SHARD + 5000));
        let mount = site.mount();
        write_at(mount.join("kept"), 0, &kept);
        let large = open(mount.join("large"));
        assert_eq!(fallocate(&large, FallocateFlags::empty(), 0, 1 << 30), Err(Errno::NOSPC));
        assert_eq!(large.metadata().unwrap().len(), 0);
        fallocate(&large, FallocateFlags::empty(), 0, 5000).unwrap();
        assert_holds(mount.join("large"), &[0; 5000]);

        let write =
            |at: usize| large.write_all_at(&noise(at as u64, MIB), (at * MIB) as u64).and_then(|()| large.sync_all());
        let (synced, error) = (0..100).find_map(|at| Some((at, write(at).err()?))).unwrap();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        drop(large);
        assert!(
            fs::read(mount.join("large"))
                .unwrap()
                .starts_with(&(0..synced).flat_map(|at| noise(at as u64, MIB)).collect::<Vec<_>>())
        );
        open(mount.join("kept")).set_len(SHARD as u64 + 1).unwrap();
        assert_holds(mount.join("kept"), &kept[..=SHARD]);

        fs::remove_file(mount.join("large")).unwrap();
        eventually("all space is back", || (0..3).all(|brick| site.pieces(brick).len() == 2));
        write_at(mount.join("new"), 0, &noise(2, 5 * SHARD));
        assert_holds(mount.join("new"), &noise(2, 5 * SHARD));
    });
}

#[test]
fn a_copy_is_whole_when_one_replica_set_fills_in_the_middle_of_it() {
    in_namespaces(|| {
        let ((site, disks), data) = (Site::on_disks(&[256, 256]), noise(1, 35 * SHARD));
        // The first set takes half of the shards, and has room for a fifth.
        for disk in &disks[..3] {
            let free = site.health()[0]["bytes_total"].as_u64().unwrap() - 32 * MIB as u64;
            fallocate(open(disk.path.join("other")), FallocateFlags::empty(), 0, free).unwrap();
        }
        site.run("volume set vol cluster.min-free-disk 0");
        let path = site.mount().join("copy");
        write_at(&path, 0, &data);
        assert_holds(&path, &data);
        assert!((1..8).contains(&site.pieces(0).len()));
    });
}

#[test]
fn a_disk_that_others_have_filled_still_starts_serves_and_removes() {
    in_namespaces(|| {
        let ((site, disks), data) = (Site::on_disks(&[64]), noise(1, 2 * SHARD));
        let file = site.mount().join("file");
        write_at(&file, 0, &data);
        for (node, disk) in disks.iter().enumerate() {
            site.kill_node(node);
            let filler = open(disk.path.join("other"));
            assert!((0..).any(|block| filler.write_all_at(&[1; 4096], block * 4096).is_err()));
            site.start_node(node);
        }
        assert_holds(&file, &data);
        fs::remove_file(file).unwrap();
        eventually("no piece is left", || (0..3).all(|brick| site.pieces(brick).is_empty()));
    });
}
