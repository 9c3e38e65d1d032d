//! The rounds of a primary whose secondary has been resumed, up to the next failure. Each round delivers at most one cut.
//!
//! Tickets, a checkpoint and a switchover are noted when a round begins. They go on only at the end of a round that
//! took its own cut, since only such a cut has all that was written before them.
//!
//! ```text
//! a target from before -------------+
//! AimingAtSnapshot -----------------+-> Announcing -+-> Delivering -> Recording -> Confirming -+
//! Cutting <-> AwaitingCut ----------+               +-> Checking, if there is no target -------+
//!                                                                                              |
//! the next round <- Idling, or Handing -> AwaitingWriters <- Checkpointing <-------------------+
//! ```

use std::time::Duration;

use shardvol_format::catalog::{CatalogError, Checkpoint, Cut, Handing, Session, Stage, Standing};
use shardvol_format::settings::Settings;
use shardvol_format::{CutId, SessionId, Timestamp};
use tokio::time::Instant;

use super::memory::Memory;
use super::plan::{self, Idle, Told};
use super::{Action, Event, Notice, SHORTEST_PAUSE, View};
use crate::SessionError;
use crate::error::Outcome;

/// A cut is often dropped once. If none succeeds for this long, the session is faulty.
pub(super) const CUT_PATIENCE: Duration = Duration::from_secs(5);

/// Which action is under way. Those with nothing to do are skipped.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    AimingAtSnapshot,
    Cutting,
    /// The cut was dropped, or a dead writer's shards are being recovered.
    AwaitingCut,
    /// The secondary can take a snapshot only while it shows its cut, so it is told what to mirror both before a
    /// delivery, and after it.
    Announcing(Option<Cut>),
    Delivering(Cut),
    Recording(Cut),
    Confirming,
    /// With nothing to send, it asks whether the secondary is as it was.
    Checking,
    Checkpointing,
    Handing,
    /// The switchover's next step must wait for writers to close, or for their last writes to arrive.
    AwaitingWriters,
    Idling,
}

type Next = (Phase, Action);

/// What held when a round began.
#[derive(Debug)]
struct Round {
    began: Instant,
    ticket: u64,
    /// The secondary's end, and the cut that it shows.
    peer_end: SessionId,
    position: CutId,
    /// The time of a checkpoint that was not reached.
    checkpoint: Option<Timestamp>,
    term: u64,
    handing: Handing,
    settings: Settings,
    /// It has taken a cut, or found that none is needed. So it delivers all that was written before it began.
    is_newest: bool,
}

impl Round {
    fn new(session: &Session, view: &View) -> Self {
        let checkpoint = match session.checkpoint {
            Some(Checkpoint { time, reached: None }) => Some(time),
            _ => None,
        };
        Self {
            began: view.now,
            ticket: view.ticket,
            peer_end: session.peer.session,
            position: session.position.id,
            checkpoint,
            term: session.term,
            handing: session.handing,
            settings: session.settings(),
            is_newest: false,
        }
    }

    fn took(&self, view: &View) -> Duration {
        view.now - self.began
    }
}

#[derive(Debug)]
pub(super) struct Sender {
    phase: Phase,
    round: Round,
    /// Where the secondary stood after the last resume or delivery.
    peer: Standing,
    /// What it has been told since it was resumed.
    told: Option<Told>,
}

impl Sender {
    pub fn begin(peer: Standing, view: &View, memory: &mut Memory) -> Outcome<(Self, Action)> {
        debug_assert!(!peer.is_sending, "a writable volume is sent nothing");
        let session = view.session()?;
        let mut sender = Self { phase: Phase::Idling, round: Round::new(session, view), peer, told: None };
        let next = sender.find_target(session, view, memory)?;
        let action = sender.go(next);
        Ok((sender, action))
    }

    /// After an error it is of no more use, and the secondary must be resumed.
    pub fn step(&mut self, event: Event, view: &View, memory: &mut Memory) -> Outcome<Action> {
        use CatalogError::{Busy, CutDropped, Recovering};
        let next = match (self.phase, event) {
            (Phase::Cutting, Event::Failed(error @ SessionError::Here(CutDropped | Recovering))) => {
                if self.round.took(view) >= CUT_PATIENCE {
                    memory.set_fault(Some(error), view);
                }
                (Phase::AwaitingCut, Action::Sleep(SHORTEST_PAUSE))
            }
            (Phase::Handing, Event::Failed(SessionError::Here(Busy))) => {
                (Phase::AwaitingWriters, Action::Sleep(SHORTEST_PAUSE))
            }
            (_, Event::Failed(error)) => return Err(error),

            (Phase::AwaitingCut, Event::Done) => self.aim(view)?,
            (Phase::AimingAtSnapshot, Event::Aimed(target)) => self.announce(target, view, memory)?,
            (Phase::Cutting, Event::Aimed(target)) => {
                self.round.is_newest = true;
                self.announce(target, view, memory)?
            }
            (Phase::Announcing(target), Event::Done) => self.deliver(target, memory),
            (Phase::Delivering(cut), Event::Stands(peer)) => {
                self.peer = peer.clone();
                (Phase::Recording(cut), Action::Record { peer, keeps_target: false })
            }
            (Phase::Recording(cut), Event::Done) => self.confirm(cut, view, memory)?,
            (Phase::Confirming, Event::Done) => self.succeed(view, memory)?,
            (Phase::Checking, Event::Stands(peer)) => {
                plan::check_sender(self.peer.sender, &peer)?;
                self.succeed(view, memory)?
            }
            (Phase::Checkpointing, Event::Done) => self.end_round(view, memory)?,
            (Phase::Handing | Phase::AwaitingWriters | Phase::Idling, Event::Done) => self.next_round(view, memory)?,

            (phase, event) => unreachable!("{event:?} is no answer to the action of {phase:?}"),
        };
        Ok(self.go(next))
    }

