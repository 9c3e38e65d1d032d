//! Ties the replicated state, which knows of no lock or channel, to this node's watches and alarm.
//!
//! Each call first tells the state whether the alarm stands, and afterwards acts on what the state has given out. The
//! caller holds the state's lock all the while. So a watch ends before any later answer is given, and none is given
//! once damage has been met.

#[cfg(test)]
pub(crate) mod tests;

use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use shardvol_catalog_state::{self as replicated, Described, Notice, Writing, storage};
pub use shardvol_catalog_state::{Abandoned, Difference, Errand, Lagging, Outcome, Stray};
pub(crate) use shardvol_catalog_state::{PAGE, check_supported};
use shardvol_format::catalog::{
    Bookmark, CatalogError, Child, Glance, Holding, Inode, Lock, Node, Part, Place, Policy, Quota, Retention, Row,
    Shard, Standing, Usage,
};
use shardvol_format::stored::checks::Mark;
pub use shardvol_format::stored::rows::{OpenShardState, Warmth};
use shardvol_format::stored::rows::{RowKey, Writer};
pub use shardvol_format::stored::state::{Cursor, NOW, Site, VolumeState, Work};
use shardvol_format::{BrickId, CutId, Generation, Gfid, Message, SessionId, ShardId, ShardIndex, Timestamp, VolumeId};

use crate::alarm::{Alarm, Fault};
use crate::log::Batch;
use crate::raft::Applied;
use crate::store::{Backing, Store};
use crate::watches::Watches;

/// The default one is closed.
#[derive(Default)]
pub(crate) struct State {
    replicated: replicated::State<Applied>,
    /// On the leader: who caches what.
    watches: Arc<Mutex<Watches>>,
    /// A running node's. Without one, damage fails only the read that meets it.
    alarm: Option<Alarm>,
    /// How many leases this process has seen left to recovery.
    pub abandonments: u64,
    /// Stands for a bug in one node's release.
    #[cfg(test)]
    pub quirk: Option<fn(shardvol_format::catalog::Command) -> shardvol_format::catalog::Command>,
}

/// What reads no record needs no care. There is no `DerefMut`, so nothing that does can go round the alarm.
impl Deref for State {
    type Target = replicated::State<Applied>;

    fn deref(&self) -> &Self::Target {
        &self.replicated
    }
}

impl State {
    pub async fn load(store: Store) -> Outcome<Self> {
        Ok(Self { replicated: replicated::State::load(store).await?, ..Self::default() })
    }

    /// How far the log has been applied to the records in a store.
    pub async fn applied_in(store: &mut Store) -> Outcome<Applied> {
        replicated::State::applied_in(store).await
    }

    /// Makes it the state of a running node.
    pub fn enter_service(&mut self, watches: Arc<Mutex<Watches>>, alarm: Alarm) {
        self.watches = watches;
        self.alarm = Some(alarm);
    }

    /// Acts on all that the state has given out, and tells it of the fault that stands, which it also returns.
    fn settle(&mut self) -> Option<Fault> {
        for notice in self.replicated.take_notices() {
            match notice {
                Notice::InodeChanged { volume, gfid, author } => self.watches.lock().end(volume, gfid..=gfid, author),
                Notice::LeaseAbandoned => self.abandonments += 1,
            }
        }
        let alarm = self.alarm.as_ref()?;
        if let Some(damage) = self.replicated.take_damage() {
            alarm.raise(Fault::of(&damage));
        }
        let fault = alarm.fault();
        self.replicated.heed(fault.as_ref().map(Fault::to_string));
        fault
    }

    pub fn applied_mut(&mut self) -> &mut Applied {
        &mut self.replicated.applied
    }

    pub async fn apply_batch(&mut self, term: u64, index: u64, batch: Batch) -> Outcome<Vec<Outcome<Bytes>>> {
        #[cfg(test)]
        let batch = tests::with_quirk(batch, self.quirk);
        let was_sound = self.settle().is_none();
        let replies = self.replicated.apply_batch(term, index, batch).await;
        match self.settle() {
            // Another task has raised the alarm while the entry was being applied.
            Some(fault) if was_sound && replies.is_ok() => Err(storage(fault)),
            _ => replies,
        }
    }

    /// Makes all that has been applied durable.
    pub async fn flush(&mut self) -> Outcome {
        self.settle();
        self.replicated.flush().await
    }

    /// Becomes the state in a snapshot.
    pub async fn restore(&mut self, snapshot: Box<dyn Backing>) -> Outcome {
        self.settle();
        let restored = self.replicated.restore(snapshot).await;
        self.settle();
        restored
    }

    /// Its records as of the last flush, and the index of the last entry in them.
    pub async fn view(&mut self) -> Outcome<(Box<dyn Backing>, Option<u64>)> {
        self.settle();
        let (records, applied) = self.replicated.view().await?;
        Ok((records, applied.last.map(|last| last.index)))
    }

    /// Makes it the state of a site that has only `node`. Generations and stamps go on from `floor`.
    pub async fn start_anew(&mut self, node: Node, floor: u64) -> Outcome {
        self.settle();
        let started = self.replicated.start_anew(node, floor, Timestamp::now()).await;
        self.settle();
        started
    }

    /// An entry has been applied in part, so nothing more may be written.
    pub fn spoil(&mut self, error: &CatalogError) {
        self.settle();
        self.replicated.spoil(error);
        self.settle();
    }

    /// While it is withheld, its rows are read as on a node that does not lead.
    pub fn withhold(&mut self, is_withheld: bool) {
        self.replicated.withhold(is_withheld);
    }

