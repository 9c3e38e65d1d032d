//! What a secondary shows, and how much has to travel for it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{XattrFlags, removexattr, setxattr};

use crate::harness::*;

#[test]
fn both_replica_sets_hold_and_send_a_files_shards() {
    let pair = Pair::of(Site::with_volume(3, 2), Site::with_volume(1, 2));
    assert!(pair.primary.run("volume info vol").contains("Type: Distributed-Replicate"));
    pair.secondary.run("volume set vol features.shard-block-size 16MB");
    (0..40).for_each(|shard| write_at(pair.near.join("image"), shard * SHARD + 5, &noise(shard as u64, 10_000)));
    pair.assert_synced();

    let gfid = String::from_utf8(xattr(&pair.far.join("image"), "glusterfs.gfid.string").unwrap()).unwrap();
    let names =
        |brick| pair.primary.pieces(brick).into_iter().map(|(path, _)| path.file_name().unwrap().display().to_string());
    let held: Vec<BTreeSet<_>> = (0..6).map(|brick| names(brick).collect()).collect();
    assert!(held[..3].iter().all(|set| *set == held[0]) && held[3..].iter().all(|set| *set == held[3]));
    assert_eq!(&held[0] ^ &held[3], (0..40).map(|shard| format!("{gfid}.{shard}")).collect());
    let status = pair.status();
    for set in status["bricks"].as_array().unwrap().chunks(3) {
        assert!(set.iter().any(|brick| brick["bytes_sent"].as_u64() > Some(10_000)), "{status}");
    }
    assert_eq!((status["status"].as_str(), status["bytes_behind"].as_u64()), (Some("Active"), Some(0)));

    let size = 39 * SHARD as u64 + 10_005;
    for image in [pair.near.join("image"), pair.far.join("image")] {
        assert_eq!(xattr(&image, "trusted.glusterfs.shard.block-size").unwrap(), (SHARD as u64).to_be_bytes());
        assert_eq!(
            xattr(&image, "trusted.glusterfs.shard.file-size").unwrap(),
            [size, 0, 40 * 3 * 8, 0].map(u64::to_be_bytes).concat()
        );
    }
}

#[test]
fn only_what_changed_travels() {
    let (pair, mut data) = (Pair::new(), noise(1, 2 * SHARD));
    let image = pair.near.join("image");
    write_at(&image, 0, &data);
    let mut sent = pair.sync();
    let mut travelled = || pair.sync() - std::mem::replace(&mut sent, pair.sync());

    // The whole shard is written again: shifted, and with a few bytes changed.
    data[..SHARD].rotate_right(8);
    (1..9).for_each(|at| data[at * 400_000] ^= 1);
    write_at(&image, 0, &data[..SHARD]);
    assert!(travelled() < SHARD / 20);

    (0..20).for_each(|at| write_at(&image, at * 300 * 1024, &noise(at as u64, 4096)));
    assert!((20 * 4096..24 * 4096).contains(&travelled()));

    fs::create_dir(pair.near.join("folder")).unwrap();
    fs::rename(&image, pair.near.join("folder/moved")).unwrap();
    assert!(travelled() < 4096);
    assert_eq!(travelled(), 0);
    pair.assert_synced();
}

