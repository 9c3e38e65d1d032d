//! The queue of those who wait until the secondary shows what was written before them.
//!
//! Numbers only rise, and none arrives before it was given out. They mean nothing in another reign of the leader.

use std::time::Duration;

use futures::FutureExt;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::admin::Ticket;

/// How long one call waits for a ticket.
const HOLD: Duration = Duration::from_secs(2);

pub(crate) struct Tickets {
    reign: u64,
    /// The last that was given out, and the last whose writes the secondary shows.
    given: watch::Sender<u64>,
    arrived: watch::Sender<u64>,
}

impl Tickets {
    pub fn new(reign: u64) -> Self {
        Self { reign, given: watch::Sender::default(), arrived: watch::Sender::default() }
    }

    /// The ticket that a waiter has, if it is of this reign, and otherwise a new one.
    pub fn renew(&self, ticket: Option<Ticket>) -> Ticket {
        ticket.filter(|ticket| ticket.reign == self.reign).unwrap_or_else(|| {
            self.given.send_modify(|given| *given += 1);
            Ticket { reign: self.reign, number: self.last() }
        })
    }

    pub fn last(&self) -> u64 {
        *self.given.borrow()
    }

    /// Returns once a later ticket than `number` has been given out.
    pub async fn given_after(&self, number: u64) {
        self.given.subscribe().wait_for(|given| *given > number).map(drop).await;
    }

    pub fn arrive(&self, number: u64) {
        debug_assert!((*self.arrived.borrow()..=self.last()).contains(&number));
        self.arrived.send_replace(number);
    }

    /// Waits for a while, and says whether the ticket has arrived.
    pub async fn hold(&self, ticket: Ticket) -> bool {
        timeout(HOLD, self.arrived.subscribe().wait_for(|arrived| *arrived >= ticket.number)).await.is_ok()
    }
}
