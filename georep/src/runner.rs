//! Runs one end of a session. The sending one takes a cut whenever the volume has changed, and delivers it.
//!
//! The secondary is the authority on which cut it shows. After any failure the runner fences its
//! own earlier calls and asks, so it never needs to know whether one of them took effect.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use shardvol_catalog::{Leader, Site};
use shardvol_format::catalog::*;
use shardvol_format::{BLOCK, BrickId, CutId, SessionId, Timestamp, VolumeId};
use shardvol_shard::internal::Replicas;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::SessionError;
use crate::delivery::Place;
use crate::error::Outcome;
use crate::link::Link;
use crate::protocol::GetStanding;
use crate::throttle::Throttle;
use crate::worker::{BATCH, Pace};

/// How often an idle session checks that the secondary is as it was.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
pub(crate) const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3));
/// A cut is often dropped once. If none succeeds for this long, the session is faulty.
const CUT_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Runner {
    pub id: SessionId,
    pub volume: VolumeId,
    pub leader: Leader,
    pub replicas: Arc<Replicas>,
    pub link: Arc<Link>,
    pub progress: Mutex<Progress>,
    /// The tickets that were given out, and those whose writes the secondary shows.
    pub asked: watch::Sender<u64>,
    pub arrived: watch::Sender<u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub is_connected: bool,
    pub fault: Option<SessionError>,
    pub failures: u64,
    /// The first failure after anything last arrived, and the secondary's count of arrivals.
    failing_since: Option<Instant>,
    arrivals: u64,
    /// When the primary last was as the secondary is, unless it still is.
    pub behind_since: Option<Timestamp>,
    /// What has not been logged yet.
    pub traffic: Traffic,
    pub throttle: Throttle,
    /// The changed bytes of the target that have been sent.
    pub covered: u64,
    pub place: Option<Place>,
    /// The cuts that a switchover has taken to catch up, and why the last one was given up.
    pub rounds: u32,
    pub abort: Option<SessionError>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Sending,
    Resting,
    Receiving,
    Yielding,
}

fn mode(session: &Session) -> Mode {
    match session {
        Session { handing: Handing::Given, .. } => Mode::Yielding,
        Session { is_sending: false, .. } => Mode::Receiving,
        Session { state: SessionState::Started, .. } => Mode::Sending,
        _ => Mode::Resting,
    }
}

/// What the secondary was last told to mirror, and whether it then stood at one of the snapshots.
type Told = (Mirrored, Option<CutId>);

/// From one cut to the next. Each costs both sites some commits for every shard that it touches, so costly cuts
/// are spread out, as far as the secondary stays within a second.
fn period(interval: Duration, took: Duration) -> Duration {
    (4 * took).min(interval.saturating_mul(5)).min(Duration::from_millis(500)).max(interval)
}

impl Runner {
    pub fn session(&self) -> Outcome<Session> {
        Ok(self.leader.site().session(self.id)?.1.clone())
    }

    /// Returns when the session is gone.
    pub async fn run(self: Arc<Self>) {
        let mut site = self.leader.watch_site();
        while let Ok(session) = self.session() {
            let now = mode(&session);
            {
                let mut progress = self.progress.lock();
                (progress.is_connected, progress.fault, progress.failing_since) = (false, None, None);
                let is_behind =
                    site.borrow().volume(self.volume).is_ok_and(|volume| volume.has_changed_since(session.position.id));
                progress.behind_since =
                    progress.behind_since.or(is_behind.then_some(session.position.time)).filter(|_| session.is_sending);
            }
            let changed =
                site.wait_for(|site| site.session(self.id).ok().is_none_or(|(_, session)| mode(session) != now));
            tokio::select! {
                biased;
                () = changed.map(drop) => {}
                () = self.keep_sending(), if now == Mode::Sending => {}
                () = self.rest(), if now == Mode::Resting => {}
                () = self.hand_over(session.term), if now == Mode::Yielding => {}
            }
        }
    }

    /// A session that does not send pins no data. It notes when it falls behind, or its secondary is promoted.
    async fn rest(&self) {
        let (mut site, session) = (self.leader.watch_site(), self.link.peer);
        let follow = async {
            loop {
                self.unpin().await;
                self.note_changes();
                if site.changed().await.is_err() {
                    sleep(CHECK_INTERVAL).await;
                }
            }
        };
        let check = async {
            loop {
                sleep(CHECK_INTERVAL).await;
                if self.link.obstacle().is_none()
                    && let Ok(peer) = self.link.ask(GetStanding { session }).await
                {
                    self.set_fault(peer.is_sending.then_some(SessionError::BothWritable));
                }
            }
        };
        futures::future::join(follow, check).await;
    }

