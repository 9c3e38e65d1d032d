//! Gives back one brick's space: compacts the pieces that were overwritten, and removes those that
//! nothing refers to. The catalog's leader says what must be kept, each time anew.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use shardvol_brick::{Brick, Tidied};
use shardvol_catalog::Catalog;
use shardvol_wire::catalog::{CatalogClient, CatalogError, Collected, GetRetention, ListDropped};
use shardvol_wire::{ShardId, VolumeId};
use tokio::time::{Instant, sleep};

use crate::keeper::Keeper;

const INTERVAL: Duration = Duration::from_secs(1);
/// How often every piece is looked at, for what a crash made the sweeper forget.
const FULL_PASS: Duration = Duration::from_secs(3600);
/// How long an open shard is watched after its last write, for its writer's report.
const REPORT_PATIENCE: Duration = Duration::from_secs(15);
/// Few enough that the answer is still fresh for the last of them.
const BATCH: usize = 128;

struct Sweeper<'a> {
    brick: &'a Brick,
    volume: VolumeId,
    catalog: &'a CatalogClient,
    own_copy: &'a Catalog,
    /// The pieces that are worth another look, with when they were last seen in use.
    watched: BTreeMap<ShardId, Instant>,
}

pub(crate) async fn sweep(keeper: &Keeper, brick: &Brick) -> Infallible {
    let mut sweeper = Sweeper {
        brick,
        volume: keeper.volume,
        catalog: &keeper.client,
        own_copy: &keeper.catalog,
        watched: BTreeMap::new(),
    };
    let (mut bucket, mut pass_began) = (Some(0), Instant::now());
    loop {
        sleep(INTERVAL).await;
        if bucket.is_none() && pass_began.elapsed() >= FULL_PASS {
            (bucket, pass_began) = (Some(0), Instant::now());
        }
        while let Some(next) = bucket.filter(|_| sweeper.watched.len() < BATCH) {
            sweeper.watch(sweeper.brick.list(next).await.unwrap_or_default());
            bucket = next.checked_add(1);
        }
        if let Err(error) = sweeper.round().await {
            tracing::debug!(%error, "sweeping is put off");
        }
    }
}

impl Sweeper<'_> {
    fn watch(&mut self, shards: impl IntoIterator<Item = ShardId>) {
        self.watched.extend(shards.into_iter().map(|shard| (shard, Instant::now())));
    }

    async fn round(&mut self) -> Result<(), CatalogError> {
        self.watch(self.brick.take_written());
        if self.own_copy.has_dropped(self.brick.id()).await? {
            self.collect_dropped().await?;
        }
        for shards in self.watched.keys().copied().collect::<Vec<_>>().chunks(BATCH) {
            for (shard, is_done) in shards.iter().zip(self.tidy(shards).await?) {
                if is_done {
                    self.watched.remove(shard);
                }
            }
        }
        Ok(())
    }

    async fn collect_dropped(&mut self) -> Result<(), CatalogError> {
        let (brick, mut after) = (self.brick.id(), None);
        loop {
            let page = self.catalog.call(&ListDropped { brick, after }).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = Some(*last);
            let done = self.tidy(&page.iter().map(|(shard, _)| *shard).collect::<Vec<_>>()).await?;
            let shards: Vec<_> =
                page.into_iter().zip(done).filter_map(|(entry, is_done)| is_done.then_some(entry)).collect();
            if !shards.is_empty() {
                self.catalog.propose(Collected { brick, shards }).await?;
            }
        }
    }

    /// Says for each piece whether it needs no further look.
    async fn tidy(&mut self, shards: &[ShardId]) -> Result<Vec<bool>, CatalogError> {
        let ask = GetRetention { volume: self.volume, brick: self.brick.id(), shards: shards.to_vec() };
        let (asked, mut done) = (Instant::now(), Vec::new());
        for (shard, retention) in shards.iter().zip(self.catalog.call(&ask).await?) {
            let awaits_report = retention.open.is_some()
                && self.watched.get(shard).is_some_and(|used| used.elapsed() < REPORT_PATIENCE);
            done.push(match self.brick.tidy(*shard, &retention, asked).await {
                Ok(Tidied::Gone) => true,
                Ok(Tidied::Settled) => !(retention.pinned || awaits_report),
                Ok(Tidied::InUse) => false,
                Err(error) => {
                    tracing::warn!(%shard, %error, "a piece is left as it is until the next full pass");
                    true
                }
            });
        }
        Ok(done)
    }
}
