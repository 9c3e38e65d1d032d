//! One brick: checks what it is asked, and hands it to the right piece.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_changelog::Changelog;
use shardvol_wire::brick::{BrickError, ChangeList, Head, MAX_CALL_BLOCKS, MAX_SHARD_BLOCKS, Run, Space};
use shardvol_wire::catalog::Retention;
use shardvol_wire::{BLOCK, Blocks, BrickId, Content, Extent, Generation, ShardId, Version};

use crate::cache::Cache;
use crate::disk::blocking;
use crate::folder::Folder;
use crate::piece::{Piece, Store, Tidied};

/// How long records wait for those that they have overtaken.
const GAP_PATIENCE: Duration = Duration::from_secs(2);
/// How long a commit waits for records that are still in the chain.
const COMMIT_PATIENCE: Duration = Duration::from_millis(500);
/// How often the changelog is written. It bounds what is scanned after a crash.
const INDEX_INTERVAL: Duration = Duration::from_secs(1);
/// Writers commit within about a second; what is left after this is from one that has gone.
const LINGER: Duration = Duration::from_secs(5);
/// How much may be written between two looks at the free space.
const SPACE_CREDIT: u64 = 8 << 20;

pub struct Brick {
    id: BrickId,
    store: Arc<Store>,
    cache: Mutex<Cache>,
    written: Mutex<BTreeSet<ShardId>>,
    credit: AtomicI64,
    indexing: tokio::sync::Mutex<()>,
    compacting: tokio::sync::Mutex<()>,
}

impl Brick {
    /// Opens a folder that was claimed as this brick.
    pub async fn open(id: BrickId, path: impl Into<PathBuf>) -> Result<Arc<Self>, BrickError> {
        let folder = Folder::new(path);
        let label = blocking({
            let folder = folder.clone();
            move || folder.label()
        })
        .await?;
        if label.brick != id {
            return Err(folder.unfit(format!("it holds another brick, of volume {}", label.volume_name)));
        }
        let _left_by_a_crash = tokio::fs::remove_file(folder.draft()).await;
        let changelog = Changelog::open(&folder.changelog()).await.map_err(|cause| folder.unfit(cause))?;
        let brick = Arc::new(Self {
            id,
            store: Arc::new(Store { folder, changelog, failed: AtomicBool::new(false) }),
            cache: Mutex::default(),
            written: Mutex::default(),
            credit: AtomicI64::new(0),
            indexing: Default::default(),
            compacting: Default::default(),
        });
        tokio::spawn(keep_indexing(Arc::downgrade(&brick)));
        Ok(brick)
    }

    pub fn id(&self) -> BrickId {
        self.id
    }

    pub(crate) fn piece(&self, shard: ShardId) -> Arc<Piece> {
        self.cache.lock().get(shard, &self.store)
    }

    pub async fn append(&self, run: &Run) -> Result<(), BrickError> {
        for record in &run.records {
            check(run.shard, &record.extent)?;
        }
        // A truncation is a hole and at most one block, and may use the reserve.
        let bytes: usize = run.records.iter().map(|record| record.extent.bytes().len()).sum();
        let has_hole = run.records.iter().any(|record| matches!(record.extent.content, Content::Hole(_)));
        self.reserve(run.shard, if has_hole && bytes < 2 * BLOCK { 0 } else { bytes }).await?;
        self.piece(run.shard).append(run, GAP_PATIENCE).await
    }

    /// Checks that `bytes` more can go to a shard without touching the brick's reserve.
    pub(crate) async fn reserve(&self, shard: ShardId, bytes: usize) -> Result<(), BrickError> {
        self.written.lock().insert(shard);
        let bytes = bytes as i64;
        if bytes > 0 && self.credit.fetch_sub(bytes, Ordering::Relaxed) < bytes {
            let free = self.space().await?.free;
            self.credit.store(free.min(SPACE_CREDIT) as i64 - bytes, Ordering::Relaxed);
            if free < bytes as u64 {
                return Err(BrickError::NoSpace);
            }
        }
        Ok(())
    }

