//! One term of this node as the leader. This file puts its parts together, and is their face to other crates.
//!
//! All that the parts keep is in memory, and ends with the term. A new leader starts with none of it, and so waits
//! until each client has been in touch, or has expired, before it lets anything change under a reader.
//!
//! A part may use only those above it in this table. Where it has a state machine, that makes the decisions, and the
//! part is its driver: it holds the lock, reads the clock, waits and logs.
//!
//! | part | its job | its state machines |
//! |---|---|---|
//! | [`Office`] | the state and the log, for as long as the term lasts | |
//! | [`Gates`] | keeps grants of leases out of a cut's pause | |
//! | [`Clients`] | polls, orders and expiry | `Roster` |
//! | [`Questions`] | asks several clients at once | `Round` |
//! | [`Caches`] | gives watches, and holds replies back until they have ended | `Watches`, `Notices`, `Forgetting` |
//! | [`Leases`] | one writer or many readers for each file | `Acquisition`, `Readers`, `WriterRecall`, `ReaderRecall` |
//! | [`Cuts`] | pauses writers, and logs what they note | `Attempt`, `Backoff` |
//! | [`Volumes`] | changes that must wait for the leases of a whole volume | |
//! | [`Bricks`] | heartbeats and health | `Pulses` |
//! | [`Quotas`] | claims of room, and the census | |
//! | [`Throttles`] | deals out a volume's rates | |
//! | [`Moves`] | tells which shards have to move | |
//!
//! # Locks
//!
//! Those that are held across an await are taken in this order: a volume's `Backoff` or a file's turn, the volume's
//! gate, its claims, the state. The others guard one state machine each, and are never held across an await. They nest
//! only in that the roster's, which is always the last, may be taken under another.

mod bricks;
mod caches;
mod chores;
mod clients;
mod cuts;
#[cfg(test)]
mod fixtures;
mod gates;
mod leases;
mod moves;
mod office;
mod per_volume;
mod questions;
mod quotas;
mod reads;
mod sweep;
mod throttles;
mod volumes;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use shardvol_format::catalog::{Command, Cut, Operation, Purpose, Snapshot};
use shardvol_format::{BrickId, ClientId, CutId, Gfid, RequestId, VolumeId, decode};
use shardvol_task::{Job, Jobs};
use tokio::sync::{MutexGuard, watch};

use self::bricks::{Bricks, WatchingBricks};
use self::caches::Caches;
use self::chores::Chores;
use self::clients::Clients;
use self::cuts::Cuts;
use self::gates::Gates;
use self::leases::Leases;
use self::moves::Moves;
pub(crate) use self::office::Office;
pub(crate) use self::questions::Answer;
use self::questions::Questions;
#[cfg(test)]
pub(crate) use self::quotas::Claims;
use self::quotas::Quotas;
use self::sweep::Sweep;
use self::throttles::Throttles;
use self::volumes::Volumes;
use crate::agreement::Agreement;
use crate::state::{Outcome, Site, State};

/// This node's term as the leader. Clones share it.
#[derive(Clone)]
pub struct Leader(Arc<Parts>);

struct Parts {
    jobs: Jobs,
    office: Arc<Office>,
    clients: Arc<Clients>,
    questions: Arc<Questions>,
    caches: Arc<Caches>,
    leases: Arc<Leases>,
    cuts: Arc<Cuts>,
    volumes: Volumes,
    bricks: Arc<Bricks>,
    quotas: Arc<Quotas>,
    throttles: Throttles,
    moves: Moves,
}

impl Leader {
    pub(crate) fn start(office: Office, jobs: Jobs) -> Self {
        let office = Arc::new(office);
        let gates = Arc::new(Gates::default());
        let clients = Arc::new(Clients::inherit(&office));
        let questions = Arc::new(Questions::new(&office, &clients));
        let caches = Arc::new(Caches::new(&office, &clients));
        let leases = Arc::new(Leases::new(&office, &gates, &clients, &caches));
        let cuts = Arc::new(Cuts::new(&office, &gates, &clients, &questions, &leases));
        let volumes = Volumes::new(&office, &gates, &caches, &leases);
        let bricks = Arc::new(Bricks::new(&office));
        let quotas = Arc::new(Quotas::new(&office));
        let throttles = Throttles::new(&office);
        let moves = Moves::new(&office);

        let sweep = Sweep::new(&clients, &caches, &leases);
        let chores = Chores::new(&office, &questions, &cuts, &quotas);
        let watching_bricks = WatchingBricks::new(&bricks);
        let parts =
            Parts { jobs, office, clients, questions, caches, leases, cuts, volumes, bricks, quotas, throttles, moves };
        let leader = Self(Arc::new(parts));
        leader.spawn_job(sweep);
        leader.spawn_job(chores);
        leader.spawn_job(watching_bricks);
        leader
    }