    pub fn is_delivering(&self) -> bool {
        matches!(self.phase, Phase::Delivering(_))
    }

    pub fn is_idle(&self) -> bool {
        self.phase == Phase::Idling
    }

    fn go(&mut self, (phase, action): Next) -> Action {
        self.phase = phase;
        debug_assert!(self.is_sound(), "{self:?}");
        action
    }

    fn is_sound(&self) -> bool {
        match self.phase {
            Phase::AimingAtSnapshot | Phase::Cutting | Phase::AwaitingCut => !self.round.is_newest,
            // No cut overtakes the key and the settings that it needs.
            Phase::Announcing(_) | Phase::Delivering(_) | Phase::Recording(_) | Phase::Confirming | Phase::Checking => {
                self.told.is_some()
            }
            Phase::Checkpointing => self.round.is_newest && self.round.checkpoint.is_some(),
            Phase::Handing | Phase::AwaitingWriters => self.round.is_newest && self.round.handing != Handing::No,
            Phase::Idling => self.round.is_newest && self.round.handing == Handing::No,
        }
    }

    fn next_round(&mut self, view: &View, memory: &mut Memory) -> Outcome<Next> {
        debug_assert!(view.ticket >= self.round.ticket && view.now >= self.round.began);
        let session = view.session()?;
        self.round = Round::new(session, view);
        self.find_target(session, view, memory)
    }

    /// A target from before a failure comes first, since some of it has arrived.
    fn find_target(&mut self, session: &Session, view: &View, memory: &mut Memory) -> Outcome<Next> {
        match session.target {
            Some(cut) => self.announce(Some(cut), view, memory),
            None => self.aim(view),
        }
    }

    fn aim(&self, view: &View) -> Outcome<Next> {
        let action = plan::aim(view.site.volume(view.volume)?, self.round.position, &self.peer);
        let phase = if action == Action::AimAtSnapshot { Phase::AimingAtSnapshot } else { Phase::Cutting };
        Ok((phase, action))
    }

    /// Tells the secondary what to mirror, unless it knows.
    fn mirror(&mut self, view: &View) -> Outcome<Option<Action>> {
        let told = Told::of(view.site, view.id)?;
        if self.told.as_ref() == Some(&told) {
            return Ok(None);
        }
        let mirrored = self.told.insert(told).mirrored.clone();
        Ok(Some(Action::Mirror { sender: self.peer.sender, mirrored }))
    }

    fn announce(&mut self, target: Option<Cut>, view: &View, memory: &mut Memory) -> Outcome<Next> {
        Ok(match self.mirror(view)? {
            Some(action) => (Phase::Announcing(target), action),
            None => self.deliver(target, memory),
        })
    }

    fn deliver(&self, target: Option<Cut>, memory: &mut Memory) -> Next {
        let Some(to) = target else { return (Phase::Checking, Action::AskStanding) };
        memory.health.fall_behind(to.time);
        let stage = Stage { session: self.round.peer_end, sender: self.peer.sender, from: self.round.position, to };
        (Phase::Delivering(to), Action::Deliver { peer: self.peer.clone(), stage })
    }

    fn confirm(&mut self, cut: Cut, view: &View, memory: &mut Memory) -> Outcome<Next> {
        memory.health.advance_to(cut.time);
        if self.round.settings.logs_cuts {
            memory.notices.push(Notice::CutArrived { cut: cut.id, took: self.round.took(view) });
        }
        match self.mirror(view)? {
            Some(action) => Ok((Phase::Confirming, action)),
            None => self.succeed(view, memory),
        }
    }

    /// The secondary shows the round's target.
    fn succeed(&mut self, view: &View, memory: &mut Memory) -> Outcome<Next> {
        memory.set_fault(None, view);
        if !self.round.is_newest {
            return self.next_round(view, memory);
        }
        memory.notices.push(Notice::TicketArrived(self.round.ticket));
        match self.round.checkpoint {
            Some(time) => Ok((Phase::Checkpointing, Action::ReachCheckpoint { time })),
            None => self.end_round(view, memory),
        }
    }

    fn end_round(&mut self, view: &View, memory: &mut Memory) -> Outcome<Next> {
        let Round { began, ticket, term, handing, .. } = self.round;
        let took = self.round.took(view);
        if handing != Handing::No {
            return match memory.switchover.next(handing, took) {
                Some(handing) => Ok((Phase::Handing, Action::SetHanding { term, handing })),
                None => self.next_round(view, memory),
            };
        }
        let idle = Idle {
            position: view.session()?.position.id,
            due: began + plan::period(self.round.settings.interval, took),
            ticket,
            sender: self.peer.sender,
            told: self.told.clone(),
        };
        Ok((Phase::Idling, Action::Idle(idle)))
    }
}
