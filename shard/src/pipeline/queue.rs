//! All of a client's open shards: how much they hold, and what to send next. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use shardvol_wire::brick::Append;
use shardvol_wire::{BrickId, Generation};

use super::outbox::{Down, Outbox, weight};

/// The default of `multi-write-size`.
pub(crate) const BLOCK_BYTES: u64 = 128 << 10;
/// With this many blocks on their way, small writes wait to share the next one.
const EAGER_BLOCKS: usize = 2;
const MAX_BLOCKS: usize = 64;

/// Each open shard goes by its generation, which is its alone.
#[derive(Default)]
pub(super) struct Queue {
    outboxes: BTreeMap<Generation, Outbox>,
    unsent: BTreeSet<Generation>,
    pub unsettled: BTreeSet<Generation>,
    pub down: Down,
    pub load: Load,
    /// Counts the blocks, so that the bricks take turns to be first.
    dealt: usize,
}

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub held: u64,
    pub unwanted: u64,
    pub unconfirmed: u64,
    unsent: u64,
}

impl Load {
    fn of(outbox: &Outbox) -> Self {
        if outbox.failure.is_some() {
            return Self::default();
        }
        let [held, unwanted, unconfirmed, unsent] =
            [0, outbox.wanted, outbox.confirmed, outbox.sent].map(|sequence| outbox.bytes_after(sequence));
        Self { held, unwanted, unconfirmed, unsent }
    }

    fn shift(&mut self, from: Self, to: Self) {
        self.held = self.held + to.held - from.held;
        self.unwanted = self.unwanted + to.unwanted - from.unwanted;
        self.unconfirmed = self.unconfirmed + to.unconfirmed - from.unconfirmed;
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

    /// The next block to send: records of shards that go to the same bricks.
    pub fn next_block(&mut self, on_their_way: usize) -> Option<Append> {
        loop {
            if on_their_way >= MAX_BLOCKS || (on_their_way >= EAGER_BLOCKS && self.load.unsent < BLOCK_BYTES) {
                return None;
            }
            // The shards take turns too, so that a busy one holds up no other.
            let first = *self.unsent.iter().nth(self.dealt % self.unsent.len().max(1))?;
            let mut receivers = self.get(first)?.receivers(&self.down);
            let (mut runs, mut room) = (Vec::new(), BLOCK_BYTES);
            let keys: Vec<_> = self.unsent.range(first..).chain(self.unsent.range(..first)).copied().collect();
            for key in keys {
                if room > 0 && self.get(key).is_some_and(|outbox| outbox.receivers(&self.down) == receivers) {
                    let run = self.change(key, |outbox| take_unsent(outbox, room, &receivers))?;
                    room = room.saturating_sub(run.records.iter().map(weight).sum());
                    runs.push(run);
                }
            }
            self.dealt += 1;
            if !receivers.is_empty() {
                let turn = self.dealt % receivers.len();
                receivers.rotate_left(turn);
                return Some(Append { brick: receivers.remove(0), runs, chain: receivers });
            }
        }
    }
}

fn take_unsent(outbox: &mut Outbox, room: u64, receivers: &[BrickId]) -> shardvol_wire::brick::Run {
    let run = outbox.run(outbox.sent, outbox.last(), room);
    outbox.sent += run.records.len() as u64;
    outbox.missed(outbox.sent, receivers);
    run
}
