//! Erasure coding: cold shards become fragments, and all else works on those as it does on replicas.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::harness::*;

impl Site {
    /// One node, and a started volume `vol` of one dispersed set, whose shards are cold after a second.
    fn dispersed(width: usize, redundancy: usize) -> Self {
        let mut site = Self::new(1);
        let bricks = site.bricks_named(0..width);
        site.run(&format!("volume create vol disperse {width} redundancy {redundancy} {bricks} force"));
        site.run("volume set vol features.shard-block-size 4MB disperse.cold-after 0");
        site.run("volume start vol");
        site
    }

    /// Bricks on the first node, as commands name them. They join `bricks`.
    pub fn bricks_named(&mut self, numbers: std::ops::Range<usize>) -> String {
        self.bricks.extend(Vec::from_iter(numbers.clone().map(|number| self.path(&format!("brick{number}")))));
        Vec::from_iter(numbers.map(|number| self.brick(0, number))).join(" ")
    }

    /// How many fragments and how many replicas these bricks have.
    pub fn forms(&self, bricks: std::ops::Range<usize>) -> (usize, usize) {
        let pieces: Vec<_> = bricks.flat_map(|brick| self.pieces(brick)).collect();
        let fragments = pieces.iter().filter(|(path, _)| is_fragment(path)).count();
        (fragments, pieces.len() - fragments)
    }

    #[track_caller]
    fn await_coded(&self, fragments: usize) {
        eventually("only fragments are left", || self.forms(0..self.bricks.len()) == (fragments, 0));
    }

    fn all_stored(&self) -> usize {
        (0..self.bricks.len()).map(|brick| self.stored(brick)).sum()
    }

    /// Takes the folders of these bricks away, and brings back all others.
    fn leave_out(&self, gone: &[usize]) {
        for (at, brick) in self.bricks.iter().enumerate() {
            match (gone.contains(&at), brick.exists()) {
                (true, true) => fs::rename(brick, brick.with_extension("gone")).unwrap(),
                (false, false) => fs::rename(brick.with_extension("gone"), brick).unwrap(),
                _ => {}
            }
        }
        eventually("just those bricks are offline", || {
            self.health().iter().enumerate().all(|(at, brick)| brick["online"] != gone.contains(&at))
        });
    }

    #[track_caller]
    pub fn assert_gives(&self, path: &str, data: &[u8]) {
        self.run(&format!("get blob:///vol/{path} fetched"));
        assert_holds(self.path("fetched"), data);
        fs::remove_file(self.path("fetched")).unwrap();
    }

    /// The piece that holds a fragment of a file's first shard.
    fn fragment(&self, name: &str) -> PathBuf {
        let pieces = (0..self.bricks.len()).flat_map(|brick| self.pieces(brick));
        pieces.map(|(path, _)| path).find(|path| path.to_str().unwrap().ends_with(&format!(".0.{name}"))).unwrap()
    }
}

fn is_fragment(piece: &std::path::Path) -> bool {
    piece.extension().unwrap().to_str().unwrap().contains("of")
}

#[test]
fn cold_data_on_six_bricks_takes_at_most_1_6_times_its_size_and_reads_with_each_pair_gone() {
    let (site, mut data) = (Site::dispersed(6, 2), noise(1, SHARD + MIB + 7));
    let info = site.run("volume info vol");
    assert!(info.contains("Type: Disperse") && info.contains("Number of Bricks: 1 x (4 + 2) = 6"), "{info}");
    site.run("volume set vol disperse.cold-after 1h");
    let mount = site.mount();
    write_at(mount.join("file"), 0, &data);
    eventually("each shard has five replicas", || site.forms(0..6) == (0, 10));
    let (room, brick) = (rustix::fs::statvfs(&mount).unwrap(), site.health()[0]["bytes_total"].as_u64().unwrap());
    assert_eq!(room.f_blocks, 4 * brick / room.f_frsize);

    site.run("volume set vol disperse.cold-after 0");
    site.await_coded(12);
    println!("cold data takes {:.3} times its size", site.all_stored() as f64 / data.len() as f64);
    assert!(site.all_stored() * 10 <= data.len() * 16, "{} bytes are stored", site.all_stored());
    for pair in (0..6).flat_map(|first| (first + 1..6).map(move |second| [first, second])) {
        site.leave_out(&pair);
        site.assert_gives("file", &data);
    }
    eventually("the status says what is at stake", || {
        let said = String::from_utf8(site.command("status --json").output().unwrap().stdout).unwrap();
        said.contains("4 of 6 fragments online; one more failure stops reads")
    });

    data[5000..5007].copy_from_slice(b"changed");
    write_at(mount.join("file"), 5000, b"changed");
    site.assert_gives("file", &data);
    site.run("volume set vol network.ping-timeout 1");
    site.leave_out(&[3, 4, 5]);
    fails(&mut site.command("get blob:///vol/file fetched"), 1, "no brick can serve");
    site.leave_out(&[]);
    site.assert_gives("file", &data);
}

