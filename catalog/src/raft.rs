//! The catalog's Raft group: what its log holds, and how it is tuned.

#![allow(clippy::result_large_err, reason = "openraft's traits fix the error type")]

mod log;
mod machine;
mod network;
mod snapshot;

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use openraft::{AnyError, Config, ErrorSubject, ErrorVerb, LogId, SnapshotPolicy, StorageIOError, StoredMembership};
use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::Node;

pub(crate) use self::log::Log;
pub(crate) use self::machine::Machine;
pub(crate) use self::network::{Peers, serve};
use crate::log::{Batch, Consensus};
use crate::state::Outcome;

openraft::declare_raft_types!(
    pub(crate) Types: D = Batch, R = Vec<Outcome<Bytes>>, NodeId = u64, Node = Node, SnapshotData = tokio::fs::File
);

pub(crate) type Raft = openraft::Raft<Types>;
type Entry = openraft::Entry<Types>;
type Stored<T> = Result<T, openraft::StorageError<u64>>;

pub(crate) struct Group(pub Raft);

impl Consensus for Group {
    fn commit(&self, batch: Batch) -> BoxFuture<'_, Option<Vec<Outcome<Bytes>>>> {
        self.0.client_write(batch).map(|response| Some(response.ok()?.data)).boxed()
    }

    fn confirm(&self) -> BoxFuture<'_, Option<u64>> {
        self.0.get_read_log_id().map(|ids| Some(ids.ok()?.0?.leader_id.term)).boxed()
    }

    fn other_leader(&self) -> Option<String> {
        let metrics = self.0.server_metrics().borrow().clone();
        let leader = metrics.current_leader.filter(|leader| *leader != metrics.id)?;
        Some(metrics.membership_config.membership().get_node(&leader)?.address.clone())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Applied {
    pub last: Option<LogId<u64>>,
    membership: StoredMembership<u64, Node>,
}

/// `log_length` is how many entries lie between two snapshots.
pub(crate) fn config(log_length: u64) -> Arc<Config> {
    Arc::new(Config {
        cluster_name: "shardvol".to_owned(),
        // The heartbeat is also the time-out of an append, which includes a sync on a busy disk.
        heartbeat_interval: 200,
        election_timeout_min: 500,
        election_timeout_max: 750,
        install_snapshot_timeout: 120_000,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(log_length),
        max_in_snapshot_log_to_keep: log_length / 4,
        replication_lag_threshold: log_length,
        ..Config::default()
    })
}

fn failed(cause: impl std::error::Error + 'static) -> openraft::StorageError<u64> {
    StorageIOError::new(ErrorSubject::Store, ErrorVerb::Write, AnyError::new(&cause)).into()
}

#[cfg(test)]
mod tests {
    use openraft::testing::{StoreBuilder, Suite};
    use tempfile::TempDir;

    use super::*;

    struct InFolder;

    impl StoreBuilder<Types, Log, Machine, TempDir> for InFolder {
        async fn build(&self) -> Stored<(TempDir, Log, Machine)> {
            let folder = tempfile::tempdir().unwrap();
            let (log, machine) = (Log::open(folder.path()).await.unwrap(), Machine::open(folder.path()).await.unwrap());
            Ok((folder, log, machine))
        }
    }

    #[test]
    fn the_store_passes_openrafts_storage_suite() {
        Suite::test_all(InFolder).unwrap();
    }
}
