//! Pools of a volume's bricks, and what directories ask of the shards of their files.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Brick, MAX_REPLICAS, Volume};
use crate::BrickId;
use crate::sent::catalog::{CatalogError, LayoutError};
use crate::stored::code::Code;

/// Has the bricks that no other pool has, and the files that no directory puts elsewhere.
pub const DEFAULT_POOL: &str = "default";
/// Of one volume. Every node keeps them in memory.
pub const MAX_POLICIES: usize = 1000;

/// How a shard is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Redundancy {
    /// With a code, only the shards that are not cold have replicas.
    pub replica: usize,
    pub code: Option<Code>,
}

/// Whole sets of a volume, all of one size.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    /// It gives that size, and holds where a directory names no other.
    pub redundancy: Redundancy,
    pub bricks: BTreeSet<BrickId>,
}

/// Where the files in and below a directory lie, and how.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Policy {
    pub pool: String,
    /// Nothing stands for the pool's own.
    pub redundancy: Option<Redundancy>,
}

impl Default for Policy {
    fn default() -> Self {
        Self { pool: DEFAULT_POOL.to_owned(), redundancy: None }
    }
}

impl Redundancy {
    /// The bricks that it needs.
    pub fn width(self) -> usize {
        self.code.map_or(self.replica, Code::width)
    }

    /// How many times a set's smallest brick it has for cold data.
    pub fn yield_of(self) -> u64 {
        self.code.map_or(1, Code::data) as u64
    }

    /// Checks that it can be, and that this many bricks make whole sets for it.
    pub fn check_sets(self, bricks: usize) -> Result<(), CatalogError> {
        let (replica, width) = (self.replica, self.width());
        let is_whole = bricks > 0 && bricks.is_multiple_of(width);
        match (self.code, (1..=MAX_REPLICAS.min(width)).contains(&replica)) {
            (_, true) if is_whole => Ok(()),
            (None, _) => Err(CatalogError::BadLayout { bricks, replica }),
            (Some(_), true) => Err(LayoutError::PartOfDispersed { bricks, width }.into()),
            (Some(_), false) => Err(LayoutError::BadReplica { replica, most: MAX_REPLICAS.min(width) }.into()),
        }
    }
}

/// In the words that ask for it.
impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(code) = self.code else { return write!(f, "replica {}", self.replica) };
        if self.replica != code.replicas() {
            write!(f, "replica {} ", self.replica)?;
        }
        write!(f, "disperse {} redundancy {}", code.width(), code.redundancy())
    }
}

impl Volume {
    /// That of its default pool.
    pub fn redundancy(&self) -> Redundancy {
        Redundancy { replica: self.replica, code: self.code }
    }

    /// The name and the redundancy of a brick's pool.
    pub fn pool_of(&self, brick: BrickId) -> (&str, Redundancy) {
        let found = self.pools.iter().find(|(_, pool)| pool.bricks.contains(&brick));
        found.map_or((DEFAULT_POOL, self.redundancy()), |(name, pool)| (name, pool.redundancy))
    }

    /// A pool's own redundancy, if there is such a pool.
    pub fn pool(&self, name: &str) -> Option<Redundancy> {
        if name == DEFAULT_POOL { Some(self.redundancy()) } else { self.pools.get(name).map(|pool| pool.redundancy) }
    }

    /// The default one comes first.
    pub fn pool_names(&self) -> impl Iterator<Item = &str> {
        [DEFAULT_POOL].into_iter().chain(self.pools.keys().map(String::as_str))
    }

    pub fn sets_of<'a>(&'a self, pool: &str) -> impl Iterator<Item = &'a [Brick]> {
        self.replica_sets().filter(move |set| self.pool_of(set[0].id).0 == pool)
    }

    /// The redundancy that a policy comes to.
    pub fn redundancy_under(&self, policy: &Policy) -> Redundancy {
        policy.redundancy.or(self.pool(&policy.pool)).unwrap_or(self.redundancy())
    }
}
