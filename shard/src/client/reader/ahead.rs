//! Fetches what a handle that reads in order will want next.
//!
//! A chunk is known by its shard's version, so one that is out of date is simply never asked for.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use shardvol_format::{BLOCK, Extent, ShardId, Version};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::Segment;
use crate::client::segments::blocks_of;
use crate::replicas::Replicas;

const CHUNK_BLOCKS: u32 = 128;
/// For all handles together: 64 MiB.
pub(super) const MAX_CHUNKS: usize = 128;
/// The look-ahead grows with what has been read in order, from the first of these to the second.
const LEAST: u64 = 64 << 10;
const MOST: u64 = 8 * CHUNK_BLOCKS as u64 * BLOCK as u64;

type Key = (ShardId, Version, u32);
type Chunk = Shared<BoxFuture<'static, Option<Arc<Vec<Extent>>>>>;

#[derive(Default)]
pub(in crate::client) struct ReadAhead(Mutex<State>);

#[derive(Default)]
struct State {
    /// The bytes of the file that have been read in order.
    streak: Range<u64>,
    chunks: BTreeMap<Key, (Chunk, OwnedSemaphorePermit)>,
}

fn keys(segment: &Segment) -> impl Iterator<Item = Key> + use<> {
    let (blocks, shard, version) = (blocks_of(&segment.bytes), segment.source.shard, segment.source.version);
    (blocks.start / CHUNK_BLOCKS..blocks.end.div_ceil(CHUNK_BLOCKS)).map(move |chunk| (shard, version, chunk))
}

impl ReadAhead {
    /// Takes note of a read, and says how far past it to fetch.
    pub(super) fn expect(&self, offset: u64, length: usize) -> u64 {
        let (mut state, end) = (self.0.lock(), offset.saturating_add(length as u64));
        if offset != state.streak.end {
            *state = State { streak: offset..end, chunks: BTreeMap::new() };
            return 0;
        }
        let read = std::mem::replace(&mut state.streak.end, end) - state.streak.start;
        if read < LEAST { 0 } else { (2 * read).min(MOST) }
    }

    /// Starts fetching the chunks of these segments, and lets go of all others.
    pub(super) fn start(
        &self,
        replicas: &Arc<Replicas>,
        permits: &Arc<Semaphore>,
        wanted: &[Segment],
        next: &[Segment],
    ) {
        let mut state = self.0.lock();
        let segments = || wanted.iter().chain(next).filter(|segment| segment.source.version != Version::EMPTY);
        state.chunks.retain(|key, _| segments().flat_map(keys).any(|needed| needed == *key));
        for (segment, key) in segments().flat_map(|segment| keys(segment).map(move |key| (segment, key))) {
            if state.chunks.contains_key(&key) {
                continue;
            }
            let Ok(room) = permits.clone().try_acquire_owned() else { return };
            let (replicas, source) = (replicas.clone(), segment.source.clone());
            let blocks = key.2 * CHUNK_BLOCKS..(key.2 + 1) * CHUNK_BLOCKS;
            let fetch = async move { replicas.read(&source, &[blocks]).await.ok().map(Arc::new) };
            let fetch = tokio::spawn(fetch.in_current_span());
            state
                .chunks
                .insert(key, (AbortOnDropHandle::new(fetch).map(|chunk| chunk.ok().flatten()).boxed().shared(), room));
        }
    }

    /// The stored data of a segment, if all its chunks have been asked for and arrive.
    pub(super) async fn take(&self, segment: &Segment) -> Option<Vec<Extent>> {
        let chunks: Option<Vec<_>> = keys(segment).map(|key| Some(self.0.lock().chunks.get(&key)?.0.clone())).collect();
        let mut extents = Vec::new();
        for chunk in chunks? {
            extents.extend(chunk.await?.iter().cloned());
        }
        Some(extents)
    }
}
