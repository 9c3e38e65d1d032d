//! Decides what one end of a session does next. It does no I/O, and has no lock and no clock.
//!
//! The catalog's record of the session sets the [`Mode`]. Within a mode the machine names one [`Action`] at a time, and
//! the runner answers it with one [`Event`]. A change of mode drops the action that is under way.
//!
//! The secondary is the authority on which cut it shows. After any failure the machine fences its own earlier calls and
//! asks, so it never needs to know whether one of them took effect. Nothing is sent before that answer is logged.
//!
//! ```text
//! Sending:   Resuming -> Meeting -> Connected, which goes round in `sender`
//!               ^           any failure |
//!               +- BackingOff <- Unpinning <- CallingOff
//! Resting:   Releasing <-> Resting
//! Yielding:  Offering -> Concluding, and after a failure of either: Postponing -> Offering
//! Receiving: nothing, since the primary drives the receiver
//! ```

mod health;
mod memory;
mod plan;
mod sender;

use std::time::Duration;

use shardvol_catalog::{Site, VolumeState};
use shardvol_format::catalog::{CatalogError, Cut, Handing, Mirrored, Session, Stage, Standing};
use shardvol_format::{CutId, Generation, SessionId, Timestamp, VolumeId};
use tokio::time::Instant;

pub(crate) use self::health::{Health, SHORTEST_PAUSE};
use self::memory::Memory;
pub(crate) use self::plan::{Idle, Mode};
use self::sender::Sender;
use crate::SessionError;
use crate::error::Outcome;

/// Between two tries to hand the role over. No volume is writable meanwhile, so it does not grow.
const OFFER_PAUSE: Duration = Duration::from_secs(1);

/// What the machine is shown with each event.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub id: SessionId,
    pub volume: VolumeId,
    pub site: &'a Site,
    /// The last ticket that a waiter was given.
    pub ticket: u64,
    pub now: Instant,
    /// It is only shown to people.
    pub wall_clock: Timestamp,
}

impl<'a> View<'a> {
    fn end(&self) -> Outcome<(&'a VolumeState, &'a Session)> {
        Ok(self.site.session(self.id)?)
    }

    fn session(&self) -> Outcome<&'a Session> {
        Ok(self.end()?.1)
    }

    fn is_behind(&self) -> bool {
        self.end().is_ok_and(|(volume, session)| volume.has_changed_since(session.position.id))
    }

    fn pins_data(&self) -> bool {
        self.session().is_ok_and(|session| session.pinned && session.target.is_some())
    }
}

/// What the runner is to do. It answers with [`Event::Done`] unless another event is named, or with [`Event::Failed`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Action {
    /// Has the other end refuse all earlier calls from now on. The answer is [`Event::Stands`].
    Resume,
    /// The answer is [`Event::Stands`].
    AskStanding,
    /// Logs where the secondary stands. A target that has not arrived is given up, unless `keeps_target`.
    Record {
        peer: Standing,
        keeps_target: bool,
    },
    /// Makes the next shared snapshot the target. The answer is [`Event::Aimed`].
    AimAtSnapshot,
    /// Takes a cut as the target, unless the volume is as at `since`. The answer is [`Event::Aimed`].
    Cut {
        since: CutId,
    },
    /// Tells the secondary the settings, the key and the snapshots.
    Mirror {
        sender: Generation,
        mirrored: Mirrored,
    },
    /// Sends a cut, and has the secondary show it. The answer is [`Event::Stands`].
    Deliver {
        peer: Standing,
        stage: Stage,
    },
    ReachCheckpoint {
        time: Timestamp,
    },
    /// Logs a step of a switchover at this end.
    SetHanding {
        term: u64,
        handing: Handing,
    },
    /// Tells the other end that the role is free.
    TakeOver {
        term: u64,
    },
    /// Lets the bricks give up the target's data.
    Unpin,
    /// Waits until there is a reason for another round.
    Idle(Idle),
    Sleep(Duration),
    /// Waits for any change in the catalog's record of the site.
    AwaitChange,
    /// Does nothing until the mode changes. There is no answer.
    AwaitMode,
    /// Calls [`Machine::enter`], since the mode's work is done.
    Reenter,
}

/// How an action has ended.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Done,
    /// The other end has said where it stands.
    Stands(Standing),
    /// The session has this target now. With none, there is nothing to send.
    Aimed(Option<Cut>),
    Failed(SessionError),
}

