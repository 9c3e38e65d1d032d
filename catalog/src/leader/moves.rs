//! What the leader tells of the shards that have to move.

use std::collections::BTreeSet;

use shardvol_format::catalog::{Part, Task};
use shardvol_format::{Gfid, ShardId, VolumeId};

use super::Leader;
use crate::state::{Outcome, Stray, Warmth};

impl Leader {
    /// The next shards of a volume, and where to go on.
    pub async fn next_shards(
        &self,
        volume: VolumeId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)> {
        self.state().await.next_shards(volume, after).await
    }

    /// The next shards that are warm, or cold and not yet where they belong, and where to go on.
    pub async fn warm_shards(
        &self,
        volume: VolumeId,
        after: Option<ShardId>,
    ) -> Outcome<(Vec<(ShardId, Warmth)>, Option<ShardId>)> {
        self.state().await.warm_shards(volume, after).await
    }

    /// Those of the shards that are not where they belong.
    pub async fn strays(&self, volume: VolumeId, shards: &[ShardId]) -> Outcome<Vec<Stray>> {
        let (mut state, mut found) = (self.state().await, Vec::new());
        for shard in shards {
            found.extend(state.stray(volume, *shard).await?);
        }
        Ok(found)
    }

    /// The files with a shard that was opened on an earlier layout. It may have no row yet.
    pub async fn open_astray(&self, volume: VolumeId) -> Outcome<BTreeSet<Gfid>> {
        let (mut state, mut found) = (self.state().await, BTreeSet::new());
        for (shard, bricks) in state.unfinished(volume).await? {
            found.extend((!state.fits(volume, shard, &bricks).await?).then_some(shard.gfid));
        }
        Ok(found)
    }

    /// Whether shards have yet to follow a change of layout or policy, or their file's new name.
    pub(crate) async fn is_moving(&self, volume: VolumeId) -> Outcome<bool> {
        let mut next = Some(None);
        while let Some(after) = next {
            let (page, following) = self.warm_shards(volume, after).await?;
            if !self.strays(volume, &Vec::from_iter(page.into_iter().map(|(shard, _)| shard))).await?.is_empty() {
                return Ok(true);
            }
            next = following.map(Some);
            tokio::task::yield_now().await;
        }
        Ok(self.site().host(volume)?.moving.is_due)
    }

    pub(crate) async fn task(&self, name: &str) -> Outcome<Option<(Task, u64)>> {
        let site = self.site();
        let host = site.host(site.named(name)?.volume.id)?;
        let left = self.state().await.most_on(host.volume.draining.clone()).await?;
        Ok(host.moving.task.clone().map(|task| (task, left)))
    }
}
