//! Calls to the site's other bricks, and how well each can be reached from here.
//!
//! A brick sends only to the addresses that the catalog has, never to one that a caller names.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::brick::{BrickError, Ping};
use shardvol_format::{BrickId, Call};
use shardvol_net::Dialer;
use tokio::time::{Instant, timeout};

/// How long a brick that did not answer is asked last.
const SUSPICION: Duration = Duration::from_secs(5);
/// A brick that keeps a call waiting this long is pinged, and given up if the ping takes as long.
const PATIENCE: Duration = Duration::from_millis(600);

pub(crate) struct Peers {
    dialer: Dialer,
    pub addresses: Mutex<BTreeMap<BrickId, String>>,
    failed: Mutex<BTreeMap<BrickId, Instant>>,
}

impl Peers {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, addresses: Mutex::default(), failed: Mutex::default() }
    }

    pub fn address(&self, brick: BrickId) -> Option<String> {
        self.addresses.lock().get(&brick).cloned()
    }

    pub async fn call<C: Call<Error = BrickError>>(&self, brick: BrickId, call: &C) -> Result<C::Reply, BrickError> {
        let address = self.address(brick).ok_or(BrickError::Offline)?;
        let answers =
            || async { matches!(timeout(PATIENCE, self.dialer.call(&address, &Ping { brick })).await, Ok(Ok(_))) };
        let reply = shardvol_net::while_answering(&address, PATIENCE, answers, self.dialer.call(&address, call)).await;
        let reply = reply.unwrap_or_else(|silent| Err(silent.into()));
        let _before = match &reply {
            Err(error) if error.means_down() => self.failed.lock().insert(brick, Instant::now()),
            _ => self.failed.lock().remove(&brick),
        };
        reply
    }

    pub fn is_suspect(&self, brick: BrickId) -> bool {
        self.failed.lock().get(&brick).is_some_and(|since| since.elapsed() < SUSPICION)
    }

    /// On the scale of `Dialer::distance`.
    pub fn cost(&self, brick: BrickId) -> u8 {
        self.address(brick)
            .filter(|_| !self.is_suspect(brick))
            .map_or(u8::MAX, |address| self.dialer.distance(&address))
    }

    pub fn distances(&self) -> Vec<(BrickId, u8)> {
        let bricks: Vec<_> = self.addresses.lock().keys().copied().collect();
        bricks.into_iter().map(|brick| (brick, self.cost(brick))).filter(|(_, cost)| *cost > 0).collect()
    }
}
