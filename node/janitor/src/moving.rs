//! Moves shards after a volume's layout has changed, a batch at a time. The catalog says where each belongs, and has
//! all of the state, so any leader goes on where another stopped.
//!
//! A shard is copied while it is in use. Its file is closed only for what has been written since.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{StreamExt, future};
use parking_lot::Mutex;
use shardvol_catalog::{Errand, Leader, Site, Stray, VolumeState};
use shardvol_format::catalog::{CatalogError, EndWalk, ExpectCopies, Proof, Relocate, Shard, Tally};
use shardvol_format::{BrickId, Gfid, ShardId, Version, VolumeId};
use shardvol_shard::internal::Replicas;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::Janitor;
use crate::cooling::INTERVALS;
use crate::heal::copy;
use crate::yielding::give_way;

/// The shards of a batch, for each that is copied at once. A batch costs one close or two of a file that is written.
const BATCH_PER_JOB: usize = 8;
/// How often a shard that keeps changing is tried in one walk.
const ROUNDS: u32 = 8;
/// How long its writer waits in the first of those rounds. Each further one adds as much.
const HOLD: Duration = Duration::from_millis(500);
const ROUND_PAUSE: Duration = Duration::from_millis(50);
/// Between walks that leave something.
const RESTS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));

type Outcome<T = ()> = Result<T, CatalogError>;

/// Whether a volume, or a clone on its bricks, may have shards to move.
fn needs_mover(site: &Site, host: &VolumeState) -> bool {
    let is_kin = |state: &VolumeState| state.volume.host.unwrap_or(state.volume.id) == host.volume.id;
    host.moving.is_due || site.volumes.values().any(|state| state.notes_changes() && is_kin(state))
}

impl Janitor {
    pub(crate) async fn keep_moving(&self) {
        let (mut changes, mut busy, mut movers) = (self.leader.watch_site(), BTreeSet::new(), FuturesUnordered::new());
        loop {
            let site = changes.borrow_and_update().clone();
            for host in site.hosts().filter(|state| needs_mover(&site, state)).map(|state| state.volume.id) {
                if busy.insert(host) {
                    movers.push(async move { (self.tend_host(host).await, host).1 });
                }
            }
            tokio::select! {
                biased;
                Some(host) = movers.next() => drop(busy.remove(&host)),
                changed = changes.changed() => if changed.is_err() { return },
            }
        }
    }

    /// Moving and coding take turns, since a volume and its clones expect the copies of one batch at a time.
    async fn tend_host(&self, host: VolumeId) {
        let (mut changes, mut cooled) = (self.leader.watch_site(), Instant::now());
        let has = |site: &Site, need: fn(&Site, &VolumeState) -> bool| {
            site.hosts().any(|it| it.volume.id == host && need(site, it))
        };
        loop {
            // Unboxed, these futures nest deeper than the compiler allows.
            Box::pin(self.settle(host, &mut cooled)).await;
            if !has(&self.leader.site(), needs_mover) {
                return;
            }
            if let Err(error) = Box::pin(self.cool(host, &mut cooled)).await {
                tracing::debug!(%host, %error, "coding shards is put off");
            }
            let is_due = async { changes.wait_for(|site| has(site, |_, state| state.moving.is_due)).await.is_ok() };
            if timeout(INTERVALS.0, is_due).await == Ok(false) {
                return;
            }
        }
    }

    /// Walks over a volume and its clones until no shard has to move.
    async fn settle(&self, host: VolumeId, cooled: &mut Instant) {
        let (mut changes, mut rest) = (self.leader.watch_site(), RESTS.0);
        let layout = |site: &Site| {
            let due = site.hosts().find(|state| state.volume.id == host && state.moving.is_due)?;
            Some((due.moving.round, due.volume.clone()))
        };
        while let Some(before) = layout(&self.leader.site()) {
            if let Err(error) = self.walk(host, before.0, cooled).await {
                tracing::debug!(volume = before.1.name, %error, "moving shards is put off");
            }
            let changed = async { changes.wait_for(|site| layout(site).as_ref() != Some(&before)).await.is_ok() };
            rest = if timeout(rest, changed).await == Ok(true) { RESTS.0 } else { (rest * 2).min(RESTS.1) };
        }
    }

    async fn walk(&self, host: VolumeId, round: u64, cooled: &mut Instant) -> Outcome {
        let mut tally = Tally::default();
        for volume in self.leader.site().family(host)? {
            // Closing gives a new shard its row, and the next one a place on the present layout.
            let close = |gfid| self.leader.with_file_closed(volume, gfid, async { Ok(()) });
            future::join_all(self.leader.open_astray(volume).await?.into_iter().map(close)).await;
            tally.left += self.leader.open_astray(volume).await?.len() as u64;
            let mut next = Some(None);
            while let Some(after) = next {
                if self.leader.site().volume(host)?.moving.round != round {
                    return Ok(());
                }
                Box::pin(self.cool(host, cooled)).await?;
                let (shards, following) = self.leader.next_shards(volume, after).await?;
                let found = self.leader.strays(volume, &shards).await?;
                self.move_shards(volume, movable(&found)).await?;
                let left = self.leader.strays(volume, &Vec::from_iter(found.iter().map(|stray| stray.shard))).await?;
                tally.moved += (found.len() - left.len()) as u64;
                tally.scanned += shards.len() as u64;
                tally.left += left.len() as u64;
                tally.retiring += left.iter().filter(|stray| stray.is_retiring).count() as u64;
                next = following.map(Some);
                // Pages come from memory, and this thread also serves the network.
                tokio::task::yield_now().await;
            }
        }
        self.leader.propose(EndWalk { volume: host, round, tally }).await
    }

    pub(crate) async fn move_shards(&self, volume: VolumeId, mut rest: Vec<ShardId>) -> Outcome {
        while !rest.is_empty() {
            let replicas = self.replicas(volume)?;
            let jobs = replicas.options().heal_jobs;
            let batch: Vec<_> = rest.drain(..rest.len().min(jobs * BATCH_PER_JOB)).collect();
            let batch = movable(&self.leader.strays(volume, &batch).await?);
            if batch.is_empty() {
                continue;
            }
            self.leader.propose(ExpectCopies { volume, shards: batch.clone() }).await?;
            let turns = &Semaphore::new(jobs);
            let files = batch.chunk_by(|a, b| a.gfid == b.gfid).map(|shards| {
                let (leader, replicas, copies) = (&self.leader, &replicas, Mutex::default());
                FileMove { leader, replicas, volume, gfid: shards[0].gfid, shards, copies }.run(turns)
            });
            for error in future::join_all(files).await.into_iter().filter_map(Result::err) {
                tracing::debug!(%volume, %error, "a file's shards are not moved yet");
            }
        }
        Ok(())
    }
}

pub(crate) fn movable(strays: &[Stray]) -> Vec<ShardId> {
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
