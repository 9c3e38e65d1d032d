//! Rounds of real faults under verified writes: kills, freezes, partitions and power cuts.
//!
//! Each node, with its catalog and its brick, is on a loop-mounted ext4 of its own. fio checks what
//! it writes while faults that a site must ride out go on. A second writer keeps account of what
//! it has synced, which must be there after a power cut too.
//!
//! `SHARDVOL_FAULT_ROUNDS` sets the number of rounds. Every fifth is a power cut of the whole site.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustix::process::Signal;

use crate::harness::*;

/// Each is a block of its own, since a crash may tear a longer write that was not synced.
const SLOT: usize = 4096;
const SLOTS: usize = 48;

fn offset(slot: usize) -> u64 {
    (slot * SHARD / 8) as u64
}

fn contents(number: u64) -> Vec<u8> {
    if number == 0 { vec![0; SLOT] } else { [&number.to_le_bytes()[..], &noise(number, SLOT - 8)].concat() }
}

/// For each slot, the number that was last synced, and all that were written since.
struct Ledger {
    slots: Vec<Vec<u64>>,
    written: u64,
}

impl Ledger {
    fn write(&mut self, path: &Path, syncs: &AtomicU64, is_done: &AtomicBool) -> std::io::Result<()> {
        let (file, mut rng) = (std::fs::File::options().write(true).open(path)?, SmallRng::seed_from_u64(self.written));
        while !is_done.load(Ordering::Relaxed) {
            let slots: Vec<_> = (0..rng.random_range(1..6)).map(|_| rng.random_range(0..SLOTS)).collect();
            for slot in &slots {
                self.written += 1;
                self.slots[*slot].push(self.written);
                file.write_all_at(&contents(self.written), offset(*slot))?;
            }
            file.sync_data()?;
            slots
                .into_iter()
                .for_each(|slot| self.slots[slot] = self.slots[slot].last().into_iter().copied().collect());
            syncs.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    fn check(&mut self, path: &Path) {
        let file = open(path);
        for (slot, allowed) in self.slots.iter_mut().enumerate() {
            let mut found = vec![0; SLOT];
            file.read_exact_at(&mut found, offset(slot)).unwrap();
            let number = u64::from_le_bytes(*found.first_chunk().unwrap());
            assert!(
                allowed.contains(&number) && found == contents(number),
                "slot {slot} has {number}, not one of {allowed:?}"
            );
            *allowed = vec![number];
        }
    }
}

struct Bench {
    /// They are unmounted before the site removes its folder.
    disks: Vec<Disk>,
    site: Site,
    mount: PathBuf,
    syncs: AtomicU64,
}

impl Bench {
    fn await_syncs(&self, count: u64) {
        let goal = self.syncs.load(Ordering::Relaxed) + count;
        eventually("the writer goes on", || self.syncs.load(Ordering::Relaxed) >= goal);
    }

    /// The writer must get on while the fault lasts, unless it takes the quorum away.
    fn strike(&self, kind: usize, node: usize) {
        let (site, other) = (&self.site, (node + 1) % 3);
        let (folder, port) = (&site.nodes[node].folder, site.nodes[node].address.split_once(':').unwrap().1);
        let partition = |rules: String| {
            nft(&format!("table inet t {{ chain out {{ type filter hook output priority 0; {rules} }}; }}"));
            self.await_syncs(20);
            nft("flush ruleset");
        };
        match kind {
            0 => {
                site.kill_node(node);
                self.await_syncs(20);
                site.start_node(node);
            }
            1 => {
                site.processes.signal(folder, Signal::STOP);
                self.await_syncs(20);
                site.processes.signal(folder, Signal::CONT);
            }
            2 => partition(format!("meta skgid {} drop; udp dport {port} drop;", site.processes.group(folder))),
            // Only the chain between two bricks breaks.
            3 => partition(format!(
                "meta skgid {} udp dport {port} drop;",
                site.processes.group(&site.nodes[other].folder)
            )),
            4 => {
                [node, other].into_iter().for_each(|node| site.kill_node(node));
                [node, other].into_iter().for_each(|node| site.start_node(node));
            }
            _ => {
                site.kill_node(node);
                self.cut_power(node);
                self.await_syncs(20);
                site.start_node(node);
            }
        }
        self.await_syncs(20);
    }

    fn cut_power(&self, node: usize) {
        self.disks[node].shut_down();
        self.disks[node].unmount();
        self.disks[node].mount();
    }
}

#[test]
fn no_synced_byte_is_lost_and_no_wrong_one_is_read() {
    in_namespaces(|| {
        let rounds = std::env::var("SHARDVOL_FAULT_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
        let mut site = Site::new(0);
        let disks: Vec<_> = (0..3).map(|at| Disk::new(site.path(&format!("node{at}")), 1024)).collect();
        (0..3).for_each(|_| site.add_node());
        site.create_volume(3, disks.iter().map(|disk| disk.path.join("brick")).collect());
        let mut bench = Bench { mount: site.mount(), site, disks, syncs: AtomicU64::new(0) };
        let (mut ledger, mut rng) = (Ledger { slots: vec![vec![0]; SLOTS], written: 0 }, SmallRng::seed_from_u64(1));
        open(bench.mount.join("ledger")).set_len(offset(SLOTS)).unwrap();

        for round in 0..rounds {
            bench.site.processes.extend_watch();
            let (is_power_cut, is_done, mount) = (round % 5 == 4, AtomicBool::new(false), bench.mount.clone());
            // The file of the round before is left alone during a power cut, and is checked after it.
            let (busy, settled) = (mount.join(format!("fio{}", round % 2)), format!("fio{}", (round + 1) % 2));
            let outcomes = thread::scope(|scope| {
                let stops_the_writers = Raise(&is_done);
                let writer = scope.spawn(|| ledger.write(&mount.join("ledger"), &bench.syncs, &is_done));
                let verifier = scope.spawn(|| {
                    let mut runs = std::iter::repeat_with(|| fio(&busy, round).output().unwrap());
                    runs.find(|run| !run.status.success() || is_done.load(Ordering::Relaxed)).unwrap()
                });
                bench.await_syncs(rng.random_range(5..100));
                if is_power_cut {
                    bench.site.processes.kill_all_but_keep_mounts();
                } else {
                    bench.strike((round - round / 5) % 6, rng.random_range(0..3));
                }
                drop(stops_the_writers);
                (writer.join().unwrap(), verifier.join().unwrap())
            });
            if is_power_cut {
                bench.site.processes.kill_all();
                (0..3).for_each(|node| bench.cut_power(node));
                // Any two nodes must have all that was synced.
                let late = rng.random_range(0..3);
                (0..3).filter(|node| *node != late).for_each(|node| bench.site.start_node(node));
                bench.mount = bench.site.mount();
                ledger.check(&bench.mount.join("ledger"));
                bench.site.start_node(late);
                succeeds(fio(&bench.mount.join(settled), round - 1).arg("--verify_only"));
            } else {
                assert!(outcomes.0.is_ok() && outcomes.1.status.success(), "round {round}: {outcomes:?}");
                ledger.check(&mount.join("ledger"));
            }
        }
        bench.site.await_healed();
        println!("{rounds} rounds, {} power cuts of the site, {:?} syncs", rounds / 5, bench.syncs);
    });
}
