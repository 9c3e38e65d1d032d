//! What a node keeps from op-version 2 on, so that it notices when its copy of the catalog is unsound.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::raft::{EntryId, Vote};
use crate::{NodeId, OpVersion, Timestamp};

/// One row of a table, as `state.db` has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub key: Vec<u8>,
    pub value: Bytes,
    /// The CRC32C of the key, the value and the next record's key.
    pub checksum: Option<u32>,
}

/// The first record of a state that has checksums.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The records before this key have their checksums.
    pub frontier: Vec<u8>,
    /// The sum of their hashes.
    pub sum: u128,
    pub mark: Mark,
}

/// Stands for a state, and for all replies that led to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub [u8; 16]);

/// A node's digest after the log entry at `index`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub index: u64,
    pub digest: Digest,
}

/// The file `promises`: what a node has told the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promised {
    /// It comes first, so that any release can read it.
    pub op_version: OpVersion,
    /// Tells the newer of the file's two copies.
    pub sequence: u64,
    pub node: NodeId,
    pub vote: Option<Vote>,
    /// The last entry that has left the log, and the last that has been acknowledged.
    pub purged: Option<EntryId>,
    pub last: Option<EntryId>,
    /// The last entry that `state.db` durably has.
    pub state: Option<EntryId>,
}

/// The file `mended`: when a node last replaced its copy, why, and from where.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mend {
    pub time: Timestamp,
    pub cause: String,
    pub source: String,
}
