//! Feeds committed entries to the state.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{
    CommittedLeaderId, EntryPayload, LogId, LogIdOptionExt, Membership, RaftLogReader, RaftSnapshotBuilder, Snapshot,
    SnapshotMeta, StoredMembership, Vote,
};
use shardvol_wire::Timestamp;
use shardvol_wire::catalog::Node;
use tokio::fs::File;

use super::snapshot::Snapshots;
use super::{Applied, Entry, Log, Stored, Types, failed};
use crate::database::{self, storage};
use crate::state::{Outcome, Shared, State};
use crate::store::Store;

/// With more than this unwritten, the state is written before the next entry.
const MAX_BACKLOG: usize = 2 << 20;
/// How many entries are read at once when a log is replayed.
const REPLAY_PAGE: u64 = 64;

/// Clones share the state.
#[derive(Clone)]
pub(crate) struct Machine {
    pub shared: Shared,
    path: PathBuf,
    snapshots: Snapshots,
}

impl Machine {
    pub async fn open(folder: &Path) -> Outcome<Self> {
        let (path, snapshots) = (folder.join("state.db"), Snapshots::new(folder));
        let mut state = State::load(Store::new(database::open(&path, &database::STATE).await?)).await?;
        // A crash may have come between receiving a snapshot and taking it in.
        if snapshots.current().await?.is_some_and(|snapshot| snapshot.meta.last_log_id > state.applied.last) {
            state.restore(&snapshots.path()).await?;
        }
        Ok(Self { shared: Shared::new(state), path, snapshots })
    }

    /// Applies all entries that follow the state, committed or not, up to the first that cannot be read. Returns the
    /// time of the last command, and whether that was the whole log.
    pub async fn replay(&self, log: &mut Log) -> Outcome<(Option<Timestamp>, bool)> {
        let (mut state, mut step) = (self.shared.state.lock().await, REPLAY_PAGE);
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
                Self::apply_entry(&mut state, entry).await?;
            }
        }
        let last = log.get_log_state().await.map(|found| found.last_log_id);
        Ok((time, last.is_ok_and(|last| last.is_some() && last <= state.applied.last)))
    }

    /// Makes `node` the only member, and starts the log anew. Whoever joins is then sent the state as a snapshot.
    pub async fn stand_alone(self, node: Node) -> Outcome {
        let (mut state, id) = (self.shared.state.lock().await, node.id.0);
        let term = state.applied.last.unwrap_or_default().leader_id.term + 1;
        let last = Some(LogId::new(CommittedLeaderId::new(term, id), state.applied.last.next_index()));
        let members = Membership::new(vec![BTreeSet::from([id])], BTreeMap::from([(id, node)]));
        state.applied = Applied { last, membership: StoredMembership::new(last, members) };
        state.close().await?;
        self.snapshots.build(&self.path).await?;
        Log::create_with(self.path.parent().unwrap_or(&self.path), Vote::new(term, id)).await
    }

    async fn apply_entry(state: &mut State, entry: Entry) -> Outcome<Vec<Outcome<Bytes>>> {
        if state.backlog() > MAX_BACKLOG {
            state.flush().await?;
        }
        state.applied.last = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(members) => {
                state.applied.membership = StoredMembership::new(Some(entry.log_id), members);
            }
            EntryPayload::Normal(batch) => {
                return state.apply_batch(entry.log_id.leader_id.term, entry.log_id.index, batch).await;
            }
        }
        Ok(Vec::new())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u64>>, StoredMembership<u64, Node>)> {
        let applied = self.shared.state.lock().await.applied.clone();
        Ok((applied.last, applied.membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<Outcome<Bytes>>>>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let (mut state, mut replies) = (self.shared.state.lock().await, Vec::new());
        for entry in entries {
            replies.push(Self::apply_entry(&mut state, entry).await.inspect_err(|_| state.spoil()).map_err(failed)?);
        }
        self.shared.announce(&state);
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
        let mut state = self.shared.state.lock().await;
        state.restore(&self.snapshots.path()).await.inspect_err(|_| state.spoil()).map_err(failed)?;
        self.shared.announce(&state);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        self.snapshots.current().await.map_err(failed)
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        self.shared.state.lock().await.flush().await.map_err(failed)?;
        self.snapshots.build(&self.path).await.map_err(failed)?;
        self.get_current_snapshot().await?.ok_or_else(|| failed(storage("the new snapshot has vanished")))
    }
}
