//! The worker on each brick of a primary: sends what has changed in one of its pieces.
//!
//! The changelog says which ranges those are. Short ones go as they are, holes as holes, and long
//! ones as deltas where the secondary has something like them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shardvol_brick::{Brick, Bricks};
use shardvol_catalog::Catalog;
use shardvol_wire::brick::{BrickError, Change, batch_ranges};
use shardvol_wire::{BLOCK, BrickId, Channel, Dialer, Extent, Network, Role, Router, SessionId, ShardId, Version};

use crate::error::Outcome;
use crate::link::{Reply, SendShard, Step};
use crate::{SessionError, delta};

/// In blocks: 64 KiB. Below it, a delta's round trip costs more than it can save.
const LONG: usize = 16;
/// In blocks: the 4 MiB that one delta covers, and the 1 MiB of a plain message.
pub(crate) const WINDOW: u32 = 1024;
const BATCH: u32 = 256;
/// In blocks: how far data may have moved, beyond the window, and still be found.
pub(crate) const MARGIN: u32 = 16;

/// Has a brick send a shard. The answers are [`Report`]s, up to the last one or an error.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Job {
    pub brick: BrickId,
    /// The node of the secondary to send to.
    pub link: String,
    pub piece: ShardId,
    pub from: Version,
    pub send: SendShard,
}

shardvol_wire::calls! { SessionError; 263: Job => Report, 5; }

/// What has happened since the last report.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Report {
    pub traffic: u64,
    /// The changed bytes that are dealt with, however they travelled.
    pub covered: u64,
    pub is_last: bool,
}

/// The workers of one node. Clones share their connections.
#[derive(Clone)]
pub struct Workers {
    catalog: Catalog,
    bricks: Bricks,
    dialers: Arc<Mutex<BTreeMap<SessionId, Dialer>>>,
}

impl Workers {
    pub fn new(catalog: Catalog, bricks: Bricks) -> Self {
        Self { catalog, bricks, dialers: Arc::default() }
    }

    pub fn serve(&self, router: &mut Router) {
        router.on_exchange(Role::is_node, self, |workers, _, job: Job, mut runner| async move {
            match workers.work(job, &mut runner).await {
                Ok(()) => Ok(()),
                Err(error) => runner.send(&Outcome::<Report>::Err(error)).await,
            }
        });
    }

    fn dialer(&self, id: SessionId) -> Outcome<Dialer> {
        let mut dialers = self.dialers.lock();
        if let Some(dialer) = dialers.get(&id) {
            return Ok(dialer.clone());
        }
        let dialer =
            self.catalog.dialer().sibling(Network::Link, &self.catalog.site().borrow().session(id)?.1.credentials)?;
        Ok(dialers.entry(id).or_insert(dialer).clone())
    }

    async fn work(&self, job: Job, runner: &mut Channel) -> Outcome {
        let brick = self.bricks.get(job.brick)?;
        let changes = brick.changes(job.piece, job.from, job.send.label.version).await?.changes;
        let link = self.dialer(job.send.stage.session)?.open(&job.link, &job.send).await?;
        let mut transfer = Transfer { brick, job, link, runner, reported: 0 };
        match transfer.reply().await? {
            Reply::Staged => {}
            Reply::Ready { has_basis, since } => {
                transfer.job.send.is_whole &= since.is_none();
                transfer
                    .send(changes.into_iter().filter(|change| Some(change.writer) > since).collect(), has_basis)
                    .await?;
            }
            _ => return Err(transfer.disagreement()),
        }
        transfer.report(0, true).await
    }
}

/// The ranges that hold data, with neighbours joined.
fn data_ranges(changes: &[Change]) -> Vec<Range<u32>> {
    batch_ranges(changes.iter().filter(|change| !change.hole).map(|change| change.blocks.clone()), u32::MAX).concat()
}

struct Transfer<'a> {
    brick: Arc<Brick>,
    job: Job,
    link: Channel,
    runner: &'a mut Channel,
    reported: u64,
}

impl Transfer<'_> {
    fn disagreement(&self) -> SessionError {
        SessionError::Protocol { shard: self.job.send.shard }
    }

    async fn reply(&mut self) -> Outcome<Reply> {
        self.link.receive().await?
    }

    async fn ask(&mut self, step: Step) -> Outcome<Reply> {
        self.link.send(&step).await?;
        self.reply().await
    }

    async fn report(&mut self, blocks: usize, is_last: bool) -> Outcome {
        let traffic = self.link.traffic() - std::mem::replace(&mut self.reported, self.link.traffic());
        Ok(self.runner.send(&Outcome::Ok(Report { traffic, covered: (blocks * BLOCK) as u64, is_last })).await?)
    }

    async fn send(&mut self, changes: Vec<Change>, has_basis: bool) -> Outcome {
        let holes = changes.iter().filter(|change| change.hole && !self.job.send.is_whole);
        let holes: Vec<_> = holes.map(|change| Extent::hole(change.blocks.clone())).collect();
        if !holes.is_empty() {
            self.link.send(&Step::Extents(holes)).await?;
        }
        let (long, short): (Vec<_>, Vec<_>) =
            data_ranges(&changes).into_iter().partition(|range| has_basis && range.len() >= LONG);
        self.send_plain(short).await?;
        for window in long.into_iter().flat_map(|range| batch_ranges([range], WINDOW).concat()) {
            if self.send_delta(window.clone()).await? {
                self.report(window.len(), false).await?;
            } else {
                self.send_plain(vec![window]).await?;
            }
        }
        if matches!(self.ask(Step::End).await?, Reply::Staged) { Ok(()) } else { Err(self.disagreement()) }
    }

    async fn read(&self, ranges: &[Range<u32>]) -> Outcome<Vec<Extent>> {
        let shard = self.job.piece;
        let extents = self.brick.read(shard, self.job.send.label.version, ranges).await?;
        extents.iter().try_for_each(Extent::verify).map_err(|block| BrickError::Checksum { shard, block })?;
        Ok(extents)
    }

    async fn send_plain(&mut self, ranges: Vec<Range<u32>>) -> Outcome {
        for ranges in batch_ranges(ranges, BATCH) {
            let extents = self.read(&ranges).await?;
            self.link.send(&Step::Extents(extents)).await?;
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
        let diffed = delta::compute(move || delta::diff(&signature, &Extent::flatten(&extents, &window))).await;
        let Some(Some(delta)) = diffed else { return Ok(false) };
        match self.ask(Step::Rebuild { first, delta }).await? {
            Reply::Rebuilt(is_right) => Ok(is_right),
            _ => Err(self.disagreement()),
        }
    }
}
