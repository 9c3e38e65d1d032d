//! The worker on each brick: sends what the secondary lacks of one of its pieces, or hashes one.
//!
//! The changelog says which ranges those are. Short ones go as they are, holes as holes, and long
//! ones as deltas where the secondary has something like them.

use std::ops::Range;

use shardvol_brick::Bricks;
use shardvol_format::brick::{BrickError, Change, Source, batch_ranges};
use shardvol_format::catalog::Have;
pub(crate) use shardvol_format::sent::georep::worker::{HashShard, Job, Pace, Report};
use shardvol_format::{Allocation, BLOCK, BrickId, Extent, Role, Version, encode};
use shardvol_net::{Channel, Router};

use crate::SessionError;
use crate::delta::{self, compute};
use crate::error::Outcome;
use crate::link::Links;
use crate::packing::{Packed, Packing, is_compressible};
use crate::protocol::{Reply, Step};

/// In blocks: 64 KiB. Below it, a delta's round trip costs more than it can save.
pub(crate) const LONG: usize = 16;
/// In blocks: the 4 MiB that one delta covers, and the 512 KiB of the largest plain message.
pub(crate) const WINDOW: u32 = 1024;
pub(crate) const BATCH: u32 = 128;
/// In blocks: how far data may have moved, beyond the window, and still be found.
pub(crate) const MARGIN: u32 = 16;

/// What a worker on `brick` reads: its own replica, or all fragments.
pub(crate) fn share_of(source: &Source, brick: BrickId) -> Source {
    Source { bricks: if source.code.is_some() { source.bricks.clone() } else { vec![brick] }, ..source.clone() }
}

#[derive(Clone)]
pub(crate) struct Workers {
    pub bricks: Bricks,
    pub links: Links,
}

impl Workers {
    pub fn serve(&self, router: &mut Router) {
        router.on_exchange(Role::is_node, self, |workers, _, job: Job, mut runner| async move {
            runner.be_patient();
            match workers.work(job, &mut runner).await {
                Ok(()) => Ok(()),
                Err(error) => runner.send(&Outcome::<Report>::Err(error)).await,
            }
        });
        router.on(Role::is_node, self, |workers, _, call: HashShard| async move { workers.hash(call).await });
    }

    async fn work(&self, job: Job, runner: &mut Channel) -> Outcome {
        self.bricks.get(job.brick)?;
        let changes = self.bricks.changes_in(&job.source, Version::EMPTY).await?.changes;
        let link = self.links.get(job.session)?.open(job.source.shard.spread() >> 48, &job.send).await?;
        let mut transfer = Transfer { bricks: &self.bricks, job, link, runner, reported: 0 };
        match transfer.reply().await? {
            Reply::Staged => {}
            Reply::Ready { have, diverged, has_basis } => {
                transfer.send(lacking(&changes, have, diverged), has_basis).await?
            }
            _ => return Err(transfer.disagreement()),
        }
        transfer.report(0, true).await
    }

    async fn hash(&self, HashShard { brick, source }: HashShard) -> Result<[u8; 32], BrickError> {
        let (brick, mut hasher) = (self.bricks.get(brick)?, blake3::Hasher::new());
        let runs: Vec<_> = self.bricks.changes_in(&source, Version::EMPTY).await?.allocation().runs(0).collect();
        hasher.update(&encode(&runs));
        brick.uncache(source.shard).await?;
        for ranges in batch_ranges(runs, WINDOW) {
            let extents = self.bricks.read_from(&source, &ranges).await?;
            let hashed = compute(move || {
                extents.iter().for_each(|extent| _ = hasher.update(extent.bytes()));
                hasher
            });
            hasher = hashed.await.ok_or(BrickError::Offline)?;
        }
        Ok(hasher.finalize().into())
    }
}

/// The holes and the data that a secondary lacks, given who last wrote each block here.
fn lacking(changes: &[Change], have: Have, mut wanted: Allocation) -> [Allocation; 2] {
    wanted.set(0..have.edge, false);
    for Change { blocks, writer, .. } in changes {
        let edge = have.edge.clamp(blocks.start, blocks.end);
        for (blocks, had) in [(blocks.start..edge, have.below), (edge..blocks.end, have.above)] {
            if *writer > had {
                wanted.set(blocks, true);
            }
        }
    }
    let mut holes = wanted.clone();
    changes.iter().filter(|change| !change.hole).for_each(|change| holes.set(change.blocks.clone(), false));
    holes.runs(0).for_each(|run| wanted.set(run, false));
    [holes, wanted]
}

struct Transfer<'a> {
    bricks: &'a Bricks,
    job: Job,
    link: Channel,
    runner: &'a mut Channel,
    reported: u64,
}

