//! Spaces operations or bytes out to a rate, in turns of equal size. It does no I/O.
//!
//! Whoever books one turn at a time gets as many as any other who wants more.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

/// A turn is short enough to go unnoticed, and long enough to be worth a call to the catalog.
const TURNS_PER_SECOND: u64 = 50;
/// How much of an idle time is made up for. It also covers late timers, and the time that a call takes.
const SLACK: Duration = Duration::from_millis(100);
/// No turn is booked further ahead, so that a new rate soon holds.
const HORIZON: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flow {
    Operations,
    Bytes,
}

/// The most that may pass in a second. Zero means that there is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub operations: u64,
    pub bytes: u64,
}

impl Rates {
    pub fn of(self, flow: Flow) -> u64 {
        match flow {
            Flow::Operations => self.operations,
            Flow::Bytes => self.bytes,
        }
    }
}

/// After `wait`, this many units may pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Turn {
    pub wait: Duration,
    pub units: u64,
}

#[derive(Default)]
pub struct Pacer {
    /// When the turns so far will have had their time.
    booked: Option<Instant>,
}

impl Pacer {
    /// The next turn, if `rate` is a limit. While too many are booked, it is an empty one.
    pub fn book(&mut self, rate: u64) -> Option<Turn> {
        let (now, units) = (Instant::now(), Some(rate.div_ceil(TURNS_PER_SECOND)).filter(|units| *units > 0)?);
        let due = self.booked.max(now.checked_sub(SLACK)).unwrap_or(now);
        let wait = due.saturating_duration_since(now);
        if wait > HORIZON {
            return Some(Turn { wait: HORIZON, units: 0 });
        }
        self.booked = Some(due + Duration::from_secs_f64(units as f64 / rate as f64));
        Some(Turn { wait, units })
    }
}
