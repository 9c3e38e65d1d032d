//! One open shard's records, from the write until its replicas have committed them. It does no I/O.
//!
//! Sequence numbers only rise, and always `freed <= durable <= confirmed <= sent <= last`. A record
//! is freed only once a quorum has committed it.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use shardvol_wire::brick::{BrickError, CatchUp, Record, Run};
use shardvol_wire::catalog::{Closed, Laggard, Opened, quorum};
use shardvol_wire::{BrickId, Extent, Version};

use crate::error::ClientError;
use crate::replicas::Source;

/// About what a record costs beside its blocks, so that holes count too.
const OVERHEAD: u64 = 64;

pub(super) type Down = BTreeSet<BrickId>;

pub(super) struct Outbox {
    pub opened: Opened,
    /// Those after `freed`, each with the bytes of all records up to it.
    records: VecDeque<(Record, u64)>,
    freed: u64,
    freed_bytes: u64,
    /// A quorum has committed it.
    pub durable: u64,
    /// What `durable` was at the last tick.
    durable_before: u64,
    /// A brick holds it, perhaps not durably.
    pub confirmed: u64,
    pub sent: u64,
    /// Replicas are to commit up to it.
    pub wanted: u64,
    end: u32,
    replicas: Vec<Replica>,
    pub failure: Option<ClientError>,
}

struct Replica {
    brick: BrickId,
    /// The newest version that it is known to hold durably.
    holds: Version,
    /// Up to here, records may not have reached it, and are sent straight to it.
    missed: u64,
    /// It has refused records, and gets no more until it has caught up.
    stuck: bool,
    /// Why it has, if that is its disk's doing. It is forgotten once the replica makes progress.
    refusal: Option<BrickError>,
    /// The version that it is catching up to. Records after that one are kept for it.
    mending: Option<Version>,
}

pub(super) fn weight(record: &Record) -> u64 {
    OVERHEAD + record.extent.bytes().len() as u64
}

impl Outbox {
    pub fn new(opened: Opened) -> Self {
        let replica = |brick: &BrickId| Replica {
            brick: *brick,
            holds: opened.base_on(*brick),
            missed: 0,
            stuck: false,
            refusal: None,
            mending: None,
        };
        Self {
            replicas: opened.bricks.iter().map(replica).collect(),
            opened,
            records: VecDeque::new(),
            freed: 0,
            freed_bytes: 0,
            durable: 0,
            durable_before: 0,
            confirmed: 0,
            sent: 0,
            wanted: 0,
            end: 0,
            failure: None,
        }
    }

    pub fn last(&self) -> u64 {
        self.freed + self.records.len() as u64
    }

    pub fn version(&self, sequence: u64) -> Version {
        if sequence == 0 { self.opened.base } else { Version::new(self.opened.generation, sequence) }
    }

    fn sequence(&self, version: Version) -> u64 {
        version.sequence_in(self.opened.generation)
    }

    /// The bytes of the records after `sequence`.
    pub fn bytes_after(&self, sequence: u64) -> u64 {
        let up_to = |sequence: u64| {
            sequence.checked_sub(self.freed + 1).map_or(self.freed_bytes, |at| self.records[at as usize].1)
        };
        up_to(self.last()) - up_to(sequence)
    }

    /// Adds a record. `end` is the last byte of the shard that its write touched.
    pub fn push(&mut self, extent: Extent, end: u32) {
        self.end = self.end.max(end);
        let record = Record { extent, end: self.end };
        let bytes = self.records.back().map_or(self.freed_bytes, |(_, bytes)| *bytes) + weight(&record);
        self.records.push_back((record, bytes));
    }

    /// The records after `after`, up to `last`, until they weigh `bytes`.
    pub fn run(&self, after: u64, last: u64, bytes: u64) -> Run {
        let (mut records, mut taken) = (Vec::new(), 0);
        for (record, _) in self.records.range((after - self.freed) as usize..(last - self.freed) as usize) {
            if taken >= bytes {
                break;
            }
            taken += weight(record);
            records.push(record.clone());
        }
        Run { shard: self.opened.shard, generation: self.opened.generation, after: self.version(after), records }
    }

    fn is_in_step(&self, replica: &Replica) -> bool {
        !replica.stuck && replica.holds >= self.version(self.freed)
    }

