//! Has each replica that missed writes fetch just those ranges from its peers.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use shardvol_shard::internal::Replicas;
use shardvol_wire::brick::CatchUp;
use shardvol_wire::catalog::{CatalogError, Healed, Shard};
use shardvol_wire::{ShardId, VolumeId};

use crate::Janitor;

const INTERVAL: Duration = Duration::from_secs(1);
const AT_ONCE: usize = 4;

impl Janitor {
    pub(crate) async fn keep_healing(&self) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            for volume in self.leader.site().volumes.keys() {
                if let Err(error) = self.heal_volume(*volume).await {
                    tracing::debug!(%volume, %error, "healing is put off");
                }
            }
        }
    }

    async fn heal_volume(&self, volume: VolumeId) -> Result<(), CatalogError> {
        let (replicas, mut after) = (&self.replicas(volume)?, None);
        loop {
            let page = self.leader.lagging(volume, after).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = Some(*last);
            let closed = page.into_iter().filter_map(|(shard, row)| Some((shard, row?)));
            stream::iter(closed).for_each_concurrent(AT_ONCE, |(shard, row)| self.heal(replicas, shard, row)).await;
        }
    }

    async fn heal(&self, replicas: &Arc<Replicas>, shard: ShardId, row: Shard) {
        for laggard in row.laggards.iter().filter(|laggard| replicas.is_up(laggard.brick)) {
            let (brick, version) = (laggard.brick, row.version);
            let mut sources = row.sources(shard);
            sources.retain(|source| *source != brick && replicas.is_up(*source));
            match replicas.call(brick, &CatchUp { brick, shard, from: laggard.holds, to: version, sources }).await {
                Ok(()) => {
                    drop(self.leader.propose(Healed { volume: replicas.volume().id, shard, brick, version }).await)
                }
                Err(error) => tracing::debug!(%shard, %error, "a replica cannot be healed yet"),
            }
        }
    }
}
