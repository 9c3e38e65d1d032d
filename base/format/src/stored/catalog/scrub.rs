//! How far a brick has got with checking its pieces.

use serde::{Deserialize, Serialize};

use super::Part;
use crate::{Gfid, Timestamp, VolumeId};

/// A place in a walk over all rows of a volume and its clones.
pub type Bookmark = (VolumeId, Gfid, Part);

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
