//! Reads a file: each shard at its durable version, with the queued writes laid over it.
//!
//! What to read is decided while the lease is known to hold. A version never changes, so the bytes
//! are the right ones even if they arrive after the lease has gone.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future;
use shardvol_crypt::Codec;
use shardvol_format::{BLOCK, Extent, ShardId, ShardIndex};
use tokio::time::{Instant, sleep};

use super::Core;
use super::files::File;
use super::lease::Lease;
use super::read_ahead::ReadAhead;
use crate::error::{ClientError, Outcome};
use crate::replicas::Source;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The bytes of one shard that a read wants.
pub(super) struct Segment {
    pub source: Source,
    pub bytes: Range<usize>,
    pub overlay: Vec<Extent>,
    pub codec: Codec,
}

pub(super) fn blocks_of(bytes: &Range<usize>) -> Range<u32> {
    (bytes.start / BLOCK) as u32..bytes.end.div_ceil(BLOCK) as u32
}

/// Cuts a range of a file at the edges of its shards.
pub(super) fn segments(range: Range<u64>, shard_size: u64) -> impl Iterator<Item = (ShardIndex, Range<usize>)> {
    let indexes = if range.is_empty() { 0..0 } else { range.start / shard_size..range.end.div_ceil(shard_size) };
    indexes.map(move |index| {
        let start = index * shard_size;
        (ShardIndex(index), range.start.saturating_sub(start) as usize..(range.end - start).min(shard_size) as usize)
    })
}

impl Segment {
    /// Whether one queued write has all of it.
    fn is_queued(&self) -> bool {
        let blocks = blocks_of(&self.bytes);
        self.overlay.iter().any(|extent| extent.first <= blocks.start && blocks.end <= extent.range().end)
    }
}

impl Core {
    /// Up to `length` bytes. Fewer mean that the file ends there. With `to_write`, the lease is one for writing.
    pub(super) async fn read(
        &self,
        file: &Arc<File>,
        offset: u64,
        length: usize,
        ahead: &ReadAhead,
        to_write: bool,
    ) -> Outcome<Vec<u8>> {
        let (started, lookahead) = (Instant::now(), ahead.expect(offset, length));
        loop {
            let mut turn = file.turn.lock().await;
            let lease = self.hold(file, &mut turn, to_write).await?;
            let (size, shard_size) = (self.ledger.lock().size(lease), lease.inode.shard_size);
            let end = offset.saturating_add(length as u64).min(size);
            let horizon = end.saturating_add(lookahead).min(size);
            if offset >= end {
                return Ok(Vec::new());
            }
            if self.load_rows(lease, offset / shard_size, (horizon - 1) / shard_size).await? {
                continue;
            }
            let (wanted, next) = (self.plan(lease, offset..end), self.plan(lease, end..horizon));
            // The ledger forgets a lease that is lost, and the plan would then lack its writes.
            if !self.is_valid(lease).await? {
                continue;
            }
            drop(turn);
            if lookahead > 0 {
                ahead.start(self, &wanted, &next);
            }
            match self.fetch(&wanted, Some(ahead)).await {
                Err(error) => self.pause_after(error, started).await?,
                fetched => return fetched,
            }
            file.turn.lock().await.iter_mut().for_each(Lease::forget_rows);
        }
    }

    /// Exactly `length` bytes, within one shard, under a write lease. Past the end they are zeros.
    pub(super) async fn read_held(&self, lease: &mut Lease, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        if length == 0 || offset >= self.ledger.lock().size(lease) {
            return Ok(vec![0; length]);
        }
        let (started, index) = (Instant::now(), offset / lease.inode.shard_size);
        loop {
            self.load_rows(lease, index, index).await?;
            match self.fetch(&self.plan(lease, offset..offset + length as u64), None).await {
                Err(_) if !self.ledger.lock().is_sound(lease.file) => return Err(ClientError::WritesLost),
                Err(error) => self.pause_after(error, started).await?,
                fetched => return fetched,
            }
            lease.forget_rows();
        }
    }

    /// Waits for another try, unless the error is final or has lasted too long.
    pub(super) async fn pause_after(&self, error: ClientError, started: Instant) -> Outcome {
        if !error.may_pass() || started.elapsed() >= self.replicas().options().ping_timeout {
            return Err(error);
        }
        sleep(RETRY_PAUSE).await;
        Ok(())
    }

    fn plan(&self, lease: &Lease, range: Range<u64>) -> Vec<Segment> {
        let segment = |(index, bytes)| {
            let shard = ShardId { gfid: lease.file.gfid, index };
            let stream = self.ledger.lock().stream(lease.file, index);
            let (source, overlay) = match (stream, lease.row(index)) {
                (Some(stream), _) => stream.view(&blocks_of(&bytes)),
                (None, Some(row)) => (Source::of(shard, row), Vec::new()),
                (None, None) => (Source::empty(shard), Vec::new()),
            };
            Segment { source, bytes, overlay, codec: self.secrecy.codec(&lease.inode, index) }
        };
        segments(range, lease.inode.shard_size).map(segment).collect()
    }

    pub(super) async fn fetch(&self, segments: &[Segment], ahead: Option<&ReadAhead>) -> Outcome<Vec<u8>> {
        let stored = future::try_join_all(segments.iter().map(|segment| self.fetch_stored(segment, ahead))).await?;
        let mut data = vec![0; segments.iter().map(|segment| segment.bytes.len()).sum()];
        let mut rest = &mut data[..];
        for (segment, stored) in segments.iter().zip(stored) {
            let out = rest.split_off_mut(..segment.bytes.len()).unwrap_or_default();
            for extent in stored.iter().chain(&segment.overlay) {
                let forged = |block| ClientError::Forged { shard: segment.source.shard, block };
                segment.codec.decode(extent, segment.bytes.start, out).map_err(forged)?;
            }
        }
        Ok(data)
    }

    async fn fetch_stored(&self, segment: &Segment, ahead: Option<&ReadAhead>) -> Outcome<Vec<Extent>> {
        if segment.is_queued() {
            return Ok(Vec::new());
        }
        if let Some(ahead) = ahead
            && let Some(extents) = ahead.take(segment).await
        {
            return Ok(extents);
        }
        let read = self.replicas().read(&segment.source, &[blocks_of(&segment.bytes)]).await;
        read.map_err(|cause| ClientError::Unreadable { shard: segment.source.shard, cause })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_the_edges_of_shards() {
        let cut = |range| segments(range, 10).map(|(index, bytes)| (index.0, bytes)).collect::<Vec<_>>();
        assert_eq!(cut(7..31), [(0, 7..10), (1, 0..10), (2, 0..10), (3, 0..1)]);
        assert_eq!(cut(10..20), [(1, 0..10)]);
        assert_eq!(cut(15..15), []);
    }
}