    fn spawn_job(&self, job: impl Job<End = Infallible> + 'static) {
        let running = self.jobs().run(job);
        self.spawn(async move { match running.await {} });
    }

    /// Runs a task until the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.0.office.spawn(work);
    }

    /// The supervisor of all background jobs of this node.
    pub fn jobs(&self) -> &Jobs {
        &self.0.jobs
    }

    /// Higher than that of every earlier leader, and of this node before a restart.
    pub fn reign(&self) -> u64 {
        self.0.office.reign()
    }

    pub fn site(&self) -> Arc<Site> {
        self.0.office.site()
    }

    pub fn watch_site(&self) -> watch::Receiver<Arc<Site>> {
        self.0.office.watch_site()
    }

    /// Logs a command in this term. After `NotLeader` it may still take effect.
    pub async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(decode(&self.propose_quietly(None, None, operation.into()).await?)?)
    }

    /// Has the file's writer close it, and keeps others from opening it while `work` runs.
    pub async fn with_file_closed<T>(
        &self,
        volume: VolumeId,
        gfid: Gfid,
        work: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        self.0.leases.with_file_closed(volume, gfid, work).await
    }

    /// Waits until the volume may differ from the cut `since`.
    pub async fn changed_since(&self, volume: VolumeId, since: CutId) {
        self.0.cuts.changed_since(volume, since).await
    }

    /// Takes a cut and puts it to its purpose, unless the volume is as at `since`.
    pub async fn cut(&self, volume: VolumeId, purpose: Purpose, since: CutId) -> Outcome<Option<Cut>> {
        self.0.cuts.take(volume, purpose, since).await
    }

    /// Repeating it is harmless.
    pub async fn take_snapshot(&self, volume: VolumeId, snapshot: Snapshot) -> Outcome {
        self.0.cuts.take_snapshot(volume, snapshot).await
    }

    /// How long a brick has not served, counted within this term.
    pub fn downtime(&self, brick: BrickId) -> Duration {
        self.0.bricks.downtime(brick)
    }
}

/// For the rest of this crate.
impl Leader {
    pub(crate) fn term(&self) -> u64 {
        self.0.office.term()
    }

    pub(crate) async fn during_term<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.0.office.during_term(work).await
    }

    pub(crate) fn agreement(&self) -> &Agreement {
        self.0.office.agreement()
    }

    /// See [`Office::state`].
    pub(crate) async fn state(&self) -> MutexGuard<'_, State> {
        self.0.office.state().await
    }

    /// See [`Volumes::propose_quietly`].
    pub(crate) async fn propose_quietly(
        &self,
        request: Option<RequestId>,
        author: Option<ClientId>,
        command: Command,
    ) -> Outcome<Bytes> {
        self.0.volumes.propose_quietly(request, author, command).await
    }

    pub(crate) fn clients(&self) -> &Clients {
        &self.0.clients
    }

    pub(crate) fn questions(&self) -> &Questions {
        &self.0.questions
    }

    pub(crate) fn caches(&self) -> &Caches {
        &self.0.caches
    }

    pub(crate) fn leases(&self) -> &Leases {
        &self.0.leases
    }

    pub(crate) fn cuts(&self) -> &Cuts {
        &self.0.cuts
    }

    pub(crate) fn volumes(&self) -> &Volumes {
        &self.0.volumes
    }

    pub(crate) fn bricks(&self) -> &Bricks {
        &self.0.bricks
    }

    pub(crate) fn quotas(&self) -> &Quotas {
        &self.0.quotas
    }

    pub(crate) fn throttles(&self) -> &Throttles {
        &self.0.throttles
    }

    pub(crate) fn moves(&self) -> &Moves {
        &self.0.moves
    }
}
