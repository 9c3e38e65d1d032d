//! Sparse files: finds data among the holes, punches holes, and reserves room.

use std::ops::Range;
use std::sync::Arc;

use futures::future;
use shardvol_format::brick::Space;
use shardvol_format::catalog::{Brick, CatalogError, GetReserved, Inode, NextShard, ReplaceShards, SHARD_PAGE};
use shardvol_format::{Allocation, BLOCK, Extent, ShardId, ShardIndex};
use tokio::time::Instant;

use super::Core;
use super::files::File;
use super::lease::Lease;
use super::ledger::{Entry, Stage};
use super::read::{blocks_of, segments};
use super::write::{BLOCK_SIZE, Edit};
use crate::error::{ClientError, Outcome};
use crate::replicas::Source;

impl Core {
    /// The file's size, and the runs of data from `offset` on in the first shard that has any.
    pub(super) async fn find_data(&self, file: &Arc<File>, offset: u64) -> Outcome<(u64, Vec<Range<u64>>)> {
        self.pace().await;
        let mut turn = file.turn.lock().await;
        loop {
            let lease = self.hold(file, &mut turn, false).await?;
            let size = self.ledger.lock().size(lease);
            let runs = self.data_under(lease, offset..size).await?;
            if self.is_valid(lease).await? {
                return Ok((size, runs));
            }
        }
    }

    /// The runs of data within `range` in the first shard that has any.
    async fn data_under(&self, lease: &mut Lease, range: Range<u64>) -> Outcome<Vec<Range<u64>>> {
        let (shard_size, mut at) = (lease.inode.shard_size, range.start);
        while at < range.end
            && let Some(index) = self.next_shard(lease, at / shard_size, (range.end - 1) / shard_size).await?
        {
            let (start, allocation) = (index.0 * shard_size, self.allocation(lease, index).await?);
            let byte = |block: u32| (start + u64::from(block) * BLOCK_SIZE).clamp(at, range.end);
            let runs = allocation
                .runs((at.saturating_sub(start) / BLOCK_SIZE) as u32)
                .map(|run| byte(run.start)..byte(run.end));
            let runs: Vec<_> = runs.take_while(|run| !run.is_empty()).collect();
            if !runs.is_empty() {
                return Ok(runs);
            }
            at = start + shard_size;
        }
        Ok(Vec::new())
    }

    /// The first shard from `first` to `last` that has a row or is open.
    pub(super) async fn next_shard(&self, lease: &mut Lease, first: u64, last: u64) -> Outcome<Option<ShardIndex>> {
        let (from, open) = (ShardIndex(first), self.ledger.lock().next_stream(lease.file, ShardIndex(first)));
        self.load_rows(lease, first, first).await?;
        let mut stored = lease.next_row_in_page(from);
        if stored.is_none() && open.map_or(last, |open| open.0.min(last)) / SHARD_PAGE > first / SHARD_PAGE {
            stored = self.ask(NextShard { volume: self.volume, gfid: lease.file.gfid, from }).await?;
        }
        Ok(stored.into_iter().chain(open).min().filter(|index| index.0 <= last))
    }

    async fn allocation(&self, lease: &mut Lease, index: ShardIndex) -> Outcome<Allocation> {
        if let Some(stream) = self.ledger.lock().stream(lease.file, index) {
            return Ok(stream.allocation().clone());
        }
        if let Some((_, allocation)) = lease.mapped.as_ref().filter(|(mapped, _)| *mapped == index) {
            return Ok(allocation.clone());
        }
        let (shard, started) = (ShardId { gfid: lease.file.gfid, index }, Instant::now());
        let Inode { size, shard_size, .. } = lease.inode;
        loop {
            self.load_rows(lease, index.0, index.0).await?;
            let Some(row) = lease.row(index) else { return Ok(Allocation::default()) };
            if u64::from(row.blocks) == size.saturating_sub(index.0 * shard_size).min(shard_size).div_ceil(BLOCK_SIZE) {
                return Ok(Allocation::dense(row.blocks));
            }
            match self.replicas().allocation(&Source::of(shard, row)).await {
                Ok(allocation) => return Ok(lease.mapped.insert((index, allocation)).1.clone()),
                Err(cause) => self.pause_after(ClientError::Unreadable { shard, cause }, started).await?,
            }
            lease.forget_rows();
        }
    }

    /// Whole shards go in one commit. The parts of shards at either end are records.
    pub(super) async fn punch(&self, file: &Arc<File>, range: Range<u64>, known_losses: u64) -> Outcome {
        self.pace().await;
        let shard_size = self.hold(file, &mut *file.turn.lock().await, true).await?.inode.shard_size;
        let whole = range.start.div_ceil(shard_size)..range.end / shard_size;
        let head = range.start..range.end.min(whole.start * shard_size);
        for part in
            [&head, &(head.end.max(whole.end * shard_size)..range.end)].into_iter().filter(|part| !part.is_empty())
        {
            self.pipeline.room().await?;
            self.edit(file, Edit::Punch(part), known_losses).await?;
        }
        if !whole.is_empty() {
            let mut turn = file.turn.lock().await;
            let lease = self.lease_for_one_command(file, &mut turn).await?;
            file.check_losses(known_losses)?;
            let indexes = whole.start..whole.end.min(lease.inode.size.div_ceil(shard_size));
            self.propose(ReplaceShards { file: lease.file, indexes, source: None, size: 0 }).await?;
            self.end(&mut turn);
        }
        Ok(())
    }

