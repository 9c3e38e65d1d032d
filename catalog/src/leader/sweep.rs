//! The job that makes time pass for clients, their read leases and their watches.
//!
//! It rests a whole tick after each unit, so a leader that stalls expires nobody early.

use std::convert::Infallible;
use std::sync::Arc;

use shardvol_task::{Job, Next, Progress};

use super::clients::roster::TICK;
use super::{Caches, Clients, Leases};

pub(super) struct Sweep {
    clients: Arc<Clients>,
    caches: Arc<Caches>,
    leases: Arc<Leases>,
}

impl Sweep {
    pub fn new(clients: &Arc<Clients>, caches: &Arc<Caches>, leases: &Arc<Leases>) -> Self {
        Self { clients: clients.clone(), caches: caches.clone(), leases: leases.clone() }
    }
}

impl Job for Sweep {
    const NAME: &'static str = "expiring-clients";
    type End = Infallible;

    fn first(&self) -> Next<Self::End> {
        Next::After(TICK)
    }

    async fn work(&mut self, _: &Progress) -> Next<Self::End> {
        self.clients.tick().await;
        self.leases.forget_detached();
        self.caches.tick();
        Next::After(TICK)
    }
}
