//! One brick: checks what it is asked, and hands it to the right piece.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::brick::{BrickError, ChangeList, Head, MAX_CALL_BLOCKS, MAX_SHARD_BLOCKS, Receipt, Run, Space};
use shardvol_format::{Allocation, BLOCK, Blocks, BrickId, Content, Extent, Generation, ShardId, Version};
use shardvol_task::Jobs;
use tokio::time::Instant;

use crate::Testimony;
use crate::cache::Cache;
use crate::folder::Folder;
use crate::indexing::Indexing;
use crate::medium::{Index, Medium};
use crate::piece::{Piece, Tidied};
use crate::store::Store;

mod health;
mod room;

/// How long records wait for those that they have overtaken.
const GAP_PATIENCE: Duration = Duration::from_secs(2);
/// How long a commit waits for records that are still in the chain.
const COMMIT_PATIENCE: Duration = Duration::from_millis(500);
/// Writers commit within about a second; what is left after this is from one that has gone.
const LINGER: Duration = Duration::from_secs(5);

/// How long a copy that the catalog has not yet given to this brick is kept.
const ADOPTION: Duration = Duration::from_secs(30);

pub struct Brick {
    id: BrickId,
    store: Arc<Store>,
    cache: Mutex<Cache>,
    written: Mutex<BTreeSet<ShardId>>,
    /// When each recently healed shard arrived.
    pub(crate) caught_up: Mutex<BTreeMap<ShardId, Instant>>,
    /// As it was last seen, and the bytes that have been let in since.
    space: Mutex<(Space, u64)>,
    boot: AtomicU64,
    is_stamp_old: AtomicBool,
    watcher: OnceLock<notify::RecommendedWatcher>,
    compacting: tokio::sync::Mutex<()>,
}

impl Brick {
    /// Opens a folder that was claimed as this brick. Its own jobs run under `jobs`, and end with it.
    pub async fn open(id: BrickId, path: impl Into<PathBuf>, jobs: &Jobs) -> Result<Arc<Self>, BrickError> {
        let path = path.into();
        let (disk, changelog) = Folder::new(&path).open(id).await?;
        let brick = Self::over(id, Arc::new(disk), Box::new(changelog), jobs).await?;
        match crate::watch::watch(&path, &brick, jobs) {
            Ok(watcher) => drop(brick.watcher.set(watcher)),
            Err(error) => {
                tracing::warn!(path = %path.display(), %error, "the brick is not watched; only a scrub finds a removed piece")
            }
        }
        Ok(brick)
    }

    pub async fn over(
        id: BrickId,
        disk: Arc<dyn Medium>,
        changelog: Box<dyn Index>,
        jobs: &Jobs,
    ) -> Result<Arc<Self>, BrickError> {
        let brick = Arc::new(Self {
            id,
            store: Arc::new(Store::new(disk, changelog)),
            cache: Mutex::default(),
            written: Mutex::default(),
            caught_up: Mutex::default(),
            space: Mutex::default(),
            boot: AtomicU64::new(0),
            is_stamp_old: AtomicBool::new(false),
            watcher: OnceLock::new(),
            compacting: Default::default(),
        });
        brick.space().await?;
        tokio::spawn(jobs.run(Indexing::of(&brick)));
        Ok(brick)
    }

    pub fn id(&self) -> BrickId {
        self.id
    }

    pub(crate) fn piece(&self, shard: ShardId) -> Arc<Piece> {
        self.cache.lock().get(shard, &self.store)
    }

    /// Returns the highest version of the shard that is durable.
    pub async fn append(&self, run: &Run) -> Result<Version, BrickError> {
        for record in &run.records {
            check(run.shard, &record.extent)?;
        }
        // A truncation is a hole and at most one block, and may use the reserve.
        let bytes: usize = run.records.iter().map(|record| record.extent.bytes().len()).sum();
        let has_hole = run.records.iter().any(|record| matches!(record.extent.content, Content::Hole(_)));
        self.reserve(run.shard, if has_hole && bytes < 2 * BLOCK { 0 } else { bytes }).await?;
        self.piece(run.shard).append(run, GAP_PATIENCE).await
    }