    fn note_changes(&self) {
        if self
            .leader
            .site()
            .session(self.id)
            .is_ok_and(|(volume, session)| volume.has_changed_since(session.position.id))
        {
            self.progress.lock().behind_since.get_or_insert_with(Timestamp::now);
        }
    }

    async fn unpin(&self) {
        if self.session().is_ok_and(|session| session.pinned && session.target.is_some()) {
            let _tried_again_later = self.leader.propose(Unpin { session: self.id }).await;
        }
    }

    pub fn set_fault(&self, fault: Option<SessionError>) {
        let mut progress = self.progress.lock();
        if progress.fault != fault && self.session().is_ok_and(|session| session.settings().logs_faults) {
            match &fault {
                Some(error) => tracing::warn!(session = %self.id, %error, "the session is faulty"),
                None => tracing::info!(session = %self.id, "the session works again"),
            }
        }
        progress.failing_since.take_if(|_| fault.is_none());
        progress.failures += u64::from(fault.is_some());
        progress.fault = fault;
    }

    /// Counts bytes that have been sent, and waits until the limit allows more.
    pub async fn pay(&self, brick: Option<BrickId>, bytes: u64) -> Pace {
        let settings = self.leader.site().session(self.id).map(|(_, session)| session.settings()).unwrap_or_default();
        let limit = settings.limit_at(Timestamp::now());
        let due = {
            let Progress { traffic, throttle, .. } = &mut *self.progress.lock();
            *brick.map_or(&mut traffic.metadata, |brick| traffic.bricks.entry(brick).or_default()) += bytes;
            throttle.spend(bytes, limit)
        };
        if due > Instant::now() {
            sleep_until(due).await;
        }
        // All jobs together send no more than a quarter of a second's worth at once.
        let blocks = limit.map_or(BATCH, |limit| (limit / (4 * BLOCK * settings.jobs) as u64).min(BATCH.into()) as u32);
        Pace { blocks, compresses: settings.compression }
    }

    async fn keep_sending(&self) {
        let mut pause = RETRY_PAUSES.0;
        loop {
            let Err(error) = self.send().await;
            let earlier = self.progress.lock().failing_since;
            let failing_since = *self.progress.lock().failing_since.get_or_insert_with(Instant::now);
            pause = if earlier.is_none() { RETRY_PAUSES.0 } else { (pause * 2).min(RETRY_PAUSES.1) };
            // That is how the secondary asks to be resumed.
            if earlier.is_none() && error == SessionError::There(CatalogError::Superseded) {
                continue;
            }
            self.set_fault(Some(error.clone()));
            self.abort_switchover(error).await;
            self.note_changes();
            if self.session().is_ok_and(|session| failing_since.elapsed() >= session.settings().pin_timeout) {
                self.unpin().await;
            }
            sleep(pause).await;
        }
    }

    async fn resume(&self) -> Outcome<Standing> {
        let peer = self.link.propose(Resume { session: self.link.peer }).await?;
        if peer.is_sending {
            return Err(SessionError::BothWritable);
        }
        // Logging this also proves that no later leader had resumed before this runner did.
        self.record(&peer, self.session()?.pinned).await?;
        let mut progress = self.progress.lock();
        progress.is_connected = true;
        progress.fault.take_if(|fault| matches!(fault, SessionError::Link(_) | SessionError::BothWritable));
        if std::mem::replace(&mut progress.arrivals, peer.arrivals) != peer.arrivals {
            progress.failing_since = None;
        }
        Ok(peer)
    }

    async fn send(&self) -> Outcome<Infallible> {
        let (mut peer, mut told) = (self.resume().await?, None);
        loop {
            let (began, ticket, session) = (Instant::now(), *self.asked.borrow(), self.session()?);
            let (target, is_newest) = match session.target {
                Some(cut) => (Some(cut), false),
                None => self.next_target(&session, &peer).await?,
            };
            self.mirror(&peer, &mut told).await?;
            match target {
                Some(to) => {
                    self.progress.lock().behind_since.get_or_insert(to.time);
                    peer = self
                        .deliver(
                            &peer,
                            Stage { session: self.link.peer, sender: peer.sender, from: session.position.id, to },
                        )
                        .await?;
                    self.record(&peer, false).await?;
                    self.progress.lock().behind_since = Some(to.time);
                    if session.settings().logs_cuts {
                        tracing::info!(session = %self.id, cut = %to.id, took = ?began.elapsed(), "a cut has arrived");
                    }
                    self.mirror(&peer, &mut told).await?;
                }
                None => self.check(&peer).await?,
            }
            self.set_fault(None);
            if !is_newest {
                continue;
            }
            self.arrived.send_replace(ticket);
            if let Some(Checkpoint { time, reached: None }) = session.checkpoint {
                self.leader.propose(ReachCheckpoint { session: self.id, time }).await?;
            }
            if session.handing == Handing::No {
                self.idle(&peer, &told, ticket, began + period(session.settings().interval, began.elapsed())).await?;
            } else {
                self.go_on_handing(&session, began.elapsed()).await?;
            }
        }
    }

