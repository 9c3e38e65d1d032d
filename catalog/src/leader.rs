//! What the leader keeps in memory for one term: who is attached, who reads what, and the
//! questions that it has put to clients. A new leader starts with none of it, and so waits until
//! each client has been in touch, or has expired, before it lets anything change under a reader.

mod bricks;
mod caches;
mod chores;
mod claims;
mod clients;
mod cuts;
mod leases;
mod moves;
mod questions;
mod quotas;
mod volumes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use shardvol_format::catalog::{Bookmark, CatalogError, Command, Holding, Operation, Part, Row, Standing};
use shardvol_format::{
    BrickId, ClientId, CutId, Gfid, Message, OpVersion, RequestId, RpcError, SessionId, ShardId, VolumeId, decode,
};
use shardvol_task::{Jobs, Pacer};
use tokio::sync::{MutexGuard, Notify, watch};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use self::bricks::Pulses;
use self::caches::Told;
pub(crate) use self::claims::Claims;
use self::clients::Clients;
use self::cuts::Cutter;
use self::leases::Files;
pub(crate) use self::questions::Answer;
use self::questions::Questions;
use self::quotas::Lingering;
use crate::agreement::Agreement;
use crate::log::{Proposal, Proposer};
use crate::shared::Shared;
use crate::state::{Abandoned, Cursor, Difference, Lagging, Outcome, Site, State};
use crate::watches::Watches;

/// How long a read holds up the state while it waits for the other nodes.
const AGREEMENT_PATIENCE: Duration = Duration::from_secs(1);

/// This node's term as the leader. Clones share it.
#[derive(Clone)]
pub struct Leader(Arc<Term>);

struct Term {
    number: u64,
    reign: u64,
    began: Instant,
    watches: Arc<Mutex<Watches>>,
    told: Mutex<Vec<Told>>,
    shared: Shared,
    agreement: Agreement,
    proposer: Proposer,
    jobs: Jobs,
    clients: Mutex<Clients>,
    pulses: Mutex<Pulses>,
    files: Mutex<Files>,
    questions: Mutex<Questions>,
    volumes: Mutex<BTreeMap<VolumeId, Arc<Turns>>>,
    /// Told when a lease ends or a client has been heard from for the first time.
    changed: Notify,
    ended: CancellationToken,
}

/// What orders the work on one volume.
#[derive(Default)]
struct Turns {
    /// Shared by grants of leases. A cut's pause, or a switch to another cut, has it alone.
    gate: tokio::sync::RwLock<()>,
    cutter: Cutter,
    claims: tokio::sync::Mutex<Claims>,
    lingering: Mutex<Lingering>,
    /// One for each flow.
    pacers: Mutex<[Pacer; 2]>,
}

impl Leader {
    pub(crate) fn start(
        number: u64,
        reign: u64,
        shared: Shared,
        agreement: Agreement,
        proposer: Proposer,
        jobs: Jobs,
        ended: CancellationToken,
    ) -> Self {
        let clients = Mutex::new(Clients::inherit(&agreement.site()));
        let (pulses, files, questions, volumes, changed) = Default::default();
        let leader = Self(Arc::new(Term {
            number,
            reign,
            began: Instant::now(),
            watches: shared.watches.clone(),
            told: Mutex::default(),
            shared,
            agreement,
            proposer,
            jobs,
            clients,
            pulses,
            files,
            questions,
            volumes,
            changed,
            ended,
        }));
        leader.spawn(leader.clone().expire_clients());
        leader.spawn(leader.clone().do_chores());
        leader.spawn(leader.clone().watch_bricks());
        leader
    }

    pub(crate) fn term(&self) -> u64 {
        self.0.number
    }

    /// Higher than that of every earlier leader, and of this node before a restart.
    pub fn reign(&self) -> u64 {
        self.0.reign
    }

