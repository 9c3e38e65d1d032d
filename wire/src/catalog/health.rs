//! How a volume's bricks are, and how far each has got with checking its pieces.

use serde::{Deserialize, Serialize};

use super::{Brick, Part, Shard};
use crate::brick::{BrickError, Space};
use crate::{Gfid, ShardId, Timestamp, VolumeId};

/// What a brick says of itself, every second.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pulse {
    pub pid: u32,
    /// Or why the brick is offline.
    pub space: Result<Space, BrickError>,
}

/// A place in a walk over all rows of a volume and its clones.
pub type Bookmark = (VolumeId, Gfid, Part);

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

/// A brick's present or last scrub.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrub {
    /// The last request for a scrub that it covers.
    pub round: u64,
    /// Where it goes on, until it has finished.
    pub bookmark: Option<Bookmark>,
    pub finished: Option<Timestamp>,
    pub shards: u64,
    pub bytes: u64,
    pub repaired_blocks: u64,
    /// The shards that no peer could repair.
    pub failed_shards: u64,
    /// Those of the scrub before, until this one has finished.
    pub failed_before: u64,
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
