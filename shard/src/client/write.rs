//! Turns a write or a truncation of a file into whole blocks of its shards.

use std::sync::Arc;

use shardvol_wire::catalog::{CatalogError, Closed, FsError, MAX_FILE_SIZE, OpenShard, Truncate};
use shardvol_wire::{BLOCK, Extent, ShardIndex};

use super::Core;
use super::files::File;
use super::lease::Lease;
use super::ledger::{Piece, Stage};
use super::read::segments;
use crate::error::{ClientError, Outcome};

const BLOCK_SIZE: u64 = BLOCK as u64;

impl Core {
    /// Queues `data` at `offset`, or at the file's end.
    pub(super) async fn write(&self, file: &Arc<File>, offset: Option<u64>, data: &[u8], known_losses: u64) -> Outcome {
        if self.replicas().volume().is_read_only() {
            return Err(FsError::ReadOnly.into());
        }
        // One that the queue could never hold is stable: it waits for no room, and for its own commit.
        let is_stable = data.len() as u64 > self.replicas().options().write_buffer;
        if !is_stable {
            self.pipeline.room().await?;
        }
        let mut turn = file.turn.lock().await;
        loop {
            let lease = self.hold(file, &mut turn, true).await?;
            file.check_losses(known_losses)?;
            let offset = offset.unwrap_or_else(|| self.ledger.lock().size(lease));
            let end =
                offset.checked_add(data.len() as u64).filter(|end| *end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?;
            match self.prepare(lease, offset, data).await {
                Ok(pieces) => {
                    if self.enter(lease, pieces, end).await {
                        break;
                    }
                }
                Err(ClientError::Catalog(CatalogError::LeaseLost)) => lease.ending = true,
                Err(error @ (ClientError::Refused { .. } | ClientError::WritesLost)) => {
                    self.ledger.lock().spoil(lease.file, error);
                }
                Err(error) => return Err(error),
            }
        }
        drop(turn);
        if is_stable {
            return self.sync(file, known_losses).await;
        }
        self.pipeline.window().await;
        Ok(())
    }

    /// Opens the shards that a write touches, and fills in its partial blocks.
    async fn prepare(&self, lease: &mut Lease, offset: u64, data: &[u8]) -> Outcome<Vec<Piece>> {
        let (shard_size, mut pieces, mut rest) = (lease.inode.shard_size, Vec::new(), data);
        for (index, bytes) in segments(offset..offset + data.len() as u64, shard_size) {
            let stream = self.ledger.lock().stream(lease.file, index);
            let stream = match stream {
                Some(stream) => stream,
                None => {
                    let crowded = self.pipeline.crowded(shard_size);
                    let opened = self.propose(OpenShard { file: lease.file, index, staged: false, crowded }).await?;
                    let stream = Arc::new(self.pipeline.open(opened));
                    self.ledger.lock().add_stream(lease.file, index, stream.clone());
                    stream
                }
            };
            stream.ready().await?;
            let (part, first, lead) =
                (rest.split_off(..bytes.len()).unwrap_or_default(), bytes.start / BLOCK, bytes.start % BLOCK);
            let extents = if lead == 0 && bytes.end.is_multiple_of(BLOCK) {
                self.pipeline.extents(first as u32, part)
            } else {
                let (start, trail) = (index.0 * shard_size, bytes.end.next_multiple_of(BLOCK) - bytes.end);
                let before = self.read_held(lease, start + (first * BLOCK) as u64, lead).await?;
                let after = self.read_held(lease, start + bytes.end as u64, trail).await?;
                self.pipeline.extents(first as u32, &[&before, part, &after].concat())
            };
            pieces.push((index, extents, bytes.end as u32));
        }
        Ok(pieces)
    }

    /// Enters a write once no cut is being taken.
    async fn enter(&self, lease: &Lease, pieces: Vec<Piece>, end: u64) -> bool {
        loop {
            let resumed = self.resumed.notified();
            {
                let mut ledger = self.ledger.lock();
                if ledger.pauses == 0 {
                    if !std::mem::replace(&mut ledger.has_hinted, true) {
                        self.wrote.notify_one();
                    }
                    return ledger.enter(lease.file, pieces, end);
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

    /// Takes a lease of its own, which the one commit that sets the size also ends.
    pub(super) async fn truncate(&self, file: &Arc<File>, resize: impl FnOnce(u64) -> u64) -> Outcome {
        let mut turn = file.turn.lock().await;
        turn.take_if(|lease| !lease.write);
        self.settle(&mut turn).await?;
        let lease = self.hold(file, &mut turn, true).await?;
        lease.ending = true;
        let size = resize(lease.inode.size);
        let trimmed = if size < lease.inode.size { self.trim_last_shard(lease, size).await? } else { None };
        self.propose(Truncate { file: lease.file, size, trimmed }).await?;
        self.ledger.lock().end(lease.file);
        *turn = None;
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
        let stream = self
            .pipeline
            .open(self.propose(OpenShard { file: lease.file, index, staged: true, crowded: Vec::new() }).await?);
        let first = (kept / BLOCK_SIZE) as u32;
        let hole = Extent::hole(first..(shard_size / BLOCK_SIZE) as u32);
        stream.push([hole].into_iter().chain(self.pipeline.extents(first, &last_block)), 0);
        stream.finish().await.map(Some)
    }
}
