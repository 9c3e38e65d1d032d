//! The part of the catalog's state that is small, and that every node keeps in memory. It is one row.

mod snapshots;
mod trust;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::snapshots::SNAPSHOT_SIGNS;
pub use self::trust::{Invitation, Trust};
pub use self::work::{Cursor, Moving, NOW, Shares, Work};
use crate::sent::catalog::{Album, CatalogError, SiteInfo};
use crate::stored::catalog::{Cut, Node, Policy, Schedule, Scrub, Session, Snapshot, Volume};
use crate::{
    BrickId, ClientId, CutId, Generation, Gfid, NodeId, OpVersion, SessionId, SnapshotId, Timestamp, VolumeId,
};

type Outcome<T = ()> = Result<T, CatalogError>;

/// Replicas take several times the room of fragments, so shards cool this fast while a brick is nearly full.
const HASTE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Site {
    pub nodes: BTreeMap<NodeId, Node>,
    /// The failure domains of the nodes that have one, by address.
    pub domains: BTreeMap<String, String>,
    /// The nodes that have left, with the addresses that they had.
    pub detached: BTreeMap<NodeId, String>,
    pub volumes: BTreeMap<VolumeId, Arc<VolumeState>>,
    pub clients: BTreeMap<ClientId, VolumeId>,
    pub processes: BTreeMap<ClientId, String>,
    pub trust: Arc<Trust>,
    /// It has a row of its own, since this one is released.
    #[serde(skip)]
    pub op_version: OpVersion,
}

#[derive(Clone, Default, Debug, Serialize, Deserialize)]
pub struct VolumeState {
    pub volume: Volume,
    pub sessions: BTreeMap<SessionId, Session>,
    pub snapshots: BTreeMap<SnapshotId, Snapshot>,
    pub schedules: BTreeMap<String, Schedule>,
    pub work: Option<Work>,
    pub moving: Moving,
    /// By directory.
    pub policies: BTreeMap<Gfid, Policy>,
    /// What was noted under a policy is still seen to once the last has gone.
    pub had_policies: bool,
    /// The cut that will be the first to see what is written now.
    pub epoch: CutId,
    /// The first cut that sees the tree's latest change.
    pub changed: CutId,
    /// A cut that is logged, and whose data may not be durable yet.
    pub pending: Option<CutId>,
    /// Where pruning goes on.
    pub unpruned: Option<Cursor>,
    /// A snapshot has gone, so pruning also tells bricks which pieces to look at.
    pub is_releasing: bool,
    pub inbound: Option<Inbound>,
    /// The last stamp that each brick is known to have stored.
    pub stamps: BTreeMap<BrickId, u64>,
    pub created: Timestamp,
    /// How often an audit, and a scrub, have been asked for.
    pub audits_asked: u64,
    pub scrubs_asked: u64,
    pub scrubs: BTreeMap<BrickId, Scrub>,
}

/// What a secondary has that a primary has not.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Inbound {
    /// The session that feeds it. It may have been deleted.
    pub session: SessionId,
    pub sender: Generation,
    /// The primary's cut that all staged rows belong to.
    pub staging: Option<CutId>,
    /// When the cut that readers see was taken, and when it came to be shown.
    pub taken: Option<Timestamp>,
    pub shown_since: Option<Timestamp>,
}

impl VolumeState {
    pub fn check_started(&self) -> Outcome {
        if self.volume.started { Ok(()) } else { Err(CatalogError::NotStarted { name: self.volume.name.clone() }) }
    }

    pub fn check_idle(&self) -> Outcome {
        if self.work.is_some() { Err(CatalogError::AtWork { name: self.volume.name.clone() }) } else { Ok(()) }
    }

    pub fn check_may_follow(&self) -> Outcome {
        let refusal = || CatalogError::StaysPrimary { name: self.volume.name.clone() };
        if self.volume.options().stay_primary { Err(refusal()) } else { Ok(()) }
    }

