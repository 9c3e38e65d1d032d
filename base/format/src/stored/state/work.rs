//! Long work on a volume, and how far it has got.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::stored::catalog::{Part, Task};
use crate::stored::rows::BirthKey;
use crate::{BrickId, CutId, Generation, Gfid, ShardId, VolumeId};

/// Stands for a cut that sees each row's newest value.
pub const NOW: CutId = CutId(u64::MAX);

/// A place in a walk over the rows that cuts changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub CutId, pub Gfid, pub Part);

impl Cursor {
    /// Before all that changed after `cut`.
    pub fn after(cut: CutId) -> Self {
        Self(CutId(cut.0 + 1), Gfid::default(), Part::Inode)
    }

    pub fn key(&self, volume: VolumeId) -> BirthKey {
        (volume, self.0, self.1, self.2.clone())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    Promote {
        term: u64,
    },
    /// Undoes what differs between a snapshot and a cut of the present.
    Restore {
        cuts: (CutId, CutId),
        cursor: Cursor,
    },
    Clone {
        source: VolumeId,
        cut: CutId,
        after: Option<(Gfid, Part)>,
    },
    Purge,
}

/// How far the shards of a volume and its clones have followed its layout.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moving {
    /// How often the layout has changed, and whether shards may have to move for that.
    pub round: u64,
    pub is_due: bool,
    /// Shards that the present walk has passed may have come to belong elsewhere.
    pub walks_again: bool,
    pub task: Option<Task>,
    /// While a rebalance runs.
    pub shares: Option<Shares>,
    /// The pieces that are being copied, each with a brick that keeps all of it meanwhile.
    pub expected: BTreeSet<(ShardId, BrickId)>,
}

impl Moving {
    pub fn expects_copies(&self) -> bool {
        !self.expected.is_empty()
    }
}

/// A rebalance: each set that has more than its share of its pool's shards gives the excess to those that have less.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shares {
    /// Shards from this generation on were placed on the present layout.
    pub since: Generation,
    /// For each set: the part of its shards that it gives, out of 2^32, and how many it takes.
    pub gives: Vec<u64>,
    pub takes: Vec<u64>,
}
