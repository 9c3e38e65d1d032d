//! One run of Raft over a catalog's folder: from opening its files until they are closed, for a stop or for a mend.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use openraft::{LogId, ServerState};
use shardvol_format::{NodeId, OpVersion};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::{StartError, mends};
use crate::Catalog;
use crate::database::storage;
use crate::raft::promises::{self, Found};
use crate::raft::{self, Log, Machine, Peers, Raft, Service, entry_id};
use crate::state::Outcome;

pub(super) struct Running {
    pub raft: Raft,
    pub log: Log,
    pub machine: Machine,
    /// The state's file and the log's. Closing one would take SQLite's locks with it, so they are kept.
    pub files: Arc<[File; 2]>,
    /// Told when another node has not taken the end of this one's snapshot.
    pub snapshot_failed: Arc<Notify>,
    covered: watch::Receiver<Option<LogId<u64>>>,
    halted: CancellationToken,
}

impl Running {
    /// Checks all that can be checked at once. The rest is checked when it is read.
    pub async fn start(folder: &Path, node: NodeId, catalog: &Catalog, log_length: u64) -> Result<Self, StartError> {
        let log = Log::open(folder).await?;
        let started = Self::start_on(log.clone(), folder, node, catalog, log_length).await;
        if started.is_err() {
            let _the_first_failure_counts = (log.close().await, catalog.shared().state().await.close().await);
        }
        started
    }

    async fn start_on(
        log: Log,
        folder: &Path,
        node: NodeId,
        catalog: &Catalog,
        log_length: u64,
    ) -> Result<Self, StartError> {
        let mut reached = None;
        match promises::read(folder).await? {
            Found::Nothing => {}
            Found::Kept { promised, is_whole } => {
                super::check_owner(folder, &promised, node)?;
                reached = promised.state;
                log.keep_promises(promised).await?;
                if !is_whole {
                    mends::record(folder, "one copy of its promises was damaged", "the other copy").await?;
                }
            }
            Found::Unreadable => {
                log.promise_op_version(node, OpVersion::SECOND).await?;
                log.verify().await?;
                mends::record(folder, "its promises were damaged", "its own log").await?;
            }
        }
        let state = Machine::load(folder).await?;
        if state.applied.last.map(entry_id) < reached {
            return Err(storage("state.db has lost its latest changes").into());
        }
        let open = |name| File::open(folder.join(name)).map_err(storage);
        let files = Arc::new([open(raft::STATE_FILE)?, open(raft::LOG_FILE)?]);

        let (covers, covered) = watch::channel(state.applied.last);
        catalog.shared().replace(state).await;
        let own = Machine::over(folder, catalog.shared().clone());
        let halted = CancellationToken::new();
        let service = Service { node, log: log.clone(), covered: None, halted: halted.clone() };
        let machine = own.serving(service.clone());
        machine.flush().await?;
        let for_raft = machine.serving(Service { covered: Some(covers), ..service });
        let snapshot_failed = Arc::<Notify>::default();
        let peers =
            Peers { dialer: catalog.dialer().clone(), site: catalog.site(), snapshot_failed: snapshot_failed.clone() };
        let raft = Raft::new(node.0, raft::config(log_length), peers, log.purging_only(covered.clone()), for_raft);
        let raft = raft.await.map_err(Box::new)?;
        tokio::spawn(follow_terms(raft.clone(), catalog.clone()));
        Ok(Self { raft, log, machine, files, snapshot_failed, covered, halted })
    }

    /// Returns once Raft has stopped, with the cause.
    pub async fn await_stop(&self) -> StartError {
        let mut metrics = self.raft.metrics();
        let _stopped_either_way = metrics.wait_for(|now| now.running_state.is_err()).await.is_ok();
        let fatal = metrics.borrow().running_state.clone().err().unwrap_or(openraft::error::Fatal::Stopped);
        Box::new(fatal).into()
    }

    /// Ends Raft, and waits until nothing uses the files. The state is not written.
    pub async fn halt(&self) -> Outcome {
        self.raft.shutdown().await.map_err(storage)?;
        self.halted.cancel();
        let _ends_with_the_last_machine = self.covered.clone().wait_for(|_| false).await.is_ok();
        let _it_may_be_damaged = self.machine.shared.state().await.close().await;
        self.log.close().await
    }
}

async fn follow_terms(raft: Raft, catalog: Catalog) {
    let mut metrics = raft.server_metrics();
    loop {
        let now = metrics.borrow_and_update().clone();
        catalog.lead((now.state == ServerState::Leader).then_some(now.vote.leader_id.term));
        if metrics.changed().await.is_err() {
            return catalog.lead(None);
        }
    }
}
