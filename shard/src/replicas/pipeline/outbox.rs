//! One open shard's records, from the write until its replicas have committed them. It does no I/O.
//!
//! Sequence numbers only rise, and always `freed <= durable <= confirmed <= sent <= last`. A record
//! is freed only once a quorum has committed it.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use shardvol_format::brick::{BrickError, CatchUp, Record, Run};
use shardvol_format::catalog::{Closed, Laggard, Opened, quorum};
use shardvol_format::{BLOCK, BrickId, Extent, ShardId, Version};

use super::copies::Demand;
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
    /// Enough bricks hold it, perhaps not durably.
    pub confirmed: u64,
    /// The bricks that it was sent to have answered, so the others should have it soon.
    landed: u64,
    /// Its number has been given out for what it holds now, so no later write may join it.
    pub sealed: u64,
    pub sent: u64,
    /// Replicas are to commit up to it.
    pub wanted: u64,
    end: u32,
    replicas: Vec<Replica>,
    pub failure: Option<ClientError>,
    /// Whether it had no quorum when the queue last looked.
    pub is_stalled: bool,
    pub demand: Demand,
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
    /// It has restarted since it said what it holds.
    is_unchecked: bool,
}

/// One shard's part of a commit on one brick.
pub(super) struct CommitJob {
    pub shard: ShardId,
    pub wanted: Version,
    /// The last record that the brick had committed, and the last that had landed, beforehand.
    pub held: u64,
    landed: u64,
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
            is_unchecked: false,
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
            landed: 0,
            sealed: 0,
            sent: 0,
            wanted: 0,
            end: 0,
            failure: None,
            is_stalled: false,
            demand: Demand::default(),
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

