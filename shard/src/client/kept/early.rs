//! The shards that are open under a lease before they are written. None is used long after it was placed.

use std::time::Duration;

use shardvol_format::catalog::{CatalogError, Closed, Opened};
use shardvol_format::{ShardIndex, Version};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

/// A shard that waits this long for its first write is placed anew, as bricks may have filled or failed.
const PLACEMENT_LIFE: Duration = Duration::from_secs(1);

/// With the bytes that are promised to files.
type Reply = (Opened, u64);

#[derive(Default)]
pub(in crate::client) struct Early {
    /// A new file's first shard.
    first: Option<(Instant, Reply)>,
    next: Option<Next>,
    /// When a shard last got its first data. One that is only opened again says nothing of the pace.
    last_begun: Option<Instant>,
}

/// The shard after the file's end.
struct Next {
    index: ShardIndex,
    asked: Instant,
    reply: AbortOnDropHandle<Result<Reply, CatalogError>>,
}

impl Early {
    pub fn with_first(reply: Reply) -> Self {
        Self { first: Some((Instant::now(), reply)), ..Self::default() }
    }

    /// Only the lease's end undoes a placement.
    pub fn is_stale(&self) -> bool {
        let times = [self.first.as_ref().map(|(opened, _)| *opened), self.next.as_ref().map(|next| next.asked)];
        times.into_iter().flatten().any(|opened| opened.elapsed() > PLACEMENT_LIFE)
    }

    /// The first shard, if no brick has heard of it.
    pub fn unused(&self) -> Option<Closed> {
        let (_, (Opened { shard, generation, .. }, _)) = *self.first.as_ref()?;
        Some(Closed { shard, generation, version: Version::EMPTY, blocks: 0, laggards: Vec::new() })
    }

    pub async fn take(&mut self, index: ShardIndex) -> Option<Reply> {
        match self.first.take_if(|_| index == ShardIndex(0)) {
            Some((_, reply)) => Some(reply),
            None => self.next.take_if(|next| next.index == index)?.reply.await.ok()?.ok(),
        }
    }

    pub fn note_opened(&mut self, opened: &Opened) {
        self.last_begun = (opened.blocks == 0).then(Instant::now);
    }

    /// Whether shards fill fast enough to use one that is opened now, and none is open ahead yet.
    pub fn wants_next(&self) -> bool {
        self.last_begun.is_some_and(|begun| begun.elapsed() < PLACEMENT_LIFE) && self.next.is_none()
    }

    pub fn expect_next(&mut self, index: ShardIndex, reply: AbortOnDropHandle<Result<Reply, CatalogError>>) {
        self.next = Some(Next { index, asked: Instant::now(), reply });
    }
}
