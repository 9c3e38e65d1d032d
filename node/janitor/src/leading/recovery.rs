//! Closes the shards that a dead writer left open, keeping all that it could have had confirmed.
//!
//! Enough replicas are fenced to meet every commit quorum. The longest log among them, of that
//! writer's generation alone, then holds every committed record, and is brought to a quorum.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, future, stream};
use shardvol_catalog::{Abandoned, Leader, OpenShardState};
use shardvol_format::brick::{CatchUp, Fence, Head};
use shardvol_format::catalog::{CatalogError, Closed, Laggard, NewGeneration, Opened, Recover, quorum};
use shardvol_format::{BrickId, Generation, ShardId, Version};
use shardvol_shard::internal::{Replicas, Source};
use shardvol_task::{Job, Next, Progress};

use super::Drivers;

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const AT_ONCE: usize = 16;

#[derive(Debug, thiserror::Error)]
enum RecoveryError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("too few bricks of shard {shard} answer, or hold what was committed")]
    TooFew { shard: ShardId },
}

/// Where a shard may be closed, best first, given the heads of the replicas that were fenced.
///
/// A doubted replica's head is real, but may be short, so it does not help to meet a quorum.
fn candidates(answers: &[Option<Head>], open: &OpenShardState) -> Vec<Head> {
    let based = |head: &Head| Head { version: head.version.max(open.opened.base), ..*head };
    let voters = open.opened.bricks.iter().zip(answers).filter(|(brick, _)| !open.doubted.contains(brick));
    let mut votes: Vec<_> = voters.filter_map(|(_, head)| head.as_ref().map(based)).collect();
    let mut heads: Vec<_> = answers.iter().flatten().map(based).collect();
    votes.sort_unstable();
    heads.sort_unstable_by(|a, b| b.cmp(a));
    // Any this many votes meet every quorum. A lower head than the best is a way out when the best
    // cannot be copied, for lack of room or because it has rotted.
    let enough = votes.get(answers.len() - quorum(answers.len()));
    let Some(least) = enough.or(heads.first().filter(|_| !answers.contains(&None))).copied() else { return Vec::new() };
    heads.retain(|head| head.version >= least.version.max(open.reported));
    heads.dedup();
    heads
}

/// A unit is one try at all the files that are abandoned.
pub(super) struct Recovery<'a> {
    leader: &'a Leader,
    drivers: &'a Drivers,
    /// Why the last try left a file.
    obstacle: Option<RecoveryError>,
}

impl Job for Recovery<'_> {
    const NAME: &'static str = "recovery";
    type End = Infallible;

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        // The wait is long if the file that was left has gone meanwhile.
        progress.recovered();
        let files = progress.idle(self.leader.abandoned()).await.unwrap_or_default();
        if let Some(obstacle) = &self.obstacle {
            progress.held_up(obstacle);
        }
        let has_files = !files.is_empty();
        let tries = stream::iter(files).map(|file| self.recover(file)).buffer_unordered(AT_ONCE);
        let outcomes: Vec<_> = tries.collect().await;
        let failure = outcomes.into_iter().find_map(Result::err);
        if let Some(error) = &failure {
            progress.held_up(error);
            if self.obstacle.is_none() {
                tracing::warn!(%error, "a file cannot be recovered yet");
            }
        }
        self.obstacle = failure;
        if has_files && self.obstacle.is_none() { Next::AtOnce } else { Next::After(RETRY_PAUSE) }
    }
}

impl<'a> Recovery<'a> {
    pub fn new(leader: &'a Leader, drivers: &'a Drivers) -> Self {
        Self { leader, drivers, obstacle: None }
    }

    async fn recover(&self, Abandoned { file, shard_size, shards }: Abandoned) -> Result<(), RecoveryError> {
        let replicas = &self.drivers.of(file.volume)?;
        let fence = self.leader.propose(NewGeneration {}).await?;
        let written = stream::iter(shards.into_iter().filter(|open| !open.staged && open.opened.lender.is_none()));
        let closed: Vec<_> = written.map(|open| close(replicas, open, fence)).buffered(AT_ONCE).try_collect().await?;
        let ends = closed.iter().filter(|(_, end)| *end > 0);
        let size = ends
            .map(|(closed, end)| closed.shard.index.0.saturating_mul(shard_size).saturating_add((*end).into()))
            .max();
        let shards = closed.into_iter().map(|(closed, _)| closed).collect();
        self.leader.propose(Recover { file, size: size.unwrap_or(0), shards }).await?;
        tracing::info!(gfid = %file.gfid, "recovered a file from a writer that has gone");
        Ok(())
    }
}