    fn find(&self, brick: BrickId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.brick == brick)
    }

    fn change(&mut self, brick: BrickId, change: impl FnOnce(&mut Replica)) {
        self.replicas.iter_mut().find(|replica| replica.brick == brick).map(change);
    }

    /// The bricks that new records go to.
    pub fn receivers(&self, down: &Down) -> Vec<BrickId> {
        let ready = self.replicas.iter().filter(|replica| !down.contains(&replica.brick) && self.is_in_step(replica));
        ready.map(|replica| replica.brick).collect()
    }

    /// Notes that records up to `last` may reach none but `reached`.
    pub fn missed(&mut self, last: u64, reached: &[BrickId]) {
        for replica in self.replicas.iter_mut().filter(|replica| !reached.contains(&replica.brick)) {
            replica.missed = replica.missed.max(last);
        }
    }

    /// What `brick` is to commit, and the records that must first be sent to it.
    pub fn commit_for(&self, brick: BrickId) -> Option<(Version, Range<u64>)> {
        let replica = self.find(brick).filter(|replica| self.failure.is_none() && self.is_in_step(replica))?;
        let held = self.sequence(replica.holds);
        (held < self.wanted).then(|| (self.version(self.wanted), held..replica.missed))
    }

    /// The next of the records after `after` that `brick` has missed.
    pub fn resend(&self, brick: BrickId, after: u64, bytes: u64) -> Option<Run> {
        let missed = self.find(brick).filter(|_| self.failure.is_none())?.missed;
        (self.freed..missed).contains(&after).then(|| self.run(after, missed, bytes))
    }

    /// Takes in a brick's answer to a commit that began when `confirmed` had been confirmed.
    pub fn committed(&mut self, brick: BrickId, held: Version, confirmed: u64) {
        let (generation, wanted, sent) = (self.opened.generation, self.wanted, self.sent);
        let sequence = self.sequence(held);
        self.change(brick, |replica| {
            if sequence > sent {
                replica.stuck = true;
            } else if sequence > 0 || replica.holds.generation == generation {
                replica.refusal.take_if(|_| held > replica.holds);
                replica.holds = held;
            }
            replica.missed = replica.missed.max(confirmed.min(wanted));
        });
        let mut held: Vec<_> = self.replicas.iter().map(|replica| self.sequence(replica.holds)).collect();
        held.sort_unstable_by(|a, b| b.cmp(a));
        self.durable = self.durable.max(held.get(quorum(held.len()) - 1).copied().unwrap_or(0));
        self.confirmed = self.confirmed.max(self.durable);
    }

    pub fn refused(&mut self, brick: BrickId, cause: BrickError) {
        match cause {
            BrickError::Rpc(_) | BrickError::Offline | BrickError::Busy => {}
            BrickError::Fenced { .. } => self.fail(ClientError::WritesLost),
            BrickError::NotHeld { .. } => self.change(brick, |replica| replica.stuck = true),
            cause => {
                self.change(brick, |replica| (replica.stuck, replica.refusal) = (true, Some(cause.clone())));
                let willing = self.replicas.iter().filter(|replica| replica.refusal.is_none()).count();
                if willing < quorum(self.replicas.len()) && self.durable < self.last() {
                    self.fail(ClientError::Refused { shard: self.opened.shard, cause });
                }
            }
        }
    }

    pub fn fail(&mut self, error: ClientError) {
        self.failure.get_or_insert(error);
    }

    /// Starts bringing a replica that is out of step to the durable version.
    pub fn mend(&mut self, brick: BrickId) -> Option<CatchUp> {
        let from = self.find(brick).filter(|replica| self.failure.is_none() && !self.is_in_step(replica))?.holds;
        let Source { shard, version: to, mut bricks } = self.source();
        bricks.retain(|source| *source != brick);
        self.change(brick, |replica| replica.mending = Some(to));
        Some(CatchUp { brick, shard, from: from.min(to), to, sources: bricks })
    }

    pub fn mended(&mut self, brick: BrickId, outcome: Result<(), BrickError>) {
        let sent = self.sent;
        self.change(brick, |replica| {
            if let (Some(to), Ok(())) = (replica.mending.take(), &outcome) {
                (replica.holds, replica.stuck, replica.missed) = (to, false, sent);
            }
        });
        if outcome == Err(BrickError::NoSpace) {
            self.refused(brick, BrickError::NoSpace);
        }
    }

    /// Frees what no replica that is up still needs.
    pub fn free(&mut self, down: &Down) {
        let needs = |replica: &Replica| if self.is_in_step(replica) { Some(replica.holds) } else { replica.mending };
        let needed = self.replicas.iter().filter(|replica| !down.contains(&replica.brick)).filter_map(needs);
        let limit = needed.map(|version| self.sequence(version)).fold(self.durable, u64::min);
        self.free_up_to(limit);
    }

    fn free_up_to(&mut self, limit: u64) {
        while self.freed < limit
            && let Some((_, bytes)) = self.records.pop_front()
        {
            (self.freed, self.freed_bytes) = (self.freed + 1, bytes);
        }
    }

    /// Asks for a commit. If room is short, it stops waiting for replicas that trail by a tick.
    pub fn tick(&mut self, is_short_of_room: bool) {
        self.wanted = self.last();
        let before = std::mem::replace(&mut self.durable_before, self.durable);
        if is_short_of_room {
            self.free_up_to(before);
        }
    }

    /// Whether no record is kept.
    pub fn is_drained(&self) -> bool {
        self.records.is_empty()
    }

    /// Whether every replica has everything.
    pub fn is_settled(&self) -> bool {
        self.failure.is_some() || (self.is_drained() && self.replicas.iter().all(|replica| self.is_in_step(replica)))
    }

    /// The durable version, and the bricks that have it first.
    pub fn source(&self) -> Source {
        let (shard, version) = (self.opened.shard, self.version(self.durable));
        let mut bricks = shardvol_wire::catalog::read_order(shard, &self.opened.bricks);
        bricks.sort_by_key(|brick| self.find(*brick).is_none_or(|replica| replica.holds < version));
        Source { shard, version, bricks }
    }

    /// The records that are not durable and touch `blocks`, oldest first.
    pub fn overlay(&self, blocks: &Range<u32>) -> Vec<Extent> {
        let newer = self.records.range((self.durable - self.freed) as usize..).map(|(record, _)| &record.extent);
        newer.filter(|extent| extent.first < blocks.end && blocks.start < extent.range().end).cloned().collect()
    }

    pub fn closed(&self) -> Closed {
        let version = self.version(self.durable);
        let behind = self.replicas.iter().filter(|replica| replica.holds < version);
        let laggards = behind.map(|replica| Laggard { brick: replica.brick, holds: replica.holds }).collect();
        Closed { shard: self.opened.shard, generation: self.opened.generation, version, laggards }
    }
}

