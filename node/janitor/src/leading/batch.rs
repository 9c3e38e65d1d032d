//! Moves shards to where the catalog says that they belong, a batch at a time.
//!
//! A shard is copied while it is in use. Its file is closed only for what has been written since.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future;
use parking_lot::Mutex;
use shardvol_catalog::{Errand, Leader, Stray};
use shardvol_format::catalog::{CatalogError, ExpectCopies, Proof, Relocate, Shard};
use shardvol_format::{BrickId, Gfid, ShardId, Version, VolumeId};
use shardvol_shard::internal::Replicas;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::Drivers;
use super::copying::copy;
use super::yielding::give_way;

/// The shards of a batch, for each that is copied at once. A batch costs one close or two of a file that is written.
const BATCH_PER_COPY: usize = 8;
/// How often a shard that keeps changing is tried in one walk.
const ROUNDS: u32 = 8;
/// How long its writer waits in the first of those rounds. Each further one adds as much.
const HOLD: Duration = Duration::from_millis(500);
const ROUND_PAUSE: Duration = Duration::from_millis(50);

type Outcome<T = ()> = Result<T, CatalogError>;

pub(super) async fn move_shards(
    leader: &Leader,
    drivers: &Drivers,
    volume: VolumeId,
    mut rest: Vec<ShardId>,
) -> Outcome {
    while !rest.is_empty() {
        let replicas = drivers.of(volume)?;
        let at_once = replicas.options().heal_jobs;
        let batch: Vec<_> = rest.drain(..rest.len().min(at_once * BATCH_PER_COPY)).collect();
        let batch = movable(&leader.strays(volume, &batch).await?);
        if batch.is_empty() {
            continue;
        }
        leader.propose(ExpectCopies { volume, shards: batch.clone() }).await?;
        let turns = &Semaphore::new(at_once);
        let files = batch.chunk_by(|a, b| a.gfid == b.gfid).map(|shards| {
            FileMove { leader, replicas: &replicas, volume, gfid: shards[0].gfid, shards, copies: Mutex::default() }
                .run(turns)
        });
        for error in future::join_all(files).await.into_iter().filter_map(Result::err) {
            tracing::debug!(%volume, %error, "a file's shards are not moved yet");
        }
    }
    Ok(())
}

pub(super) fn movable(strays: &[Stray]) -> Vec<ShardId> {
    strays.iter().filter(|stray| !stray.errands.is_empty()).map(|stray| stray.shard).collect()
}

/// One file's part of a batch.
struct FileMove<'a> {
    leader: &'a Leader,
    replicas: &'a Arc<Replicas>,
    volume: VolumeId,
    gfid: Gfid,
    shards: &'a [ShardId],
    copies: Mutex<Copies>,
}

#[derive(Default)]
struct Copies {
    /// Whether each that was tried has succeeded.
    tried: BTreeMap<Proof, bool>,
    /// The values that a brick holds, and that later ones can be built on.
    bases: BTreeMap<(ShardId, BrickId), Vec<Shard>>,
}

impl FileMove<'_> {
    async fn run(self, turns: &Semaphore) -> Outcome {
        let mut strays = self.look().await?;
        for round in 0..ROUNDS {
            let own = &self;
            let in_turn = |stray| async move {
                let _turn = turns.acquire().await;
                own.copy_and_give_way(stray).await;
            };
            future::join_all(strays.iter().map(in_turn)).await;
            if self.commit().await?.is_empty() {
                break;
            }
            // The first close only learns the versions from which the bulk is copied.
            let hold = (HOLD * round).min(self.replicas.options().ping_timeout / 2);
            let finish = async {
                let closed = self.look().await?;
                if round == 0 {
                    return Ok(closed);
                }
                let copies = future::join_all(closed.iter().map(|stray| self.copy_shard(stray)));
                let _the_rest_goes_with_the_file_open = timeout(hold, copies).await;
                self.commit().await
            };
            strays = self.leader.with_file_closed(self.volume, self.gfid, finish).await?;
            if strays.is_empty() {
                break;
            }
            sleep(ROUND_PAUSE * round).await;
        }
        Ok(())
    }

    /// The shards that are left, less what has failed.
    async fn look(&self) -> Outcome<Vec<Stray>> {
        let mut strays = self.leader.strays(self.volume, self.shards).await?;
        let copies = self.copies.lock();
        for Stray { errands, .. } in &mut strays {
            errands.retain(|errand| errand.witnesses.iter().all(|proof| copies.tried.get(proof) != Some(&false)));
        }
        strays.retain(|stray| !stray.errands.is_empty());
        Ok(strays)
    }

    /// Moves what is closed and proved, and returns the rest.
    async fn commit(&self) -> Outcome<Vec<Stray>> {
        let proofs = self.copies.lock().tried.iter().filter(|(_, holds)| **holds).map(|(proof, _)| *proof).collect();
        self.leader.propose(Relocate { volume: self.volume, shards: self.shards.to_vec(), proofs }).await?;
        self.look().await
    }

    /// For the copies that no writer waits for.
    async fn copy_and_give_way(&self, stray: &Stray) {
        let began = Instant::now();
        self.copy_shard(stray).await;
        if let Some(Errand { row, witnesses, .. }) = stray.errands.last() {
            give_way(self.replicas, row, &Vec::from_iter(witnesses.iter().map(|proof| proof.brick)), began).await;
        }
    }

    async fn copy_shard(&self, stray: &Stray) {
        for errand in stray.errands.iter().filter(|_| !stray.is_written) {
            future::join_all(errand.witnesses.iter().map(|proof| self.copy_value(stray.shard, errand, *proof))).await;
        }
    }

    async fn copy_value(&self, shard: ShardId, Errand { row, base, is_final, .. }: &Errand, proof: Proof) {
        let Proof { piece, brick, .. } = proof;
        let (tried, from) = {
            let copies = self.copies.lock();
            let bases = copies.bases.get(&(shard, brick)).into_iter().flatten();
            let from = bases.filter(|base| row.descends_from(base)).map(|base| base.version).max();
            (copies.tried.get(&proof).copied(), from.unwrap_or(Version::EMPTY).max(*base))
        };
        let holds = match tried {
            Some(holds) => holds,
            None => self.replicas.is_up(brick) && copy(self.replicas, (shard, row), (piece, brick), from).await,
        };
        let mut copies = self.copies.lock();
        copies.tried.insert(proof, holds);
        if holds && *is_final && from != row.version {
            copies.bases.entry((shard, brick)).or_default().push(row.clone());
        }
    }
}
