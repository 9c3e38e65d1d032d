//! Counts what a session has sent since it last logged that, and says how fast it may go on. It does no I/O.

use shardvol_format::catalog::Traffic;
use shardvol_format::settings::Settings;
use shardvol_format::{BLOCK, BrickId};
use tokio::time::Instant;

use crate::throttle::Throttle;
use crate::worker::{BATCH, Pace};

#[derive(Clone, Default)]
pub(crate) struct Meter {
    unlogged: Traffic,
    covered: u64,
    throttle: Throttle,
}

impl Meter {
    /// Takes in bytes that a brick has sent, or with none the leader. Returns when more may follow.
    pub fn spend(&mut self, brick: Option<BrickId>, bytes: u64, limit: Option<u64>, now: Instant) -> Instant {
        match brick {
            Some(brick) => *self.unlogged.bricks.entry(brick).or_default() += bytes,
            None => self.unlogged.metadata += bytes,
        }
        self.throttle.spend(bytes, limit, now)
    }

    /// Takes in changed bytes of the target that are dealt with, however they travelled.
    pub fn cover(&mut self, bytes: u64) {
        self.covered += bytes;
    }

    pub fn covered(&self) -> u64 {
        self.covered
    }

    pub fn unlogged(&self) -> &Traffic {
        &self.unlogged
    }

    /// The traffic has been logged, together with where the secondary stands.
    pub fn logged(&mut self) {
        self.unlogged = Traffic::default();
        self.covered = 0;
    }

    /// In bytes a second.
    pub fn rate(&self, now: Instant) -> f64 {
        self.throttle.rate(now)
    }
}

/// How a worker is to send under a limit. All jobs together send no more than a quarter of a second's worth at once.
pub(crate) fn pace(settings: &Settings, limit: Option<u64>) -> Pace {
    let blocks = limit.map_or(BATCH, |limit| (limit / (4 * BLOCK * settings.jobs) as u64).min(BATCH.into()) as u32);
    Pace { blocks, compresses: settings.compression }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logging_empties_the_counts_and_leaves_the_rate() {
        let (mut meter, now) = (Meter::default(), Instant::now());
        meter.spend(None, 100, None, now);
        meter.spend(Some(BrickId(1)), 200, None, now);
        meter.cover(4096);
        assert_eq!(meter.unlogged(), &Traffic { metadata: 100, bricks: [(BrickId(1), 200)].into() });
        meter.logged();
        assert_eq!((meter.unlogged().total(), meter.covered(), meter.rate(now).round()), (0, 0, 100.0));
    }

    #[test]
    fn a_low_limit_makes_the_messages_small() {
        let mut settings = Settings::default();
        settings.jobs = 8;
        let blocks = [None, Some(1 << 30), Some(1 << 20), Some(16 << 10)].map(|limit| pace(&settings, limit).blocks);
        assert_eq!(blocks, [BATCH, BATCH, 8, 0]);
    }
}
