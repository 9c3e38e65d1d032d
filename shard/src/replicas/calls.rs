//! Calls to a volume's bricks: which of them are up, and checked reads from whichever can serve.
//!
//! A brick that goes quiet is pinged, so that a dead or frozen one costs about a second, while one
//! that is busy with a long sync is waited for.

mod fragments;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_erasure::Reader;
use shardvol_format::brick::{BrickError, ChangeList, Changes, MapBlocks, Ping, Pong, Read, Receipt, Repair, Source};
use shardvol_format::catalog::{Volume, read_order};
use shardvol_format::options::Options;
use shardvol_format::{Allocation, BrickId, Call, Extent, RpcError, Version};
use shardvol_net::{Channel, Dialer};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use self::fragments::Fragments;
use super::preference::{BrickMap, Preferences};

/// A brick that a call waits for, and that has been silent this long, is pinged.
const SILENCE: Duration = Duration::from_millis(400);
const PING_PATIENCE: Duration = Duration::from_millis(700);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

pub struct Replicas {
    dialer: Dialer,
    volume: Mutex<(Arc<Volume>, Options)>,
    preferences: Preferences,
    seen: Mutex<BTreeMap<BrickId, Seen>>,
    pub(super) down: watch::Sender<BTreeSet<BrickId>>,
}

#[derive(Default)]
struct Seen {
    /// When it last answered, or was last pinged.
    heard: Option<Instant>,
    free: Option<u64>,
    /// From it to other bricks.
    distances: Vec<(BrickId, u8)>,
}

impl Replicas {
    pub fn new(dialer: Dialer, volume: Volume) -> Arc<Self> {
        Self::preferring(dialer, volume, Preferences::default())
    }

