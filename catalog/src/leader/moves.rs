//! What the leader tells of the shards that have to move.

use std::collections::BTreeSet;

use shardvol_wire::catalog::{Part, Task};
use shardvol_wire::{Gfid, ShardId, VolumeId};

use super::Leader;
use crate::state::{Outcome, Stray};

impl Leader {
    /// The next shards of a volume, and where to go on.
    pub async fn next_shards(
        &self,
        volume: VolumeId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)> {
        self.state().await.next_shards(volume, after).await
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
        let unfinished = self.state().await.unfinished(volume).await?;
        let site = self.site();
        let layout = &site.volume(volume)?.volume;
        Ok(unfinished.into_iter().filter(|(_, bricks)| !layout.fits(bricks)).map(|(shard, _)| shard.gfid).collect())
    }

    pub(crate) async fn task(&self, name: &str) -> Outcome<Option<(Task, u64)>> {
        let site = self.site();
        let host = site.host(site.named(name)?.volume.id)?;
        let left = self.state().await.most_on(host.volume.draining.clone()).await?;
        Ok(host.moving.task.clone().map(|task| (task, left)))
    }
}