    pub async fn commit(&self, shard: ShardId, version: Version) -> Result<Version, BrickError> {
        self.piece(shard).commit(version, COMMIT_PATIENCE).await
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
        check_ranges(ranges)?;
        self.piece(shard).read(version, ranges).await
    }

    pub async fn changes(&self, shard: ShardId, from: Version, to: Version) -> Result<ChangeList, BrickError> {
        self.piece(shard).changes(from, to).await
    }

    pub async fn allocation(&self, shard: ShardId, version: Version) -> Result<Allocation, BrickError> {
        Ok(self.changes(shard, Version::EMPTY, version).await?.allocation())
    }

    pub(crate) fn receipt(&self) -> Result<Receipt, BrickError> {
        self.store.check_online()?;
        Ok(Receipt { boot: self.boot.load(Ordering::Relaxed), free: self.last_space().free })
    }

    /// The shards that were written since the last call.
    pub fn take_written(&self) -> BTreeSet<ShardId> {
        std::mem::take(&mut self.written.lock())
    }

    /// The shards whose GFID starts with this byte.
    pub async fn list(&self, bucket: u8) -> Result<Vec<ShardId>, BrickError> {
        Ok(self.store.on_disk(move |disk| disk.list(bucket)).await?)
    }

    /// Compacts or removes a piece, if enough of it is needed by neither copy of the catalog. They were asked at the
    /// instant `asked`.
    pub async fn tidy(&self, shard: ShardId, testimony: &Testimony, asked: Instant) -> Result<Tidied, BrickError> {
        let retention = &testimony.retention();
        let _one_draft = self.compacting.lock().await;
        let piece = self.piece(shard);
        let Ok(_rewriting) = piece.rewriting.try_lock() else { return Ok(Tidied::InUse) };
        self.caught_up.lock().retain(|_, arrived| asked < *arrived + ADOPTION);
        // An old version that has arrived since may be needed for a reason that the answer lacks.
        let is_new = |arrived: &Instant| *arrived >= asked || (!retention.live && retention.open.is_none());
        if self.caught_up.lock().get(&shard).is_some_and(is_new) {
            return Ok(Tidied::InUse);
        }
        let tidied = piece.tidy(retention, testimony.is_dropped).await;
        // A piece that cannot be tidied has no room to give.
        let tidied = tidied.inspect_err(|_| self.store.aside.lock().clear(shard))?;
        let is_at_rest = matches!(tidied, Tidied::Settled | Tidied::Aside);
        if is_at_rest && piece.inspect(|history| testimony.is_disputed(history.fence())).await? {
            return Ok(Tidied::Disputed);
        }
        Ok(tidied)
    }

    /// Writes the durable records that the changelog lacks, in one group.
    pub(crate) async fn index(&self) -> Result<(), BrickError> {
        let _in_order = self.store.indexing.lock().await;
        let unsettled = self.cache.lock().unsettled();
        let (mut pieces, mut updates) = (Vec::new(), Vec::new());
        for piece in unsettled {
            if let Some(update) = piece.unindexed(LINGER).await? {
                pieces.push(piece);
                updates.push(update);
            }
        }
        if !updates.is_empty() {
            self.store.must_write(self.store.changelog.record(&updates).await)?;
        }
        for (piece, update) in pieces.into_iter().zip(&updates) {
            piece.mark_indexed(update).await?;
        }
        self.cache.lock().trim();
        Ok(())
    }
}

pub(crate) fn check_ranges(ranges: &[Range<u32>]) -> Result<(), BrickError> {
    let blocks: usize = ranges.iter().map(|range| range.len().max(1)).sum();
    if blocks > MAX_CALL_BLOCKS as usize { Err(BrickError::OutOfBounds) } else { Ok(()) }
}

/// Checks the bounds and the checksums of blocks that come from a peer.
pub(crate) fn check(shard: ShardId, extent: &Extent) -> Result<(), BrickError> {
    let too_long = matches!(&extent.content, Content::Data(blocks) if Blocks::count(blocks) > MAX_CALL_BLOCKS);
    if too_long || extent.range().end > MAX_SHARD_BLOCKS {
        return Err(BrickError::OutOfBounds);
    }
    extent.verify().map_err(|block| BrickError::Checksum { shard, block })
}
