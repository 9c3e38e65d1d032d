//! What the client does by itself: it polls the catalog's leader and carries out its orders, drops what has run out,
//! and reports. It drives `Attachment`.
//!
//! A poll is sent only when all actions of the one before are done, since it tells the leader that they are.

use std::sync::Arc;

use shardvol_format::catalog::{Attach, CatalogError, Detach, Orders, Poll, StillOpen, WATCH_TIME};
use shardvol_format::sent::releases::{PollAs, Release};
use shardvol_format::{ClientId, Gfid};
use shardvol_site::CatalogClient;
use shardvol_site::releases::if_known;
use shardvol_task::process_name;
use tokio::time::{Instant, sleep};

use super::Shared;
use super::cache::CacheAbove;
use super::contact::Contact;
use super::files::Files;
use super::leases::Leases;
use super::machines::attachment::{Action, Attached, Attachment, Errand, Lookout, News, Next};
use super::reporter::{REPORT_INTERVAL, Reporter};
use super::secrecy::Secrecy;
use super::tasks::Tasks;
use super::watches::Watches;
use super::writes::Writes;
use crate::error::Outcome;

pub(super) struct Upkeep {
    contact: Arc<Contact>,
    secrecy: Arc<Secrecy>,
    watches: Arc<Watches>,
    cache: Arc<CacheAbove>,
    files: Arc<Files>,
    writes: Arc<Writes>,
    leases: Arc<Leases>,
    reporter: Arc<Reporter>,
    tasks: Tasks,
}

/// Each poll says which release this is, so that a new leader knows at once. The first release takes only the bare form.
async fn poll(catalog: &CatalogClient, poll: Poll) -> Result<Orders, CatalogError> {
    match if_known(catalog.call(&PollAs { poll: poll.clone(), release: Release::THIS }).await)? {
        Some(orders) => Ok(orders),
        None => catalog.call(&poll).await,
    }
}

fn tell(news: News) {
    match news {
        News::ShutOut(error) => tracing::error!(%error, "the client is shut out"),
        News::VolumeStopped => tracing::warn!("the volume has been stopped"),
        News::Expired => tracing::warn!("the client was out of touch for too long and has lost its leases"),
        News::VolumeReplaced => tracing::error!("another volume has taken this one's name, or it has been given a key"),
        News::CannotAttach(error) => tracing::warn!(%error, "cannot attach again yet"),
    }
}

impl Upkeep {
    pub fn start(shared: &Shared, leases: Arc<Leases>, reporter: Arc<Reporter>, attachment: Attachment) {
        let Shared { contact, secrecy, watches, cache, files, writes, tasks, .. } = shared.clone();
        let upkeep = Arc::new(Self { contact, secrecy, watches, cache, files, writes, leases, reporter, tasks });
        upkeep.tasks.spawn(upkeep.clone().keep_attached(attachment));
        upkeep.tasks.spawn(upkeep.clone().keep_caches_true());
        upkeep.tasks.spawn(upkeep.reporter.clone().keep_hinting());
        upkeep.tasks.spawn(upkeep.clone().keep_reporting());
    }

    async fn keep_attached(self: Arc<Self>, mut attachment: Attachment) {
        // Each try is timed by itself, so the catalog's client must not repeat one.
        let catalog = self.contact.one_try();
        loop {
            let asked = Instant::now();
            let actions = match attachment.next() {
                Next::Poll(call) => {
                    let reply = poll(&catalog, call).await;
                    attachment.polled(asked, reply, Instant::now())
                }
                Next::Attach => {
                    let client = ClientId::random();
                    let outcome = self.attach(client).await;
                    attachment.attached(client, asked, outcome)
                }
            };
            for action in actions {
                self.carry_out(action).await;
            }
        }
    }

    async fn attach(&self, client: ClientId) -> Attached {
        let volume = self.contact.replicas().volume().name.clone();
        match self.contact.site().propose(Attach { client, volume, process: process_name() }).await {
            Ok(volume) if volume.id == self.contact.volume() && self.secrecy.fits(&volume) => Attached::ToTheSameVolume,
            Ok(_) => Attached::ToAnother,
            Err(error) => Attached::Not(error),
        }
    }

    async fn carry_out(self: &Arc<Self>, action: Action) {
        match action {
            Action::Tell(news) => tell(news),
            Action::CheckBricks => self.tasks.spawn(self.contact.replicas().clone().check_all()),
            Action::Publish(tenure) => self.contact.publish(tenure),
            Action::Learn { nodes, volume } => {
                self.contact.site().learn(nodes);
                self.contact.replicas().update(*volume);
            }
            Action::Forget(gfids) => self.forget(gfids).await,
            Action::ForgetAll => {
                self.lapse_all();
                self.forget(self.watches.with(|known| known.clear())).await;
            }
            Action::Start(errand) => self.tasks.spawn(self.clone().run(errand)),
            Action::LoseAll => {
                self.writes.lose_all();
                self.files.lose_locks();
            }
            Action::Detach(client) => {
                let _expires_otherwise = self.contact.site().propose(Detach { client }).await;
            }
            Action::Wait(pause) => sleep(pause).await,
        }
    }

    async fn forget(&self, gfids: Vec<Gfid>) {
        for gfid in &gfids {
            self.watches.now(|known, now| known.forget(*gfid, now));
        }
        self.cache.forget(gfids).await;
    }

    fn lapse_all(&self) {
        self.files.all().iter().for_each(|file| self.cache.lapse(file.gfid()));
    }

    async fn run(self: Arc<Self>, errand: Errand) {
        let outcome = match errand {
            Errand::GiveBack(lease) => self.leases.give_back(lease).await,
            Errand::Pause { client, question } => self.reporter.pause_for_cut(client, question).await,
            Errand::ListOpen { client, question, files } => self.list_open(client, question, files).await,
        };
        if let Err(error) = outcome {
            tracing::info!(%error, "an order of the catalog was not carried out");
        }
    }

    async fn list_open(&self, client: ClientId, question: u64, mut files: Vec<Gfid>) -> Outcome {
        self.watches.with(|known| known.disown());
        let is_claimed = |gfid| self.watches.now(|known, now| known.is_claimed(gfid, now));
        // Queued writes could never be committed to a file that has been ended.
        let is_written = |gfid| self.writes.ledger().has(gfid);
        files.retain(|gfid| is_claimed(*gfid) || self.files.is_used(*gfid) || is_written(*gfid));
        self.contact.ask(StillOpen { client, question, files }).await
    }

    /// Drops what has run out, also while no poll is answered.
    async fn keep_caches_true(self: Arc<Self>) {
        let mut lookout = Lookout::SawInForce;
        loop {
            sleep(WATCH_TIME / 4).await;
            self.watches.now(|known, now| known.sweep(now));
            if lookout.look(self.contact.tenure(), Instant::now()) {
                self.lapse_all();
            }
        }
    }

    async fn keep_reporting(self: Arc<Self>) {
        loop {
            sleep(REPORT_INTERVAL).await;
            let notes = self.writes.unreported();
            self.reporter.report_all(&notes).await;
            // No cut is taken until a spoiled file has been recovered.
            let spoiled = self.writes.ledger().spoiled();
            futures::future::join_all(spoiled.into_iter().map(|lease| self.leases.give_back(lease))).await;
        }
    }
}