    pub(super) async fn prepare_punch(&self, lease: &mut Lease, mut range: Range<u64>) -> Outcome<Entry> {
        // The last block is whole once the range reaches the file's end, for the rest of it is zeros.
        let size = self.ledger.lock().size(lease);
        if range.end >= size {
            range.end = range.end.max(size.next_multiple_of(BLOCK_SIZE));
        }
        let mut entry = Entry {
            punched: (range.end / BLOCK_SIZE).saturating_sub(range.start.div_ceil(BLOCK_SIZE)),
            ..Entry::default()
        };
        for (index, bytes) in segments(range, lease.inode.shard_size) {
            if !self.allocation(lease, index).await?.has_any(blocks_of(&bytes)) {
                continue;
            }
            let (stream, mut extents) = (self.stream(lease, index).await?, Vec::new());
            let head = bytes.start..bytes.end.min(bytes.start.next_multiple_of(BLOCK));
            let tail = head.end.max(bytes.end - bytes.end % BLOCK)..bytes.end;
            extents.extend((head.end < tail.start).then(|| Extent::hole(blocks_of(&(head.end..tail.start)))));
            for part in [head, tail] {
                if !part.is_empty() && stream.allocation().has_any(blocks_of(&part)) {
                    extents.extend(self.whole_blocks(lease, index, part.start, &vec![0; part.len()]).await?);
                }
            }
            entry.pieces.push((index, extents, 0));
        }
        Ok(entry)
    }

    /// The blocks with no data among those that `range` touches.
    pub(super) async fn holes_in(&self, lease: &mut Lease, range: &Range<u64>) -> Outcome<u64> {
        let (mut at, end) = (range.start - range.start % BLOCK_SIZE, range.end.next_multiple_of(BLOCK_SIZE));
        let mut holes = end - at;
        while let runs = self.data_under(lease, at..end).await?
            && let Some(last) = runs.last()
        {
            holes -= runs.iter().map(|run| run.end - run.start).sum::<u64>();
            at = last.end;
        }
        Ok(holes / BLOCK_SIZE)
    }

    pub(super) async fn check_free(&self, blocks: u64) -> Outcome {
        if blocks > 0 && blocks * BLOCK_SIZE > self.space().await?.free { Err(ClientError::NoRoom) } else { Ok(()) }
    }

    /// Promises the holes of `range`. Only their number is kept, so it is capped by the file's holes.
    pub(super) async fn prepare_reservation(
        &self,
        lease: &mut Lease,
        range: &Range<u64>,
        is_accepted: bool,
    ) -> Outcome<Entry> {
        let Inode { size, blocks, reserved, .. } = self.inode_under(lease);
        let unpromised = size.max(range.end).div_ceil(BLOCK_SIZE).saturating_sub(blocks + reserved);
        let reserved = self.holes_in(lease, range).await?.min(unpromised);
        if !is_accepted {
            self.check_free(reserved).await?;
        }
        Ok(Entry { reserved, ..Entry::default() })
    }

    /// With `zeroes`, the range is punched first, but only once it is known that there is room.
    pub(super) async fn allocate(
        &self,
        file: &Arc<File>,
        range: Range<u64>,
        keep_size: bool,
        zeroes: bool,
        known_losses: u64,
    ) -> Outcome {
        if zeroes {
            let (offset, length) = (Some(range.start), range.end - range.start);
            self.edit(file, Edit::Foresee { offset, length, is_reservation: true }, known_losses).await?;
            self.punch(file, range.clone(), known_losses).await?;
        } else {
            self.pace().await;
        }
        self.edit(file, Edit::Reserve { range: &range, is_accepted: zeroes }, known_losses).await?;
        let note = self.ledger.lock().note(file.gfid, Stage::Reported);
        let Some(note) = note.filter(|note| keep_size || range.end <= note.progress.written.size) else {
            return self.truncate(file, |size| if keep_size { size } else { size.max(range.end) }, known_losses).await;
        };
        // A lease that has ended meanwhile has told the catalog by itself, or has recorded a loss.
        let reported = self.report(&note).await;
        file.check_losses(known_losses)?;
        reported.or_else(|error| {
            matches!(error, ClientError::WritesLost | ClientError::Catalog(CatalogError::LeaseLost))
                .then_some(())
                .ok_or(error)
        })
    }

    /// Each replica set counts as its smallest brick that answers, or a dispersed one as that many times its data
    /// fragments. What is promised is not free.
    pub(super) async fn space(&self) -> Outcome<Space> {
        let (volume, replicas) = (self.replicas().volume(), self.replicas());
        let ask = |brick| async move { replicas.survey(brick).await.ok().map(|pong| pong.space) };
        let spaces = future::join_all(volume.bricks.iter().map(|brick| ask(brick.id))).await;
        let sum = |of: fn(&Space) -> u64| -> u64 {
            let mut rest = &spaces[..];
            let room = |set: &[Brick]| {
                let least = rest.split_off(..set.len())?.iter().flatten().map(of).min()?;
                Some(least * volume.pool_of(set[0].id).1.yield_of())
            };
            volume.replica_sets().filter_map(room).sum()
        };
        let promised = self.ask(GetReserved { volume: self.volume }).await?.saturating_mul(BLOCK_SIZE);
        Ok(Space { total: sum(|space| space.total), free: sum(|space| space.free).saturating_sub(promised) })
    }
}
