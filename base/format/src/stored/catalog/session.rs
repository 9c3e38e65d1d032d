//! A geo-replication session. Both of its ends keep the same kind of record, so they can swap roles.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Cut;
use crate::settings::Settings;
use crate::stored::credentials::Credentials;
use crate::{BrickId, CutId, Generation, OpVersion, SessionId, Timestamp, VolumeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionState {
    Created,
    Started,
    Paused,
    Stopped,
}

/// How far a primary has got with a switchover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Handing {
    #[default]
    No,
    /// It is catching its secondary up.
    Asked,
    /// It takes no writes, and sends the last ones.
    Frozen,
    /// It has become the secondary, and has yet to hear that the other end has taken over.
    Given,
}

/// One end of a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    pub peer: Peer,
    pub is_sending: bool,
    /// Each promotion raises it, so of two writable ends the one with the higher term is the promoted one.
    pub term: u64,
    pub state: SessionState,
    pub handing: Handing,
    pub reconfigured: BTreeMap<String, String>,
    pub checkpoint: Option<Checkpoint>,
    /// The last state that both ends had, as a cut of this one. Its rows are kept, and its data is not.
    pub position: Cut,
    /// The same state as a cut of the other end.
    pub peer_cut: CutId,
    /// The complete cut that is on its way.
    pub target: Option<Cut>,
    /// Whether bricks must keep the target's data.
    pub pinned: bool,
    pub traffic: Traffic,
}

/// The other end of a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub named: Remote,
    pub session: SessionId,
    pub volume: VolumeId,
    /// The link addresses of all of its site's nodes.
    pub links: Vec<String>,
    /// Those that its site has issued to this one.
    pub credentials: Credentials,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub time: Timestamp,
    /// When the secondary came to show all that was written before it.
    pub reached: Option<Timestamp>,
}

/// What one end of a session says of itself. Its cuts are in its own terms, but for `peer_cut` and `staging`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub is_sending: bool,
    pub term: u64,
    pub handing: Handing,
    /// Its volume is started, and not set to be read-only.
    pub could_write: bool,
    pub position: CutId,
    pub peer_cut: CutId,
    pub links: Vec<String>,
    /// A secondary takes only stages that carry this number.
    pub sender: Generation,
    /// The cut that it has staged a part of.
    pub staging: Option<CutId>,
    /// It has changed by itself since `position`.
    pub is_diverged: bool,
    /// It has rows that are damaged.
    pub wants_repairs: bool,
    /// It rises whenever more of a shard has durably arrived.
    pub arrivals: u64,
}

impl Session {
    pub fn new(id: SessionId, peer: Peer, is_sending: bool) -> Self {
        let (handing, reconfigured, peer_cut, traffic) = Default::default();
        let position = Cut { time: Timestamp::now(), ..Cut::default() };
        Self {
            id,
            peer,
            is_sending,
            term: 0,
            state: SessionState::Created,
            handing,
            reconfigured,
            checkpoint: None,
            position,
            peer_cut,
            target: None,
            pinned: false,
            traffic,
        }
    }

    /// As this release reads them. A logged command uses [`Self::settings_at`].
    pub fn settings(&self) -> Settings {
        self.settings_at(OpVersion::LATEST)
    }

    pub fn settings_at(&self, op_version: OpVersion) -> Settings {
        Settings::of(op_version, &self.reconfigured)
    }

    /// Whether this is its other end, by the address of any of that site's nodes.
    pub fn leads_to(&self, remote: &Remote) -> bool {
        let Peer { named, links, .. } = &self.peer;
        named.volume == remote.volume && (named.address == remote.address || links.contains(&remote.address))
    }
}

/// The far end of a session, as the command line names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remote {
    pub address: String,
    pub volume: String,
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}::{}", crate::address::short_address(&self.address, crate::address::Network::Link), self.volume)
    }
}

/// The bytes of a session's messages in both directions, without QUIC's own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub metadata: u64,
    pub bricks: BTreeMap<BrickId, u64>,
}

impl Traffic {
    pub fn add(&mut self, more: &Self) {
        self.metadata += more.metadata;
        for (brick, bytes) in &more.bricks {
            *self.bricks.entry(*brick).or_default() += bytes;
        }
    }

    pub fn total(&self) -> u64 {
        self.metadata + self.bricks.values().sum::<u64>()
    }
}
