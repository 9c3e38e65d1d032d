//! Drives one end of a session: it does what the [`Machine`] names, and tells it how that went. It decides nothing.
//!
//! One action is under way at a time. Neither lock is held over an await, or while the other is.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use shardvol_catalog::Site;
use shardvol_format::Timestamp;
use shardvol_format::catalog::*;
use shardvol_task::{Job, Next, Progress, Scope};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::SessionError;
use crate::admin::{Ticket, Waited};
use crate::delivery::{Delivery, PageMark};
use crate::end::End;
use crate::error::Outcome;
use crate::machine::{Action, Event, Health, Idle, Machine, Mode, Notice, View};
use crate::meter::Meter;
use crate::tickets::Tickets;

/// How often a session with nothing to send checks that the secondary is as it was.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// What a session's job shares with the calls about it.
pub(crate) struct Runner {
    pub end: End,
    machine: Mutex<Machine>,
    meter: Mutex<Meter>,
    tickets: Tickets,
}

impl Runner {
    pub fn new(end: End) -> Self {
        let tickets = Tickets::new(end.leader.reign());
        Self { end, machine: Mutex::default(), meter: Mutex::default(), tickets }
    }

    pub fn health(&self) -> Health {
        self.machine.lock().health().clone()
    }

    pub fn meter(&self) -> Meter {
        self.meter.lock().clone()
    }

    pub fn switchover_asked(&self) {
        self.machine.lock().switchover_asked();
    }

    /// Why this end called the last switchover off, if it did.
    pub fn called_off(&self) -> Option<SessionError> {
        self.machine.lock().called_off().cloned()
    }

    /// Waits for a while until the secondary shows all that was written before the ticket was given out.
    pub async fn wait(&self, ticket: Option<Ticket>) -> Outcome<Waited> {
        let session = self.end.session()?;
        if !session.is_sending {
            return Err(CatalogError::IsSecondary { name: self.end.replicas.volume().name.clone() }.into());
        }
        if session.state != SessionState::Started {
            return Err(CatalogError::SessionNotStarted.into());
        }
        let ticket = self.tickets.renew(ticket);
        if self.tickets.hold(ticket).await {
            return Ok(Waited::Arrived);
        }
        Ok(Waited::Pending { ticket, fault: self.health().fault().cloned() })
    }
}

/// The job that runs a session until it is gone. A unit of its work is one stay in a [`Mode`].
pub(crate) struct Running {
    runner: Arc<Runner>,
    site: watch::Receiver<Arc<Site>>,
    /// How far the last delivery got.
    mark: Option<PageMark>,
}

impl Running {
    pub fn new(runner: Arc<Runner>) -> Self {
        Self { site: runner.end.leader.watch_site(), runner, mark: None }
    }
}

impl Job for Running {
    const NAME: &'static str = "session";
    type End = ();

    fn scope(&self) -> Scope {
        Scope::Session(self.runner.end.id)
    }

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        let driver = Driver { runner: &self.runner, progress };
        // Before the machine looks at the site, or a change in between would wake nobody.
        let changes = self.runner.end.leader.watch_site();
        let Some((mode, action)) = driver.tell(Machine::enter) else { return Next::End(()) };
        let is_over = self.site.wait_for(|site| mode.is_over(site, self.runner.end.id));
        tokio::select! {
            biased;
            () = is_over.map(drop) => {}
            () = driver.drive(action, changes, &mut self.mark) => {}
            () = driver.listen_at_rest(), if mode == Mode::Resting => {}
        }
        Next::AtOnce
    }
}

/// Does the I/O of one mode.
struct Driver<'a> {
    runner: &'a Runner,
    progress: &'a Progress,
}

