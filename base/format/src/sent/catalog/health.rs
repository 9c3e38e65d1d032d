//! How a volume's bricks are, and what each should hold.

use serde::{Deserialize, Serialize};

use crate::sent::brick::{BrickError, Space};
use crate::stored::catalog::{Brick, Scrub, Shard};
use crate::{ShardId, VolumeId};

/// What a brick says of itself, every second.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pulse {
    pub pid: u32,
    /// Or why the brick is offline.
    pub space: Result<Space, BrickError>,
}

/// A shard that a brick should hold.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holding {
    pub volume: VolumeId,
    pub shard: ShardId,
    /// As snapshots have it, oldest first, and as it is now.
    pub rows: Vec<Shard>,
    /// The last row is being written, and names the version that was last reported.
    pub is_open: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BrickHealth {
    pub brick: Brick,
    /// Nothing, if its node is silent.
    pub pulse: Option<Pulse>,
    /// How many shards it lacks, or may lack, and the first of them.
    pub to_heal: u64,
    pub entries: Vec<ShardId>,
    pub scrub: Scrub,
}
