//! Opens shards for writing. That takes a commit of the catalog, so it is done early where that is possible.

use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, Closed, MAX_FILE_SIZE, OpenShard, Opened};
use shardvol_format::{ShardIndex, Version};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::Core;
use super::lease::Lease;
use crate::error::{ClientError, Outcome};
use crate::replicas::Stream;

/// A shard that waits this long for its first write is placed anew, as bricks may have filled or failed.
const PLACEMENT_LIFE: Duration = Duration::from_secs(1);

/// With the bytes that are promised to files.
type Reply = (Opened, u64);

/// The shards that are open under a lease before they are written.
#[derive(Default)]
pub(super) struct Early {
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

    async fn take(&mut self, index: ShardIndex) -> Option<Reply> {
        match self.first.take_if(|_| index == ShardIndex(0)) {
            Some((_, reply)) => Some(reply),
            None => self.next.take_if(|next| next.index == index)?.reply.await.ok()?.ok(),
        }
    }
}

impl Core {
    /// A shard's stream, once it can take records.
    pub(super) async fn stream(&self, lease: &mut Lease, index: ShardIndex) -> Outcome<Arc<Stream>> {
        let stream = self.ledger.lock().stream(lease.file, index);
        let stream = match stream {
            Some(stream) => stream,
            None => {
                let stream = Arc::new(self.open_shard(lease, index, false).await?);
                self.ledger.lock().add_stream(lease.file, index, stream.clone());
                stream
            }
        };
        stream.ready().await.map(|()| stream)
    }

    pub(super) async fn open_shard(&self, lease: &mut Lease, index: ShardIndex, staged: bool) -> Outcome<Stream> {
        let (shard_size, deadline) = (lease.inode.shard_size, Instant::now() + self.replicas().options().ping_timeout);
        let (opened, promised) = match lease.early.take(index).await {
            Some(reply) => reply,
            None => {
                self.propose(OpenShard { file: lease.file, index, staged, crowded: self.pipeline.crowded(shard_size) })
                    .await?
            }
        };
        lease.early.last_begun = (opened.blocks == 0).then(Instant::now);
        // What is promised to other files is not for a new shard of this one.
        if promised > 0 && opened.blocks == 0 && self.inode_under(lease).reserved == 0 && self.space().await?.free == 0
        {
            return Err(ClientError::NoRoom);
        }
        self.pipeline.open(&self.catalog(), opened, shard_size, deadline).await
    }

    /// Opens the next shard when a write to byte `end` appends in the last quarter of one that fills fast. The
    /// commit waits behind the file's own data on the disks, and the pipeline would run dry meanwhile.
    pub(super) fn open_ahead(&self, lease: &mut Lease, end: u64) {
        let (shard_size, size) = (lease.inode.shard_size, self.ledger.lock().size(lease));
        let index = ShardIndex(end / shard_size + 1);
        let is_near = end > size && end % shard_size >= shard_size / 4 * 3 && index.0 * shard_size < MAX_FILE_SIZE;
        let is_fast = lease.early.last_begun.is_some_and(|begun| begun.elapsed() < PLACEMENT_LIFE);
        if is_near && is_fast && size % shard_size >= shard_size / 2 && lease.early.next.is_none() {
            // The rest of this shard is not queued yet.
            let crowded = self.pipeline.crowded(shard_size + shard_size / 8);
            let (catalog, open) = (self.catalog(), OpenShard { file: lease.file, index, staged: false, crowded });
            let reply = AbortOnDropHandle::new(tokio::spawn(async move { catalog.propose(open).await }));
            lease.early.next = Some(Next { index, asked: Instant::now(), reply });
        }
    }
}
