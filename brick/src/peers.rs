//! Where the site's bricks are, and how well each can be reached from here.
//!
//! A brick sends to these addresses only, never to one that a caller names.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_wire::catalog::MAX_REPLICAS;
use shardvol_wire::{BrickId, Dialer};
use tokio::time::Instant;

/// How long a brick that did not answer comes last in a chain.
const SUSPICION: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Peers {
    pub addresses: Mutex<BTreeMap<BrickId, String>>,
    failed: Mutex<BTreeMap<BrickId, Instant>>,
}

impl Peers {
    pub fn address(&self, brick: BrickId) -> Option<String> {
        self.addresses.lock().get(&brick).cloned()
    }

    pub fn locate(&self, bricks: &[BrickId]) -> Vec<(BrickId, String)> {
        bricks.iter().take(MAX_REPLICAS).filter_map(|brick| Some((*brick, self.address(*brick)?))).collect()
    }

    pub fn note(&self, brick: BrickId, has_answered: bool) {
        let mut failed = self.failed.lock();
        let _before = if has_answered { failed.remove(&brick) } else { failed.insert(brick, Instant::now()) };
    }

    /// On the scale of `Dialer::distance`.
    pub fn cost(&self, brick: BrickId, dialer: &Dialer) -> u8 {
        let is_suspect = self.failed.lock().get(&brick).is_some_and(|since| since.elapsed() < SUSPICION);
        self.address(brick).filter(|_| !is_suspect).map_or(u8::MAX, |address| dialer.distance(&address))
    }

    pub fn distances(&self, dialer: &Dialer) -> Vec<(BrickId, u8)> {
        let bricks: Vec<_> = self.addresses.lock().keys().copied().collect();
        bricks.into_iter().map(|brick| (brick, self.cost(brick, dialer))).filter(|(_, cost)| *cost > 0).collect()
    }
}