#[test]
fn names_attributes_and_truncations_arrive_as_state() {
    let pair = Pair::new();
    let at = |name: &str| pair.near.join(name);
    for name in ["edge", "inside", "grown", "emptied", "gone", "a"] {
        write_at(at(name), 0, &noise(name.len() as u64, SHARD + 9000));
    }
    setxattr(at("a"), "user.old", b"1", XattrFlags::empty()).unwrap();
    pair.assert_synced();

    pair.session("stop");
    for (name, size) in [("edge", SHARD), ("inside", 5000), ("inside", SHARD + 1), ("grown", 3 * SHARD), ("emptied", 0)]
    {
        open(at(name)).set_len(size as u64).unwrap();
    }
    write_at(at("emptied"), 7000, b"anew");
    fs::hard_link(at("a"), at("b")).unwrap();
    fs::hard_link(at("a"), at("twin")).unwrap();
    fs::rename(at("b"), at("c")).unwrap();
    fs::remove_file(at("a")).unwrap();
    fs::remove_file(at("gone")).unwrap();
    fs::create_dir(at("gone")).unwrap();
    for name in [&b"\xf2"[..], b"a b", b"a\nb", &[b'x'; 255]] {
        fs::write(at("gone").join(OsStr::from_bytes(name)), name).unwrap();
    }
    symlink("nowhere", at("dangling")).unwrap();
    removexattr(at("c"), "user.old").unwrap();
    setxattr(at("c"), "user.new", &noise(1, 60_000), XattrFlags::CREATE).unwrap();
    fs::set_permissions(at("c"), Permissions::from_mode(0o2750)).unwrap();
    let status = pair.status();
    assert!(
        status["status"] == "Stopped"
            && status["lag_seconds"].as_f64() > Some(0.0)
            && status["bytes_behind"].as_u64() > Some(0),
        "{status}"
    );
    assert!(pair.far.join("a").exists());
    fails(&mut pair.session_command("wait"), 1, "not started");

    pair.session("start");
    pair.assert_synced();
    assert_eq!(fs::write(pair.far.join("c"), "x").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(fs::remove_file(pair.far.join("c")).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
}

/// A writer stores n at eight places, then n + 1. The reader goes from the last place to the
/// first, so in any state that the primary had, its values never fall.
fn check_order(pair: &Pair, mounts: [&Path; 2], keeps_open: bool) {
    let places: Vec<_> = [3, 0, 2, 1].into_iter().flat_map(|shard| [(0, shard * SHARD), (1, shard * SHARD)]).collect();
    let paths = [mounts[0].join("0"), mounts[1].join("1")];
    places.iter().for_each(|(file, offset)| write_at(&paths[*file], *offset, &[0; 8]));
    pair.session("wait");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stops_the_writer = Raise(&is_done);
        let writer = scope.spawn(|| {
            let files = keeps_open.then(|| paths.each_ref().map(open));
            for n in (1u64..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                for (file, offset) in &places {
                    match &files {
                        Some(files) => files[*file].write_all_at(&n.to_le_bytes(), *offset as u64).unwrap(),
                        None => write_at(&paths[*file], *offset, &n.to_le_bytes()),
                    }
                }
            }
        });
        let (files, mut seen) = (["0", "1"].map(|name| File::open(pair.far.join(name)).unwrap()), BTreeSet::new());
        eventually("the secondary went through 40 states", || {
            let read = |(file, offset): &(usize, usize)| {
                let mut value = [0; 8];
                files[*file].read_exact_at(&mut value, *offset as u64).unwrap();
                u64::from_le_bytes(value)
            };
            let state: Vec<_> = places.iter().rev().map(read).collect();
            assert!(state.is_sorted() && !writer.is_finished(), "the primary never had {state:?}");
            seen.insert(state);
            seen.len() >= 40
        });
    });
    pair.assert_synced();
}

#[test]
fn the_secondary_shows_only_states_that_the_primary_had() {
    let pair = Pair::new();
    check_order(&pair, [&pair.near, &pair.near], false);
}

#[test]
fn a_cut_is_one_instant_for_two_clients_that_never_sync() {
    let pair = Pair::of(Site::with_volume(3, 2), Site::with_volume(3, 1));
    check_order(&pair, [&pair.near, &pair.primary.mount()], true);
}

#[test]
fn a_large_file_that_is_shifted_in_place_travels_as_a_delta() {
    let (pair, mut data) = (Pair::small(), noise(1, if is_full_size() { 128 } else { 16 } * MIB));
    pair.primary.run(&format!("volume set vol features.shard-block-size {}", data.len() / 2));
    write_at(pair.near.join("image"), 0, &data);
    data.rotate_right(8);
    let cost = pair.cost_of(|| write_at(pair.near.join("image"), 0, &data));
    println!("{cost} bytes travelled for {}", data.len());
    assert!(cost < data.len() / 20);
    assert_holds(pair.far.join("image"), &data);
}

#[test]
fn clones_travel_as_clones_and_text_is_compressed() {
    let pair = Pair::small();
    write_at(pair.near.join("template"), 0, &noise(1, 2 * SHARD));
    let cost = pair.cost_of(|| {
        shell(&pair.near, "cp template a; cp a b; cp b c");
        write_at(pair.near.join("b"), 5, b"changed");
    });
    assert!(cost < 20_000 && pair.secondary.stored(0) < 4 * SHARD, "{cost}");
    // The source of these is new too.
    let cost = pair.cost_of(|| {
        write_at(pair.near.join("new"), 0, &noise(2, SHARD));
        shell(&pair.near, "cp new d; cp d e; rm template");
    });
    assert!(cost < SHARD + SHARD / 20, "{cost}");
    pair.assert_synced();
    for (compression, least, most) in [("on", 0, MIB / 2), ("off", MIB, 2 * MIB)] {
        pair.session(&format!("config compression {compression}"));
        let cost = pair.cost_of(|| drop(shell(&pair.near, &format!("seq 200000 >{compression}"))));
        assert!((least..most).contains(&cost), "{cost}");
    }
    pair.assert_synced();
}
