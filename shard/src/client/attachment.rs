//! Stays in touch with the catalog's leader, and carries out its orders.
//!
//! Leases hold only for a while after a poll that was answered, counted from when it was sent. So
//! a client that is cut off stops using them before the catalog can give them to another.

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use shardvol_format::catalog::{Attach, CatalogError, Detach, LEASE_TIME, Order, Orders, Poll, StillOpen, WATCH_TIME};
use shardvol_format::sent::releases::{PollAs, Release};
use shardvol_format::{ClientId, Gfid, RpcError};
use shardvol_site::CatalogClient;
use shardvol_site::releases::if_known;
use shardvol_task::process_name;
use tokio::time::{Instant, sleep, timeout};

use super::Core;
use crate::error::{ClientError, Outcome};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub client: ClientId,
    /// Read leases of earlier reigns are void.
    pub reign: u64,
    valid_until: Instant,
}

impl Standing {
    pub fn new(client: ClientId, asked: Instant) -> Self {
        Self { client, reign: 0, valid_until: asked + LEASE_TIME }
    }
}

/// Each poll says which release this is, so that a new leader knows at once. The first release takes only the bare form.
async fn poll(catalog: &CatalogClient, poll: Poll) -> Result<Orders, CatalogError> {
    match if_known(catalog.call(&PollAs { poll: poll.clone(), release: Release::THIS }).await)? {
        Some(orders) => Ok(orders),
        None => catalog.call(&poll).await,
    }
}

impl Core {
    /// Waits until the client is known to be attached at this instant.
    pub(super) async fn in_good_standing(&self) -> Outcome<Standing> {
        let standing = *self.standing.borrow();
        if Instant::now() < standing.valid_until {
            return Ok(standing);
        }
        let (patience, mut changes) = (self.replicas().options().ping_timeout, self.standing.subscribe());
        let renewed = timeout(patience, changes.wait_for(|standing| Instant::now() < standing.valid_until)).await;
        renewed
            .ok()
            .and_then(Result::ok)
            .map(|standing| *standing)
            .ok_or(ClientError::OutOfTouch { seconds: patience.as_secs() })
    }

    pub(super) async fn keep_attached(self: Arc<Self>) {
        // Each try is timed by itself, so the catalog's client must not repeat one.
        let (catalog, mut after) = (self.catalog.with_patience(Duration::ZERO), 0);
        let mut was_answered = true;
        loop {
            let (Standing { client, reign, .. }, asked) = (*self.standing.borrow(), Instant::now());
            let reply = poll(&catalog, Poll { client, reign, after }).await;
            // A node that has gone takes its bricks along, and the two waits should not add up.
            let is_answered = !matches!(reply, Err(CatalogError::Rpc(_)));
            if was_answered && !is_answered {
                self.spawn(self.replicas().clone().check_all());
            }
            if let (Err(error @ CatalogError::Rpc(RpcError::Refused { .. })), true) = (&reply, was_answered) {
                tracing::error!(%error, "the client is shut out");
            }
            was_answered = reply.is_ok() || (was_answered && is_answered);
            match reply {
                Ok(reply) if !reply.volume.started => {
                    tracing::warn!("the volume has been stopped");
                    self.attach_anew(client).await;
                    after = 0;
                }
                Ok(reply) if reply.reign >= reign => {
                    self.standing.send_replace(Standing { reign: reply.reign, ..Standing::new(client, asked) });
                    self.catalog.learn(reply.nodes);
                    self.replicas().update(reply.volume);
                    if reply.reign != reign {
                        self.forget_all().await;
                        after = 0;
                    }
                    for (number, order) in reply.orders.into_iter().filter(move |(number, _)| *number > after) {
                        after = number;
                        match order {
                            Order::Forget(gfids) => self.forget_inodes(gfids).await,
                            order => self.spawn(self.clone().obey(client, order)),
                        }
                    }
                }
                Err(CatalogError::Expired) => {
                    tracing::warn!("the client was out of touch for too long and has lost its leases");
                    self.attach_anew(client).await;
                    after = 0;
                }
                Err(CatalogError::Rpc(RpcError::Refused { .. })) => sleep(LEASE_TIME / 10).await,
                Ok(_) | Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The next poll says that it is done. After `WATCH_TIME` nothing is left to forget.
    async fn forget_inodes(&self, gfids: Vec<Gfid>) {
        gfids.iter().for_each(|gfid| self.known.lock().forget(*gfid));
        let _done_or_run_out =
            timeout(WATCH_TIME, OptionFuture::from(self.cache.get().map(|cache| cache.forget(gfids)))).await;
    }

    async fn forget_all(&self) {
        self.lapse_all();
        let gfids = self.known.lock().clear();
        self.forget_inodes(gfids).await;
    }

    fn lapse_all(&self) {
        let files = self.files.lock().all();
        files.iter().for_each(|file| self.lapse(file.gfid));
    }

    /// Drops what has run out, also while no poll is answered.
    pub(super) async fn keep_caches_true(self: Arc<Self>) {
        let mut had_leases = true;
        loop {
            sleep(WATCH_TIME / 4).await;
            self.known.lock().sweep();
            let has_leases = Instant::now() < self.standing.borrow().valid_until;
            if std::mem::replace(&mut had_leases, has_leases) && !has_leases {
                self.lapse_all();
            }
        }
    }

    async fn attach_anew(&self, client: ClientId) {
        self.standing.send_modify(|standing| standing.valid_until = Instant::now());
        self.ledger.lock().lose_all();
        for file in
            self.files.lock().all().iter().filter(|file| !std::mem::take(&mut *file.lock_owners.lock()).is_empty())
        {
            file.record_loss(ClientError::LocksLost);
        }
        self.forget_all().await;
        let _expires_otherwise = self.catalog.propose(Detach { client }).await;
        loop {
            let (client, asked) = (ClientId::random(), Instant::now());
            let volume = self.replicas().volume().name.clone();
            match self.catalog.propose(Attach { client, volume, process: process_name() }).await {
                Ok(volume) if volume.id == self.volume && self.secrecy.fits(&volume) => {
                    self.standing.send_replace(Standing::new(client, asked));
                    return;
                }
                Ok(_) => {
                    tracing::error!("another volume has taken this one's name, or it has been given a key");
                    let _expires_otherwise = self.catalog.propose(Detach { client }).await;
                }
                Err(CatalogError::NotStarted { .. }) => {}
                Err(error) => tracing::warn!(%error, "cannot attach again yet"),
            }
            sleep(LEASE_TIME / 10).await;
        }
    }

    async fn obey(self: Arc<Self>, client: ClientId, order: Order) {
        let outcome = match order {
            Order::Recall(lease) => self.give_back(lease).await,
            Order::Forget(_) => Ok(()),
            Order::Pause { question } => self.pause_for_cut(client, question).await,
            Order::ListOpen { question, mut files } => {
                // Queued writes could never be committed to a file that has been ended.
                self.known.lock().disownings += 1;
                let is_claimed = |gfid: &Gfid| self.known.lock().is_claimed(*gfid);
                let is_used = |gfid: &Gfid| self.files.lock().is_used(*gfid);
                files.retain(|gfid| is_claimed(gfid) || is_used(gfid) || self.ledger.lock().has(*gfid));
                self.ask(StillOpen { client, question, files }).await
            }
        };
        if let Err(error) = outcome {
            tracing::info!(%error, "an order of the catalog was not carried out");
        }
    }
}
