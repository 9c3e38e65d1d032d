//! What a brick knows of its own soundness: its stamp, its damaged pieces, and why it went offline.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use shardvol_format::brick::BrickError;
use shardvol_format::{ShardId, Version};
use tokio::time::Instant;

use super::Brick;
use crate::Failure;

/// After this, a heal that was reported just before its piece was lost has been logged, and an
/// audit puts the catalog right.
const AFTERMATH: Duration = Duration::from_secs(15);

impl Brick {
    /// The stamp on the disk. One that is behind the catalog's shows that the disk is an older copy.
    pub async fn stamp(&self) -> Result<u64, BrickError> {
        Ok(self.store.on_disk(|disk| disk.stamp()).await?)
    }

    /// The first stamp after the brick was opened is its boot verifier.
    pub async fn set_stamp(&self, stamp: u64) -> Result<(), BrickError> {
        self.store.on_disk(move |disk| disk.check().and_then(|()| disk.set_stamp(stamp))).await?;
        let _set_before = self.boot.compare_exchange(0, stamp, Ordering::Relaxed, Ordering::Relaxed);
        Ok(())
    }

    /// Whether anything has been written since the last call.
    pub fn take_stamp_is_old(&self) -> bool {
        self.is_stamp_old.swap(false, Ordering::Relaxed)
    }

    /// Whether it should check that it holds all its shards. It should once after each start.
    pub fn take_wants_audit(&self) -> bool {
        self.store.audit_due.lock().take_if(|due| *due <= Instant::now()).is_some()
    }

    pub async fn holds(&self, shard: ShardId, version: Version) -> Result<bool, BrickError> {
        self.piece(shard).inspect(|history| history.holds(version)).await
    }

    /// Makes the next reads of a shard come from the disk itself.
    pub async fn uncache(&self, shard: ShardId) -> Result<(), BrickError> {
        self.piece(shard).uncache().await
    }

    /// Looks at a piece that is not open without loading it.
    pub(crate) async fn is_open_or_suspect(&self, shard: ShardId) -> bool {
        let is_open = self.cache.lock().has(shard);
        is_open || crate::piece::load::find(&self.store, shard, false).await.is_err()
    }

    /// Looks whether somebody else has removed or replaced a piece.
    pub async fn recheck(&self, shard: ShardId) {
        if self.space().await.is_ok() {
            let _damage_is_recorded = self.piece(shard).recheck().await;
        }
    }

    pub(crate) async fn recheck_all(&self) {
        *self.store.audit_due.lock() = Some(Instant::now());
        let shards = self.cache.lock().shards();
        for shard in shards {
            self.recheck(shard).await;
        }
    }

    /// The pieces that have lost records, once there are any.
    pub async fn damaged(&self) -> BTreeSet<ShardId> {
        let mut damaged = self.store.damaged.subscribe();
        damaged.wait_for(|damaged| !damaged.is_empty()).await.map(|damaged| damaged.clone()).unwrap_or_default()
    }

    /// Starts a damaged piece anew. The catalog must know of the loss first.
    pub async fn discard(&self, shard: ShardId) -> Result<(), BrickError> {
        self.store.audit_due.lock().get_or_insert(Instant::now() + AFTERMATH);
        self.piece(shard).discard().await
    }

    /// Waits until the brick goes offline.
    pub async fn failure(&self) -> Failure {
        let mut failures = self.store.failure.subscribe();
        loop {
            if let Some(failure) = failures.borrow_and_update().clone() {
                return failure;
            }
            let _the_sender_is_ours = failures.changed().await;
        }
    }

    /// Waits until nothing touches the disk any more, so that it can be opened anew.
    pub async fn close(self: Arc<Self>) {
        let disk = Arc::downgrade(&self.store.medium);
        drop(self);
        while disk.strong_count() > 0 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
