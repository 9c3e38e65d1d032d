//! The part of the state that is small, and that every node keeps in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::{CatalogError, Node, Scrub, Secondary, Session, SiteInfo, Volume};
use shardvol_wire::{BrickId, ClientId, CutId, Generation, InvitationId, NodeId, SessionId, Timestamp, VolumeId};

use super::Cursor;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Site {
    pub nodes: BTreeMap<NodeId, Node>,
    pub volumes: BTreeMap<VolumeId, Arc<VolumeState>>,
    pub(crate) clients: BTreeMap<ClientId, VolumeId>,
    pub(super) invitations: BTreeMap<InvitationId, Invitation>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Invitation {
    pub secondary: Option<String>,
    pub made: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VolumeState {
    pub volume: Volume,
    pub sessions: BTreeMap<SessionId, Session>,
    /// The cut that will be the first to see what is written now.
    pub(crate) epoch: CutId,
    /// The first cut that sees the tree's latest change.
    pub changed: CutId,
    /// A cut that is logged, and whose data may not be durable yet.
    pub(crate) pending: Option<CutId>,
    /// Where pruning goes on.
    pub(crate) unpruned: Option<Cursor>,
    pub(super) inbound: Option<Inbound>,
    /// The last stamp that each brick is known to have stored.
    pub(super) stamps: BTreeMap<BrickId, u64>,
    pub created: Timestamp,
    /// How often an audit, and a scrub, have been asked for.
    pub audits_asked: u64,
    pub scrubs_asked: u64,
    pub scrubs: BTreeMap<BrickId, Scrub>,
}

/// A secondary's side of its session.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Inbound {
    pub sender: Generation,
    /// The primary's cut that readers see.
    pub position: CutId,
    /// The primary's cut that all staged rows belong to.
    pub staging: Option<CutId>,
}

impl VolumeState {
    /// Checks that a session to `secondary` could be added.
    pub fn check_new_session(&self, secondary: &Secondary) -> Result<(), CatalogError> {
        let name = self.volume.name.clone();
        if self.inbound.is_some() {
            Err(CatalogError::Cascade { name })
        } else if self.sessions.values().any(|session| session.leads_to(secondary)) {
            Err(CatalogError::SessionExists { primary: name, secondary: secondary.to_string() })
        } else {
            Ok(())
        }
    }

    /// The cut at which clients read. On a secondary, the epoch's own rows are the staged ones.
    pub(super) fn shown(&self) -> CutId {
        CutId(self.epoch.0 - u64::from(self.inbound.is_some()))
    }

    /// The cuts whose data bricks must keep.
    pub(super) fn pinned(&self) -> impl Iterator<Item = CutId> {
        let targets = self.sessions.values().filter(|session| session.pinned).filter_map(|session| session.target);
        targets.map(|cut| cut.id).chain(self.pending).chain(self.inbound.map(|_| self.shown()))
    }

    /// The cuts whose rows the tree must keep.
    pub(super) fn retained(&self) -> impl Iterator<Item = CutId> {
        let of_sessions = self.sessions.values().flat_map(|session| [Some(session.position), session.target]);
        of_sessions.flatten().map(|cut| cut.id).chain(self.pinned())
    }
}

impl Site {
    pub fn volume(&self, id: VolumeId) -> Result<&VolumeState, CatalogError> {
        self.volumes.get(&id).map(Arc::as_ref).ok_or_else(|| CatalogError::NoVolume { name: id.to_string() })
    }

    pub fn named(&self, name: &str) -> Result<&VolumeState, CatalogError> {
        let found = self.volumes.values().find(|state| state.volume.name == name);
        found.map(Arc::as_ref).ok_or_else(|| CatalogError::NoVolume { name: name.to_owned() })
    }

    /// A session that leaves this site, and its volume.
    pub fn session(&self, id: SessionId) -> Result<(&VolumeState, &Session), CatalogError> {
        let found = self.volumes.values().find_map(|state| Some((state.as_ref(), state.sessions.get(&id)?)));
        found.ok_or(CatalogError::NoSession)
    }

    /// The volume that a session from another site feeds.
    pub fn fed_by(&self, session: SessionId) -> Result<&VolumeState, CatalogError> {
        let fed = |volume: &Volume| volume.primary.as_ref().is_some_and(|primary| primary.session == session);
        self.volumes.values().find(|state| fed(&state.volume)).map(Arc::as_ref).ok_or(CatalogError::NoSession)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.nodes.values().map(|node| node.address.clone()).collect()
    }

    pub fn links(&self) -> Vec<String> {
        self.nodes.values().map(|node| node.link.clone()).collect()
    }

    pub(crate) fn clients_of(&self, volume: VolumeId) -> impl Iterator<Item = ClientId> {
        self.clients.iter().filter(move |(_, of)| **of == volume).map(|(client, _)| *client)
    }

    pub(crate) fn info(&self) -> SiteInfo {
        let mut volumes: Vec<_> = self.volumes.values().map(|state| state.volume.clone()).collect();
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        SiteInfo { nodes: self.nodes.values().cloned().collect(), volumes }
    }
}
