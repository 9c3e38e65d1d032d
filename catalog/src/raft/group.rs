//! A node's part in Raft, as the rest of it sees that. A mend ends one run of Raft and starts another.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::RwLock;

use super::{Log, Raft};
use crate::database::storage;
use crate::log::{Batch, Consensus, Peer};
use crate::state::Outcome;

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Group(Arc<RwLock<Option<(Raft, Log)>>>);

impl Group {
    pub fn set(&self, running: Option<(Raft, Log)>) {
        *self.0.write() = running;
    }

    pub fn raft(&self) -> Option<Raft> {
        self.0.read().as_ref().map(|(raft, _)| raft.clone())
    }
}

impl Consensus for Group {
    fn commit(&self, batch: Batch) -> BoxFuture<'_, Option<Vec<Outcome<Bytes>>>> {
        Box::pin(async move { Some(self.raft()?.client_write(batch).await.ok()?.data) })
    }

    fn confirm(&self) -> BoxFuture<'_, Option<u64>> {
        Box::pin(async move { Some(self.raft()?.get_read_log_id().await.ok()?.0?.leader_id.term) })
    }

    fn other_leader(&self) -> Option<String> {
        let metrics = self.raft()?.server_metrics().borrow().clone();
        let leader = metrics.current_leader.filter(|leader| *leader != metrics.id)?;
        Some(metrics.membership_config.membership().get_node(&leader)?.address.clone())
    }

    fn peers(&self) -> Option<Vec<Peer>> {
        let metrics = self.raft()?.server_metrics().borrow().clone();
        let members = metrics.membership_config.membership();
        // While the voters change, each entry is committed by a majority of the old ones too, so that one is up.
        let voters = members.get_joint_config().first()?;
        Some(
            members
                .nodes()
                .map(|(id, node)| Peer { address: node.address.clone(), votes: voters.contains(id) })
                .collect(),
        )
    }

    fn entries_after(&self, index: Option<u64>) -> BoxFuture<'_, Outcome<Vec<Bytes>>> {
        let log = self.0.read().as_ref().map(|(_, log)| log.clone());
        Box::pin(async move {
            let log = log.ok_or_else(|| storage("the node is mending its own copy"))?;
            Ok(log.stored_after(index).await?.into_iter().map(Bytes::from).collect())
        })
    }
}
