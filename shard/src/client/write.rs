//! Turns a write or a truncation of a file into whole blocks of its shards.

use std::ops::Range;
use std::sync::Arc;

use shardvol_format::catalog::{CatalogError, Closed, FsError, MAX_FILE_SIZE, Truncate};
use shardvol_format::{BLOCK, Extent, ShardIndex};

use super::Core;
use super::files::File;
use super::lease::Lease;
use super::ledger::{Entry, Stage};
use super::read::segments;
use crate::error::{ClientError, Outcome};

pub(super) const BLOCK_SIZE: u64 = BLOCK as u64;

#[derive(Clone, Copy)]
pub(super) enum Edit<'a> {
    Write {
        offset: Option<u64>,
        data: &'a [u8],
        /// Its program has been told that it is written, so no quota may refuse it.
        is_accepted: bool,
    },
    /// It lies within one shard.
    Punch(&'a Range<u64>),
    Reserve {
        range: &'a Range<u64>,
        /// It was foreseen, so nothing may refuse it.
        is_accepted: bool,
    },
    /// Changes no data. It fails if there is no room for all holes of a range, which several edits will then fill.
    Foresee {
        offset: Option<u64>,
        length: u64,
        /// The bricks must have the room too, and not only the quotas.
        is_reservation: bool,
    },
}

impl Core {
    /// Queues `data` at `offset`, or at the file's end. Returns the byte at which it ends.
    pub(super) async fn write(
        &self,
        file: &Arc<File>,
        offset: Option<u64>,
        data: &[u8],
        is_accepted: bool,
        known_losses: u64,
    ) -> Outcome<u64> {
        // One that the queue could never hold is stable: it waits for no room, and for its own commit.
        let is_stable = data.len() as u64 > self.replicas().options().write_buffer;
        if !is_stable {
            self.pipeline.room().await?;
        }
        let end = self.edit(file, Edit::Write { offset, data, is_accepted }, known_losses).await?;
        if is_stable {
            return self.sync(file, known_losses).await.map(|()| end);
        }
        self.pipeline.window().await;
        Ok(end)
    }

