//! Rot in a node's catalog folder gives no wrong answer and costs no piece.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use shardvol_format::sent::catalog::checks::{CatalogHealth, GetCatalogHealth};
use shardvol_site::site_client;

use crate::harness::*;

/// Every name with its kind, size and target, every xattr, and a hash of every file.
const DESCRIBE: &str = "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; find . -type f -printf '%p %s\\n' | sort
    find . -type f | sort | xargs getfattr -d; find . -type f | sort | xargs cksum";

/// A second after a write, a brick notes in the piece's preamble how much of it is durable.
fn is_sealed(piece: &[u8]) -> bool {
    piece.get(44..52) == Some(&(piece.len() as u64).to_le_bytes())
}

/// A site, and what its volume should hold.
struct Stocked {
    site: Site,
    contents: String,
    pieces: Vec<(PathBuf, Vec<u8>)>,
}

impl Stocked {
    fn new(nodes: usize) -> Self {
        let site = Site::with_volume(nodes, 1);
        let mount = site.mount();
        fs::write(mount.join("image"), noise(1, 5 << 20)).unwrap();
        for number in 0..24 {
            let folder = mount.join(format!("folder{}", number % 4));
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join(format!("file{number}")), noise(number, 1000 * number as usize)).unwrap();
        }
        shell(&mount, "ln -s image link; setfattr -n user.owner -v guest image folder1/*; sync image folder*/*");
        let contents = shell(&mount, DESCRIBE);
        site.unmount(&mount);
        site.await_healed();
        let mut pieces = Vec::new();
        eventually("the bricks have finished with their pieces", || {
            let paths = (0..nodes).flat_map(|brick| site.pieces(brick)).map(|(path, _)| path);
            pieces = Vec::from_iter(paths.map(|path| (path.clone(), fs::read(path).unwrap())));
            pieces.iter().all(|(_, bytes)| is_sealed(bytes))
        });
        assert_eq!(pieces.len(), 25 * nodes);
        Self { site, contents, pieces }
    }

    #[track_caller]
    fn assert_whole(&self, after: &str) {
        let mount = self.site.mount();
        assert_eq!(shell(&mount, DESCRIBE), self.contents, "after {after}");
        self.site.unmount(&mount);
        for (path, bytes) in &self.pieces {
            assert!(fs::read(path).is_ok_and(|found| found == *bytes), "{} has changed after {after}", path.display());
        }
    }

    fn catalog(&self, node: usize) -> PathBuf {
        self.site.nodes[node].folder.join("catalog")
    }

    fn health(&self, node: usize) -> Option<CatalogHealth> {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let admin = site_client(&self.site.config(), &[]).unwrap();
            admin.dialer().call(&self.site.nodes[node].address, &GetCatalogHealth {}).await.ok()
        })
    }

    /// Waits until the node has read all of its catalog and found it sound.
    fn await_scrubbed(&self, node: usize) {
        eventually("the catalog has been scrubbed", || {
            self.health(node).is_some_and(|health| health.fault.is_none() && health.scrubbed.is_some())
        });
    }

    /// A log is empty after a mend, and then has nothing to lose.
    fn log_an_entry_at(&self, node: usize) {
        self.await_scrubbed(node);
        let scrubbed = || self.health(node).unwrap().scrubbed;
        let before = scrubbed();
        self.site.run("volume bitrot vol scrub ondemand");
        eventually("the node has followed the entry", || scrubbed() > before);
    }

    fn count_in_log(&self, node: usize, words: &str) -> usize {
        fs::read_to_string(log_of(&self.site.nodes[node].folder)).unwrap().matches(words).count()
    }

    /// Returns the file that has rotted, and whether the node has had to mend it.
    fn rot_and_lead(&self, seed: u64) -> (String, bool) {
        let (site, mut rng) = (&self.site, SmallRng::seed_from_u64(seed));
        let [rotten, behind, third] = [0, 1, 2].map(|step| (seed as usize + step) % 3);
        // A node that has missed a commit cannot win against one that has it.
        site.stop_node(behind);
        site.run(&format!("volume set vol network.ping-timeout {}", 30 + seed % 20));
        [Site::stop_node, Site::kill_node].choose(&mut rng).unwrap()(site, rotten);
        site.kill_node(third);
        let (file, change) = change_a_byte(&self.catalog(rotten), &mut rng);
        let after = format!("seed {seed}: node {rotten}, {file}, {change}");

        let tries = || self.count_in_log(rotten, "leads the catalog") + self.count_in_log(rotten, "is unsound");
        let mends = || self.count_in_log(rotten, "has mended itself");
        let (tries_before, mends_before) = (tries(), mends());
        site.start_node(rotten);
        site.start_node(behind);
        eventually(&format!("the node leads or finds the damage, after {after}"), || tries() > tries_before);
        site.start_node(third);
        self.assert_whole(&after);
        self.await_scrubbed(rotten);
        site.await_healed();
        (file, mends() > mends_before)
    }
}

