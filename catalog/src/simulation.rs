//! What a simulation does to a catalog in place of Raft.

use std::sync::Arc;

use bytes::Bytes;
use openraft::{CommittedLeaderId, LogId, LogIdOptionExt};
use shardvol_net::Dialer;

use crate::Catalog;
use crate::alarm::Fault;
use crate::log::{Batch, Consensus};
use crate::state::{Outcome, State};
use crate::store::{Backing, Store};

impl Catalog {
    /// It has no state until `resume`.
    pub fn simulated(address: String, dialer: Dialer, consensus: Arc<dyn Consensus>) -> Self {
        Self::new(address, dialer, consensus)
    }

    /// Goes on from the state in `backing`, and returns the index of the entry that it needs next.
    pub async fn resume(&self, backing: Box<dyn Backing>) -> Outcome<u64> {
        let load = async { State::load(Store::open(backing).await?).await };
        let state = load.await.inspect_err(|error| self.shared().alarm.raise(Fault::of(error)))?;
        let next = state.applied.last.next_index();
        self.shared().replace(state).await;
        Ok(next)
    }

    /// Applies the entry that was logged at `index` in `term`.
    pub async fn apply(&self, term: u64, index: u64, batch: Batch) -> Outcome<Vec<Outcome<Bytes>>> {
        let mut state = self.shared().state().await;
        state.applied_mut().last = Some(LogId::new(CommittedLeaderId::new(term, 0), index));
        let replies = state.apply_batch(term, index, batch).await.inspect_err(|error| state.spoil(error))?;
        self.shared().announce(&mut state);
        Ok(replies)
    }

    /// Writes all that has been applied to the backing.
    pub async fn flush(&self) -> Outcome {
        let mut state = self.shared().state().await;
        state.flush().await.inspect_err(|error| state.spoil(error))
    }

    /// Takes in a snapshot, and returns the index of the entry that it needs next.
    pub async fn restore(&self, snapshot: Box<dyn Backing>) -> Outcome<u64> {
        let mut state = self.shared().state().await;
        state.restore(snapshot).await?;
        self.shared().announce(&mut state);
        Ok(state.applied.last.next_index())
    }
}
