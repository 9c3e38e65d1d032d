//! Waits for more copies of a shard's records than the volume's settings ask for.
//!
//! Unlike `multi-write-confirms`, such a number is never lowered to fit the bricks that are up.

use shardvol_format::BrickId;

use super::Stream;
use super::outbox::Outbox;
use crate::error::{ClientError, Outcome};

/// How many bricks are to confirm each of a shard's blocks.
#[derive(Default)]
pub(super) struct Demand {
    pub holders: usize,
    /// The records up to this one were sent under a lower demand.
    after: u64,
    met: u64,
}

impl Demand {
    /// Takes in that a block has as many holders as it was sent for. They hold all earlier records too.
    pub fn meet(&mut self, last: u64) {
        if last > self.after {
            self.met = self.met.max(last);
        }
    }
}

impl Outbox {
    /// Only a commit can tell who holds what has been sent already.
    pub fn raise_demand(&mut self, holders: usize) {
        if holders > self.demand.holders {
            self.demand = Demand { holders, after: self.sent, met: 0 };
            self.wanted = self.wanted.max(self.sent);
        }
    }

    pub fn has_copies(&self, sequence: u64, copies: usize) -> bool {
        self.opened.bricks.len() - self.lacking(sequence).count() >= copies
    }

    /// `holders` is at most the demand.
    pub fn is_held(&self, sequence: u64, holders: usize) -> bool {
        (1..=self.demand.met).contains(&sequence) || self.has_copies(sequence, holders)
    }
}

impl Stream {
    pub(crate) fn bricks(&self) -> usize {
        self.change(|outbox| outbox.opened.bricks.len())
    }

    /// Waits until `count` bricks hold all records so far, and if `durably` have committed them.
    /// After `network.ping-timeout` it returns those that are not known to.
    pub(crate) async fn await_copies(&self, count: usize, durably: bool) -> Outcome<Result<(), Vec<BrickId>>> {
        let last = self.change(|outbox| outbox.last());
        if durably {
            self.start_commit(last);
        } else {
            self.change(|outbox| outbox.raise_demand(count));
            self.shared.work.notify_waiters();
        }
        let outcome = |outbox: &Outbox| {
            let is_met = if durably { outbox.has_copies(last, count) } else { outbox.is_held(last, count) };
            if is_met { Some(Ok(())) } else { outbox.failure.clone().map(Err) }
        };
        match self.shared.until(|queue| outcome(queue.get(self.key)?)).await {
            Err(ClientError::NoQuorum { .. }) => Ok(Err(self.change(|outbox| outbox.lacking(last).collect()))),
            outcome => outcome.map(Ok),
        }
    }
}
