//! What the client has written under its write leases. It does no I/O.
//!
//! Every write is entered whole under one lock, so a note taken under that lock is the state of
//! all the client's files at one instant.

use std::collections::BTreeMap;
use std::sync::Arc;

use shardvol_format::catalog::{Inode, Leased, Progress, Written};
use shardvol_format::{ClientId, Extent, Gfid, LeaseId, ShardIndex, Timestamp, Version};

use super::files::File;
use super::lease::Lease;
use crate::error::ClientError;
use crate::replicas::Stream;

#[derive(Default)]
pub(super) struct Ledger {
    files: BTreeMap<Gfid, Writing>,
    /// The cuts for which no write may be entered.
    pub pauses: usize,
    /// Whether the catalog has been told of a write since the last pause.
    pub has_hinted: bool,
}

struct Writing {
    file: Arc<File>,
    lease: Leased,
    client: ClientId,
    size: u64,
    blocks: u64,
    reserved: u64,
    mtime: Option<Timestamp>,
    shards: BTreeMap<ShardIndex, Open>,
    writes: u64,
    /// The writes that were durable at a time when the lease was known to hold.
    safe: u64,
    /// The writes that have passed each [`Stage`].
    passed: [u64; 3],
    /// Some of its writes will never be durable.
    spoiled: bool,
}

struct Open {
    stream: Arc<Stream>,
    last: u64,
    blocks: u32,
    /// The last record that has passed each [`Stage`].
    passed: [u64; 3],
}

/// How far a record has come, once it is durable. Each stage includes those before it.
#[derive(Clone, Copy)]
pub(super) enum Stage {
    Committed,
    /// It is in the catalog's rows, through a cut.
    Noted,
    /// The catalog knows that it is durable.
    Reported,
}

/// A file at one instant, with the shards that had not passed some stage.
pub(super) struct Note {
    pub progress: Progress,
    pub client: ClientId,
    pub streams: Vec<(Arc<Stream>, u64)>,
}

/// One shard's part of a write, and the byte of the shard at which it ends.
pub(super) type Piece = (ShardIndex, Vec<Extent>, u32);

/// One write, punch or reservation.
#[derive(Default)]
pub(super) struct Entry {
    pub pieces: Vec<Piece>,
    /// The byte of the file at which a write ends.
    pub end: u64,
    /// In blocks.
    pub punched: u64,
    pub reserved: u64,
}

impl Writing {
    fn written(&self) -> Option<Written> {
        self.mtime.map(|mtime| Written { writes: self.writes, size: self.size, reserved: self.reserved, mtime })
    }

    fn note(&self, stage: Stage) -> Option<Note> {
        let behind = || self.shards.iter().filter(|(_, open)| open.passed[stage as usize] < open.last);
        let shards: Vec<_> = behind()
            .map(|(index, open)| (*index, Version::new(open.stream.generation(), open.last), open.blocks))
            .collect();
        behind().for_each(|(_, open)| open.stream.seal());
        let streams = behind().map(|(_, open)| (open.stream.clone(), open.last)).collect();
        let written = self.written().filter(|_| self.passed[stage as usize] < self.writes)?;
        Some(Note { progress: Progress { file: self.lease, written, shards }, client: self.client, streams })
    }

    fn spoil(&mut self, error: ClientError) {
        if !std::mem::replace(&mut self.spoiled, true) {
            self.shards.values().for_each(|open| open.stream.fail(error.clone()));
            if self.safe < self.writes {
                self.file.record_loss(error);
            }
        }
    }
}

impl Ledger {
    fn of(&mut self, lease: Leased) -> Option<&mut Writing> {
        self.files.get_mut(&lease.gfid).filter(|writing| writing.lease == lease)
    }

    pub fn begin(&mut self, file: Arc<File>, lease: &Lease) {
        let Lease { file: lease, client, inode: Inode { size, blocks, reserved, .. }, .. } = *lease;
        let (mtime, shards, writes, safe, passed, spoiled) = Default::default();
        self.files.insert(
            lease.gfid,
            Writing { file, lease, client, size, blocks, reserved, mtime, shards, writes, safe, passed, spoiled },
        );
    }

    /// Forgets a lease. Writes that nobody has vouched for count as lost.
    pub fn end(&mut self, lease: Leased) {
        self.spoil(lease, ClientError::WritesLost);
        if self.of(lease).is_some() {
            self.files.remove(&lease.gfid);
        }
    }

    pub fn lose_all(&mut self) {
        std::mem::take(&mut self.files).into_values().for_each(|mut writing| writing.spoil(ClientError::WritesLost));
    }

    pub fn spoil(&mut self, lease: Leased, error: ClientError) {
        if let Some(writing) = self.of(lease) {
            writing.spoil(error);
        }
    }