/// Returns how the shard is closed, and the last byte that its records prove.
async fn close(
    replicas: &Arc<Replicas>,
    mut open: OpenShardState,
    fence: Generation,
) -> Result<(Closed, u32), RecoveryError> {
    let Opened { shard, generation, ref bricks, .. } = open.opened;
    let ask = |brick: BrickId| async move {
        replicas.call(brick, &Fence { brick, shard, writer: generation, fence }).await.ok()
    };
    let heads = future::join_all(bricks.iter().copied().map(ask)).await;
    // A dead brick that has been replaced counts as a new, empty disk would, and no quorum waits for it.
    let (volume, mut answers, mut awaited) = (replicas.volume(), heads.clone(), bricks.len());
    for (brick, answer) in bricks.iter().zip(&mut answers) {
        if answer.is_none() && volume.retirement(*brick).is_some_and(|retired| retired.is_given_up) {
            (*answer, awaited) = (Some(Head::default()), awaited - 1);
            open.doubted.push(*brick);
        }
    }
    let opened = &open.opened;
    let answered = &Vec::from_iter(bricks.iter().zip(&heads).filter_map(|(brick, head)| head.and(Some(*brick))));
    for Head { version, end } in candidates(&answers, &open) {
        let bring = |brick: BrickId, head: Option<Head>| async move {
            let own = head.map(|head| head.version).filter(|own| *own != Version::EMPTY && *own <= version);
            let from = own.unwrap_or(opened.base_on(brick));
            let sources = answered.iter().copied().filter(|source| *source != brick).collect();
            let catch_up = CatchUp { brick, shard, from, to: version, sources, lender: None };
            let holds = if head.is_some() { replicas.call(brick, &catch_up).await.is_ok() } else { from == version };
            (!holds).then_some(Laggard { brick, holds: from })
        };
        let laggards = future::join_all(bricks.iter().zip(&heads).map(|(brick, head)| bring(*brick, *head))).await;
        let laggards: Vec<_> = laggards.into_iter().flatten().collect();
        let source = Source {
            shard,
            version,
            bricks: bricks.clone(),
            lagging: laggards.iter().map(|laggard| laggard.brick).collect(),
            code: None,
        };
        if !answered.is_empty()
            && bricks.len() - laggards.len() >= quorum(bricks.len()).min(awaited)
            && let Ok(allocation) = replicas.allocation(&source).await
        {
            return Ok((Closed { shard, generation, version, blocks: allocation.count(), laggards }, end));
        }
    }
    Err(RecoveryError::TooFew { shard })
}

#[cfg(test)]
mod tests {
    use shardvol_format::{Gfid, ShardIndex};

    use super::*;

    const GONE: Option<u64> = None;

    fn choices(sequences: [Option<u64>; 3], reported: u64, doubted: &[u64]) -> Vec<u64> {
        let (generation, base) = (Generation(5), Version::new(Generation(2), 99));
        let version = |sequence, or| if sequence == 0 { or } else { Version::new(generation, sequence) };
        let shard = ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) };
        let opened = Opened {
            shard,
            bricks: (0..3).map(BrickId).collect(),
            generation,
            base,
            laggards: Vec::new(),
            blocks: 0,
            lender: None,
        };
        let doubted = doubted.iter().copied().map(BrickId).collect();
        let open = OpenShardState {
            returned: Vec::new(),
            cloned: None,
            opened,
            origin: generation,
            reported: version(reported, base),
            blocks: 0,
            staged: false,
            doubted,
        };
        let heads = sequences.map(|at| at.map(|at| Head { version: version(at, Version::EMPTY), end: 0 }));
        candidates(&heads, &open).iter().map(|head| head.version.sequence).collect()
    }

    #[test]
    fn a_shard_closes_at_or_above_all_that_a_quorum_could_have_committed() {
        assert_eq!(choices([Some(9), GONE, GONE], 0, &[]), [0; 0], "one replica of three may have missed a commit");
        assert_eq!(choices([Some(4), Some(9), GONE], 0, &[]), [9]);
        assert_eq!(choices([4, 9, 6].map(Some), 0, &[]), [9, 6]);
        assert_eq!(choices([Some(0), Some(0), GONE], 0, &[]), [99], "with no record, the shard stays at its base");
        assert_eq!(choices([Some(3), Some(4), GONE], 5, &[]), [0; 0], "both have lost what was reported as durable");
    }

    #[test]
    fn a_replica_that_may_have_lost_records_has_no_vote() {
        assert_eq!(choices([GONE, Some(0), Some(4)], 0, &[1]), [0; 0]);
        assert_eq!(choices([9, 0, 4].map(Some), 0, &[1]), [9]);
        assert_eq!(choices([9, 0, 4].map(Some), 0, &[0, 1, 2]), [9], "there is nobody left to wait for");
    }
}
