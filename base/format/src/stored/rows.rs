//! The keys and values of the catalog's tables that only the catalog reads.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::stored::catalog::{Closed, Label, Laggard, Opened, Part, Shard, Usage};
use crate::{BrickId, ClientId, CutId, Generation, Gfid, LeaseId, ShardId, Timestamp, Version, VolumeId};

pub type RowKey = (VolumeId, Gfid, Part);

pub type BirthKey = (VolumeId, CutId, Gfid, Part);

/// A row's values, oldest first, each with the first cut that sees it. Without one, it is gone.
pub type Lineage = Vec<(CutId, Option<Bytes>)>;

/// A write lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Writer {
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
    pub fn as_reported(&self) -> Closed {
        let Opened { shard, generation, ref laggards, .. } = self.opened;
        Closed { shard, generation, version: self.reported, blocks: self.blocks, laggards: laggards.clone() }
    }
    /// The shard's row, were it closed so.
    pub fn row(&self, Closed { version, blocks, mut laggards, .. }: Closed) -> Option<Shard> {
        self.doubted.iter().for_each(|brick| set_lagging(&mut laggards, *brick, Version::EMPTY));
        let (bricks, origin, cloned) = (self.opened.bricks.clone(), self.origin, self.cloned);
        let row = Shard { bricks, version, origin, laggards, blocks, lender: None, cloned, code: None };
        (version != Version::EMPTY).then_some(row)
    }
}

pub fn set_lagging(laggards: &mut Vec<Laggard>, brick: BrickId, holds: Version) {
    laggards.retain(|laggard| laggard.brick != brick);
    laggards.push(Laggard { brick, holds });
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Warmth {
    pub changed: Timestamp,
    pub is_finalized: bool,
}

/// The last row that a walk has passed.
pub type Passed = Option<(Gfid, Part)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Census {
    Counting(Passed),
    Complete,
    Clearing(Passed),
}

/// It exists while anything counts in it, and so outlives a directory whose removed files are still open.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Account {
    pub parent: Gfid,
    pub usage: Usage,
}
