//! What the nodes of one site ask of each other for a session.

use serde::{Deserialize, Serialize};

use crate::sent::brick::{BrickError, Source};
use crate::sent::georep::SessionError;
use crate::sent::georep::protocol::SendShard;
use crate::{BrickId, SessionId};

/// Has a brick send a shard. The answers are [`Report`]s, up to the last one or an error. After
/// each of the others, the worker waits for a [`Pace`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub brick: BrickId,
    pub session: SessionId,
    pub source: Source,
    pub send: SendShard,
    pub pace: Pace,
}

/// Asks for a hash of a version's data and of where it lies, once every block has passed its checksum.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HashShard {
    pub brick: BrickId,
    pub source: Source,
}

/// How to send the next message.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pace {
    pub blocks: u32,
    pub compresses: bool,
}

/// What has happened since the last report.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub traffic: u64,
    /// The changed bytes that are dealt with, however they travelled.
    pub covered: u64,
    pub is_last: bool,
}

/// Has a node pass the rest of the stream on to a session's other end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tunnel {
    pub session: SessionId,
    pub spread: u64,
}

crate::calls! { SessionError;
    Job => Report, 5;
    Tunnel => (), 5;
}

crate::calls! { BrickError;
    HashShard => [u8; 32], 90;
}