impl Transfer<'_> {
    fn disagreement(&self) -> SessionError {
        SessionError::Protocol { shard: self.job.send.offer.shard }
    }

    async fn reply(&mut self) -> Outcome<Reply> {
        self.link.receive().await?
    }

    async fn tell(&mut self, step: Step) -> Outcome {
        let is_worth_a_try = self.job.pace.compresses
            && match &step {
                Step::Extents(extents) => is_compressible(&Vec::from_iter(extents.iter().map(Extent::bytes))),
                Step::Rebuild { delta, .. } => is_compressible(&[&delta.commands]),
                _ => false,
            };
        Ok(self.link.send(&Packed::new(step, is_worth_a_try).await).await?)
    }

    async fn ask(&mut self, step: Step) -> Outcome<Reply> {
        self.tell(step).await?;
        self.reply().await
    }

    async fn report(&mut self, blocks: usize, is_last: bool) -> Outcome {
        let traffic = self.link.traffic() - std::mem::replace(&mut self.reported, self.link.traffic());
        self.runner.send(&Outcome::Ok(Report { traffic, covered: (blocks * BLOCK) as u64, is_last })).await?;
        if !is_last {
            self.job.pace = self.runner.receive().await?;
        }
        Ok(())
    }

    async fn send(&mut self, [holes, data]: [Allocation; 2], has_basis: bool) -> Outcome {
        if holes.count() > 0 {
            self.tell(Step::Extents(holes.runs(0).map(Extent::hole).collect())).await?;
        }
        let mut plain = Vec::new();
        for window in data.runs(0).flat_map(|run| batch_ranges([run], WINDOW).concat()).collect::<Vec<_>>() {
            if has_basis && window.len() >= LONG {
                self.send_plain(std::mem::take(&mut plain)).await?;
                if self.send_delta(window.clone()).await? {
                    self.report(window.len(), false).await?;
                    continue;
                }
            }
            plain.push(window);
        }
        self.send_plain(plain).await?;
        if matches!(self.ask(Step::End).await?, Reply::Staged) { Ok(()) } else { Err(self.disagreement()) }
    }

    async fn read(&self, ranges: &[Range<u32>]) -> Outcome<Vec<Extent>> {
        Ok(self.bricks.read_from(&self.job.source, ranges).await?)
    }

    async fn send_plain(&mut self, ranges: Vec<Range<u32>>) -> Outcome {
        for ranges in batch_ranges(ranges, self.job.pace.blocks.clamp(1, BATCH)) {
            self.tell(Step::Extents(self.read(&ranges).await?)).await?;
            self.report(ranges.iter().map(ExactSizeIterator::len).sum(), false).await?;
        }
        Ok(())
    }

    /// Says whether the secondary now has the blocks.
    async fn send_delta(&mut self, window: Range<u32>) -> Outcome<bool> {
        let around = window.start.saturating_sub(MARGIN)..window.end + MARGIN;
        let Reply::Signature(signature) = self.ask(Step::Sign(around)).await? else { return Err(self.disagreement()) };
        let Some(signature) = signature else { return Ok(false) };
        let (first, extents) = (window.start, self.read(std::slice::from_ref(&window)).await?);
        let diffed = compute(move || delta::diff(&signature, &Extent::flatten(&extents, &window))).await;
        let Some(Some(delta)) = diffed else { return Ok(false) };
        match self.ask(Step::Rebuild { first, delta }).await? {
            Reply::Rebuilt(is_right) => Ok(is_right),
            _ => Err(self.disagreement()),
        }
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::Generation;

    use super::*;

    #[test]
    fn what_travels_is_what_either_side_changed_less_what_has_arrived() {
        let version = |sequence| Version::new(Generation(1), sequence);
        let changes =
            [(0..10, 1, false), (10..20, 5, false), (20..30, 9, false), (30..40, 5, true), (40..50, 1, false)]
                .map(|(blocks, sequence, hole)| Change { blocks, writer: version(sequence), hole });
        let mut diverged = Allocation::default();
        [2..4, 45..60].into_iter().for_each(|run| diverged.set(run, true));
        let lacks = |edge| {
            let have = Have { origin: Generation(1), edge, below: version(7), above: version(3), is_diverged: true };
            lacking(&changes, have, diverged.clone()).map(|blocks| Vec::from_iter(blocks.runs(0)))
        };
        assert_eq!(lacks(0), [vec![30..40, 50..60], vec![2..4, 10..30, 45..50]]);
        assert_eq!(lacks(35), [vec![35..40, 50..60], vec![20..30, 45..50]]);
    }
}
