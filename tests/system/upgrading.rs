//! Two sites of the first release are upgraded one node at a time, under the writes of that release's mount.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use serde_json::Value;

use crate::harness::*;

const BLOCK: usize = 4096;
/// The image reaches into a second shard.
const BLOCKS: usize = (SHARD + MIB) / BLOCK;
/// After this many writes to the image, a small file is made.
const ROUNDS_PER_RECORD: u64 = 8;
/// Leaves the six nodes most of a small machine.
const PAUSE: Duration = Duration::from_millis(25);

/// A block says which round wrote it, so it can be checked while later rounds go on.
fn block(round: u64, at: usize) -> Vec<u8> {
    [round.to_le_bytes().to_vec(), noise(round * BLOCKS as u64 + at as u64, BLOCK - size_of::<u64>())].concat()
}

fn record(number: u64) -> Vec<u8> {
    noise(!number, 3000 + number as usize)
}

/// What has been written and synced.
#[derive(Clone)]
struct Synced {
    rounds: u64,
    /// For each block of the image, the last round that wrote it.
    writers: Vec<u64>,
}

impl Synced {
    fn image(&self) -> Vec<u8> {
        self.writers.iter().enumerate().flat_map(|(at, round)| block(*round, at)).collect()
    }

    #[track_caller]
    fn assert_records_in(&self, mount: &Path, since_round: u64) {
        for number in since_round / ROUNDS_PER_RECORD + 1..=self.rounds / ROUNDS_PER_RECORD {
            assert_holds(mount.join(format!("record{number}")), &record(number));
        }
    }

    /// Checks that each block of the image is whole, and no older than this.
    #[track_caller]
    fn assert_image_in(&self, mount: &Path) {
        let image = fs::read(mount.join("image")).unwrap();
        assert_eq!(image.len(), BLOCKS * BLOCK);
        for (at, found) in image.chunks(BLOCK).enumerate() {
            let round = u64::from_le_bytes(*found.first_chunk().unwrap());
            assert!(round >= self.writers[at] && found == block(round, at), "block {at} is wrong");
        }
    }
}

/// Writes, syncs and reads back until it is stopped. The image stays open all the while, as that of a VM does.
fn keep_writing(mount: &Path, image: &File, synced: &Mutex<Synced>, stop: &AtomicBool) {
    let mut random = rand::rngs::SmallRng::seed_from_u64(1);
    let mut own = synced.lock().unwrap().clone();
    while !stop.load(Ordering::Relaxed) {
        own.rounds += 1;
        let first = random.random_range(0..BLOCKS);
        let written = first..BLOCKS.min(first + random.random_range(1..=16));
        let data: Vec<_> = written.clone().flat_map(|at| block(own.rounds, at)).collect();
        image.write_all_at(&data, (first * BLOCK) as u64).unwrap();
        image.sync_all().unwrap();
        own.writers[written].fill(own.rounds);

        // A descriptor that can write passes the page cache by.
        for at in [first, random.random_range(0..BLOCKS)] {
            let mut found = vec![0; BLOCK];
            image.read_exact_at(&mut found, (at * BLOCK) as u64).unwrap();
            assert!(found == block(own.writers[at], at), "block {at} is wrong in round {}", own.rounds);
        }
        if own.rounds.is_multiple_of(ROUNDS_PER_RECORD) {
            let number = own.rounds / ROUNDS_PER_RECORD;
            write_at(mount.join("draft"), 0, &record(number));
            fs::rename(mount.join("draft"), mount.join(format!("record{number}"))).unwrap();
        }
        *synced.lock().unwrap() = own.clone();
        std::thread::sleep(PAUSE);
    }
}

/// A site of three nodes, and the binary that each of them runs.
struct Mixed<'a> {
    site: &'a Site,
    programs: [&'a str; 3],
}

impl<'a> Mixed<'a> {
    fn leader(&self) -> Option<usize> {
        let output = self.site.command("status --json").output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).ok()?;
        self.site.nodes.iter().position(|node| report["leader"] == *node.address)
    }

    fn await_leader(&self, fits: impl Fn(usize) -> bool) -> usize {
        let mut leader = None;
        eventually("a node leads", || {
            leader = self.leader().filter(|leader| fits(*leader));
            leader.is_some()
        });
        leader.unwrap()
    }

    /// What an operator waits for between two nodes. The commands of both releases must say so.
    fn await_safe(&self) {
        self.site.await_healed();
        for program in [&self.site.processes.program, SHARDVOL] {
            eventually("the site is safe", || {
                self.site.command_with(program, "status").output().unwrap().status.success()
            });
        }
    }

    /// Stops a node until another leads, and starts it with this binary.
    fn restart(&mut self, node: usize, program: &'a str) {
        self.site.stop_node(node);
        self.await_leader(|leader| leader != node);
        self.site.start_node_with(program, node);
        self.programs[node] = program;
        self.await_safe();
    }

    /// Has the release that most nodes run lead, so each comes to lead the other.
    fn let_majority_lead(&mut self) {
        let leader = self.await_leader(|_| true);
        let program = self.programs[leader];
        if self.programs.iter().filter(|other| **other == program).count() == 1 {
            self.restart(leader, program);
        }
    }
}

/// Both sites, while the writer runs.
struct Upgrade<'a> {
    pair: &'a Pair,
    /// A mount of today's binary at the primary.
    new_mount: PathBuf,
    synced: &'a Mutex<Synced>,
    is_writing: &'a dyn Fn() -> bool,
    /// The last round whose record has been checked.
    checked: u64,
}

