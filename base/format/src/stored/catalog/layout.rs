//! Changes to a volume's bricks and to a site's nodes, and how far the shards have followed.

use serde::{Deserialize, Serialize};

use super::{Brick, Redundancy};
use crate::{BrickId, RequestId, ShardId, Timestamp, Version};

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