    pub fn has(&self, gfid: Gfid) -> bool {
        self.files.contains_key(&gfid)
    }

    pub fn is_sound(&mut self, lease: Leased) -> bool {
        self.of(lease).is_some_and(|writing| !writing.spoiled)
    }

    /// The files whose lease must be given up.
    pub fn spoiled(&self) -> Vec<Leased> {
        self.files.values().filter(|writing| writing.spoiled).map(|writing| writing.lease).collect()
    }

    pub fn size(&mut self, lease: &Lease) -> u64 {
        self.of(lease.file).map_or(lease.inode.size, |writing| writing.size)
    }

    /// How many there have been under a lease.
    pub fn writes(&mut self, lease: Leased) -> u64 {
        self.of(lease).map_or(0, |writing| writing.writes)
    }

    /// Sets what writes under `lease` have changed. Says whether the client holds that lease.
    pub fn bring_up_to_date(&self, gfid: Gfid, lease: LeaseId, inode: &mut Inode) -> bool {
        let writing = self.files.get(&gfid).filter(|writing| writing.lease.lease == lease && !writing.spoiled);
        if let Some(&Writing { size, blocks, reserved, mtime: Some(mtime), .. }) = writing {
            (inode.size, inode.blocks, inode.reserved) = (size, blocks, reserved);
            (inode.mtime, inode.ctime) = (mtime, inode.ctime.max(mtime));
        }
        writing.is_some()
    }

    /// The first shard from `from` on that is open under a lease.
    pub fn next_stream(&mut self, lease: Leased, from: ShardIndex) -> Option<ShardIndex> {
        self.of(lease)?.shards.range(from..).next().map(|(index, _)| *index)
    }

    pub fn stream(&mut self, lease: Leased, index: ShardIndex) -> Option<Arc<Stream>> {
        Some(self.of(lease)?.shards.get(&index)?.stream.clone())
    }

    pub fn add_stream(&mut self, lease: Leased, index: ShardIndex, stream: Arc<Stream>) {
        let blocks = stream.allocation().count();
        self.of(lease).map(|writing| writing.shards.insert(index, Open { stream, last: 0, blocks, passed: [0; 3] }));
    }

    /// Queues an entry. Says whether the lease could take it.
    pub fn enter(&mut self, lease: Leased, Entry { pieces, end, punched, reserved }: Entry) -> bool {
        let Some(writing) = self.of(lease).filter(|writing| !writing.spoiled) else { return false };
        let before = writing.blocks;
        for (index, extents, end) in pieces {
            if let Some(open) = writing.shards.get_mut(&index) {
                open.last = open.stream.push(extents, end);
                let had = std::mem::replace(&mut open.blocks, open.stream.allocation().count());
                writing.blocks = (writing.blocks + u64::from(open.blocks)).saturating_sub(had.into());
            }
        }
        // A promise is used up by a block that is written, and given up by a punch where there was none.
        writing.reserved =
            (writing.reserved + reserved).saturating_sub((writing.blocks + punched).saturating_sub(before));
        writing.size = writing.size.max(end);
        writing.mtime = writing.mtime.max(Some(Timestamp::now()));
        writing.writes += 1;
        true
    }

    pub fn note(&self, gfid: Gfid, stage: Stage) -> Option<Note> {
        self.files.get(&gfid)?.note(stage)
    }

    pub fn notes(&self, stage: Stage) -> Vec<Note> {
        self.files.values().filter_map(|writing| writing.note(stage)).collect()
    }

    /// Records that a note's writes are safe, and have come as far as `stage`.
    pub fn pass(&mut self, note: &Note, stage: Stage) {
        let writes = note.progress.written.writes;
        self.vouch(note.progress.file, writes);
        let Some(writing) = self.of(note.progress.file) else { return };
        writing.passed[..=stage as usize].iter_mut().for_each(|passed| *passed = writes.max(*passed));
        for (index, version, _) in &note.progress.shards {
            let stages = writing.shards.get_mut(index).into_iter().flat_map(|open| &mut open.passed[..=stage as usize]);
            stages.for_each(|passed| *passed = version.sequence.max(*passed));
        }
    }

    /// Records that the first `writes` were durable while the lease held.
    pub fn vouch(&mut self, lease: Leased, writes: u64) {
        if let Some(writing) = self.of(lease) {
            writing.safe = writing.safe.max(writes.min(writing.writes));
        }
    }

    /// What closing the file has to tell the catalog.
    pub fn contents(&mut self, lease: Leased) -> Option<(Option<Written>, Vec<Arc<Stream>>)> {
        let writing = self.of(lease)?;
        Some((writing.written(), writing.shards.values().map(|open| open.stream.clone()).collect()))
    }
}
