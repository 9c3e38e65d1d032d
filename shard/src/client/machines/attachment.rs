//! The client's attachment to a volume: its polls, the orders that they bring, and how long its leases hold.
//!
//! Leases hold only for a while after a poll that was answered, counted from when it was sent. So
//! a client that is cut off stops using them before the catalog can give them to another.

use std::time::Duration;

use shardvol_format::catalog::{CatalogError, LEASE_TIME, Leased, Order, Orders, Poll, Volume};
use shardvol_format::{ClientId, Gfid, RpcError};
use tokio::time::Instant;

/// After a failure that the next try may not meet, such as an election.
const SHORT_PAUSE: Duration = Duration::from_millis(100);
/// After one that an operator has to mend.
const LONG_PAUSE: Duration = LEASE_TIME.checked_div(10).expect("ten is not zero");

/// Under which id the client is attached, and until when it may count on that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenure {
    client: ClientId,
    reign: u64,
    until: Instant,
}

/// Proof that a tenure had not run out when it was looked at. No lease is judged valid without one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InForce {
    client: ClientId,
    reign: u64,
}

impl Tenure {
    fn new(client: ClientId, reign: u64, asked: Instant) -> Self {
        Self { client, reign, until: asked + LEASE_TIME }
    }

    pub fn client(&self) -> ClientId {
        self.client
    }

    pub fn at(&self, now: Instant) -> Option<InForce> {
        (now < self.until).then_some(InForce { client: self.client, reign: self.reign })
    }
}

impl InForce {
    pub fn client(self) -> ClientId {
        self.client
    }

    /// Read leases of earlier reigns are void.
    pub fn reign(self) -> u64 {
        self.reign
    }
}

/// What the looks at the clock have found. They go on while a poll hangs, so they are apart from [`Attachment`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookout {
    SawInForce,
    SawRunOut,
}

impl Lookout {
    /// Says whether the tenure has run out since the last look, so that cached data must lapse.
    pub fn look(&mut self, tenure: Tenure, now: Instant) -> bool {
        let before = *self;
        *self = if tenure.at(now).is_some() { Self::SawInForce } else { Self::SawRunOut };
        before == Self::SawInForce && *self == Self::SawRunOut
    }
}

pub struct Attachment {
    tenure: Tenure,
    phase: Phase,
    /// No poll has failed on its way since the last that succeeded.
    is_in_touch: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// `after` is the last order of this reign that has been taken.
    Polling { after: u64 },
    /// The leases are lost, and the client needs a new id.
    Detached,
}

/// The call that the driver is to make next.
pub enum Next {
    Poll(Poll),
    Attach,
}

/// What came of attaching anew.
pub enum Attached {
    ToTheSameVolume,
    /// The name is now another volume's, or the volume has another key.
    ToAnother,
    Not(CatalogError),
}

/// The driver carries these out in order, and makes the next call only afterwards.
#[derive(Debug, PartialEq)]
pub enum Action {
    Tell(News),
    /// Find the bricks that are down.
    CheckBricks,
    /// This is the tenure from now on.
    Publish(Tenure),
    Learn {
        nodes: Vec<String>,
        volume: Box<Volume>,
    },
    /// The next poll tells the leader that this is done.
    Forget(Vec<Gfid>),
    /// Drop all that is cached under a watch or a lease.
    ForgetAll,
    /// Begin a task, and do not wait for it.
    Start(Errand),
    /// Record the loss of all advisory locks, and of all writes that are not known to be durable.
    LoseAll,
    Detach(ClientId),
    Wait(Duration),
}

/// An order that takes calls of its own. It is answered under the id that it was given to.
#[derive(Debug, PartialEq)]
pub enum Errand {
    GiveBack(Leased),
    Pause { client: ClientId, question: u64 },
    ListOpen { client: ClientId, question: u64, files: Vec<Gfid> },
}

/// What the operator should hear of.
#[derive(Debug, PartialEq)]
pub enum News {
    ShutOut(CatalogError),
    VolumeStopped,
    Expired,
    VolumeReplaced,
    CannotAttach(CatalogError),
}

impl Attachment {
    /// `asked` is when the call that attached `client` was sent.
    pub fn new(client: ClientId, asked: Instant) -> Self {
        Self { tenure: Tenure::new(client, 0, asked), phase: Phase::Polling { after: 0 }, is_in_touch: true }
    }

    pub fn tenure(&self) -> Tenure {
        self.tenure
    }