    async fn check(&self, peer: &Standing) -> Outcome {
        let is_same = self.link.ask(GetStanding { session: self.link.peer }).await?.sender == peer.sender;
        if is_same { Ok(()) } else { Err(SessionError::There(CatalogError::Superseded)) }
    }

    async fn record(&self, peer: &Standing, keep: bool) -> Outcome {
        let traffic = self.progress.lock().traffic.clone();
        self.leader.propose(MoveSession { session: self.id, peer: peer.clone(), keep, traffic }).await?;
        let mut progress = self.progress.lock();
        (progress.traffic, progress.covered) = Default::default();
        Ok(())
    }

    /// The cut to deliver next, if any, and whether it has all that was written before this call.
    async fn next_target(&self, session: &Session, peer: &Standing) -> Outcome<(Option<Cut>, bool)> {
        let (began, position) = (Instant::now(), session.position.id);
        // The data of the common cut may be gone, so what the secondary asks for takes a new one.
        let since = if peer.is_diverged || peer.wants_repairs { CutId(0) } else { position };
        loop {
            if self.leader.site().volume(self.volume)?.next_shared(position).is_some() {
                return Ok((self.leader.propose(AimAtSnapshot { session: self.id }).await?, false));
            }
            match self.leader.cut(self.volume, Purpose::Session(self.id), since).await {
                Err(error @ (CatalogError::CutDropped | CatalogError::Recovering)) => {
                    if began.elapsed() >= CUT_PATIENCE {
                        self.set_fault(Some(error.into()));
                    }
                    sleep(RETRY_PAUSES.0).await;
                }
                outcome => return Ok((outcome?, true)),
            }
        }
    }

    fn to_mirror(&self, site: &Site) -> Outcome<Told> {
        let (state, session) = site.session(self.id)?;
        let snapshots: Vec<_> =
            state.live_snapshots().into_iter().filter(|snapshot| snapshot.is_shared).cloned().collect();
        let at = snapshots.iter().map(|snapshot| snapshot.cut.id).find(|cut| *cut == session.position.id);
        let encryption = state.volume.encryption.clone();
        Ok((Mirrored { encryption, reconfigured: session.reconfigured.clone(), links: site.links(), snapshots }, at))
    }

    /// The secondary can take a snapshot only while it shows its cut, so this comes before and after each delivery.
    async fn mirror(&self, peer: &Standing, told: &mut Option<Told>) -> Outcome {
        let now = self.to_mirror(&self.leader.site())?;
        if told.as_ref() != Some(&now) {
            self.link.propose(Mirror { session: self.link.peer, sender: peer.sender, mirrored: now.0.clone() }).await?;
            *told = Some(now);
        }
        Ok(())
    }

    /// Waits until the volume has changed and the next cut is `due`, or until there is some other errand.
    async fn idle(&self, peer: &Standing, told: &Option<Told>, ticket: u64, due: Instant) -> Outcome {
        let (position, mut asked, mut site) =
            (self.session()?.position.id, self.asked.subscribe(), self.leader.watch_site());
        let changed = async {
            if self.leader.changed_since(self.volume, position).now_or_never().is_none() {
                self.progress.lock().behind_since = None;
                self.leader.changed_since(self.volume, position).await;
                self.progress.lock().behind_since = Some(Timestamp::now());
            }
            sleep_until(due).await;
        };
        let has_errand = |site: &Arc<Site>| {
            site.session(self.id).is_ok_and(|(state, session)| {
                session.handing != Handing::No
                    || session.checkpoint.is_some_and(|checkpoint| checkpoint.reached.is_none())
                    || state.next_shared(position).is_some()
                    || self.to_mirror(site).ok() != *told
            })
        };
        let checks = async {
            loop {
                sleep(CHECK_INTERVAL).await;
                self.check(peer).await?;
            }
        };
        tokio::select! {
            biased;
            () = changed => Ok(()),
            () = asked.wait_for(|asked| *asked > ticket).map(drop) => Ok(()),
            () = site.wait_for(has_errand).map(drop) => Ok(()),
            failure = checks => failure,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn costly_cuts_are_spread_out_within_bounds() {
        let period =
            |(interval, took)| period(Duration::from_millis(interval), Duration::from_millis(took)).as_millis();
        assert_eq!(
            [(100, 20), (100, 80), (100, 900), (10, 80), (60_000, 900)].map(period),
            [100, 320, 500, 50, 60_000]
        );
    }
}
