//! Changes to a volume's bricks and to a site's nodes, and how far the shards have followed.

use serde::{Deserialize, Serialize};

use super::calls::requests;
use super::{Brick, CatalogError, Redundancy};
use crate::{BrickId, NodeId, RequestId, ShardId, Timestamp, Version};

requests! {
    /// A volume's present or last task, and how many shards still lie on the bricks that it removes.
    500: GetTask { name: String } => Option<(Task, u64)>, 3;
    /// Takes a node out of the pool. With `force`, nodes may be down, and this one may be down with bricks.
    501: DetachNode { node: NodeId, force: bool } => (), 10;
    /// Whether a node is detached, and the catalog's Raft group has let it go.
    502: HasLeft { node: NodeId } => bool, 3;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LayoutChange {
    /// More replica sets or, with a higher count, more bricks for each set in turn.
    Add {
        bricks: Vec<Brick>,
        replica: usize,
    },
    Replace {
        old: BrickId,
        new: Brick,
    },
    /// Retires whole sets or, with a lower count, some bricks of each.
    Retire {
        bricks: Vec<BrickId>,
        replica: usize,
    },
    /// Begins to empty whole sets, which stay part of the volume until `Commit`.
    Drain {
        task: RequestId,
        bricks: Vec<BrickId>,
    },
    StopDrain {
        bricks: Vec<BrickId>,
    },
    Commit {
        bricks: Vec<BrickId>,
    },
    Rebalance {
        task: RequestId,
        fix_layout: bool,
    },
    StopRebalance,
    /// More sets for a pool, which is made if there is none of that name.
    Extend {
        pool: String,
        redundancy: Redundancy,
        bricks: Vec<Brick>,
    },
    /// Puts whole sets into another pool.
    Assign {
        pool: String,
        bricks: Vec<BrickId>,
    },
}

/// A brick that has left the replica sets. It serves its shards until the last has moved, and is then forgotten.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retired {
    pub brick: Brick,
    /// A brick of the set that gets its shards, unless its whole set has gone.
    pub heir: Option<BrickId>,
    /// It was down when it was retired, so recovery does not wait for it.
    pub is_given_up: bool,
}

/// A rebalance or a removal of bricks, as an administrator follows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Task {
    pub id: RequestId,
    pub kind: TaskKind,
    pub state: TaskState,
    pub began: Timestamp,
    pub ended: Option<Timestamp>,
    /// The shards that have moved, and the bytes of one replica of them.
    pub moved: u64,
    pub bytes: u64,
    /// The shards that the last walk over the volume saw, and those that it could not move.
    pub scanned: u64,
    pub failures: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TaskKind {
    Rebalance,
    FixLayout,
    /// With its bricks, in the order of their ids.
    Removal(Vec<BrickId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TaskState {
    Running,
    Stopped,
    Completed,
}

/// That a brick durably holds a version of a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Proof {
    pub piece: ShardId,
    pub version: Version,
    pub brick: BrickId,
}

/// What a walk over a volume and its clones has found.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub scanned: u64,
    pub moved: u64,
    /// The shards that are still to move, and those of them that lie on a retired brick.
    pub left: u64,
    pub retiring: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum LayoutError {
    #[error("volume {name} is a clone, and lies on the bricks of volume {host}; change that one")]
    IsClone { name: String, host: String },
    #[error("a brick is named twice, or is not a brick of volume {name}")]
    NoBrick { name: String },
    #[error("name whole replica sets, each with its {replica} bricks; `shardvol volume info` has them in order")]
    PartOfSet { replica: usize },
    #[error("replica {from} becomes replica {to} with {each} of the bricks named for each set, which is {all} in all")]
    Uneven { from: usize, to: usize, each: usize, all: usize },
    #[error("the volume has replica {replica}; add-brick raises the count, and remove-brick lowers it")]
    WrongWay { replica: usize },
    #[error(
        "disperse {width} cannot have redundancy {redundancy}: a set has 3 to {} bricks, and the redundancy is at \
         least 1 and less than half of them",
        crate::Code::MAX_WIDTH
    )]
    BadCode { width: usize, redundancy: usize },
    #[error("{bricks} bricks do not make whole sets of disperse {width}")]
    PartOfDispersed { bricks: usize, width: usize },
    #[error("these sets cannot have replica {replica}; the count is from 1 to {most}")]
    BadReplica { replica: usize, most: usize },
    #[error("the sets of volume {name} keep their size and their counts; add or remove whole sets, with no `replica`")]
    FixedSets { name: String },
    #[error("a volume must keep one replica set; `shardvol volume delete` ends it")]
    LastSet,
    #[error("a rebalance is in progress; wait for it, or run `shardvol volume rebalance {name} stop`")]
    Rebalancing { name: String },
    #[error("a remove-brick of volume {name} is not committed; commit or stop it first")]
    Removing { name: String },
    #[error("no rebalance of volume {name} is in progress")]
    NoRebalance { name: String },
    #[error("remove-brick has not been started for exactly these bricks")]
    NoRemoval,
    #[error("the bricks still hold shards; wait until `status` says completed")]
    NotEmpty,
    #[error("{brick} of volume {volume} is on that node; replace or remove it first, and let its shards move")]
    HasBrick { brick: String, volume: String },
    #[error("a site must keep one node")]
    LastNode,
    #[error("{address} does not answer; bring it back, or add `force`")]
    PeerDown { address: String },
    #[error("too few of the other nodes answer for the catalog to have a majority without it")]
    NoMajority,
    #[error(
        "the node at {address} has been detached; move its folder away, and make it anew with `shardvol node init`"
    )]
    Detached { address: String },
    #[error("'{name}' cannot name a failure domain: use up to 128 letters, digits, '-', '_' and '.'")]
    BadDomain { name: String },
}
