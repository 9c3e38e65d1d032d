//! What the machine remembers from one phase to the next. None of it is stored, so a new leader begins without it.

use std::time::Duration;

use shardvol_format::catalog::Handing;

use super::{Health, Notice, View};
use crate::SessionError;

/// Writes are stopped once a cut arrives this quickly, or after this many that did not.
pub(super) const CAUGHT_UP: Duration = Duration::from_secs(2);
pub(super) const MAX_ROUNDS: u32 = 5;

#[derive(Default)]
pub(super) struct Memory {
    pub health: Health,
    pub switchover: Switchover,
    /// The runner takes them after each event.
    pub notices: Vec<Notice>,
}

impl Memory {
    /// A fault that lasts is logged once.
    pub fn set_fault(&mut self, fault: Option<SessionError>, view: &View) {
        let is_news = self.health.fault() != fault.as_ref();
        if is_news && view.session().is_ok_and(|session| session.settings().logs_faults) {
            self.notices.push(fault.clone().map_or(Notice::WorksAgain, Notice::Faulty));
        }
        self.health.set_fault(fault);
    }
}

/// What a primary knows of a switchover, beside the [`Handing`] that it has logged.
#[derive(Default)]
pub(super) struct Switchover {
    /// The cuts that it has taken to catch up, and that were slow to arrive.
    slow_rounds: u32,
    /// Why the last one was called off.
    cause: Option<SessionError>,
}

impl Switchover {
    /// The step to log after a cut that took this long to arrive. With none, the secondary is caught up further first.
    pub fn next(&mut self, handing: Handing, took: Duration) -> Option<Handing> {
        debug_assert!(handing != Handing::No && self.slow_rounds < MAX_ROUNDS);
        let next = if handing == Handing::Asked { Handing::Frozen } else { Handing::Given };
        let is_slow = next == Handing::Frozen && took > CAUGHT_UP;
        self.slow_rounds = if is_slow { (self.slow_rounds + 1) % MAX_ROUNDS } else { 0 };
        (self.slow_rounds == 0).then_some(next)
    }

    pub fn call_off(&mut self, cause: SessionError) {
        self.cause = Some(cause);
    }

    pub fn cause(&self) -> Option<&SessionError> {
        self.cause.as_ref()
    }

    pub fn forget_cause(&mut self) {
        self.cause = None;
    }
}
