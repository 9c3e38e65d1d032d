//! What the client has written under its write leases, and whether it may write now.
//!
//! Every write is entered whole in one call, so a note is the state of the client's files at one instant. None is
//! entered during a pause. When a lease ends, each write is either known to be durable or recorded as lost.
//!
//! `S` stands for a shard's stream and `F` for a file. The ledger only hands them back in its actions. Those go to a
//! callback, so that no write allocates for them, and so that they are carried out before the next event.

use std::collections::BTreeMap;

use shardvol_format::catalog::{Inode, Leased, Progress, Written};
use shardvol_format::{ClientId, Extent, Generation, Gfid, LeaseId, ShardIndex, Timestamp, Version};

use super::attachment::InForce;
use crate::error::{ClientError, Outcome};

pub struct Ledger<S, F> {
    files: BTreeMap<Gfid, Writing<S, F>>,
    gate: Gate,
}

/// Whether writes are admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Gate {
    /// They are, and there has been none since the last pause.
    Quiet,
    /// They are, and the catalog has been told that a cut would find something new.
    Hinted,
    /// They are not, until this many cuts have let go.
    Paused { cuts: usize },
}

struct Writing<S, F> {
    file: F,
    lease: Leased,
    client: ClientId,
    size: u64,
    blocks: u64,
    reserved: u64,
    mtime: Option<Timestamp>,
    shards: BTreeMap<ShardIndex, Open<S>>,
    writes: u64,
    /// The writes that were durable at a time when the lease was known to hold.
    safe: u64,
    /// In writes.
    passed: Passed,
    /// Some of its writes will never be durable.
    is_spoiled: bool,
}

struct Open<S> {
    stream: S,
    generation: Generation,
    last: u64,
    blocks: u32,
    /// In records.
    passed: Passed,
}

/// How far a record has come, once it is durable. Each milestone includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Milestone {
    Committed,
    /// It is in the catalog's rows, through a cut.
    Noted,
    /// The catalog knows that it is durable.
    Reported,
}

/// The last write or record that has passed each [`Milestone`].
#[derive(Default)]
struct Passed([u64; 3]);

/// A file at one instant, with the shards that had not passed some milestone.
pub struct Note<S> {
    pub progress: Progress,
    client: ClientId,
    /// Each with its last record.
    pub streams: Vec<(S, u64)>,
}

/// One write, punch or reservation.
#[derive(Default)]
pub struct Entry {
    pub shards: Vec<ShardWrite>,
    /// The byte of the file at which a write ends.
    pub end: u64,
    /// In blocks.
    pub punched: u64,
    pub reserved: u64,
}

/// What an entry does to one shard.
pub struct ShardWrite {
    pub index: ShardIndex,
    pub extents: Vec<Extent>,
    /// The byte of the shard at which it ends.
    pub end: u32,
}

/// How a stream stands after it has queued a [`ShardWrite`].
pub struct Queued {
    pub last: u64,
    /// Those that hold data.
    pub blocks: u32,
}

pub enum Admission {
    Entered,
    /// A cut is being taken. Offer the entry again when the pause has ended.
    Paused(Entry),
    /// The lease is lost or spoiled. Prepare the entry again under another.
    Refused,
}

