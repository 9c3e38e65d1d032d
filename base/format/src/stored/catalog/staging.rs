//! What a primary says of a cut and of each shard that it sends, and where the secondary starts from.

use serde::{Deserialize, Serialize};

use super::{Cut, Opened, Shard, Volume};
use crate::{CutId, Generation, SessionId, ShardId, Version};

/// One move of a secondary from cut to cut. The cuts are the primary's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stage {
    /// The secondary's end.
    pub session: SessionId,
    /// From its `Standing`.
    pub sender: Generation,
    pub from: CutId,
    pub to: Cut,
}

/// One site's name for a state of a shard. The other only compares one with another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub origin: Generation,
    pub version: Version,
}

/// A shard that the primary is about to send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub shard: ShardId,
    pub label: Label,
    /// Its version at the last common cut, if the new one descends from that.
    pub from: Option<Version>,
    /// The values of the file's shard-size and file-size xattrs. No data may lie beyond them.
    pub shard_size: u64,
    pub file_size: u64,
    /// The shard that it was cloned from.
    pub kin: Option<(ShardId, Kinship)>,
    /// The names that lead to a new file. The secondary's file of that path may be much like it.
    pub path: Vec<Vec<u8>>,
}

/// What the source of a clone is to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kinship {
    /// At the last common cut, the source was at this ancestor of the clone.
    Common(Version),
    /// It is so at the cut that is on its way.
    Staged(Version),
    /// It has changed since, and may still be much alike.
    Similar,
}

/// What a secondary has of a shard, in the primary's versions. Blocks travel in the order of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Have {
    pub origin: Generation,
    /// The blocks before this one are as of `below`. The others have all that `above` has.
    pub edge: u32,
    pub below: Version,
    pub above: Version,
    /// From `edge` on, it also has changes of its own.
    pub is_diverged: bool,
}

impl Have {
    pub fn all_of(Label { origin, version }: Label) -> Self {
        Self { origin, edge: 0, below: version, above: version, is_diverged: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Staging {
    /// The secondary has it.
    Done,
    Open(Box<Intake>),
}

/// The generation into which a shard arrives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intake {
    pub volume: Volume,
    pub opened: Opened,
    pub have: Have,
    /// The shard as it is shown, with its version at the last common cut, if `have` is diverged.
    pub diverged: Option<(Shard, Version)>,
    /// What deltas can be made against, and whether that is the generation's base.
    pub basis: Vec<Stretch>,
    pub is_base: bool,
}

/// A shard that lies at these blocks of the one that arrives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub shard: ShardId,
    pub row: Shard,
    pub blocks: std::ops::Range<i64>,
}