/// Most of SQLite's bytes are unused zeros, so nine times in ten it takes another.
fn change_a_byte(folder: &Path, rng: &mut SmallRng) -> (String, String) {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(paths.filter(|path| path.is_file() && path.metadata().unwrap().len() > 0));
    files.sort();
    let name_of = |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().to_owned();
    let weight = |path: &PathBuf| match &*name_of(path) {
        "state.db" => 8,
        "log.db" | "state.db-wal" | "log.db-wal" | "snapshot.db" => 3,
        _ => 1,
    };
    let path = files.choose_weighted(rng, weight).unwrap();
    let (mut bytes, takes_any) = (fs::read(path).unwrap(), rng.random_ratio(1, 10));
    let places = Vec::from_iter((0..bytes.len()).filter(|at| takes_any || bytes[*at] != 0));
    let at = places.choose(rng).copied().unwrap_or_default();
    let flipped = if rng.random() { 1 << rng.random_range(0..8) } else { rng.random_range(1..=u8::MAX) };
    bytes[at] ^= flipped;
    write_at(path, at, &bytes[at..=at]);
    (name_of(path), format!("byte {at} ^ {flipped:#x}"))
}

/// For each file: how often it has rotted, and how often that took a mend.
type Tally = BTreeMap<String, (u32, u32)>;

fn rot_with_seeds(seeds: Range<u64>) -> Tally {
    let (mut tally, mut stocked) = (Tally::new(), Stocked::new(3));
    for seed in seeds.clone() {
        if seed > seeds.start && seed.is_multiple_of(25) {
            stocked = Stocked::new(3);
        }
        stocked.site.processes.extend_watch();
        let (file, has_mended) = stocked.rot_and_lead(seed);
        let (changes, mends) = tally.entry(file).or_default();
        (*changes, *mends) = (*changes + 1, *mends + u32::from(has_mended));
    }
    tally
}

#[test]
fn a_node_with_one_changed_byte_in_its_catalog_tries_to_lead_and_does_no_harm() {
    let (sites, each) = if is_full_size() { (4, 125) } else { (1, 6) };
    std::thread::scope(|scope| {
        for seeds in (0..sites).map(|site| site * each..(site + 1) * each) {
            scope.spawn(move || eprintln!("seeds {seeds:?}, (changes, mends): {:?}", rot_with_seeds(seeds.clone())));
        }
    });
}

/// Does something to the last row of the tree.
fn spoil_a_row(stocked: &Stocked, node: usize, change: &str) {
    let last = "key = (SELECT max(key) FROM records WHERE key < x'06')";
    let rows = shell(
        &stocked.catalog(node),
        &format!("sqlite3 -cmd '.timeout 60000' state.db \"{change} WHERE {last} RETURNING 1\""),
    );
    assert_eq!(rows, "1");
}

const SPOILINGS: [&str; 3] = [
    "UPDATE records SET value = CAST(value || x'00' AS BLOB)",
    "UPDATE records SET key = CAST(key || x'00' AS BLOB)",
    "DELETE FROM records",
];