    pub fn next(&self) -> Next {
        match self.phase {
            Phase::Polling { after } => {
                Next::Poll(Poll { client: self.tenure.client, reign: self.tenure.reign, after })
            }
            Phase::Detached => Next::Attach,
        }
    }

    /// Takes in what came of the poll that was sent at `asked`.
    pub fn polled(&mut self, asked: Instant, reply: Result<Orders, CatalogError>, now: Instant) -> Vec<Action> {
        debug_assert!(self.phase != Phase::Detached, "a client that is detached does not poll");
        let mut actions = Vec::new();
        match &reply {
            Ok(_) => self.is_in_touch = true,
            Err(error @ CatalogError::Rpc(cause)) if self.is_in_touch => {
                self.is_in_touch = false;
                // A node that has gone takes its bricks along, and the two waits should not add up.
                actions.push(Action::CheckBricks);
                if matches!(cause, RpcError::Refused { .. }) {
                    actions.push(Action::Tell(News::ShutOut(error.clone())));
                }
            }
            Err(_) => {}
        }
        match reply {
            Ok(orders) if !orders.volume.started => actions.extend(self.detach(News::VolumeStopped, now)),
            Ok(orders) if orders.reign >= self.tenure.reign => self.renew(asked, orders, &mut actions),
            Err(CatalogError::Expired) => actions.extend(self.detach(News::Expired, now)),
            Err(CatalogError::Rpc(RpcError::Refused { .. })) => actions.push(Action::Wait(LONG_PAUSE)),
            // The answer of a leader that has been deposed counts for as little as none.
            Ok(_) | Err(_) => actions.push(Action::Wait(SHORT_PAUSE)),
        }
        debug_assert!(self.tenure.until <= now + LEASE_TIME, "no tenure outlasts the catalog's wait");
        debug_assert!(self.phase != Phase::Detached || self.tenure.at(now).is_none());
        actions
    }

    fn renew(&mut self, asked: Instant, Orders { reign, volume, nodes, orders }: Orders, actions: &mut Vec<Action>) {
        let client = self.tenure.client;
        let is_new_reign = reign != self.tenure.reign;
        self.tenure = Tenure::new(client, reign, asked);
        actions.push(Action::Publish(self.tenure));
        actions.push(Action::Learn { nodes, volume: Box::new(volume) });
        if is_new_reign {
            // Watches and read leases lived in the old leader's memory, and orders are numbered anew.
            actions.push(Action::ForgetAll);
            self.phase = Phase::Polling { after: 0 };
        }
        let Phase::Polling { after } = self.phase else { return };
        for (number, order) in orders.into_iter().filter(|(number, _)| *number > after) {
            self.phase = Phase::Polling { after: number };
            actions.push(match order {
                Order::Forget(gfids) => Action::Forget(gfids),
                Order::Recall(lease) => Action::Start(Errand::GiveBack(lease)),
                Order::Pause { question } => Action::Start(Errand::Pause { client, question }),
                Order::ListOpen { question, files } => Action::Start(Errand::ListOpen { client, question, files }),
            });
        }
    }

    /// The tenure ends first, so that no lease is used while the rest is undone.
    fn detach(&mut self, why: News, now: Instant) -> [Action; 5] {
        self.phase = Phase::Detached;
        self.tenure.until = now;
        [
            Action::Tell(why),
            Action::Publish(self.tenure),
            Action::LoseAll,
            Action::ForgetAll,
            Action::Detach(self.tenure.client),
        ]
    }

    /// Takes in what came of the call, sent at `asked`, that was to attach the new id `client`.
    pub fn attached(&mut self, client: ClientId, asked: Instant, outcome: Attached) -> Vec<Action> {
        debug_assert_eq!(self.phase, Phase::Detached, "a client has one id at a time");
        match outcome {
            Attached::ToTheSameVolume => {
                self.tenure = Tenure::new(client, 0, asked);
                self.phase = Phase::Polling { after: 0 };
                vec![Action::Publish(self.tenure)]
            }
            Attached::ToAnother => {
                vec![Action::Tell(News::VolumeReplaced), Action::Detach(client), Action::Wait(LONG_PAUSE)]
            }
            Attached::Not(CatalogError::NotStarted { .. }) => vec![Action::Wait(LONG_PAUSE)],
            Attached::Not(error) => vec![Action::Tell(News::CannotAttach(error)), Action::Wait(LONG_PAUSE)],
        }
    }
}

#[cfg(test)]
mod tests;