pub enum Action<'a, S, F> {
    /// Let the catalog know that a cut would find something new.
    Hint,
    /// Keep later writes out of the records so far, whose numbers are in a note.
    Seal(&'a S),
    /// Stop sending, and fail every commit that is not done.
    Fail(&'a S, ClientError),
    /// Writes that were acknowledged are lost.
    RecordLoss(&'a F, ClientError),
}

/// Carries out the ledger's actions.
pub trait Out<S, F>: FnMut(Action<'_, S, F>) {}

impl<S, F, T: FnMut(Action<'_, S, F>)> Out<S, F> for T {}

impl Passed {
    fn get(&self, milestone: Milestone) -> u64 {
        self.0[milestone as usize]
    }

    fn raise(&mut self, milestone: Milestone, to: u64) {
        self.0[..=milestone as usize].iter_mut().for_each(|passed| *passed = to.max(*passed));
        debug_assert!(self.0.is_sorted_by(|earlier, later| earlier >= later));
    }
}

impl<S: Clone, F> Writing<S, F> {
    fn written(&self) -> Option<Written> {
        self.mtime.map(|mtime| Written { writes: self.writes, size: self.size, reserved: self.reserved, mtime })
    }

    fn note(&self, milestone: Milestone, out: &mut impl Out<S, F>) -> Option<Note<S>> {
        let behind = || self.shards.iter().filter(|(_, open)| open.passed.get(milestone) < open.last);
        let Some(written) = self.written().filter(|_| self.passed.get(milestone) < self.writes) else {
            debug_assert!(behind().next().is_none(), "a record passes a milestone with its write");
            return None;
        };
        behind().for_each(|(_, open)| out(Action::Seal(&open.stream)));
        let shards =
            behind().map(|(index, open)| (*index, Version::new(open.generation, open.last), open.blocks)).collect();
        let streams = behind().map(|(_, open)| (open.stream.clone(), open.last)).collect();
        Some(Note { progress: Progress { file: self.lease, written, shards }, client: self.client, streams })
    }

    fn spoil(&mut self, error: ClientError, out: &mut impl Out<S, F>) {
        if self.is_spoiled {
            return;
        }
        self.is_spoiled = true;
        self.shards.values().for_each(|open| out(Action::Fail(&open.stream, error.clone())));
        if self.safe < self.writes {
            out(Action::RecordLoss(&self.file, error));
        }
    }
}

impl<S, F> Default for Ledger<S, F> {
    fn default() -> Self {
        Self { files: BTreeMap::new(), gate: Gate::Quiet }
    }
}

/// The events.
impl<S: Clone, F> Ledger<S, F> {
    /// Takes in a write lease, with the inode as it was at the grant.
    pub fn begin(&mut self, file: F, lease: Leased, client: ClientId, inode: &Inode) {
        let writing = Writing {
            file,
            lease,
            client,
            size: inode.size,
            blocks: inode.blocks,
            reserved: inode.reserved,
            mtime: None,
            shards: BTreeMap::new(),
            writes: 0,
            safe: 0,
            passed: Passed::default(),
            is_spoiled: false,
        };
        self.files.insert(lease.gfid, writing);
    }

    /// Takes in a shard that has been opened, and has this many blocks with data.
    pub fn add_stream(&mut self, lease: Leased, index: ShardIndex, stream: S, generation: Generation, blocks: u32) {
        if let Some(writing) = self.of_mut(lease) {
            writing.shards.insert(index, Open { stream, generation, last: 0, blocks, passed: Passed::default() });
        }
    }

    /// Admits an entry if it may, and has `queue` add what it writes to each stream.
    pub fn enter(
        &mut self,
        lease: Leased,
        entry: Entry,
        now: Timestamp,
        mut queue: impl FnMut(&S, ShardWrite) -> Queued,
        mut out: impl Out<S, F>,
    ) -> Admission {
        match self.gate {
            Gate::Paused { .. } => return Admission::Paused(entry),
            Gate::Quiet => {
                self.gate = Gate::Hinted;
                out(Action::Hint);
            }
            Gate::Hinted => {}
        }
        let Some(writing) = self.of_mut(lease).filter(|writing| !writing.is_spoiled) else { return Admission::Refused };
        let Entry { shards, end, punched, reserved } = entry;
        let before = writing.blocks;
        for write in shards {
            if let Some(open) = writing.shards.get_mut(&write.index) {
                let Queued { last, blocks } = queue(&open.stream, write);
                debug_assert!(last >= open.last, "a stream's numbers only rise");
                writing.blocks = (writing.blocks + u64::from(blocks)).saturating_sub(open.blocks.into());
                open.last = last;
                open.blocks = blocks;
            }
        }
        // A promise is used up by a block that is written, and given up by a punch where there was none.
        writing.reserved =
            (writing.reserved + reserved).saturating_sub((writing.blocks + punched).saturating_sub(before));
        writing.size = writing.size.max(end);
        writing.mtime = writing.mtime.max(Some(now));
        writing.writes += 1;
        Admission::Entered
    }

    /// Admits no write until [`resume`](Self::resume) has been called as often.
    pub fn pause(&mut self) {
        self.gate = match self.gate {
            Gate::Paused { cuts } => Gate::Paused { cuts: cuts + 1 },
            Gate::Quiet | Gate::Hinted => Gate::Paused { cuts: 1 },
        };
    }

    pub fn resume(&mut self) {
        debug_assert!(matches!(self.gate, Gate::Paused { .. }), "each pause ends once");
        self.gate = match self.gate {
            Gate::Paused { cuts } if cuts > 1 => Gate::Paused { cuts: cuts - 1 },
            _ => Gate::Quiet,
        };
    }

    /// What has not passed a milestone in one file.
    pub fn note(&self, gfid: Gfid, milestone: Milestone, mut out: impl Out<S, F>) -> Option<Note<S>> {
        self.files.get(&gfid)?.note(milestone, &mut out)
    }

    pub fn notes(&self, milestone: Milestone, mut out: impl Out<S, F>) -> Vec<Note<S>> {
        self.files.values().filter_map(|writing| writing.note(milestone, &mut out)).collect()
    }

    /// Takes in that a note's streams have committed, and that `tenure` was in force afterwards. Under another id than
    /// the note's, recovery may have closed the file without them.
    pub fn committed(&mut self, note: &Note<S>, tenure: InForce) -> Outcome {
        if tenure.client() != note.client {
            return Err(ClientError::WritesLost);
        }
        self.pass(note, Milestone::Committed);
        Ok(())
    }

    /// Takes in that one of a note's streams has not committed. After a mere time-out it is still tried.
    pub fn commit_failed(&mut self, note: &Note<S>, error: &ClientError, out: impl Out<S, F>) {
        if !matches!(error, ClientError::NoQuorum { .. }) {
            self.spoil(note.progress.file, error.clone(), out);
        }
    }

    /// Records that a note's writes are safe, and have come as far as `milestone`.
    pub fn pass(&mut self, note: &Note<S>, milestone: Milestone) {
        let Progress { file, written, shards } = &note.progress;
        let Some(writing) = self.of_mut(*file) else { return };
        debug_assert!(written.writes <= writing.writes, "a note is of the past");
        writing.safe = writing.safe.max(written.writes);
        writing.passed.raise(milestone, written.writes);
        for (index, version, _) in shards {
            if let Some(open) = writing.shards.get_mut(index) {
                open.passed.raise(milestone, version.sequence);
            }
        }
    }

    /// Records that all writes so far were durable while the lease held.
    pub fn vouch(&mut self, lease: Leased) {
        if let Some(writing) = self.of_mut(lease) {
            writing.safe = writing.writes;
        }
    }

    /// Takes in that some of a lease's writes will never be durable. It takes no more.
    pub fn spoil(&mut self, lease: Leased, error: ClientError, mut out: impl Out<S, F>) {
        if let Some(writing) = self.of_mut(lease) {
            writing.spoil(error, &mut out);
        }
    }

    /// Forgets a lease. Writes that nobody has vouched for count as lost.
    pub fn end(&mut self, lease: Leased, mut out: impl Out<S, F>) {
        if let Some(writing) = self.of_mut(lease) {
            writing.spoil(ClientError::WritesLost, &mut out);
            self.files.remove(&lease.gfid);
        }
    }

    /// The same for all leases.
    pub fn lose_all(&mut self, mut out: impl Out<S, F>) {
        for mut writing in std::mem::take(&mut self.files).into_values() {
            writing.spoil(ClientError::WritesLost, &mut out);
        }
    }

    fn of_mut(&mut self, lease: Leased) -> Option<&mut Writing<S, F>> {
        self.files.get_mut(&lease.gfid).filter(|writing| writing.lease == lease)
    }
}

/// The questions.
impl<S: Clone, F> Ledger<S, F> {
    fn of(&self, lease: Leased) -> Option<&Writing<S, F>> {
        self.files.get(&lease.gfid).filter(|writing| writing.lease == lease)
    }

    pub fn has(&self, gfid: Gfid) -> bool {
        self.files.contains_key(&gfid)
    }

    pub fn is_sound(&self, lease: Leased) -> bool {
        self.of(lease).is_some_and(|writing| !writing.is_spoiled)
    }

    /// The files whose lease must be given up.
    pub fn spoiled(&self) -> Vec<Leased> {
        self.files.values().filter(|writing| writing.is_spoiled).map(|writing| writing.lease).collect()
    }

    pub fn size(&self, lease: Leased) -> Option<u64> {
        self.of(lease).map(|writing| writing.size)
    }

    /// How many there have been under a lease.
    pub fn writes(&self, lease: Leased) -> u64 {
        self.of(lease).map_or(0, |writing| writing.writes)
    }

    /// Sets what writes under `lease` have changed. Says whether the client holds that lease.
    pub fn bring_up_to_date(&self, gfid: Gfid, lease: LeaseId, inode: &mut Inode) -> bool {
        let writing = self.files.get(&gfid).filter(|writing| writing.lease.lease == lease && !writing.is_spoiled);
        if let Some(&Writing { size, blocks, reserved, mtime: Some(mtime), .. }) = writing {
            (inode.size, inode.blocks, inode.reserved) = (size, blocks, reserved);
            (inode.mtime, inode.ctime) = (mtime, inode.ctime.max(mtime));
        }
        writing.is_some()
    }

    /// The first shard from `from` on that is open under a lease.
    pub fn next_stream(&self, lease: Leased, from: ShardIndex) -> Option<ShardIndex> {
        self.of(lease)?.shards.range(from..).next().map(|(index, _)| *index)
    }

    pub fn stream(&self, lease: Leased, index: ShardIndex) -> Option<S> {
        Some(self.of(lease)?.shards.get(&index)?.stream.clone())
    }

    /// What closing the file has to tell the catalog.
    pub fn contents(&self, lease: Leased) -> Option<(Option<Written>, Vec<S>)> {
        let writing = self.of(lease)?;
        Some((writing.written(), writing.shards.values().map(|open| open.stream.clone()).collect()))
    }
}

#[cfg(test)]
mod tests;
