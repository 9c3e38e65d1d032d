//! Has each replica that missed writes fetch just those ranges from its peers, and each fragment that is
//! missing made from the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use shardvol_catalog::Lagging;
use shardvol_format::brick::{CatchUp, Recode, Source};
use shardvol_format::catalog::{CatalogError, Healed, Laggard, Shard};
use shardvol_format::{BrickId, Gfid, ShardId, Version, VolumeId};
use shardvol_shard::internal::Replicas;
use tokio::time::Instant;

use crate::Janitor;
use crate::yielding::give_way;

const INTERVAL: Duration = Duration::from_secs(1);
/// How long a writer gets to heal its open shards before it is asked to close them, which tells
/// the catalog how they stand.
const WRITER_PATIENCE: Duration = Duration::from_secs(10);

/// The files with open shards that could be healed, and since when.
type Waiting = BTreeMap<(VolumeId, Gfid), Instant>;

/// Has `brick` fetch a row's version into `piece`. Says whether it now holds it durably.
pub(crate) async fn copy(
    replicas: &Arc<Replicas>,
    (shard, row): (ShardId, &Shard),
    (piece, brick): (ShardId, BrickId),
    from: Version,
) -> bool {
    let outcome = if row.code.is_some() || piece.fragment().is_some() {
        replicas
            .call(brick, &Recode { brick, piece, from, source: replicas.with_absentees(Source::of(shard, row)) })
            .await
    } else {
        let mut sources = row.sources(shard);
        sources.retain(|source| *source != brick && !replicas.is_absent(*source));
        replicas.call(brick, &CatchUp { brick, shard: piece, from, to: row.version, sources, lender: None }).await
    };
    outcome.inspect_err(|error| tracing::debug!(%piece, %error, "a piece cannot be copied yet")).is_ok()
}

impl Janitor {
    pub(crate) async fn keep_healing(&self) {
        let mut waiting = Waiting::new();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let before = std::mem::take(&mut waiting);
            for volume in self.leader.site().volumes.keys() {
                if let Err(error) = self.heal_volume(*volume, &before, &mut waiting).await {
                    tracing::debug!(%volume, %error, "healing is put off");
                }
            }
        }
    }

    async fn heal_volume(&self, volume: VolumeId, before: &Waiting, waiting: &mut Waiting) -> Result<(), CatalogError> {
        let mut has_waited = |gfid| {
            let since = before.get(&(volume, gfid)).copied().unwrap_or_else(Instant::now);
            waiting.entry((volume, gfid)).or_insert(since).elapsed() >= WRITER_PATIENCE
        };
        let (mut after, mut to_close) = (None, Vec::from_iter(self.leader.open_across_returns(volume).await?));
        to_close.retain(|gfid| has_waited(*gfid));
        loop {
            let (mut page, replicas) = (self.leader.lagging(volume, after).await?, &self.replicas(volume)?);
            let Some(last) = page.last() else { break };
            after = Some(last.shard);
            let can_heal =
                |brick| replicas.is_up(brick) && replicas.volume().brick(brick).is_some_and(|brick| !brick.down);
            page.sort_by_key(|lagging| std::cmp::Reverse(lagging.row.laggards.len()));
            let mut jobs = Vec::new();
            for Lagging { shard, row, open } in &page {
                let mut laggards = row.laggards.iter().filter(|laggard| can_heal(laggard.brick));
                match open {
                    None => laggards.for_each(|laggard| jobs.push((*shard, row.clone(), *laggard))),
                    Some(open) if laggards.next().is_some() => {
                        if has_waited(shard.gfid) || !open.doubted.is_empty() {
                            to_close.push(shard.gfid);
                        }
                    }
                    Some(_) => {}
                }
            }
            let mut by_replica = Vec::<Vec<(ShardId, Shard, Laggard)>>::new();
            for job in jobs {
                match by_replica.iter_mut().find(|jobs| (jobs[0].0, jobs[0].2.brick) == (job.0, job.2.brick)) {
                    Some(jobs) => jobs.push(job),
                    None => by_replica.push(vec![job]),
                }
            }
            stream::iter(by_replica)
                .for_each_concurrent(replicas.options().heal_jobs, |jobs| self.heal_replica(replicas, jobs))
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
    async fn heal_replica(&self, replicas: &Arc<Replicas>, mut jobs: Vec<(ShardId, Shard, Laggard)>) {
        jobs.sort_by_key(|(_, row, _)| row.version);
        let (volume, mut last) = (replicas.volume().id, None::<Shard>);
        for (shard, row, Laggard { brick, holds }) in jobs {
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
