//! Turns a write, a punch or a truncation into whole blocks of a file's shards.
//!
//! A block that is changed only at one end is read first, under the same write lease, so the rest of it stays.

use std::ops::Range;
use std::sync::Arc;

use shardvol_format::catalog::{Closed, FsError, MAX_FILE_SIZE};
use shardvol_format::{BLOCK, Extent, ShardIndex};

use super::opener::Opener;
use crate::client::Shared;
use crate::client::contact::Contact;
use crate::client::holes::Holes;
use crate::client::kept::Lease;
use crate::client::machines::ledger::{Entry, ShardWrite};
use crate::client::reader::Reader;
use crate::client::secrecy::Secrecy;
use crate::client::segments::{BLOCK_SIZE, blocks_of, segments};
use crate::client::writes::Writes;
use crate::error::Outcome;
use crate::replicas::Pipeline;

pub(super) struct Blocks {
    contact: Arc<Contact>,
    pipeline: Arc<Pipeline>,
    secrecy: Arc<Secrecy>,
    writes: Arc<Writes>,
    reader: Arc<Reader>,
    holes: Arc<Holes>,
    opener: Opener,
}

impl Blocks {
    pub fn new(shared: &Shared, reader: Arc<Reader>, holes: Arc<Holes>, opener: Opener) -> Self {
        let Shared { contact, pipeline, secrecy, writes, .. } = shared.clone();
        Self { contact, pipeline, secrecy, writes, reader, holes, opener }
    }

    pub async fn prepare_write(&self, lease: &mut Lease, offset: Option<u64>, mut data: &[u8]) -> Outcome<Entry> {
        let offset = offset.unwrap_or_else(|| self.writes.size_under(lease));
        let end = offset.checked_add(data.len() as u64).filter(|end| *end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?;
        let mut shards = Vec::new();
        for (index, bytes) in segments(offset..end, lease.inode.shard_size) {
            self.opener.stream(lease, index).await?;
            let share = data.split_off(..bytes.len()).unwrap_or_default();
            let extents = self.whole_blocks(lease, index, bytes.start, share).await?;
            shards.push(ShardWrite { index, extents, end: bytes.end as u32 });
        }
        self.opener.open_ahead(lease, end);
        Ok(Entry { shards, end, ..Entry::default() })
    }

    pub async fn prepare_punch(&self, lease: &mut Lease, mut range: Range<u64>) -> Outcome<Entry> {
        // The last block is whole once the range reaches the file's end, for the rest of it is zeros.
        let size = self.writes.size_under(lease);
        if range.end >= size {
            range.end = range.end.max(size.next_multiple_of(BLOCK_SIZE));
        }
        let mut entry = Entry {
            punched: (range.end / BLOCK_SIZE).saturating_sub(range.start.div_ceil(BLOCK_SIZE)),
            ..Entry::default()
        };
        for (index, bytes) in segments(range, lease.inode.shard_size) {
            if !self.holes.allocation(lease, index).await?.has_any(blocks_of(&bytes)) {
                continue;
            }
            let stream = self.opener.stream(lease, index).await?;
            let mut extents = Vec::new();
            let head = bytes.start..bytes.end.min(bytes.start.next_multiple_of(BLOCK));
            let tail = head.end.max(bytes.end - bytes.end % BLOCK)..bytes.end;
            extents.extend((head.end < tail.start).then(|| Extent::hole(blocks_of(&(head.end..tail.start)))));
            for edge in [head, tail] {
                if !edge.is_empty() && stream.allocation().has_any(blocks_of(&edge)) {
                    extents.extend(self.whole_blocks(lease, index, edge.start, &vec![0; edge.len()]).await?);
                }
            }
            entry.shards.push(ShardWrite { index, extents, end: 0 });
        }
        Ok(entry)
    }

    /// Zeroes what a shard has past `size`, as a version that only the truncation makes the file's.
    pub async fn trim_last_shard(&self, lease: &mut Lease, size: u64) -> Outcome<Option<Closed>> {
        let shard_size = lease.inode.shard_size;
        let (index, kept) = (ShardIndex(size / shard_size), size % shard_size);
        lease.kept.rows.load(&self.contact, index.0, index.0).await?;
        if kept == 0 || lease.kept.rows.get(index).is_none() {
            return Ok(None);
        }
        let last_block = self.reader.read_held(lease, size - size % BLOCK_SIZE, size as usize % BLOCK).await?;
        let stream = self.opener.open_shard(lease, index, true).await?;
        let first = (kept / BLOCK_SIZE) as u32;
        let has_data = stream.allocation().has_any(first..first + 1);
        let last_block = self.pipeline.extents(
            &self.secrecy.codec(&lease.inode, index),
            first,
            if has_data { &last_block } else { &[] },
        );
        stream.push([Extent::hole(first..(shard_size / BLOCK_SIZE) as u32)].into_iter().chain(last_block), 0);
        stream.finish().await.map(Some)
    }

    /// `data` at byte `start` of a shard, with its partial blocks filled in.
    async fn whole_blocks(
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
        let before = self.reader.read_held(lease, shard_start + (first * BLOCK) as u64, lead).await?;
        let after = self.reader.read_held(lease, shard_start + end as u64, trail).await?;
        Ok(self.pipeline.extents(codec, first as u32, &[&before, data, &after].concat()))
    }
}
