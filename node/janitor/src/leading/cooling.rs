//! Finalizes the shards that have gone unwritten for long enough, and has them coded. That is a move like any other,
//! whose new bricks make fragments, so the replicas stay until one commit names all the fragments in their place.

use std::collections::BTreeSet;
use std::time::Duration;

use shardvol_catalog::{Leader, Warmth};
use shardvol_format::catalog::{CatalogError, ExpectCopies, Finalize};
use shardvol_format::{ShardId, Timestamp, VolumeId};
use tokio::time::Instant;

use super::Drivers;
use super::batch::{movable, move_shards};

/// The least and the most time between two looks, which is otherwise an eighth of the time that a shard stays warm.
pub(super) const INTERVALS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

type Outcome<T = ()> = Result<T, CatalogError>;

/// Looks for cold shards in one volume and its clones.
pub(super) struct Cooler<'a> {
    leader: &'a Leader,
    drivers: &'a Drivers,
    host: VolumeId,
    last_look: Instant,
}

impl<'a> Cooler<'a> {
    pub fn new(leader: &'a Leader, drivers: &'a Drivers, host: VolumeId) -> Self {
        Self { leader, drivers, host, last_look: Instant::now() }
    }

    pub async fn look_if_due(&mut self) -> Outcome {
        let host = self.host;
        let site = self.leader.site();
        let time_of = |id| Some((id, site.volume(id).ok()?.cooling_time()?));
        let times: Vec<_> = site.family(host)?.into_iter().filter_map(time_of).collect();
        if times.iter().all(|(_, time)| self.last_look.elapsed() < (*time / 8).clamp(INTERVALS.0, INTERVALS.1)) {
            return Ok(());
        }
        let mut outcome = Ok(());
        for (volume, time) in times {
            outcome = outcome.and(self.cool_volume(volume, time).await);
        }
        self.last_look = Instant::now();
        if self.leader.site().volume(host)?.moving.expects_copies() {
            self.leader.propose(ExpectCopies { volume: host, shards: Vec::new() }).await?;
        }
        outcome
    }

    async fn cool_volume(&self, volume: VolumeId, time: Duration) -> Outcome {
        let mut next = Some(None);
        while let Some(after) = next {
            let (mut page, following) = self.leader.warm_shards(volume, after).await?;
            // A note from a leader whose clock was far ahead must not keep its shard warm until then.
            let now = Timestamp::now();
            let is_cold = |it: &Warmth| it.is_finalized || now.seconds.abs_diff(it.changed.seconds) > time.as_secs();
            // Under policies a warm shard may be astray too: its file may have been renamed.
            let has_policies = !self.leader.site().volume(volume)?.policies.is_empty();
            page.retain(|(_, warmth)| has_policies || is_cold(warmth));
            let shards: Vec<_> = page.iter().map(|(shard, _)| *shard).collect();
            page.retain(|(_, warmth)| is_cold(warmth));
            self.finalize(volume, page.iter().filter(|(_, warmth)| !warmth.is_finalized)).await?;
            move_shards(self.leader, self.drivers, volume, movable(&self.leader.strays(volume, &shards).await?))
                .await?;
            let left = BTreeSet::from_iter(self.leader.strays(volume, &shards).await?.iter().map(|stray| stray.shard));
            self.finalize(volume, page.iter().filter(|(shard, _)| !left.contains(shard))).await?;
            next = following.map(Some);
            // Pages come from memory, and this thread also serves the network.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn finalize(&self, volume: VolumeId, notes: impl Iterator<Item = &(ShardId, Warmth)>) -> Outcome {
        let shards: Vec<_> = notes.map(|(shard, warmth)| (*shard, warmth.changed)).collect();
        if shards.is_empty() { Ok(()) } else { self.leader.propose(Finalize { volume, shards }).await }
    }
}