    /// Adds a record. `end` is the last byte of the shard that its write touched. It joins an
    /// unsent neighbour if the two have no more than `merge` bytes.
    pub fn push(&mut self, mut extent: Extent, end: u32, merge: u64) {
        self.end = self.end.max(end);
        let may_join = self.last() > self.sent.max(self.wanted).max(self.sealed);
        let joins = |(last, _): &mut (Record, u64)| {
            may_join
                && last.extent.is_continued_by(&extent)
                && u64::from(extent.range().end - last.extent.first) * BLOCK as u64 <= merge
        };
        if let Some((last, _)) = self.records.pop_back_if(joins) {
            extent = last.extent.continued_by(&extent);
        }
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

    pub fn has_quorum(&self, down: &Down) -> bool {
        self.replicas.iter().filter(|replica| !down.contains(&replica.brick)).count() >= quorum(self.replicas.len())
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

    pub fn confirm(&mut self, last: u64) {
        self.confirmed = self.confirmed.max(last);
    }

    pub fn land(&mut self, last: u64) {
        self.landed = self.landed.max(last);
    }

    /// Leaves records whose sending has failed to the commit, which sends them to each replica.
    pub fn miscarry(&mut self, last: u64) {
        self.missed(last, &[]);
        self.wanted = self.wanted.max(last);
    }

    /// A brick has gone down, and may have taken blocks with it that it was to pass on.
    pub fn lost_touch(&mut self, brick: BrickId) {
        if self.find(brick).is_some() {
            self.miscarry(self.sent);
        }
    }

    /// The brick has a new boot verifier, and so may have lost all that it had not committed.
    pub fn restarted(&mut self, brick: BrickId) {
        let sent = self.sent;
        self.change(brick, |replica| (replica.missed, replica.is_unchecked) = (sent, true));
    }

    pub fn commit_for(&self, brick: BrickId) -> Option<CommitJob> {
        let replica = self.find(brick).filter(|replica| self.failure.is_none() && self.is_in_step(replica))?;
        let (shard, held, landed) = (self.opened.shard, self.sequence(replica.holds), self.landed.max(self.durable));
        (held < self.wanted).then(|| CommitJob { shard, wanted: self.version(self.wanted), held, landed })
    }

    /// The next of the records after `after` that `brick` has missed.
    pub fn resend(&self, brick: BrickId, after: u64, bytes: u64) -> Option<Run> {
        let missed = self.find(brick).filter(|_| self.failure.is_none())?.missed;
        (self.freed..missed).contains(&after).then(|| self.run(after, missed, bytes))
    }

    /// Takes in a brick's answer to a commit: the last record that it holds.
    pub fn committed(&mut self, brick: BrickId, job: &CommitJob, held: Version) {
        let (has_lost, missed) = (self.sequence(held) < job.held, job.landed.min(self.sequence(job.wanted)));
        self.change(brick, |replica| {
            replica.missed = replica.missed.max(missed);
            if has_lost {
                (replica.holds, replica.stuck) = (held, true);
            }
        });
        self.note_durable(brick, held);
    }

    /// Takes in that a brick durably holds a version, if that is one of this writer's.
    pub fn note_durable(&mut self, brick: BrickId, held: Version) {
        if !(1..=self.sent).contains(&self.sequence(held)) {
            return;
        }
        self.change(brick, |replica| {
            replica.refusal.take_if(|_| held > replica.holds);
            replica.holds = replica.holds.max(held);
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
            BrickError::NotHeld { .. } | BrickError::Missing { .. } | BrickError::Damaged { .. } => {
                self.change(brick, |replica| replica.stuck = true)
            }
            cause => {
                self.change(brick, |replica| (replica.stuck, replica.refusal) = (true, Some(cause.clone())));
                let willing = self.replicas.iter().filter(|replica| replica.refusal.is_none()).count();
                if willing < quorum(self.replicas.len()) {
                    self.refuse(cause);
                }
            }
        }
    }

    /// Gives up what is not durable yet.
    pub fn refuse(&mut self, cause: BrickError) {
        if self.durable < self.last() {
            self.fail(ClientError::Refused { shard: self.opened.shard, cause });
        }
    }

    pub fn fail(&mut self, error: ClientError) {
        self.failure.get_or_insert(error);
    }

    pub fn needs_mending(&self, brick: BrickId) -> bool {
        self.failure.is_none()
            && self.find(brick).is_some_and(|replica| replica.is_unchecked || !self.is_in_step(replica))
    }

    /// Starts bringing a replica to the durable version.
    pub fn mend(&mut self, brick: BrickId) -> CatchUp {
        let from = self.find(brick).map_or(Version::EMPTY, |replica| replica.holds);
        let Source { shard, version: to, .. } = self.source();
        let mut sources: Vec<_> = self.replicas.iter().filter(|replica| replica.brick != brick).collect();
        sources.sort_by_key(|replica| replica.holds < to);
        let sources = sources.into_iter().map(|replica| replica.brick).collect();
        self.change(brick, |replica| (replica.mending, replica.is_unchecked) = (Some(to), false));
        CatchUp { brick, shard, from: from.min(to), to, sources, lender: None }
    }

    pub fn mended(&mut self, brick: BrickId, outcome: Result<(), BrickError>) {
        let sent = self.sent;
        self.change(brick, |replica| match (replica.mending.take(), &outcome) {
            (Some(to), Ok(())) => (replica.holds, replica.stuck, replica.missed) = (to, false, sent),
            _ => replica.stuck = true,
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
        self.failure.is_some()
            || (self.is_drained() && !self.replicas.iter().any(|replica| self.needs_mending(replica.brick)))
    }

    /// The bricks that are not known to hold a record durably.
    pub fn lacking(&self, sequence: u64) -> impl Iterator<Item = BrickId> {
        let version = self.version(sequence);
        self.replicas.iter().filter(move |replica| replica.holds < version).map(|replica| replica.brick)
    }

    /// The durable version, and where it is.
    pub fn source(&self) -> Source {
        let (shard, version) = (self.opened.shard, self.version(self.durable));
        Source {
            shard,
            version,
            bricks: self.opened.bricks.clone(),
            lagging: self.lacking(self.durable).collect(),
            code: None,
        }
    }

    /// The records that are not durable and touch `blocks`, oldest first.
    pub fn overlay(&self, blocks: &Range<u32>) -> Vec<Extent> {
        let newer = self.records.range((self.durable - self.freed) as usize..).map(|(record, _)| &record.extent);
        newer.filter(|extent| extent.first < blocks.end && blocks.start < extent.range().end).cloned().collect()
    }

    pub fn closed(&self, blocks: u32) -> Closed {
        let version = self.version(self.durable);
        let is_sure = |replica: &Replica| !(replica.stuck || replica.is_unchecked || replica.mending.is_some());
        let behind = self.replicas.iter().filter(|replica| replica.holds < version || !is_sure(replica));
        let laggards =
            behind.map(|replica| Laggard { brick: replica.brick, holds: replica.holds.min(version) }).collect();
        Closed { shard: self.opened.shard, generation: self.opened.generation, version, blocks, laggards }
    }
}

#[cfg(test)]
mod tests;
