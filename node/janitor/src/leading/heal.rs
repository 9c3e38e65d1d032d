//! Has each replica that missed writes fetch just those ranges from its peers, and each fragment that is
//! missing made from the others.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use shardvol_catalog::{Lagging, Leader};
use shardvol_format::catalog::{CatalogError, Healed, Laggard, Shard};
use shardvol_format::{Gfid, ShardId, VolumeId};
use shardvol_shard::internal::Replicas;
use shardvol_task::{Job, Next, Progress};
use tokio::time::Instant;

use super::Drivers;
use super::copying::copy;
use super::yielding::give_way;

const INTERVAL: Duration = Duration::from_secs(1);
/// How long a writer gets to heal its open shards before it is asked to close them, which tells
/// the catalog how they stand.
const WRITER_PATIENCE: Duration = Duration::from_secs(10);

/// The files with open shards that could be healed, and since when.
type Waiting = BTreeMap<(VolumeId, Gfid), Instant>;

/// A unit is one round over all volumes.
pub(super) struct Heal<'a> {
    leader: &'a Leader,
    drivers: &'a Drivers,
    /// As of the last round.
    waiting: Waiting,
}

impl Job for Heal<'_> {
    const NAME: &'static str = "heal";
    type End = Infallible;

    fn first(&self) -> Next<Infallible> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        let mut waiting = Waiting::new();
        for volume in self.leader.site().volumes.keys() {
            if let Err(error) = self.heal_volume(*volume, &mut waiting).await {
                tracing::debug!(%volume, %error, "healing is put off");
                progress.held_up(error);
            }
        }
        self.waiting = waiting;
        Next::After(INTERVAL)
    }
}

impl<'a> Heal<'a> {
    pub fn new(leader: &'a Leader, drivers: &'a Drivers) -> Self {
        Self { leader, drivers, waiting: Waiting::new() }
    }

    async fn heal_volume(&self, volume: VolumeId, waiting: &mut Waiting) -> Result<(), CatalogError> {
        let mut has_waited = |gfid| {
            let since = self.waiting.get(&(volume, gfid)).copied().unwrap_or_else(Instant::now);
            waiting.entry((volume, gfid)).or_insert(since).elapsed() >= WRITER_PATIENCE
        };
        let mut to_close = Vec::from_iter(self.leader.open_across_returns(volume).await?);
        to_close.retain(|gfid| has_waited(*gfid));
        let mut after = None;
        loop {
            let mut page = self.leader.lagging(volume, after).await?;
            let replicas = &self.drivers.of(volume)?;
            let Some(last) = page.last() else { break };
            after = Some(last.shard);
            let can_heal =
                |brick| replicas.is_up(brick) && replicas.volume().brick(brick).is_some_and(|brick| !brick.down);
            page.sort_by_key(|lagging| std::cmp::Reverse(lagging.row.laggards.len()));
            let mut copies = Vec::new();
            for Lagging { shard, row, open } in &page {
                let mut laggards = row.laggards.iter().filter(|laggard| can_heal(laggard.brick));
                match open {
                    None => laggards.for_each(|laggard| copies.push((*shard, row.clone(), *laggard))),
                    Some(open) if laggards.next().is_some() => {
                        if has_waited(shard.gfid) || !open.doubted.is_empty() {
                            to_close.push(shard.gfid);
                        }
                    }
                    Some(_) => {}
                }
            }
            let mut by_replica = Vec::<Vec<(ShardId, Shard, Laggard)>>::new();
            for copy in copies {
                match by_replica.iter_mut().find(|copies| (copies[0].0, copies[0].2.brick) == (copy.0, copy.2.brick)) {
                    Some(copies) => copies.push(copy),
                    None => by_replica.push(vec![copy]),
                }
            }
            stream::iter(by_replica)
                .for_each_concurrent(replicas.options().heal_jobs, |copies| self.heal_replica(replicas, copies))
                .await;
        }
        to_close.sort_unstable();
        to_close.dedup();
        for gfid in to_close {
            waiting.remove(&(volume, gfid));
            let leader = self.leader.clone();
            self.leader.spawn(async move { drop(leader.with_file_closed(volume, gfid, async { Ok(()) }).await) });
        }
        Ok(())
    }

    /// Brings one brick the versions of one shard, each on top of the one before.
    async fn heal_replica(&self, replicas: &Arc<Replicas>, mut copies: Vec<(ShardId, Shard, Laggard)>) {
        copies.sort_by_key(|(_, row, _)| row.version);
        let (volume, mut last) = (replicas.volume().id, None::<Shard>);
        for (shard, row, Laggard { brick, holds }) in copies {
            let from = last.take().filter(|last| row.descends_from(last)).map_or(holds, |last| last.version.max(holds));
            let began = Instant::now();
            let piece = row.piece_on(shard, brick);
            if replicas.is_up(brick) && copy(replicas, (shard, &row), (piece, brick), from).await {
                let _healed_again_otherwise =
                    self.leader.propose(Healed { volume, shard, piece, brick, version: row.version }).await;
                give_way(replicas, &row, &[], began).await;
                last = Some(row);
            }
        }
    }
}
