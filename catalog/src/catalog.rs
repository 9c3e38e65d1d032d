//! One node's member of the catalog: starting it, and knowing when it leads.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use openraft::ServerState;
use shardvol_wire::catalog::{AddNode, CatalogError, Node};
use shardvol_wire::{Authority, Dialer};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::Leader;
use crate::database::storage;
use crate::raft::{self, Log, Machine, Peers, Proposer, Raft};
use crate::state::{Outcome, Site};

/// The entries between two snapshots: some seconds of replay, and a log of a few megabytes.
const LOG_LENGTH: u64 = 20_000;
/// How long a majority's word that this node leads is trusted. Followers elect nobody else for at
/// least an election time-out after they gave it.
const TRUST: Duration = Duration::from_millis(400);
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("the catalog has stopped: {0}")]
    Raft(#[from] Box<openraft::error::Fatal<u64>>),
    #[error("{path} is missing, and a node that forgets its votes could lose what the site has confirmed")]
    Missing { path: std::path::PathBuf },
}

/// Clones share the member.
#[derive(Clone)]
pub struct Catalog(pub(crate) Arc<Member>);

pub(crate) struct Member {
    pub node: Node,
    pub authority: Authority,
    pub dialer: Dialer,
    pub raft: Raft,
    machine: Machine,
    leader: watch::Sender<Option<Leader>>,
    /// The term that a majority last confirmed, and when it was asked.
    confirmed: tokio::sync::Mutex<Option<(u64, Instant)>>,
}

impl Catalog {
    /// Lays out an empty member in `folder`. With `founds`, it is the first node of a new site.
    pub async fn create(
        folder: &Path,
        node: Node,
        authority: Authority,
        dialer: Dialer,
        founds: bool,
    ) -> Result<(), StartError> {
        tokio::fs::create_dir_all(folder).await.map_err(storage)?;
        let catalog = Self::open(folder, node.clone(), authority, dialer, LOG_LENGTH).await?;
        if founds {
            catalog.0.raft.initialize(BTreeMap::from([(node.id.0, node.clone())])).await.map_err(storage)?;
            catalog.next_term().await.propose(AddNode { node }).await?;
        }
        catalog.stop().await
    }

    /// Runs the member that `create` laid out.
    pub async fn start(folder: &Path, node: Node, authority: Authority, dialer: Dialer) -> Result<Self, StartError> {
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
        let raft = Raft::new(node.id.0, raft::config(log_length), Peers(dialer.clone()), log, machine.clone());
        let (raft, leader, confirmed) = (raft.await.map_err(Box::new)?, watch::Sender::new(None), Default::default());
        let catalog = Self(Arc::new(Member { node, authority, dialer, raft, machine, leader, confirmed }));
        tokio::spawn(catalog.clone().follow_terms());
        Ok(catalog)
    }

    pub async fn stop(&self) -> Result<(), StartError> {
        self.0.raft.shutdown().await.map_err(storage)?;
        Ok(self.0.machine.state.lock().await.flush().await?)
    }

    /// Writes the state now and then. It returns only if the member has failed.
    pub async fn run(&self) -> StartError {
        loop {
            sleep(FLUSH_INTERVAL).await;
            if let Err(fatal) = self.0.raft.metrics().borrow().running_state.clone() {
                return Box::new(fatal).into();
            }
            if let Err(error) = self.0.machine.state.lock().await.flush().await {
                return error.into();
            }
        }
    }

    /// The site as this node has applied it, which may be a little behind.
    pub fn site(&self) -> watch::Receiver<Arc<Site>> {
        self.0.machine.site.subscribe()
    }

    /// Starts a [`Leader`] for each term in which this node leads.
    async fn follow_terms(self) {
        let (mut metrics, proposer) = (self.0.raft.server_metrics(), Proposer::start(self.0.raft.clone()));
        loop {
            let term = {
                let metrics = metrics.borrow_and_update();
                (metrics.state == ServerState::Leader).then_some(metrics.vote.leader_id.term)
            };
            if self.0.leader.borrow().as_ref().map(Leader::term) != term {
                self.0.leader.send_replace(None).inspect(Leader::end);
                if let Some(term) = term {
                    // The leader starts from a state that has all that earlier terms committed.
                    if self.0.raft.ensure_linearizable().await.is_err() && metrics.has_changed().is_ok() {
                        sleep(Duration::from_millis(50)).await;
                        continue;
                    }
                    tracing::info!(term, "this node leads the catalog");
                    let leader = Leader::start(term, &self.0.machine, proposer.clone());
                    leader.spawn(self.clone().keep_voters());
                    self.0.leader.send_replace(Some(leader));
                }
            }
            if metrics.changed().await.is_err() {
                self.0.leader.send_replace(None).inspect(Leader::end);
                return;
            }
        }
    }

    async fn next_term(&self) -> Leader {
        let mut leaders = self.0.leader.subscribe();
        loop {
            if let Some(leader) = leaders.borrow_and_update().clone() {
                return leader;
            }
            let _the_sender_is_ours = leaders.changed().await;
        }
    }

    /// Runs `work` during each term in which this node leads, and cancels it when the term ends.
    pub async fn while_leading<F: Future<Output = ()>>(&self, work: impl Fn(Leader) -> F) {
        loop {
            let leader = self.next_term().await;
            leader.during_term(work(leader.clone())).await;
            leader.during_term(std::future::pending::<()>()).await;
        }
    }

    /// This node as the leader, if a majority has just said that it is.
    pub async fn leader(&self) -> Outcome<Leader> {
        let leader = self.0.leader.borrow().clone().ok_or_else(|| self.not_leader())?;
        let confirm = async {
            let mut confirmed = self.0.confirmed.lock().await;
            if !confirmed.is_some_and(|(term, asked)| term == leader.term() && asked.elapsed() < TRUST) {
                let asked = Instant::now();
                let (noop, _) = self.0.raft.get_read_log_id().await.ok()?;
                *confirmed = noop.map(|noop| (noop.leader_id.term, asked));
            }
            confirmed.filter(|(term, _)| *term == leader.term())
        };
        timeout(Duration::from_secs(1), confirm).await.ok().flatten().map(|_| leader).ok_or_else(|| self.not_leader())
    }

    fn not_leader(&self) -> CatalogError {
        let metrics = self.0.raft.server_metrics().borrow().clone();
        let leader = metrics.current_leader.filter(|leader| *leader != self.0.node.id.0);
        let leader = leader.and_then(|leader| metrics.membership_config.membership().get_node(&leader));
        CatalogError::NotLeader { leader: leader.map(|node| node.address.clone()) }
    }
}
