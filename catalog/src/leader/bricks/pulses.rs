//! What the leader has heard from each brick, and whether that makes it down or full. It does no I/O.
//!
//! Silence never changes whether a brick is full, and never brings one up. Counting ticks forgives the leader's own
//! stalls.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::BrickId;
use shardvol_format::catalog::Pulse;

pub(super) const TICK: Duration = Duration::from_secs(1);
/// The ticks after which a brick that has not said that it serves is down.
const SILENCE: u32 = 4;

#[derive(Default)]
pub(super) struct Pulses(BTreeMap<BrickId, Heard>);

#[derive(Default)]
struct Heard {
    pulse: Option<Pulse>,
    silent_ticks: u32,
    offline_ticks: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Condition {
    pub full: bool,
    pub down: bool,
}

impl Pulses {
    pub fn hear(&mut self, brick: BrickId, pulse: Pulse) {
        let heard = self.0.entry(brick).or_default();
        if pulse.space.is_ok() {
            heard.offline_ticks = 0;
        }
        heard.silent_ticks = 0;
        heard.pulse = Some(pulse);
    }

    /// A [`TICK`] has passed for a brick. Returns the condition to log, if it is not the one that is `logged`.
    pub fn tick(&mut self, brick: BrickId, logged: Condition, min_free_percent: u64) -> Option<Condition> {
        let heard = self.0.entry(brick).or_default();
        heard.silent_ticks += 1;
        heard.offline_ticks += 1;
        debug_assert!(heard.silent_ticks <= heard.offline_ticks, "a silent brick is not known to serve");
        if heard.silent_ticks > SILENCE {
            heard.pulse = None;
        }
        let condition = match heard.pulse.as_ref().map(|pulse| &pulse.space) {
            Some(Ok(space)) => Condition { full: space.free <= space.total / 100 * min_free_percent, down: false },
            Some(Err(_)) => Condition { down: true, ..logged },
            None => Condition { down: logged.down || heard.offline_ticks > SILENCE, ..logged },
        };
        (condition != logged).then_some(condition)
    }

    /// Nothing, if the brick's node is silent.
    pub fn latest(&self, brick: BrickId) -> Option<Pulse> {
        self.0.get(&brick)?.pulse.clone()
    }

    /// How long a brick has not served.
    pub fn downtime(&self, brick: BrickId) -> Duration {
        TICK * self.0.get(&brick).map_or(0, |heard| heard.offline_ticks)
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::brick::{BrickError, Space};

    use super::*;

    const BRICK: BrickId = BrickId(1);
    const SOUND: Condition = Condition { full: false, down: false };
    const FULL: Condition = Condition { full: true, down: false };
    const DOWN: Condition = Condition { full: false, down: true };

    fn serving(free: u64) -> Pulse {
        Pulse { pid: 1, space: Ok(Space { total: 1000, free }) }
    }

    fn offline() -> Pulse {
        Pulse { pid: 1, space: Err(BrickError::Offline) }
    }

    #[test]
    fn only_a_change_of_condition_is_logged() {
        let table = [
            (SOUND, Some(serving(101)), None),
            (SOUND, Some(serving(100)), Some(FULL)),
            (FULL, Some(serving(101)), Some(SOUND)),
            (DOWN, Some(serving(101)), Some(SOUND)),
            (FULL, Some(offline()), Some(Condition { full: true, down: true })),
            (DOWN, None, None),
            (FULL, None, None),
        ];
        for (row, (logged, pulse, expected)) in table.into_iter().enumerate() {
            let mut pulses = Pulses::default();
            pulse.into_iter().for_each(|pulse| pulses.hear(BRICK, pulse));
            assert_eq!(pulses.tick(BRICK, logged, 10), expected, "row {row}");
        }
    }

    #[test]
    fn a_silent_brick_is_down_at_the_fifth_tick() {
        let mut pulses = Pulses::default();
        pulses.hear(BRICK, serving(500));
        assert_eq!([(); 5].map(|()| pulses.tick(BRICK, SOUND, 10)), [None, None, None, None, Some(DOWN)]);
        assert!(pulses.latest(BRICK).is_none());
    }

    #[test]
    fn downtime_goes_on_until_the_brick_serves() {
        let mut pulses = Pulses::default();
        for _ in 0..3 {
            pulses.hear(BRICK, offline());
            pulses.tick(BRICK, DOWN, 10);
        }
        assert_eq!(pulses.downtime(BRICK), 3 * TICK);
        pulses.hear(BRICK, serving(500));
        assert_eq!(pulses.downtime(BRICK), Duration::ZERO);
    }
}