#[test]
fn the_only_node_of_a_site_mends_a_spoiled_row_from_its_own_log() {
    let stocked = Stocked::new(1);
    for (earlier, change) in SPOILINGS.into_iter().enumerate() {
        stocked.site.stop_node(0);
        spoil_a_row(&stocked, 0, change);
        stocked.site.start_node(0);
        stocked.assert_whole(change);
        stocked.await_scrubbed(0);
        assert_eq!(stocked.count_in_log(0, "has mended itself"), earlier + 1, "{change}");
    }
}

#[test]
fn a_rescue_refuses_a_state_that_nothing_can_mend_and_salvage_gets_the_other_files() {
    let stocked = Stocked::new(1);
    let site = &stocked.site;
    site.stop_node(0);
    spoil_a_row(&stocked, 0, SPOILINGS[0]);
    shell(&stocked.catalog(0), ": > log.db; rm -f log.db-wal");
    fails(site.command("node run").arg(&site.nodes[0].folder), 1, "no other node has a copy");
    fails(site.command("node rescue --yes").arg(&site.nodes[0].folder), 1, "shardvol salvage");

    let salvage = site.command("salvage node0 --to saved").args(&site.bricks).output().unwrap();
    let printed = String::from_utf8([salvage.stdout, salvage.stderr].concat()).unwrap();
    assert!(printed.contains("fails its checksum"), "{printed}");
    let saved = shell(&site.path("saved/vol"), "find . -type f | xargs cksum");
    let whole = saved.lines().filter(|line| stocked.contents.contains(line)).count();
    assert!(whole > 0, "{printed}\n{saved}");
}

#[test]
fn a_full_disk_is_not_taken_for_damage_and_the_node_goes_on_once_there_is_room() {
    in_namespaces(|| {
        let mut site = Site::new(0);
        let disk = Disk::new(site.path("node0"), 64);
        site.add_node();
        let site = site.and_volume(1);
        fs::write(site.path("local"), noise(1, MIB)).unwrap();
        let has_room = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let _stops_the_writer = Raise(&has_room);
            // It waits, and sees no error.
            scope.spawn(|| {
                while !has_room.load(Ordering::Relaxed) {
                    site.run("put local blob:///vol/file");
                }
            });
            eventually("the node has run out of room twice", || {
                // Each try gives the room of its write-ahead logs back.
                shell(&disk.path, "! cat /dev/zero >> filler");
                site.log().matches("cannot be written for now").count() > 1
            });
            fs::remove_file(disk.path.join("filler")).unwrap();
        });
        site.run("put local blob:///vol/later");
        site.run("get blob:///vol/later fetched");
        assert_holds(site.path("fetched"), &noise(1, MIB));
        assert_eq!(site.json("pool list")[0]["catalog"]["mended"], serde_json::Value::Null);
    });
}

#[test]
fn a_scrub_finds_rot_that_nothing_has_read_and_the_node_mends_it() {
    let stocked = Stocked::new(3);
    stocked.await_scrubbed(1);
    spoil_a_row(&stocked, 1, SPOILINGS[0]);
    stocked.site.run("volume bitrot vol scrub ondemand");
    eventually("the node has mended itself", || stocked.health(1).is_some_and(|health| health.mended.is_some()));
    assert!(stocked.catalog(1).join("damaged/state.db").exists());
    stocked.site.kill_node(0);
    stocked.assert_whole("a mend, with the first node down");
}

#[test]
fn a_node_whose_catalog_files_are_cut_short_takes_the_state_of_the_others() {
    let stocked = Stocked::new(3);
    let ruins = ["truncate -s 5000 state.db", ": > state.db", ": > log.db"];
    for (earlier, ruin) in ruins.into_iter().enumerate() {
        stocked.log_an_entry_at(2);
        stocked.site.stop_node(2);
        shell(&stocked.catalog(2), ruin);
        stocked.site.start_node(2);
        stocked.await_scrubbed(2);
        assert_eq!(stocked.count_in_log(2, "has mended itself"), earlier + 1, "{ruin}");
    }
    stocked.site.kill_node(0);
    stocked.assert_whole("three mends, with the first node down");
}