    pub async fn commit(&self, shard: ShardId, version: Version, wait: bool) -> Result<Version, BrickError> {
        self.piece(shard).commit(version, if wait { COMMIT_PATIENCE } else { Duration::ZERO }).await
    }

    pub async fn fence(&self, shard: ShardId, writer: Generation, fence: Generation) -> Result<Head, BrickError> {
        self.piece(shard).fence(writer, fence).await
    }

    /// The data in `ranges` as of `version`. The caller verifies the checksums.
    pub async fn read(
        &self,
        shard: ShardId,
        version: Version,
        ranges: &[Range<u32>],
    ) -> Result<Vec<Extent>, BrickError> {
        if ranges.iter().map(|range| range.len().max(1)).sum::<usize>() > MAX_CALL_BLOCKS as usize {
            return Err(BrickError::OutOfBounds);
        }
        self.piece(shard).read(version, ranges).await
    }

    pub async fn changes(&self, shard: ShardId, from: Version, to: Version) -> Result<ChangeList, BrickError> {
        self.piece(shard).changes(from, to).await
    }

    pub async fn space(&self) -> Result<Space, BrickError> {
        if self.store.failed.load(Ordering::Relaxed) {
            return Err(BrickError::Offline);
        }
        let folder = self.store.folder.clone();
        blocking(move || Ok(folder.space()?)).await
    }

    /// The shards that were written since the last call.
    pub fn take_written(&self) -> BTreeSet<ShardId> {
        std::mem::take(&mut self.written.lock())
    }

    /// The shards whose GFID starts with this byte.
    pub async fn list(&self, bucket: u8) -> Result<Vec<ShardId>, BrickError> {
        let folder = self.store.folder.clone();
        blocking(move || Ok(folder.list(bucket)?)).await
    }

    /// Compacts or removes a piece, if enough of it is not in `retention`.
    pub async fn tidy(&self, shard: ShardId, retention: &Retention) -> Result<Tidied, BrickError> {
        let _one_draft = self.compacting.lock().await;
        self.piece(shard).tidy(retention).await
    }

    /// Writes the durable records that the changelog lacks, in one group.
    pub(crate) async fn index(&self) -> Result<(), BrickError> {
        let _in_order = self.indexing.lock().await;
        let unsettled = self.cache.lock().unsettled();
        let (mut pieces, mut updates) = (Vec::new(), Vec::new());
        for piece in unsettled {
            if let Some(update) = piece.unindexed(LINGER).await? {
                pieces.push(piece);
                updates.push(update);
            }
        }
        if !updates.is_empty() {
            self.store.changelog.record(&updates).await.map_err(std::io::Error::other)?;
        }
        for (piece, update) in pieces.into_iter().zip(&updates) {
            piece.mark_indexed(update).await;
        }
        self.cache.lock().trim();
        Ok(())
    }
}

/// Checks the bounds and the checksums of blocks that come from a peer.
pub(crate) fn check(shard: ShardId, extent: &Extent) -> Result<(), BrickError> {
    let too_long = matches!(&extent.content, Content::Data(blocks) if Blocks::count(blocks) > MAX_CALL_BLOCKS);
    if too_long || extent.range().end > MAX_SHARD_BLOCKS {
        return Err(BrickError::OutOfBounds);
    }
    extent.verify().map_err(|block| BrickError::Checksum { shard, block })
}

async fn keep_indexing(brick: Weak<Brick>) {
    loop {
        tokio::time::sleep(INDEX_INTERVAL).await;
        let Some(brick) = brick.upgrade() else { return };
        match brick.index().await {
            Ok(()) => {}
            Err(BrickError::Offline) => return,
            Err(error) => tracing::warn!(%error, "cannot write the changelog"),
        }
    }
}
