//! Fetches from other replicas what this one lacks: the ranges up to a version, or rotten blocks.
//!
//! A catch-up is one step, unseen until it is whole. Each range keeps the version that last wrote
//! it, so the healed replica answers `changes` as its source does.

use std::ops::Range;

use bytes::Bytes;
use shardvol_changelog::{Header, Span, StepPart};
use shardvol_format::brick::{BrickError, CatchUp, Change, ChangeList, Changes, Head, Read, Repair, batch_ranges};
use shardvol_format::catalog::MAX_REPLICAS;
use shardvol_format::{BLOCK, Blocks, BrickId, Content, Extent, ShardId, Version};

use crate::Brick;
use crate::brick::{check, check_ranges};
use crate::peers::Peers;

/// 4 MiB at a time.
const BATCH: u32 = 1024;

impl Brick {
    pub(crate) async fn catch_up(&self, call: &CatchUp, peers: &Peers) -> Result<(), BrickError> {
        let piece = self.piece(call.shard);
        let _rewriting = piece.rewriting.lock().await;
        let from = piece.nearest(call.from, call.to).await?;
        let mut outcome =
            if from == call.to { Ok(()) } else { Err(BrickError::NotHeld { shard: call.shard, version: call.to }) };
        for source in in_order(&call.sources, peers) {
            if outcome.as_ref().is_err_and(|error| *error != BrickError::NoSpace) {
                outcome = self.copy(call, from, peers, source).await;
            }
        }
        outcome?;
        self.adopt(call.shard).await
    }

    /// Makes a copy durable, and keeps it until the catalog can have heard of it.
    pub(crate) async fn adopt(&self, shard: ShardId) -> Result<(), BrickError> {
        self.piece(shard).sync().await?;
        self.caught_up.lock().insert(shard, tokio::time::Instant::now());
        Ok(())
    }

    /// Replaces the bad blocks among those of the read. Each may come from another source.
    pub(crate) async fn repair(&self, Repair { read, sources }: &Repair, peers: &Peers) -> Result<u32, BrickError> {
        check_ranges(&read.ranges)?;
        // A source that has failed once is not waited for again.
        let silent = &parking_lot::Mutex::new(Vec::new());
        let fetch = |block: u32| async move {
            for brick in in_order(sources, peers).filter(|brick| !silent.lock().contains(brick)) {
                let ranges = std::iter::once(block..block + 1).collect();
                match peers.call(brick, &Read { brick, ranges, ..*read }).await.map(|mut copy| copy.pop()) {
                    Ok(Some(copy)) if copy.verify().is_ok() => return Some(copy),
                    Err(BrickError::Rpc(_)) => silent.lock().push(brick),
                    _ => {}
                }
            }
            None
        };
        self.piece(read.shard).repair(read.version, &read.ranges, fetch).await
    }

    async fn copy(&self, call: &CatchUp, from: Version, peers: &Peers, brick: BrickId) -> Result<(), BrickError> {
        let (shard, to) = (call.shard, call.to);
        let (source, is_here) = (call.lender.unwrap_or(shard), brick == self.id());
        let list = if is_here {
            self.changes(source, from, to).await?
        } else {
            peers.call(brick, &Changes { brick, shard: source, from, to }).await?
        };
        let fetch = |ranges| async move {
            let read = Read { brick, shard: source, version: to, ranges };
            let extents =
                if is_here { self.read(source, to, &read.ranges).await? } else { peers.call(brick, &read).await? };
            if extents.iter().all(|extent| extent.verify().is_ok()) {
                return Ok(extents);
            }
            let sources = call.sources.iter().copied().filter(|source| *source != brick).collect();
            peers.call(brick, &Repair { read: read.clone(), sources }).await?;
            peers.call(brick, &read).await
        };
        self.add_step(shard, (from, to), list, fetch).await
    }

    /// Writes the step between two versions, which has the changes of `list`. The caller holds `rewriting`.
    pub(crate) async fn add_step<F: Future<Output = Result<Vec<Extent>, BrickError>>>(
        &self,
        shard: ShardId,
        (from, to): (Version, Version),
        list: ChangeList,
        fetch: impl Fn(Vec<Range<u32>>) -> F,
    ) -> Result<(), BrickError> {
        let (piece, head) = (self.piece(shard), Head { version: to, end: list.end });
        let part = |span, last| Header::Part(StepPart { head, parent: from, span, last });
        let (holes, data): (Vec<Change>, Vec<Change>) = list.changes.into_iter().partition(|change| change.hole);
        if data.iter().map(|change| (change.blocks.len() * BLOCK) as u64).sum::<u64>() > self.space().await?.free {
            return Err(BrickError::NoSpace);
        }

        for ranges in batch_ranges(data.iter().map(|change| change.blocks.clone()), BATCH) {
            let wanted: usize = ranges.iter().map(|range| range.len()).sum();
            let (extents, mut parts) = (fetch(ranges).await?, Vec::new());
            for extent in &extents {
                check(shard, extent)?;
                parts.extend(by_writer(extent, &data));
            }
            if parts.iter().map(|(span, _)| span.count as usize).sum::<usize>() != wanted {
                return Err(BrickError::NotHeld { shard, version: to });
            }
            self.reserve(shard, parts.iter().map(|(_, bytes)| bytes.len()).sum()).await?;
            let records: Vec<_> = parts.iter().map(|(span, bytes)| (part(*span, false), &bytes[..])).collect();
            piece.append_parts(&records).await?;
        }

        let mut records = Vec::new();
        for change in holes {
            let hole = Extent::hole(change.blocks);
            check(shard, &hole)?;
            records.push((part(Span::of(&hole, change.writer), false), &[][..]));
        }
        records.push((part(Span::default(), true), &[]));
        piece.append_parts(&records).await
    }
}

/// Those that have lately been silent come last.
fn in_order(sources: &[BrickId], peers: &Peers) -> impl Iterator<Item = BrickId> + use<> {
    let mut sources: Vec<_> = sources.iter().copied().take(MAX_REPLICAS).collect();
    sources.sort_by_cached_key(|source| peers.is_suspect(*source));
    sources.into_iter()
}

/// Cuts an extent at the edges of `changes`, which are in the order of the file.
fn by_writer(extent: &Extent, changes: &[Change]) -> Vec<(Span, Bytes)> {
    let Content::Data(blocks) = &extent.content else { return Vec::new() };
    let (range, stride) = (extent.range(), Blocks::stride(blocks.seal));
    let overlapping = changes[changes.partition_point(|change| change.blocks.end <= range.start)..].iter();
    let cut = |change: &Change| {
        let (first, end) = (change.blocks.start.max(range.start), change.blocks.end.min(range.end));
        let span = Span { writer: change.writer, first, count: end.saturating_sub(first), seal: Some(blocks.seal) };
        let start = (first - range.start) as usize * stride;
        (span, blocks.bytes.slice(start..start + span.length() as usize))
    };
    overlapping.take_while(|change| change.blocks.start < range.end).map(cut).collect()
}