/// What the runner passes on, to the log or to waiters, before it begins the next action.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Notice {
    Faulty(SessionError),
    WorksAgain,
    CutArrived {
        cut: CutId,
        took: Duration,
    },
    /// The secondary shows all that was written before this ticket was given out.
    TicketArrived(u64),
}

/// Which action is under way.
#[derive(Debug, Default)]
enum Phase {
    /// It asks the secondary where it stands.
    Resuming,
    /// It logs the answer, which also proves that no later leader had resumed before it did.
    Meeting {
        peer: Standing,
    },
    Connected(Box<Sender>),
    /// After a failure, a primary that has not given its role up takes writes again.
    CallingOff,
    /// It has been failing for `pin_timeout`.
    Unpinning,
    BackingOff,

    /// A session that does not send pins no data.
    Releasing,
    Resting,

    /// It tells the other end that the role is free, however many tries that takes.
    Offering {
        term: u64,
    },
    /// It logs that the other end has heard.
    Concluding {
        term: u64,
    },
    Postponing {
        term: u64,
    },

    /// It is a secondary, or is about to enter a mode.
    #[default]
    Passive,
}

#[derive(Default)]
pub(crate) struct Machine {
    phase: Phase,
    memory: Memory,
}

impl Machine {
    /// Begins the mode that the session is in, from any phase. Returns nothing once the session is gone.
    pub fn enter(&mut self, view: &View) -> Option<(Mode, Action)> {
        let session = view.session().ok()?;
        let health = &mut self.memory.health;
        health.begin_anew();
        if !session.is_sending {
            health.catch_up();
        } else if view.is_behind() {
            health.fall_behind(session.position.time);
        }
        let mode = Mode::of(session);
        let next = match mode {
            Mode::Sending => resume(),
            Mode::Resting => self.release(view),
            Mode::Yielding => offer(session.term),
            Mode::Receiving => (Phase::Passive, Action::AwaitMode),
        };
        Some((mode, self.go(next)))
    }

    /// Takes in how the last action has ended, and names the next.
    pub fn step(&mut self, event: Event, view: &View) -> Action {
        let next = match (std::mem::take(&mut self.phase), event) {
            (Phase::Resuming, Event::Stands(peer)) => meet(peer, view).unwrap_or_else(|error| self.fail(error, view)),
            (Phase::Meeting { peer }, Event::Done) => {
                self.memory.health.connect(peer.arrivals);
                match Sender::begin(peer, view, &mut self.memory) {
                    Ok((sender, action)) => (Phase::Connected(Box::new(sender)), action),
                    Err(error) => self.fail(error, view),
                }
            }
            (Phase::Resuming | Phase::Meeting { .. }, Event::Failed(error)) => self.fail(error, view),
            (Phase::Connected(mut sender), event) => match sender.step(event, view, &mut self.memory) {
                Ok(action) => (Phase::Connected(sender), action),
                Err(error) => self.fail(error, view),
            },
            // If one of these fails, it is tried again after the next failure.
            (Phase::CallingOff, _) => self.unpin_if_overdue(view),
            (Phase::Unpinning, _) => self.back_off(),
            (Phase::BackingOff, _) => resume(),

            // If it fails, it is tried again after the next change.
            (Phase::Releasing, _) => self.rest(view),
            (Phase::Resting, _) => self.release(view),

            (Phase::Offering { term } | Phase::Concluding { term }, Event::Failed(error)) => {
                self.memory.set_fault(Some(error), view);
                (Phase::Postponing { term }, Action::Sleep(OFFER_PAUSE))
            }
            (Phase::Offering { term }, Event::Done) => {
                (Phase::Concluding { term }, Action::SetHanding { term, handing: Handing::No })
            }
            (Phase::Concluding { .. }, Event::Done) => (Phase::Passive, Action::Reenter),
            (Phase::Postponing { term }, _) => offer(term),

            (phase, event) => unreachable!("{event:?} is no answer to the action of {phase:?}"),
        };
        self.go(next)
    }

    /// During [`Action::Deliver`]: a shard's data has arrived. A cut that moves on is not failing, however long it takes.
    pub fn shard_arrived(&mut self, view: &View) {
        debug_assert!(matches!(&self.phase, Phase::Connected(sender) if sender.is_delivering()));
        self.memory.set_fault(None, view);
    }

    /// During [`Action::Idle`]: the volume is as the secondary shows it.
    pub fn caught_up(&mut self) {
        debug_assert!(matches!(&self.phase, Phase::Connected(sender) if sender.is_idle()));
        self.memory.health.catch_up();
    }

