//! Gives the shards of a brick that stays dead a new replica on another brick.
//!
//! The copy is made first and the catalog is changed after it, so a shard never has fewer copies
//! than before. A few shards move at a time, and those with the fewest live replicas go first.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use shardvol_catalog::{Leader, Site};
use shardvol_format::catalog::{Bookmark, Brick, CatalogError, Holding, MoveReplica, Shard, Volume, read_order};
use shardvol_format::{BrickId, ShardId, Version, VolumeId};
use shardvol_shard::internal::Replicas;
use shardvol_task::{Job, Next, Progress};
use tokio::time::sleep;

use super::Drivers;
use super::copying::copy;

const INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait after a walk over a volume's shards.
const REST: Duration = Duration::from_secs(10);

/// A coded shard counts as one that would be lost after as many more failures.
fn live_replicas(volume: &Volume, row: &Shard) -> usize {
    let lags = |id: BrickId| row.laggards.iter().any(|laggard| laggard.brick == id);
    let live = row.bricks.iter().filter(|id| !lags(**id) && volume.brick(**id).is_some_and(|brick| !brick.down));
    (live.count() + 1).saturating_sub(row.needs())
}

/// A brick of its pool that is up, stays and has room, on a node that has none of the shard's other replicas, and if
/// possible in a failure domain that has none.
fn substitute(site: &Site, volume: &Volume, shard: ShardId, row: &Shard, dead: BrickId) -> Option<BrickId> {
    let others: Vec<_> = row.bricks.iter().filter(|id| **id != dead).filter_map(|id| volume.brick(*id)).collect();
    let fits = |brick: &&Brick| {
        let is_sound = !brick.down && !brick.full && brick.id != dead && volume.is_staying(brick.id);
        let is_peer = volume.pool_of(brick.id).0 == volume.pool_of(dead).0;
        is_sound && is_peer && others.iter().all(|other| other.node != brick.node)
    };
    let shares_domain = |brick: &Brick| {
        let domain = site.domains.get(&brick.node);
        domain.is_some() && others.iter().any(|other| site.domains.get(&other.node) == domain)
    };
    let candidates = volume.bricks.iter().filter(fits);
    let least = candidates.clone().map(shares_domain).min()?;
    let best: Vec<_> = candidates.filter(|brick| shares_domain(brick) == least).map(|brick| brick.id).collect();
    read_order(shard, &best).first().copied()
}

/// A unit is one round over all volumes that have bricks to spare.
pub(super) struct Replacement<'a> {
    leader: &'a Leader,
    drivers: &'a Drivers,
}

impl Job for Replacement<'_> {
    const NAME: &'static str = "replacement";
    type End = Infallible;

    fn first(&self) -> Next<Infallible> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        let site = self.leader.site();
        for state in site.hosts() {
            let has_spares = state.volume.bricks.len() > state.volume.replica || !state.policies.is_empty();
            if has_spares {
                self.replace_dead_bricks(&state.volume, progress).await;
            }
        }
        Next::After(INTERVAL)
    }
}

impl<'a> Replacement<'a> {
    pub fn new(leader: &'a Leader, drivers: &'a Drivers) -> Self {
        Self { leader, drivers }
    }

    async fn replace_dead_bricks(&self, volume: &Volume, progress: &Progress) {
        let most = volume.replica_sets().map(<[Brick]>::len).max().unwrap_or(0);
        let dead: Vec<_> = volume.bricks.iter().map(|brick| brick.id).filter(|id| self.is_dead(volume, *id)).collect();
        for live in 1..most {
            for brick in &dead {
                if let Err(error) = self.replace(volume.id, *brick, live).await {
                    tracing::debug!(volume = volume.name, %error, "replacing a brick is put off");
                    progress.held_up(error);
                }
            }
        }
        if !dead.is_empty() {
            progress.idle(sleep(REST)).await;
        }
    }

    fn is_dead(&self, volume: &Volume, brick: BrickId) -> bool {
        let timeout = volume.options().dead_brick_timeout;
        !timeout.is_zero()
            && volume.brick(brick).is_some_and(|brick| brick.down)
            && self.leader.downtime(brick) >= timeout
    }

    /// Moves the shards of `dead` that have at most `live` live replicas, until the brick returns.
    async fn replace(&self, volume: VolumeId, dead: BrickId, live: usize) -> Result<(), CatalogError> {
        let mut next = Some(Bookmark::default());
        while let Some(after) = next {
            let (mut page, following) = self.leader.holdings(volume, dead, after).await?;
            let replicas = &self.drivers.of(volume)?;
            for Holding { rows, .. } in &mut page {
                // Heal brings the replicas of snapshots once the newest has moved. Each fragment moves by itself.
                let newest = rows.iter().rfind(|row| row.code.is_none()).cloned();
                rows.retain(|row| row.code.is_some());
                rows.extend(newest);
                rows.retain(|row| (1..=live).contains(&live_replicas(&replicas.volume(), row)));
            }
            let at_once = replicas.options().heal_jobs;
            stream::iter(page)
                .for_each_concurrent(at_once, |holding| self.move_replicas(replicas, holding, dead))
                .await;
            next = following.filter(|_| self.is_dead(&replicas.volume(), dead));
        }
        Ok(())
    }

    async fn move_replicas(
        &self,
        replicas: &Arc<Replicas>,
        Holding { volume: owner, shard, rows, .. }: Holding,
        from: BrickId,
    ) {
        let mut last = None::<Shard>;
        for row in rows {
            let volume = replicas.volume();
            let to = substitute(&self.leader.site(), &volume, shard, &row, from);
            let Some(to) = to.filter(|_| self.is_dead(&volume, from)) else { continue };
            let base = last.replace(row.clone()).filter(|last| row.descends_from(last));
            let base = base.map_or(Version::EMPTY, |base| base.version);
            if copy(replicas, (shard, &row), (row.piece_on(shard, from), to), base).await {
                let moved = self.leader.propose(MoveReplica { volume: owner, shard, from, to, copied: row });
                match self.leader.with_file_closed(owner, shard.gfid, moved).await {
                    Ok(()) => tracing::info!(%shard, "a shard has a new replica in place of a dead one"),
                    Err(error) => tracing::debug!(%shard, %error, "a replica is not moved yet"),
                }
            }
        }
    }
}
