//! Counts a session's bytes, and spaces them out to its limit. It does no I/O.

use std::time::Duration;

use tokio::time::Instant;

/// The rate is an average over about this long.
const MEMORY: f64 = 3.0;
/// How much a sender that was late may make up for.
const SLACK: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub(crate) struct Throttle {
    /// When the bytes so far will have had their time.
    paid: Option<Instant>,
    /// In bytes a second, as of an instant.
    rate: Option<(f64, Instant)>,
}

impl Throttle {
    /// Takes in bytes that have been sent. Returns when more may follow.
    pub fn spend(&mut self, bytes: u64, limit: Option<u64>, now: Instant) -> Instant {
        self.rate = Some((self.rate(now) + bytes as f64 / MEMORY, now));
        let from = self.paid.map_or(now, |paid| paid.max(now.checked_sub(SLACK).unwrap_or(now)));
        self.paid = limit.map(|limit| from + Duration::from_secs_f64(bytes as f64 / limit as f64));
        self.paid.unwrap_or(now)
    }

    pub fn rate(&self, now: Instant) -> f64 {
        self.rate.map_or(0.0, |(rate, then)| rate * (-(now - then).as_secs_f64() / MEMORY).exp())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn senders_share_one_limit_and_idle_time_is_not_saved_up() {
        let (throttle, limit) = (&parking_lot::Mutex::new(Throttle::default()), Some(1000));
        throttle.lock().spend(1, limit, Instant::now());
        tokio::time::sleep(Duration::from_secs(500)).await;
        let send = || async move {
            for _ in 0..100 {
                let due = throttle.lock().spend(100, limit, Instant::now());
                tokio::time::sleep_until(due).await;
            }
        };
        let began = Instant::now();
        tokio::join!(send(), send(), send());
        assert_eq!(began.elapsed(), Duration::from_secs(30) - SLACK);
        assert!((900.0..1100.0).contains(&throttle.lock().rate(Instant::now())));
    }
}
