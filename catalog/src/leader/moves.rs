//! What the leader tells of the shards that have to move. It keeps nothing of its own, so a new leader tells the same.

use std::collections::BTreeSet;
use std::sync::Arc;

use shardvol_format::catalog::Task;
use shardvol_format::{Gfid, ShardId, VolumeId};

use super::Office;
use crate::state::{Outcome, Stray};

pub(crate) struct Moves {
    office: Arc<Office>,
}

impl Moves {
    pub(super) fn new(office: &Arc<Office>) -> Self {
        Self { office: office.clone() }
    }

    /// Those of the shards that are not where they belong.
    pub(super) async fn strays(&self, volume: VolumeId, shards: &[ShardId]) -> Outcome<Vec<Stray>> {
        let mut state = self.office.state().await;
        let mut found = Vec::new();
        for shard in shards {
            found.extend(state.stray(volume, *shard).await?);
        }
        Ok(found)
    }

    /// The files with a shard that was opened on an earlier layout. It may have no row yet.
    pub(super) async fn open_astray(&self, volume: VolumeId) -> Outcome<BTreeSet<Gfid>> {
        let mut state = self.office.state().await;
        let mut found = BTreeSet::new();
        for (shard, bricks) in state.unfinished(volume).await? {
            found.extend((!state.fits(volume, shard, &bricks).await?).then_some(shard.gfid));
        }
        Ok(found)
    }

    /// Whether shards have yet to follow a change of layout or policy, or their file's new name.
    pub async fn is_moving(&self, volume: VolumeId) -> Outcome<bool> {
        let mut next = Some(None);
        while let Some(after) = next {
            let (page, following) = self.office.state().await.warm_shards(volume, after).await?;
            if !self.strays(volume, &Vec::from_iter(page.into_iter().map(|(shard, _)| shard))).await?.is_empty() {
                return Ok(true);
            }
            next = following.map(Some);
            tokio::task::yield_now().await;
        }
        Ok(self.office.site().host(volume)?.moving.is_due)
    }

    pub async fn task(&self, name: &str) -> Outcome<Option<(Task, u64)>> {
        let site = self.office.site();
        let host = site.host(site.named(name)?.volume.id)?;
        let left = self.office.state().await.most_on(host.volume.draining.clone()).await?;
        Ok(host.moving.task.clone().map(|task| (task, left)))
    }
}
