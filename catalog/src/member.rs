//! One node's member of the site's Raft group: starting it, and knowing when it leads.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use openraft::ServerState;
use shardvol_wire::catalog::{AddNode, CatalogError, Node};
use shardvol_wire::{Authority, Dialer, files};
use tokio::time::sleep;

use crate::Catalog;
use crate::database::storage;
use crate::raft::{self, Group, Log, Machine, Peers, Raft};
use crate::rescue::succession;
use crate::state::Shared;

/// The entries between two snapshots: some seconds of replay, and a log of a few megabytes.
const LOG_LENGTH: u64 = 20_000;
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// In a catalog's folder: that its node has left the site.
const DETACHED: &str = "detached";

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("the catalog has stopped: {0}")]
    Raft(#[from] Box<openraft::error::Fatal<u64>>),
    #[error("{path} is missing, and a node that forgets its votes could lose what the site has confirmed")]
    Missing { path: PathBuf },
    #[error(
        "the site has been rescued at {successor} without this node, whose catalog is out of date ({path} says so); \
         move its folder away, and make it anew with `shardvol node init --join`"
    )]
    Superseded { successor: String, path: PathBuf },
    #[error(
        "the node has been detached from its site ({path} says so); remove its folder, which holds the site's key, \
         or make it anew with `shardvol node init`"
    )]
    Detached { path: PathBuf },
}

/// Clones share the member.
#[derive(Clone)]
pub struct Member {
    pub catalog: Catalog,
    pub(crate) node: Arc<Node>,
    pub(crate) authority: Arc<Authority>,
    pub(crate) raft: Raft,
    pub(crate) folder: Arc<Path>,
    shared: Shared,
}

impl Member {
    /// Lays out an empty member in `folder`. With `founds`, it is the first node of a new site.
    pub async fn create(
        folder: &Path,
        node: Node,
        authority: Authority,
        dialer: Dialer,
        founds: bool,
    ) -> Result<(), StartError> {
        tokio::fs::create_dir_all(folder).await.map_err(storage)?;
        let member = Self::open(folder, node.clone(), authority, dialer, LOG_LENGTH).await?;
        if founds {
            member.raft.initialize(BTreeMap::from([(node.id.0, node.clone())])).await.map_err(storage)?;
            member.catalog.next_term().await.propose(AddNode { node }).await?;
        }
        member.stop().await
    }

    /// Runs the member that `create` laid out.
    pub async fn start(folder: &Path, node: Node, authority: Authority, dialer: Dialer) -> Result<Self, StartError> {
        succession::check(folder)?;
        if folder.join(DETACHED).exists() {
            return Err(StartError::Detached { path: folder.join(DETACHED) });
        }
        match ["log.db", "state.db"].map(|name| folder.join(name)).into_iter().find(|path| !path.exists()) {
            Some(path) => Err(StartError::Missing { path }),
            None => Self::open(folder, node, authority, dialer, LOG_LENGTH).await,
        }
    }

    pub(crate) async fn open(
        folder: &Path,
        node: Node,
        authority: Authority,
        dialer: Dialer,
        log_length: u64,
    ) -> Result<Self, StartError> {
        let (log, machine) = (Log::open(folder).await?, Machine::open(folder).await?);
        let shared = machine.shared.clone();
        let raft = Raft::new(node.id.0, raft::config(log_length), Peers(dialer.clone()), log, machine)
            .await
            .map_err(Box::new)?;
        let catalog = Catalog::new(node.address.clone(), dialer, shared.clone(), Arc::new(Group(raft.clone())));
        let (node, authority) = (Arc::new(node), Arc::new(authority));
        let member = Self { catalog, node, authority, raft, folder: folder.into(), shared };
        tokio::spawn(member.clone().follow_terms());
        Ok(member)
    }

    pub async fn stop(&self) -> Result<(), StartError> {
        self.raft.shutdown().await.map_err(storage)?;
        Ok(self.shared.state.lock().await.flush().await?)
    }

    /// Writes the state now and then. It returns only if the member has failed, or has left the site.
    pub async fn run(&self) -> StartError {
        tokio::select! {
            failure = self.keep_flushing() => failure,
            () = self.await_leaving() => {
                let path = self.folder.join(DETACHED);
                files::replace(&path, b"").map_or_else(|error| storage(error).into(), |()| StartError::Detached { path })
            }
            never = self.keep_superseding() => match never {},
        }
    }

    async fn keep_flushing(&self) -> StartError {
        loop {
            sleep(FLUSH_INTERVAL).await;
            if let Err(superseded) = succession::check(&self.folder) {
                return superseded;
            }
            if let Err(fatal) = self.raft.metrics().borrow().running_state.clone() {
                return Box::new(fatal).into();
            }
            if let Err(error) = self.shared.state.lock().await.flush().await {
                return error.into();
            }
        }
    }

    async fn follow_terms(self) {
        let mut metrics = self.raft.server_metrics();
        let follow = async {
            loop {
                let now = metrics.borrow_and_update().clone();
                self.catalog.lead((now.state == ServerState::Leader).then_some(now.vote.leader_id.term));
                if metrics.changed().await.is_err() {
                    return self.catalog.lead(None);
                }
            }
        };
        tokio::select! {
            () = follow => {}
            () = self.catalog.while_leading(|_| self.clone().keep_voters()) => {}
        }
    }
}