    /// Enters an edit under a write lease, whichever lease it takes. Returns the byte at which a write ends.
    pub(super) async fn edit(&self, file: &Arc<File>, edit: Edit<'_>, known_losses: u64) -> Outcome<u64> {
        if self.is_read_only().await? {
            return Err(FsError::ReadOnly.into());
        }
        let mut turn = file.turn.lock().await;
        loop {
            let lease = self.hold(file, &mut turn, true).await?;
            file.check_losses(known_losses)?;
            if lease.early.is_stale() {
                lease.ending = true;
                continue;
            }
            let entry = match edit {
                Edit::Write { offset, data, .. } => self.prepare_write(lease, offset, data).await,
                Edit::Punch(range) => self.prepare_punch(lease, range.clone()).await,
                Edit::Reserve { range, is_accepted } => self.prepare_reservation(lease, range, is_accepted).await,
                Edit::Foresee { offset, length, is_reservation } => {
                    Box::pin(self.foresee(lease, offset, length, is_reservation)).await.map(|()| Entry::default())
                }
            };
            let entry = match entry {
                Ok(entry) => self.within_quota(lease, edit, entry).await,
                failed => failed,
            };
            match entry {
                Ok(entry @ Entry { end, .. }) => {
                    if self.enter(lease, entry).await {
                        return Ok(end);
                    }
                }
                Err(ClientError::Catalog(CatalogError::LeaseLost)) => lease.ending = true,
                Err(error @ (ClientError::Refused { .. } | ClientError::WritesLost)) => {
                    self.ledger.lock().spoil(lease.file, error);
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn prepare_write(&self, lease: &mut Lease, offset: Option<u64>, mut data: &[u8]) -> Outcome<Entry> {
        let offset = offset.unwrap_or_else(|| self.ledger.lock().size(lease));
        let end = offset.checked_add(data.len() as u64).filter(|end| *end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?;
        let mut pieces = Vec::new();
        for (index, bytes) in segments(offset..end, lease.inode.shard_size) {
            self.stream(lease, index).await?;
            let part = data.split_off(..bytes.len()).unwrap_or_default();
            pieces.push((index, self.whole_blocks(lease, index, bytes.start, part).await?, bytes.end as u32));
        }
        self.open_ahead(lease, end);
        Ok(Entry { pieces, end, ..Entry::default() })
    }

    /// `data` at byte `start` of a shard, with its partial blocks filled in.
    pub(super) async fn whole_blocks(
        &self,
        lease: &mut Lease,
        index: ShardIndex,
        start: usize,
        data: &[u8],
    ) -> Outcome<Vec<Extent>> {
        let (first, lead, end) = (start / BLOCK, start % BLOCK, start + data.len());
        let codec = &self.secrecy.codec(&lease.inode, index);
        if lead == 0 && end.is_multiple_of(BLOCK) {
            return Ok(self.pipeline.extents(codec, first as u32, data));
        }
        let (shard_start, trail) = (index.0 * lease.inode.shard_size, end.next_multiple_of(BLOCK) - end);
        let before = self.read_held(lease, shard_start + (first * BLOCK) as u64, lead).await?;
        let after = self.read_held(lease, shard_start + end as u64, trail).await?;
        Ok(self.pipeline.extents(codec, first as u32, &[&before, data, &after].concat()))
    }

    /// Enters a write once no cut is being taken.
    async fn enter(&self, lease: &Lease, entry: Entry) -> bool {
        loop {
            let resumed = self.resumed.notified();
            {
                let mut ledger = self.ledger.lock();
                if ledger.pauses == 0 {
                    if !std::mem::replace(&mut ledger.has_hinted, true) {
                        self.wrote.notify_one();
                    }
                    return ledger.enter(lease.file, entry);
                }
            }
            resumed.await;
        }
    }

    /// Waits until enough bricks hold all that has been written to the file.
    pub(super) async fn confirm(&self, file: &File) -> Outcome {
        let note = self.ledger.lock().note(file.gfid, Stage::Committed);
        for (stream, last) in note.iter().flat_map(|note| &note.streams) {
            stream.confirm(*last).await?;
        }
        Ok(())
    }

    /// Waits until all that has been written to the file is durable.
    pub(super) async fn sync(&self, file: &File, known_losses: u64) -> Outcome {
        let note = self.ledger.lock().note(file.gfid, Stage::Committed);
        let outcome = match &note {
            Some(note) => self.make_safe(note).await,
            None => Ok(()),
        };
        // A lease that has ended meanwhile has recorded whether its writes were lost.
        file.check_losses(known_losses)?;
        outcome.or_else(|error| if error == ClientError::WritesLost { Ok(()) } else { Err(error) })
    }

    /// A lease under which nothing has been written, for a command that also ends it.
    pub(super) async fn lease_for_one_command<'a>(
        &self,
        file: &Arc<File>,
        turn: &'a mut Option<Lease>,
    ) -> Outcome<&'a mut Lease> {
        self.drop_read_lease(turn);
        self.settle(turn).await?;
        let lease = self.hold(file, turn, true).await?;
        lease.ending = true;
        Ok(lease)
    }

    pub(super) async fn truncate(
        &self,
        file: &Arc<File>,
        resize: impl FnOnce(u64) -> u64,
        known_losses: u64,
    ) -> Outcome {
        self.pace().await;
        let mut turn = file.turn.lock().await;
        let lease = self.lease_for_one_command(file, &mut turn).await?;
        file.check_losses(known_losses)?;
        let size = resize(lease.inode.size);
        let trimmed = if size < lease.inode.size { self.trim_last_shard(lease, size).await? } else { None };
        self.propose(Truncate { file: lease.file, size, trimmed }).await?;
        self.end(&mut turn);
        Ok(())
    }

    /// Zeroes what a shard has past `size`, as a version that only the truncation makes the file's.
    async fn trim_last_shard(&self, lease: &mut Lease, size: u64) -> Outcome<Option<Closed>> {
        let shard_size = lease.inode.shard_size;
        let (index, kept) = (ShardIndex(size / shard_size), size % shard_size);
        self.load_rows(lease, index.0, index.0).await?;
        if kept == 0 || lease.row(index).is_none() {
            return Ok(None);
        }
        let last_block = self.read_held(lease, size - size % BLOCK_SIZE, size as usize % BLOCK).await?;
        let (stream, first) = (self.open_shard(lease, index, true).await?, (kept / BLOCK_SIZE) as u32);
        let has_data = stream.allocation().has_any(first..first + 1);
        let last_block = self.pipeline.extents(
            &self.secrecy.codec(&lease.inode, index),
            first,
            if has_data { &last_block } else { &[] },
        );
        stream.push([Extent::hole(first..(shard_size / BLOCK_SIZE) as u32)].into_iter().chain(last_block), 0);
        stream.finish().await.map(Some)
    }
}
