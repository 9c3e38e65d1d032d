//! The calls by which the command line creates and watches sessions, at the primary's leader.

use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::{Brick, CatalogError, Secondary, SessionState};
use shardvol_wire::{SessionId, Timestamp, Token};

use crate::SessionError;

#[derive(Debug, Serialize, Deserialize)]
pub struct CreateSession {
    pub volume: String,
    pub secondary: Secondary,
    /// Made at the secondary, for that volume.
    pub token: Token,
}

/// The sessions of this volume and to this secondary, or all of them.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListSessions {
    pub volume: Option<String>,
    pub secondary: Option<Secondary>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FindSession {
    pub volume: String,
    pub secondary: Secondary,
}

/// Waits a few seconds for all that was written before the first such call to be visible.
#[derive(Debug, Serialize, Deserialize)]
pub struct WaitForSession {
    pub session: SessionId,
    /// From the last reply.
    pub ticket: Option<Ticket>,
}

/// A place in the order of a session's waiters, within one reign of the leader.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub(crate) reign: u64,
    pub(crate) number: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Waited {
    Arrived,
    Pending { ticket: Ticket, fault: Option<SessionError> },
}

shardvol_wire::calls! { CatalogError;
    260: CreateSession => Result<(), SessionError>, 40;
    261: ListSessions => Vec<SessionStatus>, 20;
    262: WaitForSession => Result<Waited, SessionError>, 5;
    264: FindSession => SessionId, 3;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionStatus {
    pub id: SessionId,
    pub volume: String,
    pub secondary: Secondary,
    pub state: SessionState,
    /// Whether the secondary has answered since the session started.
    pub is_connected: bool,
    pub fault: Option<SessionError>,
    /// The number of the cut that the secondary shows, and when it was taken.
    pub synced: Option<(u64, Timestamp)>,
    /// The age of the oldest change that the secondary lacks.
    pub lag_seconds: f64,
    pub bytes_behind: u64,
    pub bytes_sent: u64,
    /// Each with the bytes that it has sent.
    pub bricks: Vec<(Brick, u64)>,
}
