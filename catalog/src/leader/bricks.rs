//! Listens to the bricks' heartbeats, logs which of them are down or full, and tells of their health.
//!
//! It drives [`Pulses`]. A change that could not be logged is found again at the next tick.

mod pulses;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::catalog::{BrickHealth, Pulse, SetCondition};
use shardvol_format::{BrickId, ShardId};
use shardvol_task::{Job, Next, Progress};

use self::pulses::{Condition, Pulses, TICK};
use super::Office;
use crate::state::{OpenShardState, Outcome};

/// How many shards `heal info` names for each brick.
const MAX_ENTRIES: usize = 1000;

pub(crate) struct Bricks {
    office: Arc<Office>,
    pulses: Mutex<Pulses>,
}

impl Bricks {
    pub(super) fn new(office: &Arc<Office>) -> Self {
        Self { office: office.clone(), pulses: Mutex::default() }
    }

    pub fn hear(&self, brick: BrickId, pulse: Pulse) {
        self.pulses.lock().hear(brick, pulse);
    }

    pub(super) fn downtime(&self, brick: BrickId) -> Duration {
        self.pulses.lock().downtime(brick)
    }

    async fn tick(&self, progress: &Progress) {
        for volume in self.office.site().hosts().map(|state| &state.volume) {
            let min_free_percent = volume.options().min_free_percent;
            for brick in volume.all_bricks() {
                let logged = Condition { full: brick.full, down: brick.down };
                let changed = self.pulses.lock().tick(brick.id, logged, min_free_percent);
                let Some(Condition { full, down }) = changed else { continue };
                tracing::info!(%brick, full, down, "a brick's condition has changed");
                let command = SetCondition { volume: volume.id, brick: brick.id, full, down };
                if let Err(error) = self.office.propose(command).await {
                    progress.held_up(error);
                }
            }
        }
    }

    pub async fn health(&self, name: &str) -> Outcome<Vec<BrickHealth>> {
        let site = self.office.site();
        let state = site.named(name)?;
        let volume = &state.volume;
        let mut lacked = BTreeMap::<BrickId, BTreeSet<ShardId>>::new();
        let mut counts = BTreeMap::<BrickId, u64>::new();
        let mut add = |brick: BrickId, shard| {
            *counts.entry(brick).or_default() += 1;
            let entries = lacked.entry(brick).or_default();
            entries.extend((entries.len() < MAX_ENTRIES).then_some(shard));
        };
        let mut after = None;
        loop {
            let page = self.office.state().await.lagging(volume.id, after).await?;
            let Some(last) = page.last() else { break };
            after = Some(last.shard);
            let closed = page.iter().filter(|lagging| lagging.open.is_none());
            let pairs =
                closed.flat_map(|lagging| lagging.row.laggards.iter().map(|laggard| (laggard.brick, lagging.shard)));
            pairs.collect::<BTreeSet<_>>().into_iter().for_each(|(brick, shard)| add(brick, shard));
        }
        // Only its writer knows what a brick that is or was away has missed of an open shard.
        for OpenShardState { opened, returned, .. } in self.office.state().await.all_open(volume.id).await? {
            let may_lack = |brick: &&BrickId| {
                volume.brick(**brick).is_some_and(|brick| brick.down)
                    || returned.contains(brick)
                    || opened.laggards.iter().any(|laggard| laggard.brick == **brick)
            };
            opened.bricks.iter().filter(may_lack).for_each(|brick| add(*brick, opened.shard));
        }
        for (brick, owed) in self.office.state().await.owed(volume.id).await? {
            *counts.entry(brick).or_default() += owed;
        }
        let host = site.host(volume.id)?;
        let pulses = self.pulses.lock();
        let health = volume.bricks.iter().map(|brick| BrickHealth {
            brick: brick.clone(),
            pulse: pulses.latest(brick.id),
            to_heal: counts.get(&brick.id).copied().unwrap_or(0),
            entries: lacked.remove(&brick.id).into_iter().flatten().collect(),
            scrub: host.scrubs.get(&brick.id).cloned().unwrap_or_default(),
        });
        Ok(health.collect())
    }
}

/// The job that makes time pass for [`Bricks`].
pub(super) struct WatchingBricks(Arc<Bricks>);

impl WatchingBricks {
    pub fn new(bricks: &Arc<Bricks>) -> Self {
        Self(bricks.clone())
    }
}

impl Job for WatchingBricks {
    const NAME: &'static str = "watching-bricks";
    type End = Infallible;

    fn first(&self) -> Next<Self::End> {
        Next::After(TICK)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Self::End> {
        self.0.tick(progress).await;
        Next::After(TICK)
    }
}