#[test]
fn lost_and_rotten_fragments_are_made_anew() {
    let (site, data) = (Site::dispersed(6, 2), noise(1, 2 * MIB));
    write_at(site.mount().join("file"), 0, &data);
    site.await_coded(6);
    let [first, second, third, parity] = ["1of6r2", "2of6r2", "3of6r2", "6of6r2"].map(|name| site.fragment(name));
    let sizes = [&first, &parity].map(|piece| piece.metadata().unwrap().len());
    [&first, &parity].into_iter().for_each(|piece| fs::remove_file(piece).unwrap());
    eventually("both are back", || [&first, &parity].map(|it| it.metadata().map_or(0, |it| it.len())) == sizes);
    site.await_healed();

    // The preamble changes once a piece is indexed. The last rot is in the manifest.
    let blocks = |piece: &PathBuf| fs::read(piece).unwrap().split_off(100);
    let before = [&second, &parity].map(blocks);
    for (piece, place) in [(&second, 200_000), (&parity, 300_000), (&parity, sizes[1] - 2000)] {
        open(piece).write_all_at(b"rot", place).unwrap();
    }
    site.assert_gives("file", &data);
    assert!(blocks(&second) == before[0], "a read repairs what it meets");
    site.run("volume bitrot vol scrub ondemand");
    eventually("the scrub has repaired the parity", || blocks(&parity) == before[1]);
    let brick_of = |piece: &PathBuf| site.bricks.iter().position(|brick| piece.starts_with(brick)).unwrap();
    site.leave_out(&[&second, &third].map(brick_of));
    site.assert_gives("file", &data);
}

#[test]
fn snapshots_and_clones_share_fragments_and_salvage_decodes_them() {
    let (site, old) = (Site::dispersed(4, 1), noise(1, SHARD));
    let mount = site.mount();
    make_sample(&mount.join("sample"));
    write_at(mount.join("file"), 0, &old);
    let original = listing(&mount.join("sample"));
    site.await_coded(7 * 4);
    assert_is_sample(&site.mount().join("sample"), &original);
    site.run("snapshot create old vol no-timestamp");
    site.run("snapshot clone twin old");
    site.run("volume start twin");

    let fragments = || (0..4).flat_map(|brick| site.pieces(brick)).filter(|(path, _)| is_fragment(path));
    let (before, mut new) = (fragments().collect::<Vec<_>>(), old.clone());
    new[MIB..MIB + 7].copy_from_slice(b"changed");
    let kept_open = open(mount.join("file"));
    kept_open.write_all_at(b"changed", MIB as u64).and_then(|()| kept_open.sync_all()).unwrap();
    eventually("the change is coded", || fragments().filter(|piece| !before.contains(piece)).count() == 4);
    let grown = fragments().map(|(_, size)| size).sum::<usize>() - before.iter().map(|(_, size)| size).sum::<usize>();
    assert!(grown < 32 << 10, "a changed block has cost {grown} bytes");
    let twin = site.mount_as("twin", "").join("file");
    open(&twin).set_len(MIB as u64 + 5).unwrap();
    assert_holds(&twin, &old[..MIB + 5]);
    assert_holds(site.mount_as("vol@old", "").join("file"), &old);
    site.assert_gives("file", &new);

    site.processes.kill_all();
    drop(kept_open);
    site.run("salvage node0 brick0 brick1 brick3 --to out");
    assert_is_sample(&site.path("out/vol/sample"), &original);
    assert_holds(site.path("out/vol/file"), &new);
    let replicas = (0..4).flat_map(|brick| site.pieces(brick)).filter(|(path, _)| !is_fragment(path));
    replicas.for_each(|(path, _)| fs::remove_file(path).unwrap());
    site.run("salvage node0 brick1 brick2 brick3 --only vol@old/file --to then");
    assert_holds(site.path("then/vol@old/file"), &old);
    fails(
        &mut site.command("salvage node0 brick0 brick1 --only vol/sample/large --to part"),
        1,
        "may not be as they were",
    );

    fs::remove_dir_all(site.path("node0")).unwrap();
    fails(&mut site.command("salvage brick0 brick2 brick3 --shard-size 4MB --to bare"), 1, "may not be as they were");
    let (files, large) = (fs::read_dir(site.path("bare/vol.lost+found")).unwrap(), noise(1, SHARD + MIB + 7));
    assert!(files.flatten().any(|file| fs::read(file.path()).unwrap() == large), "fragments need no catalog");
}