    pub fn preferring(dialer: Dialer, volume: Volume, preferences: Preferences) -> Arc<Self> {
        let (options, (seen, down)) = (volume.options(), Default::default());
        Arc::new(Self { dialer, volume: Mutex::new((Arc::new(volume), options)), preferences, seen, down })
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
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
        match &reply {
            Err(error) if error.means_down() => self.mark_down(brick),
            _ => self.seen.lock().entry(brick).or_default().heard = Some(Instant::now()),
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
        // Unboxed, the futures of its callers nest deeper than the compiler allows.
        Box::pin(self.dialer.call(&self.volume().brick(brick).ok_or(BrickError::Offline)?.node, call)).await
    }

    async fn ping(&self, brick: BrickId) -> bool {
        matches!(timeout(PING_PATIENCE, self.dial(brick, &Ping { brick })).await, Ok(Ok(_)))
    }

    /// Returns once the brick is down.
    async fn watch_over(&self, brick: BrickId) -> BrickError {
        sleep(SILENCE - WATCH_INTERVAL).await;
        loop {
            sleep(WATCH_INTERVAL).await;
            let is_silent = {
                let mut seen = self.seen.lock();
                let heard = &mut seen.entry(brick).or_default().heard;
                heard.take_if(|heard| heard.elapsed() >= SILENCE);
                heard.is_none().then(|| *heard = Some(Instant::now())).is_some()
            };
            if !self.is_up(brick) || (is_silent && !self.ping(brick).await) {
                let address = self.volume().brick(brick).map(|brick| brick.node.clone()).unwrap_or_default();
                return RpcError::no_answer(&address).into();
            }
        }
    }

    fn mark_down(self: &Arc<Self>, brick: BrickId) {
        if self.down.send_if_modified(|down| down.insert(brick)) {
            tracing::warn!(brick = self.volume().brick(brick).map(ToString::to_string), "a brick does not answer");
            tokio::spawn(probe(Arc::downgrade(self), brick));
        }
    }

    /// Finds the bricks that are down before any call has to.
    pub(crate) async fn check_all(self: Arc<Self>) {
        let check = async |brick: BrickId| {
            if self.is_up(brick) && !self.ping(brick).await {
                self.mark_down(brick);
            }
        };
        let bricks: Vec<_> = self.volume().bricks.iter().map(|brick| check(brick.id)).collect();
        futures::future::join_all(bricks).await;
    }

    /// Asks a brick how it is.
    pub async fn survey(self: &Arc<Self>, brick: BrickId) -> Result<Pong, BrickError> {
        let pong = self.call(brick, &Ping { brick }).await?;
        self.note_receipt(brick, pong.receipt);
        self.seen.lock().entry(brick).or_default().distances.clone_from(&pong.distances);
        Ok(pong)
    }

    pub(super) fn note_receipt(&self, brick: BrickId, receipt: Receipt) {
        self.seen.lock().entry(brick).or_default().free = Some(receipt.free);
    }

    pub(super) fn with_less_room_than(&self, bytes: u64) -> Vec<BrickId> {
        self.seen
            .lock()
            .iter()
            .filter(|(_, seen)| seen.free.is_some_and(|free| free < bytes))
            .map(|(brick, _)| *brick)
            .collect()
    }

    pub(super) fn distance(&self, from: BrickId, to: BrickId) -> u8 {
        let seen = self.seen.lock();
        seen.get(&from)
            .and_then(|seen| seen.distances.iter().find(|(brick, _)| *brick == to))
            .map_or(0, |(_, distance)| *distance)
    }

    fn rank(&self, map: &BrickMap, id: BrickId) -> Option<(u8, u8)> {
        let volume = self.volume();
        let (position, brick) = volume.bricks.iter().enumerate().find(|(_, brick)| brick.id == id)?;
        Some(map.rank(position, self.dialer.distance(&brick.node)))
    }

    /// Puts the best brick first.
    pub(super) fn rank_for_writing(&self, bricks: &mut [BrickId]) {
        bricks.sort_by_cached_key(|brick| self.rank(&self.preferences.write, *brick));
    }

    /// The data in `ranges`, with sound checksums, from the first brick that has it so.
    ///
    /// The error is one that may pass, if any brick gave such a one.
    pub async fn read(self: &Arc<Self>, source: &Source, ranges: &[Range<u32>]) -> Result<Vec<Extent>, BrickError> {
        let Source { shard, version, .. } = *source;
        if version == Version::EMPTY || ranges.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(reader) = Reader::new(&Fragments(self), source) {
            return Box::pin(reader.read(ranges)).await;
        }
        let (bricks, mut failure) = (self.readers(source), None);
        for brick in bricks.iter().copied() {
            let read = Read { brick, shard, version, ranges: ranges.to_vec() };
            let mut outcome = self.read_checked(&read).await;
            if let Err(error @ (BrickError::Checksum { .. } | BrickError::Disk { .. })) = &outcome {
                tracing::warn!(brick = self.volume().brick(brick).map(ToString::to_string), %error, "a read failed");
                let sources = bricks.iter().copied().filter(|source| *source != brick && self.is_up(*source)).collect();
                if self.call(brick, &Repair { read: read.clone(), sources }).await.is_ok() {
                    outcome = self.read_checked(&read).await;
                }
            }
            match outcome {
                Ok(extents) => return Ok(extents),
                Err(error) if error.may_pass() => failure = Some(error),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or(BrickError::Offline))
    }

    /// Which blocks of a version hold data.
    pub async fn allocation(self: &Arc<Self>, source: &Source) -> Result<Allocation, BrickError> {
        let Source { shard, version, .. } = *source;
        if version == Version::EMPTY {
            return Ok(Allocation::default());
        }
        if source.code.is_some() {
            return Ok(self.changes(source, Version::EMPTY).await?.allocation());
        }
        self.ask_any(source, |brick| MapBlocks { brick, shard, version }).await
    }

    /// What was written after `from`, which is an ancestor of the source's version.
    pub async fn changes(self: &Arc<Self>, source: &Source, from: Version) -> Result<ChangeList, BrickError> {
        match Reader::new(&Fragments(self), source) {
            Some(reader) => Box::pin(reader.changes(from)).await,
            None => {
                self.ask_any(source, |brick| Changes { brick, shard: source.shard, from, to: source.version }).await
            }
        }
    }

    /// Whether this process or the catalog takes a brick for down.
    pub fn is_absent(&self, brick: BrickId) -> bool {
        !self.is_up(brick) || self.volume().brick(brick).is_none_or(|brick| brick.down)
    }

    /// The same source, with the bricks that are down among those that lag, so that nobody waits for them.
    pub fn with_absentees(&self, mut source: Source) -> Source {
        source.lagging.extend(source.bricks.iter().filter(|brick| self.is_absent(**brick)));
        source
    }

    /// The answer of the first brick of a source that gives one.
    pub async fn ask_any<C: Call<Error = BrickError>>(
        self: &Arc<Self>,
        source: &Source,
        call: impl Fn(BrickId) -> C,
    ) -> Result<C::Reply, BrickError> {
        let mut failure = None;
        for brick in self.readers(source) {
            match self.call(brick, &call(brick)).await {
                Ok(reply) => return Ok(reply),
                Err(error) => failure = failure.filter(BrickError::may_pass).or(Some(error)),
            }
        }
        Err(failure.unwrap_or(BrickError::Offline))
    }

    /// The bricks of a source, best first.
    fn readers(&self, source: &Source) -> Vec<BrickId> {
        let (mut bricks, map) = (
            read_order(source.shard, &source.bricks),
            self.preferences.read.as_ref().unwrap_or(&self.preferences.write),
        );
        bricks
            .sort_by_cached_key(|brick| (!self.is_up(*brick), source.lagging.contains(brick), self.rank(map, *brick)));
        bricks
    }

    async fn read_checked(self: &Arc<Self>, read: &Read) -> Result<Vec<Extent>, BrickError> {
        let extents = self.call(read.brick, read).await?;
        extents
            .iter()
            .try_for_each(Extent::verify)
            .map_err(|block| BrickError::Checksum { shard: read.shard, block })?;
        Ok(extents)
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
