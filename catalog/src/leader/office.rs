//! What every part of the leader stands on: the state, the log, and the end of the term.
//!
//! Nothing is read or answered through it before a majority has agreed with the state that it comes from.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use shardvol_format::catalog::{CatalogError, Command, Operation};
use shardvol_format::{ClientId, OpVersion, RequestId, RpcError, decode};
use tokio::sync::futures::Notified;
use tokio::sync::{MutexGuard, Notify, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::agreement::Agreement;
use crate::log::{Proposal, Proposer};
use crate::shared::Shared;
use crate::state::{Outcome, Site, State};
use crate::watches::Watches;

/// How long a read holds up the state while it waits for the other nodes.
const AGREEMENT_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Office {
    term: u64,
    reign: u64,
    shared: Shared,
    agreement: Agreement,
    proposer: Proposer,
    /// Told when a command has been logged, a lease has ended, or a client's poll has brought news.
    changed: Notify,
    ended: CancellationToken,
}

impl Office {
    pub fn new(
        term: u64,
        reign: u64,
        shared: Shared,
        agreement: Agreement,
        proposer: Proposer,
        ended: CancellationToken,
    ) -> Self {
        Self { term, reign, shared, agreement, proposer, changed: Notify::new(), ended }
    }

    pub fn term(&self) -> u64 {
        self.term
    }

    pub fn reign(&self) -> u64 {
        self.reign
    }

    pub async fn during_term<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.ended.run_until_cancelled(work).await
    }

    /// Runs a task until the term ends.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(work));
    }

    pub fn site(&self) -> Arc<Site> {
        self.agreement.site()
    }

    pub fn watch_site(&self) -> watch::Receiver<Arc<Site>> {
        self.agreement.watch_site()
    }

    pub fn agreement(&self) -> &Agreement {
        &self.agreement
    }

    /// They are the node's and not the term's, since applying a command ends them.
    pub fn watches(&self) -> Arc<Mutex<Watches>> {
        self.shared.watches.clone()
    }

    /// The state, once a majority agrees with it. Otherwise its reads fail as on a node that does not lead.
    pub async fn state(&self) -> MutexGuard<'_, State> {
        // A long wait is spent without the lock, which a node that mends itself from this one needs.
        let _checked_again_below = self.agreement.catch_up().await;
        let mut state = self.shared.state().await;
        state.withhold(timeout(AGREEMENT_PATIENCE, self.agreement.catch_up()).await != Ok(Ok(())));
        state
    }

    /// Logs a command at once. One that may create a file or make a volume unwritable goes through `Volumes` instead.
    pub async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(decode(&self.propose_as(None, None, operation.into()).await?)?)
    }

    pub async fn propose_as(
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
            let reply = self.proposer.propose(Proposal { request, author, term: self.term, command }).await;
            self.agreement.catch_up().await.and(reply)
        };
        let reply = self.during_term(proposal).await.unwrap_or(Err(CatalogError::NotLeader { leader: None }));
        self.announce_change();
        reply
    }

    /// Has all who wait for a lease or a client look again.
    pub fn announce_change(&self) {
        self.changed.notify_waiters();
    }

    /// Call it before looking and await it afterwards, so that no change between the two is missed.
    pub fn next_change(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Waits until `ready` holds, looking again at each change.
    pub async fn until(&self, deadline: Instant, mut ready: impl FnMut() -> bool) -> Outcome {
        loop {
            let changed = self.next_change();
            if ready() {
                return Ok(());
            }
            or_busy(deadline, changed).await?;
        }
    }
}

/// Gives a wait up at the deadline, with the error that tells a client to ask again.
pub(super) async fn or_busy<T>(deadline: Instant, wait: impl Future<Output = T>) -> Outcome<T> {
    timeout_at(deadline, wait).await.map_err(|_| CatalogError::Busy)
}
