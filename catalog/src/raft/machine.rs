//! Feeds committed entries to the state.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{
    CommittedLeaderId, EntryPayload, LogId, LogIdOptionExt, Membership, RaftLogReader, RaftSnapshotBuilder, Snapshot,
    SnapshotMeta, StoredMembership, Vote,
};
use shardvol_format::catalog::{Command, Node, RaiseOpVersion};
use shardvol_format::{NodeId, OpVersion, Timestamp};
use tokio::fs::File;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::snapshot::Snapshots;
use super::{Applied, Entry, Log, Stored, Types, failed};
use crate::database::storage;
use crate::log::Batch;
use crate::shared::Shared;
use crate::state::{Outcome, State};
use crate::store::{StateFile, Store};

pub(crate) const FILE: &str = "state.db";
/// With more than this unwritten, the state is written before the next entry.
const MAX_BACKLOG: usize = 2 << 20;
/// How many entries are read at once when a log is replayed.
const REPLAY_PAGE: u64 = 64;

/// Clones share the state.
#[derive(Clone)]
pub(crate) struct Machine {
    pub shared: Shared,
    pub snapshots: Snapshots,
    path: PathBuf,
    service: Option<Service>,
}

/// What ties a machine to a running node.
#[derive(Clone)]
pub(crate) struct Service {
    pub node: NodeId,
    pub log: Log,
    /// How far the log may be purged. Only the machines in openraft's hands have it, so it closes when the last of their
    /// tasks has ended, which is a while after a failure or a shutdown.
    pub covered: Option<watch::Sender<Option<LogId<u64>>>>,
    /// Cancelled once Raft has been shut down.
    pub halted: CancellationToken,
}

impl Machine {
    /// The state in a folder.
    pub async fn load(folder: &Path) -> Outcome<State> {
        let snapshots = Snapshots::new(folder);
        let mut state = State::load(Store::open(Box::new(StateFile::open(&folder.join(FILE)).await?)).await?).await?;
        if state.is_checked() && snapshots.is_unchecked().await? {
            // Nothing would notice rot in it, and openraft builds another.
            snapshots.discard().await?;
        }
        // A crash may have come between receiving a snapshot and taking it in.
        if snapshots.current().await?.is_some_and(|snapshot| snapshot.meta.last_log_id > state.applied.last) {
            state.restore(snapshots.records().await?).await?;
        }
        Ok(state)
    }

    /// For the state that `shared` has loaded from the folder.
    pub fn over(folder: &Path, shared: Shared) -> Self {
        Self { shared, snapshots: Snapshots::new(folder), path: folder.join(FILE), service: None }
    }

    pub fn serving(&self, service: Service) -> Self {
        Self { service: Some(service), ..self.clone() }
    }

    /// For a folder on which no node runs.
    pub async fn open(folder: &Path) -> Outcome<Self> {
        let shared = Shared::new();
        *shared.state().await = Self::load(folder).await?;
        Ok(Self::over(folder, shared))
    }

    /// Writes the state, and from op-version 2 on has the log's promises say so.
    pub async fn flush(&self) -> Outcome {
        self.flush_state(&mut *self.shared.state().await).await
    }

    async fn flush_state(&self, state: &mut State) -> Outcome {
        let op_version = state.site().op_version;
        let service = self.service.as_ref().filter(|_| op_version >= OpVersion::SECOND);
        let Some(Service { node, log, .. }) = service else { return state.flush().await };
        log.promise_op_version(*node, op_version).await?;
        state.flush().await?;
        log.promise_state(state.applied.last).await
    }

    fn allow_purge(&self, up_to: Option<LogId<u64>>) {
        if let Some(Service { covered: Some(covered), .. }) = &self.service {
            covered.send_modify(|covered| *covered = up_to.max(*covered));
        }
    }

    /// Waits until other nodes bear out all that has been applied.
    async fn await_support(&self) -> Outcome {
        let latest = self.shared.progress.borrow().marks.back().copied();
        let (Some(latest), Some(Service { log, halted, .. })) = (latest, &self.service) else { return Ok(()) };
        let is_purged = log.clone().get_log_state().await.map_err(storage)?.last_purged_log_id.is_some();
        if is_purged && !self.snapshots.exists().await? {
            // As after a mend. openraft then does not start until it has one, so nobody could be asked.
            return Ok(());
        }
        let supported = halted.run_until_cancelled(self.shared.support.reach(latest)).await;
        supported.ok_or_else(|| storage("it stopped before another node had confirmed its snapshot"))
    }

