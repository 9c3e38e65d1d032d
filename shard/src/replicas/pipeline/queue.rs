//! All of a client's open shards: how much they hold, and what to send next. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use shardvol_format::brick::Run;
use shardvol_format::{BrickId, Generation};

use super::outbox::{Down, Outbox, weight};

/// With this many blocks on their way, small writes wait to share the next one.
const EAGER_BLOCKS: usize = 2;
/// Bounds what a brick has to hold while it waits for a gap to close.
const MAX_BLOCKS: usize = 256;
const MAX_BYTES: u64 = 16 << 20;

/// Records of shards that have the same replicas.
pub(super) struct Block {
    pub runs: Vec<Run>,
    pub replicas: Vec<BrickId>,
    /// Those of them that can take it.
    pub receivers: Vec<BrickId>,
    /// Counts the blocks for those replicas.
    pub turn: usize,
    /// The most holders that a writer of these shards has asked for, or 0.
    pub demand: usize,
}

/// Each open shard goes by its generation, which is its alone.
#[derive(Default)]
pub(super) struct Queue {
    outboxes: BTreeMap<Generation, Outbox>,
    unsent: BTreeSet<Generation>,
    pub unsettled: BTreeSet<Generation>,
    pub down: Down,
    pub load: Load,
    /// The blocks that have been dealt to each set of replicas.
    turns: BTreeMap<Vec<BrickId>, usize>,
    /// The shard that the last block began with.
    last_first: Generation,
    boots: BTreeMap<BrickId, u64>,
}

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub held: u64,
    pub unwanted: u64,
    pub unconfirmed: u64,
    unsent: u64,
    /// What is unsent although a commit waits for it.
    overdue: u64,
}

impl Load {
    /// A shard that has no quorum counts for nothing, so that it holds up no other. It takes no
    /// more writes either.
    fn of(outbox: &Outbox) -> Self {
        if outbox.failure.is_some() || outbox.is_stalled {
            return Self::default();
        }
        let [held, unwanted, unconfirmed, unsent] =
            [0, outbox.wanted, outbox.confirmed, outbox.sent].map(|sequence| outbox.bytes_after(sequence));
        Self { held, unwanted, unconfirmed, unsent, overdue: unsent.saturating_sub(unwanted) }
    }

    fn shift(&mut self, from: Self, to: Self) {
        self.held = self.held + to.held - from.held;
        self.unwanted = self.unwanted + to.unwanted - from.unwanted;
        self.unconfirmed = self.unconfirmed + to.unconfirmed - from.unconfirmed;
        self.overdue = self.overdue + to.overdue - from.overdue;
        self.unsent = self.unsent + to.unsent - from.unsent;
    }
}

impl Queue {
    pub fn insert(&mut self, outbox: Outbox) {
        let key = outbox.opened.generation;
        self.remove(key);
        self.outboxes.insert(key, outbox);
        self.change(key, |_| ());
    }

    pub fn remove(&mut self, key: Generation) {
        if let Some(outbox) = self.outboxes.remove(&key) {
            self.load.shift(Load::of(&outbox), Load::default());
        }
        self.unsent.remove(&key);
        self.unsettled.remove(&key);
    }

    pub fn get(&self, key: Generation) -> Option<&Outbox> {
        self.outboxes.get(&key)
    }

    /// Changes an outbox, frees what can be freed, and keeps the totals true.
    pub fn change<T>(&mut self, key: Generation, change: impl FnOnce(&mut Outbox) -> T) -> Option<T> {
        let outbox = self.outboxes.get_mut(&key)?;
        let (before, result) = (Load::of(outbox), change(outbox));
        outbox.free(&self.down);
        outbox.is_stalled = !outbox.has_quorum(&self.down);
        let after = Load::of(outbox);
        self.load.shift(before, after);
        for (set, belongs) in [(&mut self.unsent, after.unsent > 0), (&mut self.unsettled, !outbox.is_settled())] {
            let _ = if belongs { set.insert(key) } else { set.remove(&key) };
        }
        Some(result)
    }

    pub fn change_unsettled(&mut self, change: impl Fn(&mut Outbox)) {
        for key in self.unsettled.clone() {
            self.change(key, &change);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.outboxes.is_empty()
    }

    /// Takes in a brick's boot verifier, and says whether it has restarted.
    pub fn note_boot(&mut self, brick: BrickId, boot: u64) -> bool {
        let known = self.boots.entry(brick).or_insert(boot);
        let has_restarted = std::mem::replace(known, boot.max(*known)) < boot;
        for key in self.outboxes.keys().take_while(|_| has_restarted).copied().collect::<Vec<_>>() {
            self.change(key, |outbox| outbox.restarted(brick));
        }
        has_restarted
    }

    /// The next block of about `size` bytes to send.
    pub fn next_block(&mut self, on_their_way: usize, size: u64) -> Option<Block> {
        loop {
            let is_busy = on_their_way >= MAX_BLOCKS || on_their_way as u64 * size >= MAX_BYTES;
            if is_busy || (on_their_way >= EAGER_BLOCKS && self.load.unsent < size && self.load.overdue == 0) {
                return None;
            }
            // The shards take turns, so that a busy one holds up no other.
            let later = self.unsent.range(Generation(self.last_first.0 + 1)..);
            let keys: Vec<_> = later.chain(self.unsent.range(..=self.last_first)).copied().collect();
            let route = |queue: &Self, key| {
                queue.get(key).map(|outbox| (outbox.opened.bricks.clone(), outbox.receivers(&queue.down)))
            };
            self.last_first = *keys.first()?;
            let (way, mut runs, mut room) = (route(self, self.last_first)?, Vec::new(), size);
            let mut demand = 0;
            for key in keys {
                if room > 0 && route(self, key).as_ref() == Some(&way) {
                    let (run, holders) =
                        self.change(key, |outbox| (take_unsent(outbox, room, &way.1), outbox.demand.holders))?;
                    demand = demand.max(holders);
                    room = room.saturating_sub(run.records.iter().map(weight).sum());
                    runs.push(run);
                }
            }
            let (replicas, receivers) = way;
            if !receivers.is_empty() {
                let turn = self.turns.entry(replicas.clone()).or_default();
                *turn += 1;
                return Some(Block { runs, replicas, receivers, turn: *turn - 1, demand });
            }
        }
    }
}

fn take_unsent(outbox: &mut Outbox, room: u64, receivers: &[BrickId]) -> Run {
    let run = outbox.run(outbox.sent, outbox.last(), room);
    outbox.sent += run.records.len() as u64;
    outbox.missed(outbox.sent, receivers);
    run
}