    pub fn take_marks(&mut self) -> Vec<Mark> {
        self.replicated.take_marks()
    }

    /// Lets go of the file. What has not been flushed is lost.
    pub async fn close(&mut self) -> Outcome {
        self.replicated.close().await
    }
}

/// Passes these reads on. If the alarm is raised during one, by whatever task, its caller is sent to another node.
macro_rules! reads {
    ($($name:ident $(<$generic:ident: $bound:path>)? ($($argument:ident: $type:ty),* $(,)?) -> $answer:ty;)*) => {
        impl State {$(
            pub async fn $name $(<$generic: $bound>)? (&mut self, $($argument: $type),*) -> $answer {
                let was_sound = self.settle().is_none();
                let answer = self.replicated.$name($($argument),*).await;
                let is_sound = self.settle().is_none();
                if was_sound && !is_sound { Err(CatalogError::NotLeader { leader: None }) } else { answer }
            }
        )*}
    };
}

reads! {
    inode(volume: VolumeId, gfid: Gfid) -> Outcome<Inode>;
    file(volume: VolumeId, gfid: Gfid) -> Outcome<Inode>;
    child(volume: VolumeId, at: &Place) -> Outcome<Option<Child>>;
    list_directory(volume: VolumeId, gfid: Gfid, after: Vec<u8>, limit: usize) -> Outcome<Vec<(Vec<u8>, Child)>>;
    xattr(volume: VolumeId, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>>;
    xattrs(volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Vec<u8>>>;
    glance(call: Glance) -> Outcome<(Inode, Vec<(ShardIndex, Shard)>)>;
    next_shard(volume: VolumeId, gfid: Gfid, from: ShardIndex) -> Outcome<Option<ShardIndex>>;
    shard_page(volume: VolumeId, gfid: Gfid, page: u64) -> Outcome<Vec<(ShardIndex, Shard)>>;
    orphans(volume: VolumeId, after: Gfid) -> Outcome<Vec<Gfid>>;
    path_at(volume: VolumeId, gfid: Gfid, cut: CutId) -> Outcome<Vec<Vec<u8>>>;
    row_at<T: Message>(key: &RowKey, cut: CutId) -> Outcome<Option<T>>;
    value(key: &RowKey, cut: CutId) -> Outcome<Option<Bytes>>;
    walk(volume: VolumeId, cut: CutId, after: Option<(Gfid, Part)>) -> Outcome<(Vec<Row>, Option<(Gfid, Part)>)>;
    differences(volume: VolumeId, cuts: (CutId, CutId), cursor: &Cursor) -> Outcome<(Vec<Difference>, Option<Cursor>)>;
    described(volume: VolumeId, cut: CutId, gfid: Gfid) -> Outcome<Option<Described>>;
    reserved(volume: VolumeId) -> Outcome<u64>;
    lock_against(volume: VolumeId, gfid: Gfid, lock: &Lock) -> Outcome<Option<Lock>>;
    writer(volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writer>>;
    writers(volume: VolumeId) -> Outcome<Vec<(Gfid, Writer)>>;
    abandoned() -> Outcome<Vec<Abandoned>>;
    all_open(volume: VolumeId) -> Outcome<Vec<OpenShardState>>;
    writing(volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writing>>;
    policy(volume: VolumeId, gfid: Gfid) -> Outcome<(Option<Gfid>, Policy)>;
    fits(volume: VolumeId, shard: ShardId, bricks: &[BrickId]) -> Outcome<bool>;
    unfinished(volume: VolumeId) -> Outcome<Vec<(ShardId, Vec<BrickId>)>>;
    owed(volume: VolumeId) -> Outcome<Vec<(BrickId, u64)>>;
    stray(volume: VolumeId, shard: ShardId) -> Outcome<Option<Stray>>;
    next_shards(volume: VolumeId, after: Option<(Gfid, Part)>) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)>;
    warm_shards(volume: VolumeId, after: Option<ShardId>) -> Outcome<(Vec<(ShardId, Warmth)>, Option<ShardId>)>;
    most_on(bricks: Vec<BrickId>) -> Outcome<u64>;
    lagging(volume: VolumeId, after: Option<ShardId>) -> Outcome<Vec<Lagging>>;
    holdings(volume: VolumeId, brick: BrickId, after: Bookmark) -> Outcome<(Vec<Holding>, Option<Bookmark>)>;
    retention(volume: VolumeId, brick: BrickId, shard: ShardId) -> Outcome<Retention>;
    dropped(brick: BrickId, after: Option<ShardId>) -> Outcome<Vec<(ShardId, u64)>>;
    is_dropped(brick: BrickId, shard: ShardId) -> Outcome<bool>;
    standing(session: SessionId) -> Outcome<Standing>;
    diverged(session: SessionId, cursor: &Cursor) -> Outcome<(Vec<Difference>, Option<Cursor>)>;
    wanted(volume: VolumeId, after: Option<(Gfid, Part)>) -> Outcome<Vec<(Gfid, Part)>>;
    is_staged(volume: VolumeId, gfid: Gfid) -> Outcome<bool>;
    quotas(volume: VolumeId, after: Gfid) -> Outcome<Vec<Quota>>;
    quotas_over(volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Quota>>;
    charged(volume: VolumeId, gfid: Gfid) -> Outcome<(Gfid, Usage)>;
    is_counting(volume: VolumeId) -> Outcome<bool>;
    is_census_due(volume: VolumeId) -> Outcome<bool>;
    first_unused_generation() -> Outcome<Generation>;
}