    /// Applies all entries that follow the state, committed or not, up to the first that cannot be read. Returns the
    /// time of the last command, and whether that was the whole log.
    pub async fn replay(&self, log: &mut Log) -> Outcome<(Option<Timestamp>, bool)> {
        let (mut state, mut step) = (self.shared.state().await, REPLAY_PAGE);
        let time_of = |entry: &Entry| match &entry.payload {
            EntryPayload::Normal(batch) => Some(batch.time),
            _ => None,
        };
        let next = state.applied.last.next_index();
        let applied = log.try_get_log_entries(next.saturating_sub(REPLAY_PAGE)..next).await.unwrap_or_default();
        let mut time = applied.iter().rev().find_map(time_of);
        'log: loop {
            let next = state.applied.last.next_index();
            let entries = match log.try_get_log_entries(next..next + step).await {
                Ok(entries) if !entries.is_empty() => entries,
                Err(_) if std::mem::replace(&mut step, 1) > 1 => continue,
                _ => break,
            };
            for entry in entries {
                if entry.log_id.index != state.applied.last.next_index() || Some(entry.log_id) < state.applied.last {
                    break 'log;
                }
                time = time_of(&entry).or(time);
                self.apply_entry(&mut state, entry).await?;
            }
        }
        let last = log.get_log_state().await.map(|found| found.last_log_id);
        Ok((time, last.is_ok_and(|last| last.is_some() && last <= state.applied.last)))
    }

    /// Makes `node` the only member, and starts the log anew. Whoever joins is then sent the state as a snapshot.
    pub async fn stand_alone(self, node: Node) -> Outcome {
        let (mut state, id) = (self.shared.state().await, node.id.0);
        let term = state.applied.last.unwrap_or_default().leader_id.term + 1;
        let last = Some(LogId::new(CommittedLeaderId::new(term, id), state.applied.last.next_index()));
        let members = Membership::new(vec![BTreeSet::from([id])], BTreeMap::from([(id, node)]));
        *state.applied_mut() = Applied { last, membership: StoredMembership::new(last, members) };
        state.flush().await?;
        state.close().await?;
        self.snapshots.build(&self.path).await?;
        Log::create_with(self.path.parent().unwrap_or(&self.path), Vote::new(term, id), None, &[]).await
    }

    /// A raise begins to check the state, and may find rot from before. Only a node with promises can mend that.
    async fn promise_before_raise(&self, term: u64, batch: &Batch) -> Outcome {
        let Some(Service { node, log, .. }) = &self.service else { return Ok(()) };
        for proposal in batch.proposals.iter().filter(|proposal| proposal.term == term) {
            if let Command::RaiseOpVersion(RaiseOpVersion { to }) = proposal.command
                && (OpVersion::SECOND..=OpVersion::LATEST).contains(&to)
            {
                log.promise_op_version(*node, to).await?;
            }
        }
        Ok(())
    }

    async fn apply_entry(&self, state: &mut State, entry: Entry) -> Outcome<Vec<Outcome<Bytes>>> {
        if state.backlog() > MAX_BACKLOG {
            self.flush_state(state).await?;
        }
        let op_version = state.site().op_version;
        state.applied_mut().last = Some(entry.log_id);
        let replies = match entry.payload {
            EntryPayload::Blank => Vec::new(),
            EntryPayload::Membership(members) => {
                state.applied_mut().membership = StoredMembership::new(Some(entry.log_id), members);
                Vec::new()
            }
            EntryPayload::Normal(batch) => {
                self.promise_before_raise(entry.log_id.leader_id.term, &batch).await?;
                state.apply_batch(entry.log_id.leader_id.term, entry.log_id.index, batch).await?
            }
        };
        if state.site().op_version != op_version {
            // An older release then refuses the folder by its format, and need not stumble over the entry.
            self.flush_state(state).await?;
        }
        Ok(replies)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u64>>, StoredMembership<u64, Node>)> {
        let applied = self.shared.state().await.applied.clone();
        Ok((applied.last, applied.membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<Outcome<Bytes>>>>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let (mut state, mut replies) = (self.shared.state().await, Vec::new());
        for entry in entries {
            let applied = self.apply_entry(&mut state, entry).await;
            replies.push(applied.inspect_err(|error| state.spoil(error)).map_err(failed)?);
        }
        self.shared.announce(&mut state);
        Ok(replies)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<File>> {
        self.snapshots.incoming().await.map(Box::new).map_err(failed)
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta<u64, Node>, snapshot: Box<File>) -> Stored<()> {
        self.snapshots.install(*snapshot).await.map_err(failed)?;
        let records = self.snapshots.records().await.map_err(failed)?;
        let mut state = self.shared.state().await;
        state.restore(records).await.inspect_err(|error| state.spoil(error)).map_err(failed)?;
        self.flush_state(&mut state).await.map_err(failed)?;
        self.shared.announce(&mut state);
        self.allow_purge(state.applied.last);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        self.snapshots.current().await.map_err(failed)
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        self.flush().await.map_err(failed)?;
        let draft = self.snapshots.draft(&self.path).await.map_err(failed)?;
        self.await_support().await.map_err(failed)?;
        self.snapshots.adopt(&draft).await.map_err(failed)?;
        let built = self.snapshots.current().await.map_err(failed)?;
        let built = built.ok_or_else(|| failed(storage("the new snapshot has vanished")))?;
        self.allow_purge(built.meta.last_log_id);
        Ok(built)
    }
}