    pub(crate) async fn during_term<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.0.ended.run_until_cancelled(work).await
    }

    /// Runs a task until the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.0.ended.clone().run_until_cancelled_owned(work));
    }

    /// The supervisor of all background jobs of this node.
    pub fn jobs(&self) -> &Jobs {
        &self.0.jobs
    }

    pub fn site(&self) -> Arc<Site> {
        self.0.agreement.site()
    }

    pub fn watch_site(&self) -> watch::Receiver<Arc<Site>> {
        self.0.agreement.watch_site()
    }

    pub(crate) fn agreement(&self) -> &Agreement {
        &self.0.agreement
    }

    /// The state, once a majority agrees with it. Otherwise its reads fail as on a node that does not lead.
    pub(crate) async fn state(&self) -> MutexGuard<'_, State> {
        // A long wait is spent without the lock, which a node that mends itself from this one needs.
        let _checked_again_below = self.0.agreement.catch_up().await;
        let mut state = self.0.shared.state().await;
        state.withhold(timeout(AGREEMENT_PATIENCE, self.0.agreement.catch_up()).await != Ok(Ok(())));
        state
    }

    fn turns(&self, volume: VolumeId) -> Arc<Turns> {
        self.0.volumes.lock().entry(volume).or_default().clone()
    }

    /// Logs a command in this term. After `NotLeader` it may still take effect.
    pub async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(decode(&self.propose_quietly(None, None, operation.into()).await?)?)
    }

    pub(crate) async fn propose_as(
        &self,
        request: Option<RequestId>,
        author: Option<ClientId>,
        command: Command,
    ) -> Outcome<Bytes> {
        // Every node would stop at such an entry, at each start.
        let is_beyond = matches!(&command, Command::RaiseOpVersion(raise) if raise.to > OpVersion::LATEST);
        if is_beyond || !command.is_allowed_at(self.site().op_version) {
            return Err(RpcError::Incompatible { address: "a site at this op-version".to_owned() }.into());
        }
        let proposal = async {
            let reply = self.0.proposer.propose(Proposal { request, author, term: self.0.number, command }).await;
            self.0.agreement.catch_up().await.and(reply)
        };
        let reply = self.during_term(proposal).await.unwrap_or(Err(CatalogError::NotLeader { leader: None }));
        self.0.changed.notify_waiters();
        reply
    }

    /// The leases whose writers are gone, once there are any.
    pub async fn abandoned(&self) -> Outcome<Vec<Abandoned>> {
        let mut seen = None;
        loop {
            let changed = self.0.changed.notified();
            let mut state = self.state().await;
            if seen.replace(state.abandonments) != Some(state.abandonments) {
                let found = state.abandoned().await?;
                if !found.is_empty() {
                    return Ok(found);
                }
            }
            drop(state);
            changed.await;
        }
    }

    /// The next shards that have a laggard.
    pub async fn lagging(&self, volume: VolumeId, after: Option<ShardId>) -> Outcome<Vec<Lagging>> {
        self.state().await.lagging(volume, after).await
    }

    /// The next shards that a brick should hold, and where to go on.
    pub async fn holdings(
        &self,
        volume: VolumeId,
        brick: BrickId,
        after: Bookmark,
    ) -> Outcome<(Vec<Holding>, Option<Bookmark>)> {
        self.state().await.holdings(volume, brick, after).await
    }

    /// The next rows that differ between two cuts that a session holds, and where to go on.
    pub async fn differences(
        &self,
        volume: VolumeId,
        cuts: (CutId, CutId),
        cursor: &Cursor,
    ) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        self.state().await.differences(volume, cuts, cursor).await
    }

    /// A row as a retained cut sees it.
    pub async fn value_at(&self, volume: VolumeId, gfid: Gfid, part: Part, cut: CutId) -> Outcome<Option<Bytes>> {
        self.state().await.value(&(volume, gfid, part), cut).await
    }

    pub async fn row_at<T: Message>(&self, volume: VolumeId, gfid: Gfid, part: Part, cut: CutId) -> Outcome<Option<T>> {
        self.state().await.row_at(&(volume, gfid, part), cut).await
    }

    /// The names that lead to an inode at a retained cut.
    pub async fn path_at(&self, volume: VolumeId, gfid: Gfid, cut: CutId) -> Outcome<Vec<Vec<u8>>> {
        self.state().await.path_at(volume, gfid, cut).await
    }

    /// The next rows that a retained cut sees, and where to go on.
    pub async fn walk(
        &self,
        volume: VolumeId,
        cut: CutId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<Row>, Option<(Gfid, Part)>)> {
        self.state().await.walk(volume, cut, after).await
    }

    /// The next rows that a session's secondary has changed by itself, and where to go on.
    pub async fn diverged(&self, session: SessionId, cursor: &Cursor) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        self.state().await.diverged(session, cursor).await
    }

    /// The next rows that a secondary knows to be damaged.
    pub async fn wanted(&self, volume: VolumeId, after: Option<(Gfid, Part)>) -> Outcome<Vec<(Gfid, Part)>> {
        self.state().await.wanted(volume, after).await
    }

    pub async fn standing(&self, session: SessionId) -> Outcome<Standing> {
        self.state().await.standing(session).await
    }
}
