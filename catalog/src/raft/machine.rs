//! Feeds committed entries to the state.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use openraft::storage::RaftStateMachine;
use openraft::{EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};
use shardvol_wire::catalog::Node;
use tokio::fs::File;

use super::snapshot::Snapshots;
use super::{Entry, Stored, Types, failed};
use crate::database::{self, storage};
use crate::state::{Outcome, Shared, State};
use crate::store::Store;

/// With more than this unwritten, the state is written before the next entry.
const MAX_BACKLOG: usize = 2 << 20;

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