impl Driver<'_> {
    /// Gives the machine an input, with the site and the time as they are now, and passes its notices on.
    fn tell<T>(&self, input: impl FnOnce(&mut Machine, &View) -> T) -> T {
        let End { id, volume, .. } = self.runner.end;
        let site = self.runner.end.leader.site();
        let ticket = self.runner.tickets.last();
        let view = View { id, volume, site: &site, ticket, now: Instant::now(), wall_clock: Timestamp::now() };
        let mut machine = self.runner.machine.lock();
        let output = input(&mut machine, &view);
        let fault = machine.health().fault().cloned();
        let notices = machine.take_notices();
        drop(machine);
        match fault {
            Some(fault) => self.progress.held_up(fault),
            None => self.progress.recovered(),
        }
        for notice in notices {
            match notice {
                Notice::Faulty(error) => tracing::warn!(session = %id, %error, "the session is faulty"),
                Notice::WorksAgain => tracing::info!(session = %id, "the session works again"),
                Notice::CutArrived { cut, took } => tracing::info!(session = %id, %cut, ?took, "a cut has arrived"),
                Notice::TicketArrived(number) => self.runner.tickets.arrive(number),
            }
        }
        output
    }

    /// Returns when the mode's work is done.
    async fn drive(&self, mut action: Action, mut changes: watch::Receiver<Arc<Site>>, mark: &mut Option<PageMark>) {
        while action != Action::Reenter {
            let event = self.perform(action, &mut changes, mark).await.unwrap_or_else(Event::Failed);
            action = self.tell(|machine, view| machine.step(event, view));
        }
    }

    async fn perform(
        &self,
        action: Action,
        changes: &mut watch::Receiver<Arc<Site>>,
        mark: &mut Option<PageMark>,
    ) -> Outcome<Event> {
        let End { id, volume, ref leader, ref link, .. } = self.runner.end;
        match action {
            Action::Resume => return Ok(Event::Stands(link.propose(Resume { session: link.peer }).await?)),
            Action::AskStanding => return Ok(Event::Stands(self.runner.end.peer_standing().await?)),
            Action::Deliver { peer, stage } => return Ok(Event::Stands(self.deliver(&peer, stage, mark).await?)),
            Action::AimAtSnapshot => return Ok(Event::Aimed(leader.propose(AimAtSnapshot { session: id }).await?)),
            Action::Cut { since } => return Ok(Event::Aimed(leader.cut(volume, Purpose::Session(id), since).await?)),

            Action::Record { peer, keeps_target } => self.record(peer, keeps_target).await?,
            Action::Mirror { sender, mirrored } => {
                link.propose(Mirror { session: link.peer, sender, mirrored }).await?
            }
            Action::ReachCheckpoint { time } => leader.propose(ReachCheckpoint { session: id, time }).await?,
            Action::SetHanding { term, handing } => leader.propose(SetHanding { session: id, term, handing }).await?,
            Action::TakeOver { term } => link.propose(TakeOver { session: link.peer, term }).await?,
            Action::Unpin => leader.propose(Unpin { session: id }).await?,
            Action::Idle(idle) => self.progress.idle(self.idle(&idle)).await?,
            Action::Sleep(pause) => self.progress.idle(sleep(pause)).await,
            Action::AwaitChange => {
                if self.progress.idle(changes.changed()).await.is_err() {
                    sleep(CHECK_INTERVAL).await;
                }
            }
            Action::AwaitMode => self.progress.idle(std::future::pending()).await,
            Action::Reenter => {}
        }
        Ok(Event::Done)
    }

    async fn record(&self, peer: Standing, keep: bool) -> Outcome {
        let traffic = self.runner.meter.lock().unlogged().clone();
        self.runner.end.leader.propose(MoveSession { session: self.runner.end.id, peer, keep, traffic }).await?;
        self.runner.meter.lock().logged();
        Ok(())
    }

    async fn deliver(&self, peer: &Standing, stage: Stage, mark: &mut Option<PageMark>) -> Outcome<Standing> {
        let shard_arrived = || self.tell(Machine::shard_arrived);
        Delivery::new(&self.runner.end, &self.runner.meter, stage, &shard_arrived).run(peer, mark).await
    }

    /// Waits until the volume has changed and the next cut is due, or until there is some other errand.
    async fn idle(&self, idle: &Idle) -> Outcome {
        let End { id, volume, ref leader, .. } = self.runner.end;
        let mut site = leader.watch_site();
        let changed = async {
            if leader.changed_since(volume, idle.position).now_or_never().is_none() {
                self.runner.machine.lock().caught_up();
                leader.changed_since(volume, idle.position).await;
                self.tell(Machine::written);
            }
            sleep_until(idle.due).await;
        };
        let checks = async {
            loop {
                sleep(CHECK_INTERVAL).await;
                idle.check(&self.runner.end.peer_standing().await?)?;
            }
        };
        tokio::select! {
            biased;
            () = changed => Ok(()),
            () = self.runner.tickets.given_after(idle.ticket) => Ok(()),
            () = site.wait_for(|site| idle.has_errand(site, id)).map(drop) => Ok(()),
            failure = checks => failure,
        }
    }

    /// Asks the other end from time to time where it stands, until it is cancelled.
    async fn listen_at_rest(&self) {
        loop {
            sleep(CHECK_INTERVAL).await;
            if self.runner.end.link.obstacle().is_none()
                && let Ok(peer) = self.runner.end.peer_standing().await
            {
                self.tell(|machine, view| machine.heard_at_rest(&peer, view));
            }
        }
    }
}