#[test]
fn fragments_follow_the_layout() {
    let (mut site, data) = (Site::dispersed(3, 1), noise(1, 100_000));
    let mount = site.mount();
    (0..12).for_each(|name| write_at(mount.join(name.to_string()), 0, &data));
    site.await_coded(36);
    site.run("snapshot create old vol no-timestamp");
    write_at(mount.join("0"), 0, b"changed");

    let (first, new) = (site.brick(0, 0), site.bricks_named(3..4));
    lose_disk(&site.bricks[0]);
    site.run(&format!("volume replace-brick vol {first} {new} commit force"));
    site.await_settled();
    let second_set = site.bricks_named(4..7);
    fails(&mut site.command(&format!("volume add-brick vol replica 6 {second_set} force")), 1, "keep their size");
    site.run(&format!("volume add-brick vol {second_set} force"));
    assert!(site.run("volume info").contains("Number of Bricks: 2 x (2 + 1) = 6"));
    assert!(site.rebalance() > 0);
    site.run(&format!("volume remove-brick vol {new} {} {} force --yes", site.brick(0, 1), site.brick(0, 2)));
    site.await_settled();
    eventually("the new set has all fragments", || site.forms(4..7).0 == 36);
    site.bricks[1..5].iter().for_each(lose_disk);
    eventually("one of its bricks is offline", || site.health()[0]["online"] == false);
    let old = site.mount_as("vol@old", "");
    (0..12).for_each(|name| assert_holds(old.join(name.to_string()), &data));
    site.assert_gives("0", &[b"changed", &data[7..]].concat());
}

#[test]
fn a_dispersed_site_gets_and_sends_only_changes_and_takes_over() {
    let pair = Pair::of(Site::with_volume(1, 1), Site::dispersed(3, 1));
    write_at(pair.near.join("file"), 0, &noise(1, SHARD));
    write_at(pair.near.join("file"), 2 * SHARD, b"after a hole");
    pair.sync();
    pair.secondary.await_coded(6);
    pair.session("verify");
    let spent = pair.cost_of(|| write_at(pair.near.join("file"), MIB, b"changed"));
    assert!(spent < 16 << 10, "a change to a cold secondary cost {spent} bytes");
    pair.assert_synced();

    pair.session("switchover");
    let pair = pair.reversed();
    let change_and_cool = |site: &Site, file: PathBuf, seed| {
        let size = || site.fragment("3of3r1").metadata().unwrap().len();
        site.run("snapshot delete all --yes");
        write_at(file, 2 * MIB, &noise(seed, 5000));
        site.await_coded(6);
        assert!(size() > 2 * MIB as u64);
    };
    let spent = pair.cost_of(|| change_and_cool(&pair.primary, pair.near.join("file"), 2));
    assert!(spent < 24 << 10, "a change that was sent from fragments cost {spent} bytes");
    pair.assert_synced();

    pair.session("pause");
    write_at(pair.near.join("file"), 3 * MIB, b"unsynced");
    pair.secondary.run("volume promote vol force");
    write_at(pair.far.join("file"), 0, b"promoted");
    let before = pair.secondary.bytes_sent();
    pair.secondary.run("volume geo-replication vol failback --yes");
    let pair = pair.reversed();
    let spent = pair.sync() - before;
    assert!(spent < 32 << 10, "the failback cost {spent} bytes");
    pair.assert_synced();
    pair.session("verify");
}

#[test]
fn a_code_that_cannot_be_is_refused_and_touches_no_folder() {
    let mut site = Site::new(1);
    let bricks = site.bricks_named(0..6);
    for (words, status, cause) in [
        ("disperse 6 redundancy 3", 1, "less than half"),
        ("disperse 6 redundancy 0", 1, "at least 1"),
        ("disperse 2", 1, "3 to 32 bricks"),
        ("disperse 4 redundancy 1", 1, "6 bricks do not make whole sets of disperse 4"),
        ("replica 4 disperse 3", 1, "the count is from 1 to 3"),
        ("disperse 6 disperse-data 3 redundancy 2", 2, "must add up"),
        ("disperse 6 redundancy", 2, "`redundancy` needs a count"),
        ("disperse 6 redundancy 2", 1, "two bricks on one node"),
    ] {
        fails(&mut site.command(&format!("volume create vol {words} {bricks}")), status, cause);
    }
    assert!(site.bricks.iter().all(|brick| !brick.exists()));
    fails(&mut site.command(&format!("volume create vol replica 3 disperse {bricks} force")), 0, "the loss of 1");
    let info = site.json("volume info")[0].take();
    assert!(info["disperse"] == 6 && info["redundancy"] == 2 && info["replica"] == 3, "{info}");
    fails(&mut site.command("volume set vol disperse.cold-after soon"), 1, "a time, as in");
}

#[test]
fn encrypted_shards_are_coded_and_rebuilt_with_no_key_and_salvaged_with_it() {
    let (site, data) = (Site::dispersed(3, 1), noise(1, MIB + 7));
    site.new_key("key");
    site.run("volume encryption vol enable client-keys --key-file key");
    fs::write(site.path("data"), &data).unwrap();
    site.run("put data blob:///vol/file --key-file key");
    site.await_coded(3);
    fs::remove_file(site.fragment("1of3r1")).unwrap();
    site.await_coded(3);
    site.await_healed();
    site.leave_out(&[1]);
    site.run("get blob:///vol/file got --key-file key");
    assert_holds(site.path("got"), &data);
    site.kill_node(0);
    site.run("salvage node0 brick0 brick2 --to out --key-file key");
    assert_holds(site.path("out/vol/file"), &data);
}
