//! Feeds committed entries to the state, and tells the node when the site has changed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use openraft::storage::RaftStateMachine;
use openraft::{EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};
use shardvol_wire::catalog::{CatalogError, Node};
use tokio::fs::File;
use tokio::sync::{Mutex, watch};

use super::snapshot::Snapshots;
use super::{Entry, Stored, Types, failed};
use crate::database::{self, storage};
use crate::state::{Outcome, Site, State};
use crate::store::Store;

/// With more than this unwritten, the state is written before the next entry.
const MAX_BACKLOG: usize = 2 << 20;

/// Clones share the state.
#[derive(Clone)]
pub(crate) struct Machine {
    pub state: Arc<Mutex<State>>,
    pub site: watch::Sender<Arc<Site>>,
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
        Ok(Self { site: watch::Sender::new(state.site.clone()), state: Arc::new(Mutex::new(state)), path, snapshots })
    }

    fn announce(&self, state: &State) {
        self.site.send_if_modified(|site| !Arc::ptr_eq(&std::mem::replace(site, state.site.clone()), site));
    }

    async fn apply_entry(state: &mut State, entry: Entry) -> Outcome<Vec<Outcome<Bytes>>> {
        if state.backlog() > MAX_BACKLOG {
            state.flush().await?;
        }
        let mut replies = Vec::new();
        state.applied.last = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(members) => {
                state.applied.membership = StoredMembership::new(Some(entry.log_id), members);
            }
            EntryPayload::Normal(batch) => {
                for proposal in batch.proposals {
                    replies.push(if proposal.term == entry.log_id.leader_id.term {
                        state.apply(proposal.request, proposal.command, batch.time).await?
                    } else {
                        Err(CatalogError::NotLeader { leader: None })
                    });
                }
            }
        }
        Ok(replies)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u64>>, StoredMembership<u64, Node>)> {
        let applied = self.state.lock().await.applied.clone();
        Ok((applied.last, applied.membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<Outcome<Bytes>>>>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let (mut state, mut replies) = (self.state.lock().await, Vec::new());
        for entry in entries {
            replies.push(Self::apply_entry(&mut state, entry).await.inspect_err(|_| state.spoil()).map_err(failed)?);
        }
        self.announce(&state);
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
        let mut state = self.state.lock().await;
        state.restore(&self.snapshots.path()).await.inspect_err(|_| state.spoil()).map_err(failed)?;
        self.announce(&state);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        self.snapshots.current().await.map_err(failed)
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        self.state.lock().await.flush().await.map_err(failed)?;
        self.snapshots.build(&self.path).await.map_err(failed)?;
        self.get_current_snapshot().await?.ok_or_else(|| failed(storage("the new snapshot has vanished")))
    }
}
