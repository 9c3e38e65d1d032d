//! How well a session works: its fault, how long it has been failing, and since when it lags.
//!
//! A streak of failures ends only when something arrives at the secondary, and not when it merely answers. So a cut
//! that fails again and again is unpinned in the end, and one that creeps forward is not.

use std::time::Duration;

use shardvol_format::Timestamp;
use tokio::time::Instant;

use crate::SessionError;

/// The pause after the first failure. It doubles with each further one, up to the longest.
pub(crate) const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default)]
pub(crate) struct Health {
    is_connected: bool,
    fault: Option<SessionError>,
    failures: u64,
    streak: Option<Streak>,
    /// The secondary's count of arrivals, when it was last resumed.
    arrivals: u64,
    behind_since: Option<Timestamp>,
}

/// The failures since anything last arrived.
#[derive(Clone, Copy, Debug)]
struct Streak {
    since: Instant,
    pause: Duration,
}

impl Health {
    /// Whether the secondary has answered since the session began to send.
    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    pub fn fault(&self) -> Option<&SessionError> {
        self.fault.as_ref()
    }

    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// When the primary last was as the secondary is, unless it still is.
    pub fn behind_since(&self) -> Option<Timestamp> {
        self.behind_since
    }

    /// What went wrong in one mode says nothing of the next.
    pub(super) fn begin_anew(&mut self) {
        self.is_connected = false;
        self.fault = None;
        self.streak = None;
    }

    /// The secondary has been resumed. That ends the faults which it disproves, and leaves the others.
    pub(super) fn connect(&mut self, arrivals: u64) {
        self.is_connected = true;
        self.fault.take_if(|fault| matches!(fault, SessionError::Link(_) | SessionError::BothWritable));
        if arrivals != self.arrivals {
            self.arrivals = arrivals;
            self.streak = None;
        }
    }

    pub(super) fn set_fault(&mut self, fault: Option<SessionError>) {
        match fault {
            Some(_) => self.failures += 1,
            None => self.streak = None,
        }
        self.fault = fault;
    }

    /// Begins a streak, or makes it longer.
    pub(super) fn fail(&mut self, now: Instant) {
        self.streak = Some(match self.streak {
            None => Streak { since: now, pause: SHORTEST_PAUSE },
            Some(Streak { since, pause }) => Streak { since, pause: (pause * 2).min(LONGEST_PAUSE) },
        });
    }

    pub(super) fn is_failing(&self) -> bool {
        self.streak.is_some()
    }

    pub(super) fn failing_for(&self, now: Instant) -> Duration {
        self.streak.map_or(Duration::ZERO, |streak| now - streak.since)
    }

    /// How long to wait before the next try.
    pub(super) fn pause(&self) -> Duration {
        self.streak.map_or(SHORTEST_PAUSE, |streak| streak.pause)
    }

    /// The secondary lacks a change from this time. The lag counts from the first such change.
    pub(super) fn fall_behind(&mut self, since: Timestamp) {
        self.behind_since.get_or_insert(since);
    }

    /// The secondary shows a cut from this time, and may lack what came after.
    pub(super) fn advance_to(&mut self, time: Timestamp) {
        self.behind_since = Some(time);
    }

    pub(super) fn catch_up(&mut self) {
        self.behind_since = None;
    }
}
