//! Bricks keep their data when one node's catalog tells them wrong things.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

/// The node whose catalog rots.
const ROTTEN: usize = 2;

fn put(site: &Site, name: &str, data: &[u8]) {
    fs::write(site.path(name), data).unwrap();
    site.run(&format!("put {name} blob:///vol/{name}"));
}

/// Changes the key and the value of the one row that a shard with this number has.
fn spoil_row(state: &Path, shard: u64, spoil: impl Fn(&mut [u8], &mut [u8])) {
    let sql = |statement: String| succeeds(command("sqlite3").arg(state).arg(statement));
    let row = format!("hex(substr(key, 1, 1)) = '05' AND hex(substr(key, 34)) = '03{shard:016X}'");
    let read = |column: &str| -> Vec<u8> {
        let digits = sql(format!("SELECT hex({column}) FROM records WHERE {row}"));
        assert_eq!(digits.lines().count(), 1);
        (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
    };
    let (mut key, mut value) = (read("key"), read("value"));
    spoil(&mut key, &mut value);
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02X}")));
    sql(format!("UPDATE records SET key = x'{}', value = x'{}' WHERE {row}", hex(&key), hex(&value)));
}

/// The sequence of a row's version. It follows nine numbers: the lineage's head, three bricks and the generation.
fn sequence(value: &mut [u8]) -> &mut u8 {
    let (last, _) = value.iter().enumerate().filter(|(_, byte)| **byte < 128).nth(8).unwrap();
    assert!((2..64).contains(&value[last + 1]), "the shard was written in a few records");
    &mut value[last + 1]
}

fn all_pieces(site: &Site) -> Vec<(PathBuf, usize)> {
    (0..site.bricks.len()).flat_map(|brick| site.pieces(brick)).collect()
}

#[test]
fn wrong_versions_and_a_lost_row_in_the_leaders_catalog_cost_no_piece() {
    // The first release founds the site, since only at op-version 1 does a catalog not notice its own rot.
    let (site, data) = (Site::running(&released_program(1), 3).and_volume(1), noise(1, 4 * SHARD));
    put(&site, "file", &data);
    site.await_healed();
    eventually("each brick has all of it", || (0..3).all(|brick| site.stored(brick) > data.len()));
    let before = all_pieces(&site);

    // The first node misses a commit, so that of the two only the rotten one can lead.
    site.stop_node(0);
    site.run("volume set vol network.ping-timeout 20");
    [1, ROTTEN].into_iter().for_each(|node| site.stop_node(node));
    let state = site.nodes[ROTTEN].folder.join("catalog/state.db");
    spoil_row(&state, 1, |_, value| *sequence(value) ^= 64);
    spoil_row(&state, 2, |_, value| *sequence(value) = 1);
    spoil_row(&state, 3, |key, _| *key.last_mut().unwrap() ^= 4);
    [ROTTEN, 0].into_iter().for_each(|node| site.start_node_with(SHARDVOL, node));
    eventually("the rotten node leads", || site.command("volume list").output().unwrap().status.success());
    site.start_node_with(SHARDVOL, 1);

    // A brick looks at all its pieces in its first round, so that is over once it has removed two in turn.
    for name in ["first", "second"] {
        let others = |brick| site.pieces(brick).into_iter().filter(|(path, _)| before.iter().all(|it| it.0 != *path));
        site.await_online();
        put(&site, name, b"a sign of the sweeper");
        eventually("each brick has the sign", || (0..3).all(|brick| others(brick).count() == 1));
        site.run(&format!("rm blob:///vol/{name}"));
        eventually("each brick has removed the sign", || (0..3).all(|brick| others(brick).count() == 0));
    }
    let after = all_pieces(&site);
    for (piece, size) in &before {
        assert!(after.iter().any(|it| it.0 == *piece && it.1 >= *size), "{} is lost: {after:?}", piece.display());
    }

    site.kill_node(ROTTEN);
    site.run("get blob:///vol/file copy");
    assert_holds(site.path("copy"), &data);
}

impl Site {
    fn await_online(&self) {
        eventually("all bricks are online", || self.health().iter().all(|brick| brick["online"] == true));
    }
}

#[test]
fn pieces_that_are_aside_give_way_to_writes() {
    in_namespaces(|| {
        let mut site = Site::new(1);
        let disk = Disk::new(site.path("disk"), 80);
        site.create_volume(1, vec![disk.path.clone()]);
        put(&site, "old", &noise(1, 10 * SHARD));
        // Pieces that come back from a backup after their file has gone are dropped by no name.
        let pieces: Vec<_> = site.pieces(0).into_iter().map(|(path, _)| (fs::read(&path).unwrap(), path)).collect();
        site.run("rm blob:///vol/old");
        eventually("the pieces have gone", || site.pieces(0).is_empty());
        put(&site, "sign", b"the sweeper is done with the old file once it has removed this");
        site.run("rm blob:///vol/sign");
        eventually("the sign has gone", || site.pieces(0).is_empty());
        site.stop_node(0);
        pieces.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
        site.start_node(0);
        eventually("they are put aside", || site.log().matches("a piece is put aside").count() == pieces.len());
        assert_eq!(site.pieces(0).len(), pieces.len());

        let data = noise(2, 10 * SHARD);
        put(&site, "new", &data);
        site.run("get blob:///vol/new copy");
        assert_holds(site.path("copy"), &data);
        assert!(site.log().contains("since the brick is nearly full"));
        assert!(pieces.iter().any(|(_, path)| path.exists()), "more were given up than the write needed");
    });
}
