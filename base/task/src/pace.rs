//! Spaces operations or bytes out to a rate, in turns of equal size. It does no I/O.
//!
//! Whoever books one turn at a time gets as many as any other who wants more.

use std::time::Duration;

use shardvol_format::sent::pace::Turn;
use tokio::time::Instant;

/// A turn is short enough to go unnoticed, and long enough to be worth a call to the catalog.
const TURNS_PER_SECOND: u64 = 50;
/// How much of an idle time is made up for. It also covers late timers, and the time that a call takes.
const SLACK: Duration = Duration::from_millis(100);
/// No turn is booked further ahead, so that a new rate soon holds.
const HORIZON: Duration = Duration::from_secs(1);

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
