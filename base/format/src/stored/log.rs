//! What an entry of the catalog's Raft log holds.

use serde::{Deserialize, Serialize};

use crate::stored::catalog::Command;
use crate::{ClientId, RequestId, Timestamp};

/// One log entry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    pub time: Timestamp,
    pub proposals: Vec<Proposal>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proposal {
    pub request: Option<RequestId>,
    pub author: Option<ClientId>,
    /// The term in which the leader decided on it. Logged in any other, it does nothing.
    pub term: u64,
    pub command: Command,
}