    /// Whether what clients see may differ from the cut.
    pub fn has_changed_since(&self, cut: CutId) -> bool {
        self.changed.min(self.shown()) > cut
    }

    /// Those that have not been deleted, oldest first.
    pub fn live_snapshots(&self) -> Vec<&Snapshot> {
        let mut snapshots: Vec<_> = self.snapshots.values().filter(|snapshot| !snapshot.is_doomed()).collect();
        snapshots.sort_by_key(|snapshot| (snapshot.cut.id, &snapshot.name));
        snapshots
    }

    /// The first snapshot after `cut` that a session must stop at.
    pub fn next_shared(&self, cut: CutId) -> Option<Cut> {
        self.live_snapshots()
            .into_iter()
            .find(|snapshot| snapshot.is_shared && snapshot.cut.id > cut)
            .map(|snapshot| snapshot.cut)
    }

    /// The session that feeds a secondary.
    pub fn feeder(&self) -> Option<&Session> {
        self.sessions.get(&self.inbound?.session)
    }

    /// The cuts whose data is kept whole and healed, oldest first.
    pub fn lasting(&self) -> Vec<CutId> {
        let cuts = self.snapshots.values().map(|snapshot| snapshot.cut.id).chain([NOW]);
        BTreeSet::from_iter(cuts).into_iter().collect()
    }

    /// The cut at which clients read. On a secondary, the epoch's own rows are the staged ones.
    pub fn shown(&self) -> CutId {
        CutId(self.epoch.0 - u64::from(self.inbound.is_some()))
    }

    /// The cuts whose data bricks must keep for a while.
    pub fn pinned(&self) -> impl Iterator<Item = CutId> {
        let targets = self.sessions.values().filter(|session| session.pinned).filter_map(|session| session.target);
        targets.map(|cut| cut.id).chain(self.pending).chain(self.inbound.map(|_| self.shown()))
    }

    /// The cuts whose rows the tree must keep.
    pub fn retained(&self) -> impl Iterator<Item = CutId> {
        let of_sessions = self.sessions.values().flat_map(|session| [Some(session.position), session.target]);
        of_sessions
            .flatten()
            .map(|cut| cut.id)
            .chain(self.pinned())
            .chain(self.snapshots.values().map(|snapshot| snapshot.cut.id))
    }

    /// The cut that readers see, or would see once a restore has ended.
    pub fn readable_cut(&self) -> CutId {
        if let Some(Work::Restore { cuts, .. }) = self.work { cuts.0 } else { self.shown() }
    }

    /// The last stamp that a brick is known to have stored.
    pub fn known_stamp(&self, brick: BrickId) -> u64 {
        self.stamps.get(&brick).copied().unwrap_or(0)
    }

    /// Whether a shard may come to belong elsewhere with no change of the layout.
    pub fn notes_changes(&self) -> bool {
        self.volume.code.is_some() || self.had_policies
    }

