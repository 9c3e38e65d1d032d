//! Raft's ids, with the same bytes as openraft's own and in the same order.

use serde::{Deserialize, Serialize};

/// An entry of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryId {
    pub term: u64,
    pub leader: u64,
    pub index: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub node: u64,
    /// Whether a majority has granted it.
    pub is_committed: bool,
}
