//! Calls to a volume's bricks: which of them are up, and checked reads from whichever can serve.
//!
//! A brick that goes quiet is pinged, so that a dead or frozen one costs about a second, while one
//! that is busy with a long sync is waited for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_wire::brick::{BrickError, GetSpace, Read};
use shardvol_wire::catalog::{Shard, Volume};
use shardvol_wire::options::Options;
use shardvol_wire::{BrickId, Call, Channel, Dialer, Extent, RpcError, ShardId, Version};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

/// A brick that a call waits for, and that has been silent this long, is pinged.
const SILENCE: Duration = Duration::from_millis(400);
const PING_PATIENCE: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// A version of a shard, and the bricks to ask for it, in order.
#[derive(Clone, Debug)]
pub struct Source {
    pub shard: ShardId,
    pub version: Version,
    pub bricks: Vec<BrickId>,
}

impl Source {
    pub fn of(shard: ShardId, row: &Shard) -> Self {
        Self { shard, version: row.version, bricks: row.sources(shard) }
    }
}

pub struct Replicas {
    dialer: Dialer,
    volume: Mutex<(Arc<Volume>, Options)>,
    /// When each brick last answered, or was last pinged.
    heard: Mutex<BTreeMap<BrickId, Instant>>,
    pub(crate) down: watch::Sender<BTreeSet<BrickId>>,
}

impl Replicas {
    pub fn new(dialer: Dialer, volume: Volume) -> Arc<Self> {
        let (options, (heard, down)) = (volume.options(), Default::default());
        Arc::new(Self { dialer, volume: Mutex::new((Arc::new(volume), options)), heard, down })
    }

    pub fn volume(&self) -> Arc<Volume> {
        self.volume.lock().0.clone()
    }

    pub fn options(&self) -> Options {
        self.volume.lock().1.clone()
    }

    pub fn update(&self, volume: Volume) {
        if *self.volume() != volume {
            let options = volume.options();
            *self.volume.lock() = (Arc::new(volume), options);
        }
    }

    /// Makes a call to a brick. It ends early if the brick is found to be down.
    pub async fn call<C: Call<Error = BrickError>>(
        self: &Arc<Self>,
        brick: BrickId,
        call: &C,
    ) -> Result<C::Reply, BrickError> {
        self.watch(brick, self.dial(brick, call)).await
    }

    /// Runs work that waits on a brick, until it ends or the brick is found to be down.
    pub async fn watch<T>(
        self: &Arc<Self>,
        brick: BrickId,
        work: impl Future<Output = Result<T, BrickError>>,
    ) -> Result<T, BrickError> {
        let reply = tokio::select! {
            biased;
            reply = work => reply,
            silent = self.watch_over(brick) => Err(silent),
        };
        match reply {
            Err(BrickError::Rpc(_) | BrickError::Offline) => self.mark_down(brick),
            _ => drop(self.heard.lock().insert(brick, Instant::now())),
        }
        reply
    }

    pub fn is_up(&self, brick: BrickId) -> bool {
        !self.down.borrow().contains(&brick)
    }

    /// Opens an exchange with a brick's node.
    pub async fn open<C: Call>(&self, brick: BrickId, call: &C) -> Result<Channel, BrickError> {
        Ok(self.dialer.open(&self.volume().brick(brick).ok_or(BrickError::Offline)?.node, call).await?)
    }

    async fn dial<C: Call<Error = BrickError>>(&self, brick: BrickId, call: &C) -> Result<C::Reply, BrickError> {
        self.dialer.call(&self.volume().brick(brick).ok_or(BrickError::Offline)?.node, call).await
    }

    async fn ping(&self, brick: BrickId) -> bool {
        matches!(timeout(PING_PATIENCE, self.dial(brick, &GetSpace { brick })).await, Ok(Ok(_)))
    }

    /// Returns once the brick is down.
    async fn watch_over(&self, brick: BrickId) -> BrickError {
        loop {
            sleep(SILENCE).await;
            let is_silent = self.heard.lock().get(&brick).is_none_or(|heard| heard.elapsed() >= SILENCE);
            if is_silent {
                self.heard.lock().insert(brick, Instant::now());
            }
            if !self.is_up(brick) || (is_silent && !self.ping(brick).await) {
                let address = self.volume().brick(brick).map(|brick| brick.node.clone()).unwrap_or_default();
                return RpcError::TimedOut { address, seconds: PING_PATIENCE.as_secs() }.into();
            }
        }
    }

    fn mark_down(self: &Arc<Self>, brick: BrickId) {
        if self.down.send_if_modified(|down| down.insert(brick)) {
            tracing::warn!(brick = self.volume().brick(brick).map(ToString::to_string), "a brick does not answer");
            tokio::spawn(probe(Arc::downgrade(self), brick));
        }
    }

    /// The data in `ranges`, with sound checksums, from the first brick that has it so.
    ///
    /// The error is one that may pass, if any brick gave such a one.
    pub async fn read(self: &Arc<Self>, source: &Source, ranges: &[Range<u32>]) -> Result<Vec<Extent>, BrickError> {
        let Source { shard, version, .. } = *source;
        if version == Version::EMPTY || ranges.is_empty() {
            return Ok(Vec::new());
        }
        let (mut bricks, mut failure) = (source.bricks.clone(), None);
        bricks.sort_by_key(|brick| !self.is_up(*brick));
        for brick in bricks {
            let extents = self.call(brick, &Read { brick, shard, version, ranges: ranges.to_vec() }).await;
            let checked = extents.and_then(|extents| match extents.iter().try_for_each(Extent::verify) {
                Ok(()) => Ok(extents),
                Err(block) => Err(BrickError::Checksum { shard, block }),
            });
            match checked {
                Ok(extents) => return Ok(extents),
                Err(error) if error.may_pass() => failure = Some(error),
                Err(error) => {
                    tracing::warn!(brick = self.volume().brick(brick).map(ToString::to_string), %error, "a read failed");
                    failure = failure.or(Some(error));
                }
            }
        }
        Err(failure.unwrap_or(BrickError::Offline))
    }
}

/// Pings a brick that is down until it answers.
async fn probe(replicas: Weak<Replicas>, brick: BrickId) {
    loop {
        sleep(PROBE_INTERVAL).await;
        let Some(replicas) = replicas.upgrade() else { return };
        if replicas.ping(brick).await {
            tracing::info!(brick = replicas.volume().brick(brick).map(ToString::to_string), "a brick answers again");
            replicas.down.send_if_modified(|down| down.remove(&brick));
            return;
        }
    }
}
