//! The calls by which the command line creates, watches and steers sessions, at its site's leader.

use serde::{Deserialize, Serialize};

use crate::sent::catalog::CatalogError;
use crate::sent::georep::SessionError;
use crate::sent::token::Token;
use crate::stored::catalog::{Brick, Checkpoint, Part, Remote, Session, SessionState};
use crate::{Gfid, SessionId, SnapshotId, Timestamp};

/// The reply names the snapshot that keeps what the secondary had.
#[derive(Serialize, Deserialize)]
pub struct CreateSession {
    pub volume: String,
    pub remote: Remote,
    /// Made at the other site, for that volume.
    pub token: Token,
    pub is_sending: bool,
    pub force: bool,
}

/// Those of this volume and with this other end, or all of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Selection {
    pub volume: Option<String>,
    pub remote: Option<Remote>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListSessions(pub Selection);

/// The reply has each with the name of its volume here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindSessions(pub Selection);

/// The reply says whether the other end is gone too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeleteSession {
    pub session: SessionId,
}

/// Waits a few seconds for all that was written before the first such call to be visible.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WaitForSession {
    pub session: SessionId,
    /// From the last reply.
    pub ticket: Option<Ticket>,
}

/// A place in the order of a session's waiters, within one reign of the leader.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub reign: u64,
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Waited {
    Arrived,
    Pending { ticket: Ticket, fault: Option<SessionError> },
}

/// Begins to swap the roles that the session has in `term`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BeginSwitchover {
    pub session: SessionId,
    pub term: u64,
}

/// Asks whether they have been swapped.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HasSwitchedOver {
    pub session: SessionId,
    pub term: u64,
}

/// Makes one of two writable volumes the secondary of the other: that which was not promoted, unless `keep_old`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailBack {
    pub session: SessionId,
    pub keep_old: bool,
    pub dry_run: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedBack {
    /// Whether it is this site's volume that gives way.
    pub is_here: bool,
    /// The snapshot that keeps that one's last state, unless it is a dry run.
    pub kept: Option<String>,
}

/// Compares the next rows of a snapshot that both sites have. With `repair`, those that differ are sent anew.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verify {
    pub session: SessionId,
    pub snapshot: SnapshotId,
    pub after: Option<(Gfid, Part)>,
    pub repair: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verified {
    pub rows: u64,
    pub bytes: u64,
    pub findings: Vec<Finding>,
    pub next: Option<(Gfid, Part)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub gfid: Gfid,
    pub part: Part,
    pub path: Vec<Vec<u8>>,
    pub flaw: Flaw,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flaw {
    Differs,
    Missing,
    Extra,
    Unreadable,
    UnreadableAtPrimary,
}

crate::calls! { CatalogError;
    CreateSession => Result<Option<String>, SessionError>, 60;
    ListSessions => Vec<SessionStatus>, 40;
    WaitForSession => Result<Waited, SessionError>, 5;
    FindSessions => Vec<(String, Session)>, 3;
    DeleteSession => bool, 20;
    BeginSwitchover => Result<(), SessionError>, 60;
    HasSwitchedOver => Result<bool, SessionError>, 40;
    FailBack => Result<FailedBack, SessionError>, 100;
    Verify => Result<Verified, SessionError>, 115;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionStatus {
    /// This site's volume, and the other end.
    pub volume: String,
    pub remote: Remote,
    pub is_sending: bool,
    pub state: SessionState,
    pub is_switching_over: bool,
    /// Whether the secondary has answered since the session started.
    pub is_connected: bool,
    pub fault: Option<SessionError>,
    /// The tries that have failed under the present leader.
    pub failures: u64,
    /// The primary's number for the cut that the secondary shows, and when it was taken.
    pub synced: Option<(u64, Timestamp)>,
    pub checkpoint: Option<Checkpoint>,
    /// The age of the oldest change that the secondary lacks.
    pub lag_seconds: f64,
    pub behind: Backlog,
    pub bytes_sent: u64,
    pub bytes_per_second: u64,
    /// Each with the bytes that it has sent.
    pub bricks: Vec<(Brick, u64)>,
}

impl SessionStatus {
    /// Gluster's word for how it stands.
    pub fn condition(&self) -> &'static str {
        match self.state {
            _ if self.fault.is_some() => "Faulty",
            SessionState::Started if !self.is_sending => "Passive",
            SessionState::Started if self.is_connected => "Active",
            SessionState::Started => "Initializing...",
            SessionState::Created => "Created",
            SessionState::Paused => "Paused",
            SessionState::Stopped => "Stopped",
        }
    }
}

/// What the secondary lacks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    pub bytes: u64,
    pub names: u64,
    pub shards: u64,
    pub attributes: u64,
}