#[test]
fn a_node_mends_each_of_its_keys_and_certificates() {
    let (stocked, files) = (Stocked::new(3), ["key.pem", "certificate.pem", "authority.pem", "authority-key.pem"]);
    let (site, folder) = (&stocked.site, &stocked.site.nodes[2].folder);
    let authority = || ["authority.pem", "authority-key.pem"].map(|file| fs::read(folder.join(file)).unwrap());
    let sound = authority();
    // Another letter, which still decodes, and then one that does not.
    let changes = [r"2s/^(.{40})A/\1B/; t; 2s/^(.{40})./\1A/", r"2s/^./!/"];
    let cases = files.into_iter().flat_map(|file| changes.map(|change| (file, change)));
    for (earlier, (file, change)) in cases.enumerate() {
        stocked.site.stop_node(2);
        shell(folder, &format!("sed -Ei '{change}' {file}"));
        site.start_node(2);
        site.await_healed();
        assert_eq!(stocked.count_in_log(2, "has mended itself"), earlier + 1, "{change} in {file}");
        assert!(authority() == sound, "{change} in {file}");
    }
}

/// Has a node's `state.db` say `rotten` wherever it says `sound`.
fn replace_bytes(state: &Path, sound: &[u8], rotten: &[u8]) {
    succeeds(command("sqlite3").arg(state).arg("PRAGMA wal_checkpoint(TRUNCATE)"));
    let bytes = fs::read(state).unwrap();
    let places = Vec::from_iter((0..bytes.len()).filter(|at| bytes[*at..].starts_with(sound)));
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| write_at(state, at, rotten));
}

#[test]
fn rot_from_before_the_raise_is_mended_by_the_raise() {
    // The first puts two keys out of order, which the node sees by itself. The second only differs from the others.
    // The key stays near its place, or SQLite's search for other rows could be led to it before the raise.
    for (sound, rotten) in [("user.tag150", "user.tag15x"), ("middle value", "middle valve")] {
        let site = Site::running(&released_program(1), 3).and_volume(1);
        let mount = site.mount();
        // Its neighbours keep it from being read along with a row that the node needs.
        let tags = "touch file; for tag in $(seq 100 200); do setfattr -n user.tag$tag -v value file; done";
        shell(&mount, &format!("{tags}; setfattr -n user.tag150 -v 'middle value' file"));
        let contents = shell(&mount, DESCRIBE);
        site.unmount(&mount);
        let state = site.nodes[1].folder.join("catalog/state.db");
        eventually("the node has stored the last xattr", || {
            let count = "SELECT count(*) FROM records WHERE instr(value, CAST('middle value' AS BLOB))";
            succeeds(command("sqlite3").args(["-cmd", ".timeout 60000"]).arg(&state).arg(count)) == "1"
        });
        (0..3).for_each(|node| site.stop_node(node));
        replace_bytes(&state, sound.as_bytes(), rotten.as_bytes());
        (0..3).for_each(|node| site.start_node_with(SHARDVOL, node));

        eventually("the op-version is raised", || {
            site.command_with(SHARDVOL, "volume set all cluster.op-version 2").output().unwrap().status.success()
        });
        let stocked = Stocked { site, contents, pieces: Vec::new() };
        eventually("the node has mended itself", || stocked.health(1).is_some_and(|health| health.mended.is_some()));
        stocked.await_scrubbed(1);
        stocked.site.kill_node(0);
        stocked.assert_whole(rotten);
    }
}

#[test]
fn a_node_that_starts_alone_without_the_sites_key_fetches_it_once_another_is_up() {
    let site = Site::new(3);
    let key = site.nodes[0].folder.join("authority-key.pem");
    let sound = fs::read(&key).unwrap();
    (0..3).for_each(|node| site.stop_node(node));
    shell(&site.nodes[0].folder, "sed -i '2s/^./!/' authority-key.pem");
    site.start_node(0);
    let stocked = Stocked { site, contents: String::new(), pieces: Vec::new() };
    assert!(stocked.health(0).unwrap().lacks_site_key);

    stocked.site.start_node(1);
    eventually("it has the key again", || stocked.health(0).is_some_and(|health| !health.lacks_site_key));
    assert_eq!(fs::read(&key).unwrap(), sound);
    assert!(stocked.health(0).unwrap().mended.unwrap().cause.contains("site's key"));
}
