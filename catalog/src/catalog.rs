//! One node's copy of the catalog, above whatever keeps the nodes' logs the same.

use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, NewGeneration, Retention};
use shardvol_format::sent::releases::Party;
use shardvol_format::{BrickId, Generation, ShardId, VolumeId, decode};
use shardvol_net::Dialer;
use shardvol_site::CatalogClient;
use shardvol_task::Jobs;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::agreement::{Agreement, Comparer};
use crate::alarm::Fault;
use crate::leader::Office;
use crate::log::{Consensus, Proposal, Proposer};
use crate::shared::Shared;
use crate::state::{Outcome, Site};
use crate::{Leader, releases};

/// How long a majority's word that this node leads is trusted. Followers elect nobody else for at
/// least an election time-out after they gave it.
const TRUST: Duration = Duration::from_millis(400);

/// Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<Inner>);

struct Inner {
    address: String,
    dialer: Dialer,
    shared: Shared,
    consensus: Arc<dyn Consensus>,
    proposer: Proposer,
    jobs: Jobs,
    term: parking_lot::Mutex<Option<Term>>,
    leader: watch::Sender<Option<Leader>>,
    /// The term that a majority last confirmed, and when it was asked.
    confirmed: tokio::sync::Mutex<Option<(u64, Instant)>>,
}

/// One in which Raft has this node lead.
struct Term {
    number: u64,
    agreement: Agreement,
    _ends: DropGuard,
}

impl Catalog {
    /// It has no state until `Shared::replace` gives it one.
    pub(crate) fn new(address: String, dialer: Dialer, consensus: Arc<dyn Consensus>) -> Self {
        Self(Arc::new(Inner {
            address,
            dialer,
            shared: Shared::new(),
            proposer: Proposer::start(consensus.clone()),
            consensus,
            jobs: Jobs::default(),
            term: parking_lot::Mutex::default(),
            leader: watch::Sender::default(),
            confirmed: tokio::sync::Mutex::default(),
        }))
    }

    /// The supervisor of all background jobs of this node.
    pub fn jobs(&self) -> &Jobs {
        &self.0.jobs
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.shared
    }

    pub(crate) fn consensus(&self) -> &dyn Consensus {
        &*self.0.consensus
    }

    /// What is wrong with this node's copy, until it has been mended.
    pub fn fault(&self) -> Option<Fault> {
        self.0.shared.alarm.fault()
    }

    /// The nodes that differ from this one, if it leads and no majority has sided with it.
    pub(crate) fn dissenters(&self) -> Vec<String> {
        self.0.term.lock().as_ref().map(|term| term.agreement.dissenters()).unwrap_or_default()
    }

    /// The site as this node has applied it, which may be a little behind.
    pub fn site(&self) -> watch::Receiver<Arc<Site>> {
        self.0.shared.site.subscribe()
    }

    /// Whether this node knows of pieces that `brick` may give up. That spares an idle leader the question.
    pub async fn has_dropped(&self, brick: BrickId) -> Outcome<bool> {
        Ok(!self.0.shared.state().await.dropped(brick, None).await?.is_empty())
    }

    /// What this node's own copy, which may be behind, says that `brick` must keep of a piece, and whether the log has
    /// dropped something of it by name.
    pub async fn own_retention(&self, volume: VolumeId, brick: BrickId, piece: ShardId) -> Outcome<(Retention, bool)> {
        let mut state = self.0.shared.state().await;
        Ok((state.retention(volume, brick, piece).await?, state.is_dropped(brick, piece).await?))
    }

    /// Where this node listens.
    pub fn address(&self) -> &str {
        &self.0.address
    }

    pub fn dialer(&self) -> &Dialer {
        &self.0.dialer
    }

    /// A client by which this node reaches the leader, wherever it is.
    pub fn client(&self) -> CatalogClient {
        let client = CatalogClient::new(self.0.dialer.clone(), vec![self.0.address.clone()]);
        client.learn(self.site().borrow().addresses());
        client
    }

    /// The releases of the parties that are not the site's nodes. It takes up to three times `patience`, for a site
    /// that does not answer.
    pub async fn ask_clients_and_sites(&self, leader: &Leader, patience: Duration) -> Vec<Party> {
        releases::ask_clients_and_sites(self, leader, patience).await
    }

    /// Says in which term this node leads, if in any.
    pub fn lead(&self, term: Option<u64>) {
        let mut current = self.0.term.lock();
        if current.as_ref().map(|current| current.number) == term {
            return;
        }
        self.0.leader.send_replace(None);
        *current = term.map(|number| {
            let (ended, Inner { address, dialer, shared, consensus, .. }) = (CancellationToken::new(), &*self.0);
            let (address, dialer, shared, consensus) =
                (address.clone(), dialer.clone(), shared.clone(), consensus.clone());
            let agreement = Agreement::start(Comparer { address, dialer, shared, consensus }, ended.clone());
            tokio::spawn(self.clone().take_office(number, agreement.clone(), ended.clone()));
            Term { number, agreement, _ends: ended.drop_guard() }
        });
    }

    /// A node that restarts may lead on in the same term, with its memory gone. So it logs a number
    /// for its reign, which also shows that it has applied all that came before.
    async fn take_office(self, term: u64, agreement: Agreement, ended: CancellationToken) {
        while !ended.is_cancelled() {
            let proposal = Proposal { request: None, author: None, term, command: NewGeneration {}.into() };
            if let Ok(Ok(Generation(reign))) = self.0.proposer.propose(proposal).await.map(|reply| decode(&reply))
                && agreement.catch_up().await.is_ok()
            {
                let _no_other_term = self.0.term.lock();
                if !ended.is_cancelled() {
                    tracing::info!(term, "this node leads the catalog");
                    let Inner { shared, proposer, jobs, .. } = &*self.0;
                    let office = Office::new(term, reign, shared.clone(), agreement, proposer.clone(), ended);
                    self.0.leader.send_replace(Some(Leader::start(office, jobs.clone())));
                }
                return;
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    pub(crate) async fn next_term(&self) -> Leader {
        let mut leaders = self.0.leader.subscribe();
        loop {
            if let Some(leader) = leaders.borrow_and_update().clone().filter(|leader| !leader.agreement().has_ended()) {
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

    fn not_leader(&self) -> CatalogError {
        CatalogError::NotLeader { leader: self.0.consensus.other_leader() }
    }

    /// This node as the leader, unless it has heard of a later term.
    pub(crate) fn supposed_leader(&self) -> Outcome<Leader> {
        self.0.leader.borrow().clone().filter(|_| self.fault().is_none()).ok_or_else(|| self.not_leader())
    }

    /// This node as the leader, if a majority has just said that it is, and agrees with its state.
    pub async fn leader(&self) -> Outcome<Leader> {
        let leader = self.supposed_leader()?;
        let confirm = async {
            let mut confirmed = self.0.confirmed.lock().await;
            let is_fresh = |(term, asked): &(u64, Instant)| *term == leader.term() && asked.elapsed() < TRUST;
            while !confirmed.as_ref().is_some_and(is_fresh) {
                let asked = Instant::now();
                *confirmed = Some((self.0.consensus.confirm().await.filter(|term| *term == leader.term())?, asked));
            }
            drop(confirmed);
            leader.agreement().catch_up().await.ok()
        };
        timeout(Duration::from_secs(1), confirm).await.ok().flatten().map(|()| leader).ok_or_else(|| self.not_leader())
    }
}
