//! Runs one session: takes a cut whenever the volume has changed, and delivers it.
//!
//! The secondary is the authority on which cut it shows. After any failure the runner fences its
//! own earlier calls and asks, so it never needs to know whether one of them took effect.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use shardvol_catalog::Leader;
use shardvol_shard::internal::Replicas;
use shardvol_wire::catalog::{CatalogError, Cut, MoveSession, Session, SessionState, Stage, Traffic, Unpin};
use shardvol_wire::{CutId, SessionId, Timestamp, VolumeId};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::SessionError;
use crate::error::Outcome;
use crate::link::{Greet, Link, ResumeSession};

/// The least time between two cuts. Each costs the primary's writers a pause and a commit.
const CUT_INTERVAL: Duration = Duration::from_millis(100);
/// How often an idle session checks that the secondary is there.
const GREETING_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3));
/// How long a cut that makes no progress keeps old data on the bricks.
const PIN_PATIENCE: Duration = Duration::from_secs(60);
/// A cut is often dropped once. If none succeeds for this long, the session is faulty.
const CUT_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Runner {
    pub id: SessionId,
    pub volume: VolumeId,
    pub leader: Leader,
    pub replicas: Arc<Replicas>,
    pub progress: Mutex<Progress>,
    /// The tickets that were given out, and those whose writes the secondary shows.
    pub asked: watch::Sender<u64>,
    pub arrived: watch::Sender<u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub is_connected: bool,
    pub fault: Option<SessionError>,
    /// When the primary last was as the secondary is, unless it still is.
    pub behind_since: Option<Timestamp>,
    /// What has not been logged yet.
    pub traffic: Traffic,
    /// The changed bytes of the target that have been sent.
    pub covered: u64,
}

impl Runner {
    pub fn session(&self) -> Outcome<Session> {
        Ok(self.leader.site().session(self.id)?.1.clone())
    }

    /// Returns when the session is gone.
    pub async fn run(self: Arc<Self>) {
        let mut site = self.leader.watch_site();
        while let Ok(Session { state, position, .. }) = self.session() {
            {
                let mut progress = self.progress.lock();
                (progress.is_connected, progress.fault) = (false, None);
                let is_behind = site.borrow().volume(self.volume).is_ok_and(|volume| volume.changed > position.id);
                progress.behind_since = progress.behind_since.or(is_behind.then_some(position.time));
            }
            let changed =
                site.wait_for(|site| site.session(self.id).ok().is_none_or(|(_, session)| session.state != state));
            tokio::select! {
                biased;
                () = changed.map(drop) => {}
                () = self.keep_sending(), if state == SessionState::Started => {}
                () = self.rest(), if state != SessionState::Started => {}
            }
        }
    }

    /// A session that does not send pins no data, and only notes when it falls behind.
    async fn rest(&self) {
        let mut site = self.leader.watch_site();
        loop {
            self.unpin().await;
            self.note_changes();
            if site.changed().await.is_err() {
                sleep(GREETING_INTERVAL).await;
            }
        }
    }

    fn note_changes(&self) {
        if self.leader.site().session(self.id).is_ok_and(|(volume, session)| volume.changed > session.position.id) {
            self.progress.lock().behind_since.get_or_insert_with(Timestamp::now);
        }
    }

    async fn unpin(&self) {
        if self.session().is_ok_and(|session| session.pinned && session.target.is_some()) {
            let _tried_again_later = self.leader.propose(Unpin { session: self.id }).await;
        }
    }

    fn set_fault(&self, fault: Option<SessionError>) {
        let mut progress = self.progress.lock();
        match &fault {
            Some(error) if progress.fault != fault => {
                tracing::warn!(session = %self.id, %error, "the session is faulty")
            }
            None if progress.fault.is_some() => tracing::info!(session = %self.id, "the session works again"),
            _ => {}
        }
        progress.fault = fault;
    }

    async fn keep_sending(self: &Arc<Self>) {
        let (mut pause, mut failing_since) = (RETRY_PAUSES.0, Instant::now());
        loop {
            let Err(error) = self.send().await;
            if self.progress.lock().fault.is_none() {
                (pause, failing_since) = (RETRY_PAUSES.0, Instant::now());
            }
            self.set_fault(Some(error));
            self.note_changes();
            if failing_since.elapsed() >= PIN_PATIENCE {
                self.unpin().await;
            }
            sleep(pause).await;
            pause = (pause * 2).min(RETRY_PAUSES.1);
        }
    }

    async fn send(self: &Arc<Self>) -> Outcome<std::convert::Infallible> {
        let link = Link::connect(self.replicas.dialer(), &self.session()?).await?;
        let resumed = link.call(&ResumeSession).await?;
        // Logging this also proves that no later leader had resumed before this runner did.
        self.record(resumed.position, self.session()?.pinned, resumed.links).await?;
        self.progress.lock().is_connected = true;
        loop {
            let (began, ticket, session) = (Instant::now(), *self.asked.borrow(), self.session()?);
            let target = match session.target {
                Some(cut) => Some(cut),
                None => self.take_cut(session.position.id).await?,
            };
            if let Some(cut) = target {
                self.progress.lock().behind_since.get_or_insert(cut.time);
                let stage = Stage { session: self.id, sender: resumed.sender, from: session.position.id, to: cut.id };
                let links = self.deliver(&link, stage).await?;
                self.record(cut.id, false, links).await?;
                self.progress.lock().behind_since = Some(cut.time);
            }
            self.set_fault(None);
            // A cut that was left from before is older than the tickets.
            if session.target.is_none() {
                self.arrived.send_replace(ticket);
                self.idle(&link, target.unwrap_or(session.position).id, ticket).await?;
                sleep_until(began + CUT_INTERVAL).await;
            }
        }
    }

    async fn record(&self, position: CutId, keep: bool, links: Vec<String>) -> Outcome {
        let traffic = self.progress.lock().traffic.clone();
        self.leader.propose(MoveSession { session: self.id, position, keep, links, traffic }).await?;
        let mut progress = self.progress.lock();
        (progress.traffic, progress.covered) = Default::default();
        Ok(())
    }

    async fn take_cut(&self, since: CutId) -> Outcome<Option<Cut>> {
        let began = Instant::now();
        loop {
            match self.leader.cut(self.volume, self.id, since).await {
                Err(error @ (CatalogError::CutDropped | CatalogError::Recovering)) => {
                    if began.elapsed() >= CUT_PATIENCE {
                        self.set_fault(Some(error.into()));
                    }
                    sleep(CUT_INTERVAL).await;
                }
                outcome => return Ok(outcome?),
            }
        }
    }

    /// Waits until the volume changes or somebody takes a ticket.
    async fn idle(&self, link: &Link, position: CutId, ticket: u64) -> Outcome {
        if self.leader.changed_since(self.volume, position).now_or_never().is_some() {
            return Ok(());
        }
        self.progress.lock().behind_since = None;
        let mut asked = self.asked.subscribe();
        loop {
            tokio::select! {
                biased;
                () = self.leader.changed_since(self.volume, position) => break,
                () = asked.wait_for(|asked| *asked > ticket).map(drop) => return Ok(()),
                () = sleep(GREETING_INTERVAL) => link.call(&Greet).await?,
            }
        }
        self.progress.lock().behind_since = Some(Timestamp::now());
        Ok(())
    }
}
