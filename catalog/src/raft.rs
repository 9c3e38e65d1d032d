//! The catalog's Raft group: what its log holds, and how it is tuned.

#![allow(clippy::result_large_err, reason = "openraft's traits fix the error type")]

mod group;
mod ids;
mod log;
mod log_file;
mod machine;
mod network;
pub(crate) mod promises;
mod snapshot;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::{AnyError, Config, ErrorSubject, ErrorVerb, LogId, SnapshotPolicy, StorageIOError, StoredMembership};
use serde::{Deserialize, Serialize};
use shardvol_format::catalog::Node;

pub(crate) use self::group::Group;
pub(crate) use self::ids::{entry_id, log_id, raft_vote};
pub(crate) use self::log::Log;
pub(crate) use self::log_file::{FILE as LOG_FILE, LogFile, id_of};
pub(crate) use self::machine::{FILE as STATE_FILE, Machine, Service};
pub(crate) use self::network::{Peers, serve};
pub(crate) use self::snapshot::FILE as SNAPSHOT_FILE;
use crate::log::Batch;
use crate::state::Outcome;

openraft::declare_raft_types!(
    pub(crate) Types: D = Batch, R = Vec<Outcome<Bytes>>, NodeId = u64, Node = Node, SnapshotData = tokio::fs::File
);

pub(crate) type Raft = openraft::Raft<Types>;
pub(crate) type Entry = openraft::Entry<Types>;
type Stored<T> = Result<T, openraft::StorageError<u64>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Applied {
    pub last: Option<LogId<u64>>,
    membership: StoredMembership<u64, Node>,
}

pub(crate) const ELECTION_TIMEOUT_MAX: Duration = Duration::from_millis(750);

/// `log_length` is how many entries lie between two snapshots.
pub(crate) fn config(log_length: u64) -> Arc<Config> {
    Arc::new(Config {
        cluster_name: "shardvol".to_owned(),
        // The heartbeat is also the time-out of an append, which includes a sync on a busy disk.
        heartbeat_interval: 200,
        election_timeout_min: 500,
        election_timeout_max: ELECTION_TIMEOUT_MAX.as_millis() as u64,
        install_snapshot_timeout: 120_000,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(log_length),
        max_in_snapshot_log_to_keep: log_length / 4,
        replication_lag_threshold: log_length,
        ..Config::default()
    })
}

fn failed(cause: impl std::error::Error + 'static) -> openraft::StorageError<u64> {
    StorageIOError::new(ErrorSubject::Store, ErrorVerb::Write, AnyError::error(cause)).into()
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