#[cfg(test)]
mod tests {
    use shardvol_wire::{Generation, Gfid, ShardId, ShardIndex};

    use super::*;

    const BRICKS: [BrickId; 3] = [BrickId(0), BrickId(1), BrickId(2)];

    fn version(sequence: u64) -> Version {
        Version::new(Generation(7), sequence)
    }

    /// Three records, all sent and waiting for a commit.
    fn outbox() -> Outbox {
        let shard = ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) };
        let (bricks, generation) = (BRICKS.to_vec(), Generation(7));
        let mut outbox = Outbox::new(Opened { shard, bricks, generation, base: Version::EMPTY, laggards: Vec::new() });
        (0..3).for_each(|block| outbox.push(Extent::data(block, b"x"), 1));
        (outbox.sent, outbox.confirmed, outbox.wanted) = (3, 3, 3);
        outbox
    }

    #[test]
    fn records_are_durable_at_a_quorum_and_kept_for_a_replica_that_is_up() {
        let mut outbox = outbox();
        outbox.committed(BRICKS[0], version(3), 3);
        assert_eq!(outbox.durable, 0);
        outbox.committed(BRICKS[1], version(2), 3);
        outbox.free(&Down::new());
        assert_eq!((outbox.durable, outbox.freed), (2, 0));
        assert_eq!(outbox.commit_for(BRICKS[1]), Some((version(3), 2..3)));
        assert_eq!(outbox.overlay(&(0..9)), [Extent::data(2, b"x")]);
    }

    #[test]
    fn a_replica_that_was_down_catches_up_and_then_gets_the_rest_from_the_queue() {
        let mut outbox = outbox();
        outbox.committed(BRICKS[0], version(2), 3);
        outbox.committed(BRICKS[1], version(2), 3);
        outbox.free(&Down::from([BRICKS[2]]));
        assert_eq!(outbox.receivers(&Down::new()), BRICKS[..2]);
        assert_eq!(outbox.closed().laggards, [Laggard { brick: BRICKS[2], holds: Version::EMPTY }]);

        assert_eq!(outbox.mend(BRICKS[2]).unwrap().to, version(2));
        outbox.committed(BRICKS[0], version(3), 3);
        outbox.committed(BRICKS[1], version(3), 3);
        outbox.free(&Down::new());
        outbox.mended(BRICKS[2], Ok(()));
        assert_eq!(outbox.resend(BRICKS[2], 2, u64::MAX).unwrap().records.len(), 1);
    }

    #[test]
    fn one_full_brick_is_borne_and_two_fail_the_shard() {
        let mut outbox = outbox();
        outbox.refused(BRICKS[0], BrickError::NoSpace);
        assert_eq!(outbox.failure, None);
        outbox.refused(BRICKS[1], BrickError::NoSpace);
        assert_eq!(outbox.failure.unwrap().errno(), rustix::io::Errno::NOSPC);
    }
}
