//! What a brick keeps beside its pieces and its changelog.

use serde::{Deserialize, Serialize};

use crate::{BrickId, Version, VolumeId};

/// The last record of a generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Head {
    pub version: Version,
    pub end: u32,
}

/// `brick.toml`: whose a brick folder is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ownership {
    pub brick: BrickId,
    pub volume: VolumeId,
    pub volume_name: String,
}
