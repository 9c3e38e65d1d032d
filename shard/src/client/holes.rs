//! Finds a file's data among its holes.
//!
//! An open shard's blocks are those of its stream, so queued writes count. A closed one's come from its row or bricks.

use std::ops::Range;
use std::sync::Arc;

use shardvol_format::catalog::{Inode, NextShard, SHARD_PAGE};
use shardvol_format::{Allocation, ShardId, ShardIndex};
use tokio::time::Instant;

use super::Shared;
use super::contact::Contact;
use super::files::File;
use super::kept::Lease;
use super::leases::Leases;
use super::machines::lease::Access;
use super::reader::pause_after;
use super::segments::{BLOCK_SIZE, blocks_of, segments};
use super::throttle::Throttle;
use super::writes::Writes;
use crate::error::{ClientError, Outcome};
use crate::replicas::Source;

pub(super) struct Holes {
    contact: Arc<Contact>,
    throttle: Arc<Throttle>,
    writes: Arc<Writes>,
    leases: Arc<Leases>,
}

impl Holes {
    pub fn new(shared: &Shared, leases: Arc<Leases>) -> Self {
        let Shared { contact, throttle, writes, .. } = shared.clone();
        Self { contact, throttle, writes, leases }
    }

    /// The file's size, and the runs of data from `offset` on in the first shard that has any.
    pub async fn find_data(&self, file: &Arc<File>, offset: u64) -> Outcome<(u64, Vec<Range<u64>>)> {
        self.throttle.pace().await;
        let mut turn = file.turn().lock().await;
        loop {
            let lease = self.leases.hold(file, &mut turn, Access::Read).await?;
            let size = self.writes.size_under(lease);
            let runs = self.data_under(lease, offset..size).await?;
            if self.leases.is_valid(lease).await? {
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
    pub async fn next_shard(&self, lease: &mut Lease, first: u64, last: u64) -> Outcome<Option<ShardIndex>> {
        let from = ShardIndex(first);
        let open = self.writes.ledger().next_stream(lease.file(), from);
        lease.kept.rows.load(&self.contact, first, first).await?;
        let mut stored = lease.kept.rows.next_in_page(from);
        if stored.is_none() && open.map_or(last, |open| open.0.min(last)) / SHARD_PAGE > first / SHARD_PAGE {
            stored =
                self.contact.ask(NextShard { volume: self.contact.volume(), gfid: lease.file().gfid, from }).await?;
        }
        Ok(stored.into_iter().chain(open).min().filter(|index| index.0 <= last))
    }

    /// Which blocks of a shard hold data.
    pub async fn allocation(&self, lease: &mut Lease, index: ShardIndex) -> Outcome<Allocation> {
        if let Some(stream) = self.writes.ledger().stream(lease.file(), index) {
            return Ok(stream.allocation().clone());
        }
        if let Some(allocation) = lease.kept.rows.allocation(index) {
            return Ok(allocation.clone());
        }
        let (shard, started) = (ShardId { gfid: lease.file().gfid, index }, Instant::now());
        let Inode { size, shard_size, .. } = lease.inode;
        loop {
            lease.kept.rows.load(&self.contact, index.0, index.0).await?;
            let Some(row) = lease.kept.rows.get(index) else { return Ok(Allocation::default()) };
            if u64::from(row.blocks) == size.saturating_sub(index.0 * shard_size).min(shard_size).div_ceil(BLOCK_SIZE) {
                return Ok(Allocation::dense(row.blocks));
            }
            match self.contact.replicas().allocation(&Source::of(shard, row)).await {
                Ok(allocation) => return Ok(lease.kept.rows.keep_allocation(index, allocation).clone()),
                Err(cause) => pause_after(&self.contact, ClientError::Unreadable { shard, cause }, started).await?,
            }
            lease.kept.rows.forget();
        }
    }

    /// The blocks with no data among those that `range` touches.
    pub async fn count(&self, lease: &mut Lease, range: &Range<u64>) -> Outcome<u64> {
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

    /// The blocks with no data among those of the `length` bytes before `end`, whose shards are open.
    pub fn count_before(&self, lease: &Lease, end: u64, length: u64) -> u64 {
        let holes = |(index, bytes)| {
            let stream = self.writes.ledger().stream(lease.file(), index)?;
            let allocation = stream.allocation();
            Some(blocks_of(&bytes).filter(|block| !allocation.has_any(*block..block + 1)).count() as u64)
        };
        segments(end - length..end, lease.inode.shard_size).filter_map(holes).sum()
    }
}