    /// How long its shards stay warm, if that makes any difference to them.
    pub fn cooling_time(&self) -> Option<Duration> {
        let (volume, is_short) = (&self.volume, self.volume.bricks.iter().any(|brick| brick.full));
        self.notes_changes().then(|| volume.options().cold_after.min(if is_short { HASTE } else { Duration::MAX }))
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

    /// This site's end of a session, and its volume.
    pub fn session(&self, id: SessionId) -> Result<(&VolumeState, &Session), CatalogError> {
        let found = self.volumes.values().find_map(|state| Some((state.as_ref(), state.sessions.get(&id)?)));
        found.ok_or(CatalogError::NoSession)
    }

    /// The volume that a session from another site feeds.
    pub fn fed_by(&self, session: SessionId) -> Outcome<(&VolumeState, &Session)> {
        let (state, session) = self.session(session)?;
        if session.is_sending || state.work.is_some() { Err(CatalogError::Superseded) } else { Ok((state, session)) }
    }

    /// What a client sees under an id: a volume, or one of its snapshots.
    pub fn viewed(&self, id: VolumeId) -> Outcome<(&VolumeState, Option<&Snapshot>)> {
        self.volume(id).map(|state| (state, None)).or_else(|error| {
            let mut found = self
                .volumes
                .values()
                .filter_map(|state| Some((&**state, Some(state.snapshots.get(&state.volume.id.snapshot_of(id))?))));
            found.next().ok_or(error)
        })
    }

    /// Whose rows a client reads, and at which cut.
    pub fn view(&self, id: VolumeId) -> Outcome<(VolumeId, CutId)> {
        match self.viewed(id)? {
            (state, Some(snapshot)) => Ok((state.volume.id, snapshot.cut.id)),
            (state, None) if state.volume.started => Ok((id, state.shown())),
            (state, None) => state.check_idle().map(|()| (id, state.shown())),
        }
    }

    /// What a client is told of a volume or a snapshot.
    pub fn describe(&self, id: VolumeId) -> Outcome<Volume> {
        let (state, snapshot) = self.viewed(id)?;
        let volume = state.volume.clone();
        Ok(match snapshot {
            Some(snapshot) => Volume {
                id,
                name: format!("{}@{}", volume.name, snapshot.name),
                started: true,
                is_frozen: true,
                ..volume
            },
            None => volume,
        })
    }

    /// The volume that owns a volume's bricks.
    pub fn host(&self, id: VolumeId) -> Outcome<&VolumeState> {
        self.volume(self.volume(id)?.volume.host.unwrap_or(id))
    }

    /// The volumes that share a volume's bricks, itself included.
    pub fn family(&self, id: VolumeId) -> Outcome<Vec<VolumeId>> {
        let host = self.host(id)?.volume.id;
        Ok(self
            .volumes
            .iter()
            .filter(|(id, state)| state.volume.host.unwrap_or(**id) == host)
            .map(|(id, _)| *id)
            .collect())
    }

    /// The volumes whose bricks are in service. Clones use theirs.
    pub fn hosts(&self) -> impl Iterator<Item = &VolumeState> {
        self.volumes
            .values()
            .map(Arc::as_ref)
            .filter(|state| state.volume.host.is_none() && state.work != Some(Work::Purge))
    }

    pub fn albums(&self) -> Vec<Album> {
        let album = |state: &Arc<VolumeState>| Album {
            volume: state.volume.clone(),
            snapshots: state.live_snapshots().into_iter().cloned().collect(),
            schedules: state.schedules.clone(),
        };
        let mut albums: Vec<_> = self.volumes.values().map(album).collect();
        albums.sort_by(|a, b| a.volume.name.cmp(&b.volume.name));
        albums
    }

    pub fn is_detached(&self, node: NodeId) -> bool {
        self.detached.contains_key(&node) && !self.nodes.contains_key(&node)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.nodes.values().map(|node| node.address.clone()).collect()
    }

    pub fn links(&self) -> Vec<String> {
        self.nodes.values().map(|node| node.link.clone()).collect()
    }

    pub fn processes_of(&self, name: &str) -> Outcome<Vec<String>> {
        let clients = self.clients_of(self.named(name)?.volume.id);
        let mut processes: Vec<_> = clients.filter_map(|client| self.processes.get(&client).cloned()).collect();
        processes.sort();
        Ok(processes)
    }

    pub fn clients_of(&self, volume: VolumeId) -> impl Iterator<Item = ClientId> {
        self.clients.iter().filter(move |(_, of)| **of == volume).map(|(client, _)| *client)
    }

    pub fn info(&self) -> SiteInfo {
        let mut volumes: Vec<_> = self.volumes.values().map(|state| state.volume.clone()).collect();
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        SiteInfo { nodes: self.nodes.values().cloned().collect(), domains: self.domains.clone(), volumes }
    }
}
