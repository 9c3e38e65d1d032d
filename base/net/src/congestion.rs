//! Congestion control for the link between sites. It does no I/O.
//!
//! A long link loses packets at random, and Cubic takes each for congestion. Here a loss counts only
//! while the round trip shows a queue, or when more is lost than noise would explain.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory};
use quinn_proto::RttEstimator;

/// In packets.
const INITIAL: u64 = 10;
const LEAST: u64 = 4;
/// 1 Gbit/s over 500 ms.
const MOST: u64 = 64 << 20;
/// A round that loses more than this percentage, and at least this many packets, has overrun a short queue.
const NOISE: u64 = 3;
/// Less delay than this is the hosts' own.
const JITTER: Duration = Duration::from_millis(5);

pub(crate) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Window::new(now, mtu))
    }
}

#[derive(Clone)]
struct Window {
    bytes: u64,
    mtu: u64,
    is_starting: bool,
    /// The rounds in a row that found no queue. Growth quickens with them.
    clear_rounds: u64,
    /// What was sent before this belongs to a larger window, and has been answered for.
    reduced: Instant,
    round: Round,
}

/// It ends when a packet that was sent during it is acknowledged.
#[derive(Clone)]
struct Round {
    began: Instant,
    acknowledged: u64,
    lost: u64,
    least_rtt: Duration,
    was_full: bool,
}

impl Round {
    fn new(began: Instant) -> Self {
        Self { began, acknowledged: 0, lost: 0, least_rtt: Duration::MAX, was_full: false }
    }
}

impl Window {
    fn new(now: Instant, mtu: u16) -> Self {
        let mtu = u64::from(mtu);
        Self { bytes: INITIAL * mtu, mtu, is_starting: true, clear_rounds: 0, reduced: now, round: Round::new(now) }
    }

    fn acknowledge(&mut self, now: Instant, sent: Instant, bytes: u64, is_full: bool, base: Duration) {
        if sent < self.reduced {
            return;
        }
        self.round.acknowledged += bytes;
        self.round.least_rtt = self.round.least_rtt.min(now - sent);
        self.round.was_full |= is_full;
        self.bytes += if self.is_starting && is_full { bytes } else { 0 };
        if sent >= self.round.began {
            self.end_round(now, base);
        }
        self.bytes = self.bytes.clamp(LEAST * self.mtu, MOST);
    }

    fn end_round(&mut self, now: Instant, base: Duration) {
        let Round { acknowledged, lost, least_rtt, was_full, .. } = std::mem::replace(&mut self.round, Round::new(now));
        // The one sample of the round after a reduction says little.
        let is_queued = least_rtt > base + (base / 4).max(JITTER) && acknowledged >= LEAST * self.mtu;
        let is_overrun = lost >= NOISE * self.mtu && lost * 100 > NOISE * (acknowledged + lost);
        if is_overrun || (is_queued && lost > 0) {
            self.bytes = self.bytes / 20 * if self.is_starting { 10 } else { 17 };
            (self.is_starting, self.clear_rounds, self.reduced) = (false, 0, now);
        } else if is_queued {
            (self.is_starting, self.clear_rounds) = (false, 0);
            self.bytes += if was_full { self.mtu } else { 0 };
        } else if was_full && !self.is_starting {
            self.clear_rounds += 1;
            self.bytes += (self.bytes / 32 * self.clear_rounds.div_ceil(4).min(8)).max(self.mtu);
        }
    }
}

impl Controller for Window {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.acknowledge(now, sent, bytes, !app_limited, rtt.min());
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        if is_persistent {
            *self = Self::new(now, self.mtu as u16);
        } else if sent >= self.reduced {
            // A router's mark comes with no lost bytes, and is never noise.
            self.round.lost += if lost == 0 { self.bytes } else { lost };
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu.into();
        self.bytes = self.bytes.max(LEAST * self.mtu);
    }

    fn window(&self) -> u64 {
        self.bytes
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL * self.mtu
    }

    fn into_any(self: Box<Self>) -> Box<dyn std::any::Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MTU: u64 = 1400;
    const BASE: Duration = Duration::from_millis(100);

    /// The shares of the link that it fills, and of its packets that it loses. The link holds 900
    /// packets and a queue, and loses one in a thousand.
    fn run(queue: u64) -> (f64, f64) {
        let (began, capacity) = (Instant::now(), 900);
        let (mut window, mut now, mut sent, mut arrived) = (Window::new(began, MTU as u16), began, 0, 0);
        for _ in 0..300 {
            let packets = window.window() / MTU;
            let carried = packets.min(capacity + queue);
            let (rtt, noise) =
                (BASE * carried.max(capacity) as u32 / capacity as u32, (sent + packets) / 1000 - sent / 1000);
            let (through, earlier) = (carried - noise, now);
            now += rtt;
            if through < packets {
                window.on_congestion_event(now, earlier, false, (packets - through) * MTU);
            }
            window.acknowledge(now, earlier, through * MTU, true, BASE);
            (sent, arrived) = (sent + packets, arrived + through);
        }
        (arrived as f64 / ((now - began).div_duration_f64(BASE) * capacity as f64), 1.0 - arrived as f64 / sent as f64)
    }

    #[test]
    fn it_fills_a_noisy_link_and_does_not_flood_it() {
        for queue in [20, 900, 9000] {
            let (filled, lost) = run(queue);
            assert!(filled > 0.85 && lost < 0.02, "with a queue of {queue} it fills {filled} and loses {lost}");
        }
    }
}