impl Upgrade<'_> {
    /// Waits for more writes, and checks that they reach another client and the other site.
    fn assert_flows(&mut self) {
        self.pair.primary.processes.extend_watch();
        self.pair.secondary.processes.extend_watch();
        let enough = self.synced.lock().unwrap().rounds + ROUNDS_PER_RECORD;
        eventually("the writer goes on", || {
            assert!((self.is_writing)(), "the writer has failed");
            self.synced.lock().unwrap().rounds >= enough
        });
        let synced = self.synced.lock().unwrap().clone();
        synced.assert_records_in(&self.new_mount, self.checked);
        self.pair.session("wait");
        synced.assert_records_in(&self.pair.far, self.checked);
        synced.assert_image_in(&self.pair.far);
        self.checked = synced.rounds;
    }

    fn switch<'a>(&mut self, site: &mut Mixed<'a>, node: usize, program: &'a str) {
        site.restart(node, program);
        site.let_majority_lead();
        self.assert_flows();
    }

    /// Takes every node from `old` to today's binary. On the way the session runs between leaders of both releases,
    /// in both directions.
    fn upgrade_nodes(&mut self, old: &str) {
        let pair = self.pair;
        let primary = &mut Mixed { site: &pair.primary, programs: [old; 3] };
        let secondary = &mut Mixed { site: &pair.secondary, programs: [old; 3] };
        self.switch(primary, 0, SHARDVOL);
        self.switch(primary, 1, SHARDVOL);
        self.switch(secondary, 0, SHARDVOL);
        // The old release then leads again, on a log and bricks that today's has written.
        self.switch(primary, 1, old);
        self.switch(secondary, 1, SHARDVOL);
        self.switch(primary, 1, SHARDVOL);
        self.switch(primary, 2, SHARDVOL);
        self.switch(secondary, 2, SHARDVOL);
    }
}

/// Puts a file system with real files into a qcow2 image on the mount. `disk.raw` in the site's folder is the same disk.
fn make_vm_image(site: &Site, mount: &Path) {
    fs::create_dir(site.path("tree")).unwrap();
    (0..10).for_each(|at| fs::write(site.path(&format!("tree/{at}")), noise(at, MIB + at as usize)).unwrap());
    shell(&site.path(""), "mke2fs -q -t ext4 -d tree disk.raw 128M");
    shell(&site.path(""), &format!("qemu-img convert -f raw -O qcow2 disk.raw '{}/vm.qcow2'", mount.display()));
}

#[track_caller]
fn assert_vm_image_in(site: &Site, mount: &Path, name: &str) {
    let image = mount.join(name);
    succeeds(command("qemu-img").args(["compare", "-f", "raw", "-F", "qcow2"]).arg(site.path("disk.raw")).arg(&image));
    succeeds(command("qemu-img").arg("check").arg(&image));
}

/// Changes the image that the old release has stored, and stores a new one. Both must reach the secondary.
fn assert_vm_images_travel(pair: &Pair, near: &Path, far: &Path) {
    let script = format!(
        "for image in '-f raw disk.raw' '-f qcow2 {near}/vm.qcow2'; do
            qemu-io -c 'write -P 7 100M 5M' -c 'write -P 9 9M 1000' -c 'write -z 12M 1M' $image
        done
        qemu-img convert -f raw -O qcow2 disk.raw {near}/new.qcow2",
        near = near.display()
    );
    shell(&pair.primary.path(""), &script);
    pair.session("wait");
    for name in ["vm.qcow2", "new.qcow2"] {
        assert_vm_image_in(&pair.primary, far, name);
    }
}

#[test]
fn two_sites_are_upgraded_one_node_at_a_time_under_writes_from_an_old_mount() {
    let old = released_program(1);
    let pair = Pair::of(Site::running(&old, 3).and_volume(1), Site::running(&old, 3).and_volume(1));
    let new_mount = pair.primary.mount_program(SHARDVOL, "vol", "", &[]);
    make_vm_image(&pair.primary, &pair.near);
    let synced = Mutex::new(Synced { rounds: 0, writers: vec![0; BLOCKS] });
    write_at(pair.near.join("image"), 0, &synced.lock().unwrap().image());
    let image = open(pair.near.join("image"));
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _stop = Raise(&stop);
        let writer = scope.spawn(|| keep_writing(&pair.near, &image, &synced, &stop));
        let is_writing = &|| !writer.is_finished();
        let mut upgrade =
            Upgrade { pair: &pair, new_mount: new_mount.clone(), synced: &synced, is_writing, checked: 0 };
        upgrade.assert_flows();
        upgrade.upgrade_nodes(&old);
    });
    drop(image);

    let synced = synced.into_inner().unwrap();
    pair.assert_synced();
    let new_far = pair.secondary.mount_program(SHARDVOL, "vol", "", &[]);
    for mount in [&pair.near, &new_mount, &pair.far, &new_far] {
        assert_holds(mount.join("image"), &synced.image());
        synced.assert_records_in(mount, 0);
        assert_vm_image_in(&pair.primary, mount, "vm.qcow2");
    }
    for (site, old_mount) in [(&pair.primary, &pair.near), (&pair.secondary, &pair.far)] {
        site.unmount(old_mount);
        site.raise_op_version();
    }
    assert_holds(new_mount.join("image"), &synced.image());
    assert_vm_images_travel(&pair, &new_mount, &new_far);
    pair.session("verify");
    for log in [pair.primary.log(), pair.secondary.log()] {
        assert!(!log.contains("panicked"));
    }
}
