//! Listens to the bricks' heartbeats, and logs which of them are down or full.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shardvol_format::catalog::{BrickHealth, Pulse, SetCondition};
use shardvol_format::{BrickId, Gfid, ShardId, VolumeId};
use tokio::time::sleep;

use super::Leader;
use crate::state::{OpenShardState, Outcome};

const TICK: Duration = Duration::from_secs(1);
/// The ticks after which a brick that has not said that it serves is down.
const SILENCE: u32 = 4;
/// How many shards `heal info` names for each brick.
const MAX_ENTRIES: usize = 1000;

#[derive(Default)]
pub(super) struct Pulses(BTreeMap<BrickId, Heard>);

/// Counting ticks forgives the leader's own stalls.
#[derive(Clone, Default)]
struct Heard {
    pulse: Option<Pulse>,
    silent_ticks: u32,
    offline_ticks: u32,
}

impl Leader {
    pub(crate) fn hear(&self, brick: BrickId, pulse: Pulse) {
        let mut pulses = self.0.pulses.lock();
        let heard = pulses.0.entry(brick).or_default();
        let offline_ticks = if pulse.space.is_ok() { 0 } else { heard.offline_ticks };
        *heard = Heard { pulse: Some(pulse), silent_ticks: 0, offline_ticks };
    }

    /// How long a brick has not served, counted within this term.
    pub fn downtime(&self, brick: BrickId) -> Duration {
        TICK * self.0.pulses.lock().0.get(&brick).map_or(0, |heard| heard.offline_ticks)
    }

    fn count_tick(&self, brick: BrickId) -> Heard {
        let mut pulses = self.0.pulses.lock();
        let heard = pulses.0.entry(brick).or_default();
        (heard.silent_ticks, heard.offline_ticks) = (heard.silent_ticks + 1, heard.offline_ticks + 1);
        heard.pulse.take_if(|_| heard.silent_ticks > SILENCE);
        heard.clone()
    }

    pub(super) async fn watch_bricks(self) {
        loop {
            sleep(TICK).await;
            for volume in self.site().hosts().map(|state| &state.volume) {
                let min_free_percent = volume.options().min_free_percent;
                for brick in volume.all_bricks() {
                    let heard = self.count_tick(brick.id);
                    let (full, down) = match heard.pulse.map(|pulse| pulse.space) {
                        Some(Ok(space)) => (space.free <= space.total / 100 * min_free_percent, false),
                        Some(Err(_)) => (brick.full, true),
                        None => (brick.full, brick.down || heard.offline_ticks > SILENCE),
                    };
                    if (full, down) != (brick.full, brick.down) {
                        tracing::info!(%brick, full, down, "a brick's condition has changed");
                        let _tried_again =
                            self.propose(SetCondition { volume: volume.id, brick: brick.id, full, down }).await;
                    }
                }
            }
        }
    }

    /// The files with an open shard whose brick has returned, and may lack some of it.
    pub async fn open_across_returns(&self, volume: VolumeId) -> Outcome<BTreeSet<Gfid>> {
        let open = self.state().await.all_open(volume).await?.into_iter();
        Ok(open.filter(|open| !open.returned.is_empty()).map(|open| open.opened.shard.gfid).collect())
    }

    /// How many files wait for the recovery of what a dead writer left.
    pub async fn recovering(&self, volume: VolumeId) -> Outcome<u64> {
        Ok(self.state().await.writers(volume).await?.iter().filter(|(_, writer)| writer.abandoned).count() as u64)
    }

    pub(crate) async fn health(&self, name: &str) -> Outcome<Vec<BrickHealth>> {
        let site = self.site();
        let state = site.named(name)?;
        let (volume, mut lacked, mut after) = (&state.volume, BTreeMap::<BrickId, BTreeSet<ShardId>>::new(), None);
        let mut counts = BTreeMap::<BrickId, u64>::new();
        let mut add = |brick: BrickId, shard| {
            *counts.entry(brick).or_default() += 1;
            let entries = lacked.entry(brick).or_default();
            entries.extend((entries.len() < MAX_ENTRIES).then_some(shard));
        };
        loop {
            let page = self.lagging(volume.id, after).await?;
            let Some(last) = page.last() else { break };
            after = Some(last.shard);
            let closed = page.iter().filter(|lagging| lagging.open.is_none());
            let pairs =
                closed.flat_map(|lagging| lagging.row.laggards.iter().map(|laggard| (laggard.brick, lagging.shard)));
            pairs.collect::<BTreeSet<_>>().into_iter().for_each(|(brick, shard)| add(brick, shard));
        }
        // Only its writer knows what a brick that is or was away has missed of an open shard.
        for OpenShardState { opened, returned, .. } in self.state().await.all_open(volume.id).await? {
            let may_lack = |brick: &&BrickId| {
                volume.brick(**brick).is_some_and(|brick| brick.down)
                    || returned.contains(brick)
                    || opened.laggards.iter().any(|laggard| laggard.brick == **brick)
            };
            opened.bricks.iter().filter(may_lack).for_each(|brick| add(*brick, opened.shard));
        }
        for (brick, owed) in self.state().await.owed(volume.id).await? {
            *counts.entry(brick).or_default() += owed;
        }
        let (host, pulses) = (site.host(volume.id)?, self.0.pulses.lock());
        let health = volume.bricks.iter().map(|brick| BrickHealth {
            brick: brick.clone(),
            pulse: pulses.0.get(&brick.id).and_then(|heard| heard.pulse.clone()),
            to_heal: counts.get(&brick.id).copied().unwrap_or(0),
            entries: lacked.remove(&brick.id).into_iter().flatten().collect(),
            scrub: host.scrubs.get(&brick.id).cloned().unwrap_or_default(),
        });
        Ok(health.collect())
    }
}
