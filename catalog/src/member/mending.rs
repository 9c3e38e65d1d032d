//! Makes a node's catalog folder anew from a sound copy, while the node takes no part in Raft.
//!
//! The node keeps its vote, and its new log reaches at least as far as the last entry that it has acknowledged. Such a
//! log holds every entry that has been or can be committed with its help, so no election can lose one.

use std::fmt;
use std::path::Path;

use openraft::{LogId, LogIdOptionExt};
use shardvol_format::address::short_address;
use shardvol_format::sent::catalog::checks::FetchCatalog;
use shardvol_format::stored::checks::Promised;
use shardvol_format::stored::raft::Vote;
use shardvol_format::{Network, decode};
use shardvol_net::Dialer;
use shardvol_task::blocking;

use super::{mends, swap};
use crate::alarm::Fault;
use crate::copy;
use crate::database::storage;
use crate::raft::promises::Promises;
use crate::raft::{self, Entry, Log, LogFile, entry_id, log_id, raft_vote};
use crate::state::{Outcome, State};
use crate::store::{Backing, StateFile, Store, walk};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// A majority has confirmed the state of a node that leads.
    Leader(String),
    OwnState,
    OwnSnapshot,
    /// A log that has never been purged needs no state.
    OwnLog,
    /// The last resort: had it diverged unnoticed, its copy would make that the majority's state.
    Peer(String),
}

impl Source {
    /// Best first. A state that has diverged may have done so long ago, so only the majority's will do in its place.
    pub fn all(fault: &Fault, peers: &[String]) -> Vec<Self> {
        let leaders = peers.iter().cloned().map(Self::Leader);
        let others =
            [Self::OwnState, Self::OwnSnapshot, Self::OwnLog].into_iter().chain(peers.iter().cloned().map(Self::Peer));
        leaders.chain(others.filter(|_| matches!(fault, Fault::Damaged { .. }))).collect()
    }

    pub fn address(&self) -> Option<&str> {
        match self {
            Self::Leader(address) | Self::Peer(address) => Some(address),
            Self::OwnState | Self::OwnSnapshot | Self::OwnLog => None,
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Leader(address) | Self::Peer(address) => short_address(address, Network::Site),
            Self::OwnState => "its own state",
            Self::OwnSnapshot => "its own snapshot",
            Self::OwnLog => "its own log",
        })
    }
}

pub(super) struct Mender<'a> {
    pub folder: &'a Path,
    pub dialer: &'a Dialer,
    pub promised: Promised,
    pub fault: &'a Fault,
}

impl Mender<'_> {
    /// Either replaces the folder's files, or leaves them as they are.
    pub async fn mend_from(&self, source: &Source) -> Outcome {
        let folder = self.folder.to_owned();
        let draft = blocking(move || swap::draft(&folder)).await.map_err(storage)?;
        let mut file = Box::new(StateFile::open(&draft.join(raft::STATE_FILE)).await?);
        let offered = self.copy_state(source, &mut *file).await?;
        let mut state = State::load(Store::open(file).await?).await?;
        let (applied, op_version) = (state.applied.last, state.site().op_version.max(self.promised.op_version));
        let is_checked = state.is_checked();
        state.close().await?;
        let may_have_rotted = matches!(source, Source::OwnState | Source::OwnSnapshot) && !is_checked;
        let has_gone_back = *source == Source::OwnState && applied.map(entry_id) < self.promised.state;
        if may_have_rotted || has_gone_back {
            return Err(storage("it cannot be shown to be sound"));
        }

        let entries = self.choose_entries(applied, offered).await?;
        let last = entries.last().map(|entry| entry.log_id).or(applied).map(entry_id);
        // With a vote that is not committed, it cannot lead on in its old term, and so never logs two entries under one id.
        let least = last.map(|last| Vote { term: last.term, node: last.leader, is_committed: false });
        let vote = Vote { is_committed: false, ..self.promised.vote.max(least).unwrap_or_default() };
        Log::create_with(&draft, raft_vote(vote), applied, &entries).await?;
        let state = applied.map(entry_id);
        Promises::create(
            &draft,
            Promised { op_version, vote: Some(vote), purged: state, last, state, ..self.promised },
        )
        .await?;
        mends::record(&draft, &self.fault.to_string(), &source.to_string()).await?;
        let folder = self.folder.to_owned();
        blocking(move || swap::decide(&folder)).await.map_err(storage)
    }

    /// Returns the entries that the source has after its state.
    async fn copy_state(&self, source: &Source, file: &mut dyn Backing) -> Outcome<Vec<Entry>> {
        let name = match source {
            Source::Leader(address) | Source::Peer(address) => {
                let call = FetchCatalog { must_lead: matches!(source, Source::Leader(_)) };
                let entries = copy::fetch(self.dialer, address, call, file).await?;
                return entries.iter().map(|entry| Ok(decode(entry)?)).collect();
            }
            Source::OwnState => raft::STATE_FILE,
            Source::OwnSnapshot => raft::SNAPSHOT_FILE,
            Source::OwnLog => return Ok(Vec::new()),
        };
        let own = StateFile::read_only(&self.folder.join(name)).await?;
        file.replace(walk::pages(Box::new(own))).await.map(|()| Vec::new())
    }

    /// The node's own entries after the state if they reach far enough, or else those that came with it.
    async fn choose_entries(&self, applied: Option<LogId<u64>>, offered: Vec<Entry>) -> Outcome<Vec<Entry>> {
        let (own, own_last) = self.own_entries(applied).await.unwrap_or_default();
        // A power cut may have taken the last promise.
        let floor = self.promised.last.map(log_id).max(own_last);
        let suffices = |entries: &Vec<Entry>| {
            let is_unbroken = entries.iter().zip(applied.next_index()..).all(|(entry, at)| entry.log_id.index == at);
            is_unbroken && entries.last().map(|entry| entry.log_id).or(applied) >= floor
        };
        let chosen = [own, offered].into_iter().find(suffices);
        chosen.ok_or_else(|| storage("it lacks entries that this node has acknowledged"))
    }

    /// Those that are known to follow `applied`, and the id of the last that the log has.
    async fn own_entries(&self, applied: Option<LogId<u64>>) -> Outcome<(Vec<Entry>, Option<LogId<u64>>)> {
        let mut log = LogFile::open_as_it_is(self.folder).await?;
        let last = log.last().await.unwrap_or_default();
        let next = applied.next_index();
        let before = log.entries(next.saturating_sub(1)..next).await.unwrap_or_default();
        let stored = log.entries(next..u64::MAX).await.unwrap_or_default();
        log.close().await?;
        let entries = stored.iter().map(|entry| decode(entry)).collect::<Result<Vec<Entry>, _>>()?;
        // Two logs that have one entry in common are the same up to it, and one leader's entries have no gaps.
        let has_same_entry = before.first().and_then(|entry| raft::id_of(entry).ok()) == applied;
        let has_same_leader = entries.first().map(|entry| entry.log_id.leader_id) == applied.map(|id| id.leader_id);
        let follows = has_same_entry || has_same_leader || self.promised.purged.map(log_id) == applied;
        Ok((if follows { entries } else { Vec::new() }, last))
    }
}
