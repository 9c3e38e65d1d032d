//! The catalog's tables. Their numbers, keys and values are a stored format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::{Closed, Have, Label, Lock, Opened, Part, Shard};
use shardvol_wire::{BrickId, ClientId, CutId, Generation, Gfid, LeaseId, RequestId, ShardId, Version, VolumeId};

use super::{Site, Warmth};
use crate::raft::Applied;
use crate::state::replicas::set_lagging;
use crate::store::Table;

pub(super) type RowKey = (VolumeId, Gfid, Part);
pub(super) type BirthKey = (VolumeId, CutId, Gfid, Part);
/// A row's values, oldest first, each with the first cut that sees it. Without one, it is gone.
pub(super) type Lineage = Vec<(CutId, Option<Bytes>)>;

/// How far the log has been applied.
pub(crate) const APPLIED: Table<(), Applied> = Table::new(1);
pub(super) const SITE: Table<(), Site> = Table::new(2);
/// The last generation that was given out.
pub(super) const GENERATION: Table<(), Generation> = Table::new(3);
/// Recent requests and their replies, in order.
pub(super) const REPLIES: Table<u64, (RequestId, Bytes)> = Table::new(4);
pub(super) const TREE: Table<RowKey, Lineage> = Table::new(5);
/// An index of `TREE` by the cut of each value.
pub(super) const BORN: Table<BirthKey, ()> = Table::new(6);
/// The same, of the values that stand on top of an older one.
pub(super) const COVERING: Table<BirthKey, ()> = Table::new(7);
/// An index of the shards that have a laggard.
pub(super) const LAGGING: Table<(VolumeId, ShardId), ()> = Table::new(8);
pub(super) const WRITERS: Table<(VolumeId, Gfid), Writer> = Table::new(9);
pub(super) const OPEN: Table<(VolumeId, ShardId), OpenShardState> = Table::new(10);
/// Shards that a brick may no longer need, with the log entry that said so.
pub(super) const DROPPED: Table<(BrickId, ShardId), u64> = Table::new(11);
/// On a secondary: what has arrived of each shard since its last cut, for whichever cut it was.
pub(super) const ARRIVED: Table<(VolumeId, ShardId), (Have, Shard)> = Table::new(12);

/// An index of the rows that have a value which reads from another shard's piece, by that piece.
pub(super) const LOANS: Table<(ShardId, VolumeId, ShardId), ()> = Table::new(13);
pub(super) const LOCKS: Table<(VolumeId, Gfid), Vec<Lock>> = Table::new(14);
/// The sum of the reserved blocks of a volume's inodes.
pub(super) const RESERVED: Table<VolumeId, u64> = Table::new(15);
/// On a secondary: the rows that are damaged, until a cut has brought them anew.
pub(super) const WANTED: Table<RowKey, ()> = Table::new(16);
/// How often `ARRIVED` has been written.
pub(super) const ARRIVALS: Table<VolumeId, u64> = Table::new(17);
/// How many shards have a value that names each brick.
pub(super) const USES: Table<BrickId, u64> = Table::new(18);
/// The shards that have changed, until they are cold and where they then belong.
pub(super) const WARM: Table<(VolumeId, ShardId), Warmth> = Table::new(25);
/// For a file that has been given a second name: the directory that it was in, and the one whose policy it had then.
pub(super) const HOMES: Table<(VolumeId, Gfid), [Gfid; 2]> = Table::new(26);

/// A write lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Writer {
    pub client: ClientId,
    pub lease: LeaseId,
    /// The size that is known to be durable. The inode's may be ahead of it while a cut is taken.
    pub durable_size: u64,
    /// How many of the writer's writes the inode shows.
    pub told: u64,
    pub abandoned: bool,
}

/// A shard under a writer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenShardState {
    pub opened: Opened,
    pub origin: Generation,
    pub cloned: Option<(ShardId, Label)>,
    /// The newest version that is known to be durable on a quorum, and its blocks.
    pub reported: Version,
    pub blocks: u32,
    /// Recovery drops the records of a staged generation.
    pub staged: bool,
    /// The bricks that may have lost records which they committed. They have no vote in recovery.
    pub doubted: Vec<BrickId>,
    /// Those that have been away since it was opened. What they lack is known once it is closed.
    pub returned: Vec<BrickId>,
}

impl OpenShardState {
    pub(super) fn as_reported(&self) -> Closed {
        let Opened { shard, generation, ref laggards, .. } = self.opened;
        Closed { shard, generation, version: self.reported, blocks: self.blocks, laggards: laggards.clone() }
    }
    /// The shard's row, were it closed so.
    pub(super) fn row(&self, Closed { version, blocks, mut laggards, .. }: Closed) -> Option<Shard> {
        self.doubted.iter().for_each(|brick| set_lagging(&mut laggards, *brick, Version::EMPTY));
        let (bricks, origin, cloned) = (self.opened.bricks.clone(), self.origin, self.cloned);
        let row = Shard { bricks, version, origin, laggards, blocks, lender: None, cloned, code: None };
        (version != Version::EMPTY).then_some(row)
    }
}