    /// During [`Action::Idle`], and after [`Self::caught_up`]: the volume has been written.
    pub fn written(&mut self, view: &View) {
        debug_assert!(matches!(&self.phase, Phase::Connected(sender) if sender.is_idle()));
        self.memory.health.fall_behind(view.wall_clock);
    }

    /// In [`Mode::Resting`]: the other end has said where it stands. So a promotion is noticed though nothing is sent.
    pub fn heard_at_rest(&mut self, peer: &Standing, view: &View) {
        debug_assert!(matches!(self.phase, Phase::Releasing | Phase::Resting));
        self.memory.set_fault(peer.is_sending.then_some(SessionError::BothWritable), view);
    }

    /// An operator has asked for a switchover, so why an earlier one failed no longer matters.
    pub fn switchover_asked(&mut self) {
        self.memory.switchover.forget_cause();
    }

    /// Why this end called the last switchover off, if it did.
    pub fn called_off(&self) -> Option<&SessionError> {
        self.memory.switchover.cause()
    }

    pub fn health(&self) -> &Health {
        &self.memory.health
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.memory.notices)
    }

    fn go(&mut self, (phase, action): (Phase, Action)) -> Action {
        self.phase = phase;
        debug_assert!(self.is_sound(), "{:?} with {:?}", self.phase, self.memory.health);
        action
    }

    /// Whether what status would say fits the phase.
    fn is_sound(&self) -> bool {
        let health = &self.memory.health;
        match self.phase {
            Phase::Resuming | Phase::Meeting { .. } => true,
            Phase::Connected(_) => health.is_connected(),
            Phase::CallingOff | Phase::Unpinning | Phase::BackingOff => health.is_failing() && health.fault().is_some(),
            Phase::Postponing { .. } => !health.is_connected() && health.fault().is_some(),
            Phase::Releasing | Phase::Resting | Phase::Offering { .. } | Phase::Concluding { .. } | Phase::Passive => {
                !health.is_connected() && !health.is_failing()
            }
        }
    }

    fn fail(&mut self, error: SessionError, view: &View) -> (Phase, Action) {
        // That is how the secondary asks to be resumed.
        let is_request = !self.memory.health.is_failing() && error == SessionError::There(CatalogError::Superseded);
        self.memory.health.fail(view.now);
        if is_request {
            return resume();
        }
        self.memory.set_fault(Some(error.clone()), view);
        match view.session() {
            Ok(&Session { term, handing: Handing::Asked | Handing::Frozen, .. }) => {
                self.memory.switchover.call_off(error);
                (Phase::CallingOff, Action::SetHanding { term, handing: Handing::No })
            }
            _ => self.unpin_if_overdue(view),
        }
    }

    fn unpin_if_overdue(&mut self, view: &View) -> (Phase, Action) {
        self.note_changes(view);
        let failing_for = self.memory.health.failing_for(view.now);
        let is_overdue = view.session().is_ok_and(|session| failing_for >= session.settings().pin_timeout);
        if is_overdue && view.pins_data() { (Phase::Unpinning, Action::Unpin) } else { self.back_off() }
    }

    fn back_off(&self) -> (Phase, Action) {
        (Phase::BackingOff, Action::Sleep(self.memory.health.pause()))
    }

    fn release(&mut self, view: &View) -> (Phase, Action) {
        if view.pins_data() { (Phase::Releasing, Action::Unpin) } else { self.rest(view) }
    }

    fn rest(&mut self, view: &View) -> (Phase, Action) {
        self.note_changes(view);
        (Phase::Resting, Action::AwaitChange)
    }

    fn note_changes(&mut self, view: &View) {
        if view.is_behind() {
            self.memory.health.fall_behind(view.wall_clock);
        }
    }
}

fn resume() -> (Phase, Action) {
    (Phase::Resuming, Action::Resume)
}

fn meet(peer: Standing, view: &View) -> Outcome<(Phase, Action)> {
    if peer.is_sending {
        return Err(SessionError::BothWritable);
    }
    // The data of a target that was unpinned may be gone.
    let keeps_target = view.session()?.pinned;
    Ok((Phase::Meeting { peer: peer.clone() }, Action::Record { peer, keeps_target }))
}

fn offer(term: u64) -> (Phase, Action) {
    (Phase::Offering { term }, Action::TakeOver { term })
}

#[cfg(test)]
pub(crate) mod tests;
