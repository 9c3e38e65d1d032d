//! Has a brick go through the shards that it should hold.
//!
//! An *audit* checks that each version is there, and follows every start. A *scrub* also reads all
//! data from the disk, at a limited rate, and repairs rotten blocks. It records how far it has got.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use shardvol_brick::Brick;
use shardvol_catalog::VolumeState;
use shardvol_format::brick::{BrickError, Read, Repair, batch_ranges};
use shardvol_format::catalog::{Bookmark, CatalogError, Holding, Lacks, ListHoldings, Part, Scrub, Scrubbed, Shard};
use shardvol_format::{BLOCK, ShardId, Timestamp, Version};
use tokio::time::{Instant, sleep};

use crate::keeper::Keeper;

const INTERVAL: Duration = Duration::from_secs(1);
/// How often a scrub logs where it is.
const RECORD_INTERVAL: Duration = Duration::from_secs(2);
/// In blocks: 1 MiB.
const BATCH: u32 = 256;
/// The pause after each shard, which keeps many small ones from taking all of a disk's seeks.
const PACE: Duration = Duration::from_millis(1);

pub(crate) struct Inspector<'a> {
    pub keeper: &'a Keeper,
    pub brick: &'a Arc<Brick>,
}

impl Inspector<'_> {
    pub async fn run(self) -> Infallible {
        futures::join!(self.keep_auditing(), self.keep_scrubbing()).0
    }

    fn volume(&self) -> Option<Arc<VolumeState>> {
        self.keeper.catalog.site().borrow().volumes.get(&self.keeper.volume).cloned()
    }

    async fn page(&self, after: Bookmark) -> (Vec<Holding>, Option<Bookmark>) {
        let call = ListHoldings { volume: self.keeper.volume, brick: self.brick.id(), after };
        loop {
            match self.keeper.client.call(&call).await {
                Ok(page) => return page,
                Err(_) => sleep(INTERVAL).await,
            }
        }
    }

    async fn keep_auditing(&self) -> Infallible {
        let (mut asked, mut must_repeat) = (0, false);
        loop {
            let now_asked = self.volume().map_or(0, |volume| volume.audits_asked);
            if self.brick.take_wants_audit() | (std::mem::replace(&mut asked, now_asked) != now_asked) | must_repeat {
                let mut next = Some(Bookmark::default());
                must_repeat = false;
                while let Some(after) = next {
                    let (page, following) = self.page(after).await;
                    for holding in &page {
                        for row in &holding.rows {
                            must_repeat |= self.audit(holding, row).await.is_err_and(|error| error.is_transient());
                        }
                        sleep(PACE).await;
                    }
                    next = following;
                }
            }
            sleep(INTERVAL).await;
        }
    }

    /// Says whether the brick holds the version. What an open shard lacks is its writer's to find.
    async fn audit(&self, Holding { shard, rows, is_open, .. }: &Holding, row: &Shard) -> Result<bool, CatalogError> {
        let (volume, brick, shard) = (self.keeper.volume, self.brick.id(), row.piece_on(*shard, self.brick.id()));
        self.brick.recheck(shard).await;
        let holds = self.brick.holds(shard, row.version).await;
        if holds == Ok(false)
            && !(*is_open && rows.last().is_some_and(|last| std::ptr::eq(last, row)))
            && !row.laggards.iter().any(|laggard| laggard.brick == brick)
        {
            self.keeper.client.propose(Lacks { volume, shard, brick, version: Some(row.version) }).await?;
        }
        Ok(holds == Ok(true))
    }

    async fn keep_scrubbing(&self) -> Infallible {
        // This node's copy of the catalog may be behind what was last recorded from here.
        let mut recorded: Option<Scrub> = None;
        loop {
            sleep(INTERVAL).await;
            let Some(state) = self.volume().filter(|state| state.volume.options().scrub) else { continue };
            let last = recorded.clone().or_else(|| state.scrubs.get(&self.brick.id()).cloned()).unwrap_or_default();
            let is_due = last.finished.unwrap_or(state.created).age() >= state.volume.options().scrub_interval;
            if last.bookmark.is_some() {
                recorded = Some(self.scrub(last).await);
            } else if is_due || last.round < state.scrubs_asked {
                let new = Scrub {
                    round: state.scrubs_asked,
                    bookmark: Some(Bookmark::default()),
                    finished: last.finished,
                    failed_before: last.failed_shards,
                    ..Scrub::default()
                };
                recorded = Some(self.scrub(new).await);
            }
        }
    }

    async fn record(&self, progress: &Scrub) {
        self.keeper
            .insist(Scrubbed { volume: self.keeper.volume, brick: self.brick.id(), progress: progress.clone() })
            .await;
    }

    /// Goes on until the end, or until scrubbing is paused.
    async fn scrub(&self, mut progress: Scrub) -> Scrub {
        self.record(&progress).await;
        while let Some(after) = progress.bookmark.clone() {
            // A page goes stale while it is read slowly, so it is fetched anew at each record.
            let ((page, following), began) = (self.page(after).await, Instant::now());
            let mut rest = page.iter();
            while began.elapsed() < RECORD_INTERVAL
                && let Some(holding) = rest.next()
            {
                self.scrub_shard(holding, &mut progress).await;
                progress.bookmark = Some((holding.volume, holding.shard.gfid, Part::Shard(holding.shard.index)));
            }
            if rest.next().is_none() {
                progress.bookmark = following;
            }
            if progress.bookmark.is_none() {
                (progress.finished, progress.failed_before) = (Some(Timestamp::now()), 0);
            }
            self.record(&progress).await;
            if self.volume().is_none_or(|state| !state.volume.options().scrub) {
                break;
            }
        }
        progress
    }

    async fn scrub_shard(&self, holding: &Holding, progress: &mut Scrub) {
        progress.shards += 1;
        sleep(PACE).await;
        let (mut last, mut has_failed) = (None::<&Shard>, false);
        for row in &holding.rows {
            if self.audit(holding, row).await != Ok(true) {
                continue;
            }
            let piece = |row: &Shard| row.piece_on(holding.shard, self.brick.id());
            let read = last.replace(row).filter(|last| row.descends_from(last) && piece(row) == piece(last));
            let since = read.map_or(Version::EMPTY, |last| last.version);
            // A version that has been compacted away meanwhile is no failure.
            if let Err(error) = self.read_all(holding.shard, row, since, progress).await
                && !error.may_pass()
            {
                tracing::error!(shard = %holding.shard, %error, "a scrub found damage that no other replica could repair");
                has_failed = true;
            }
        }
        progress.failed_shards += u64::from(has_failed);
    }

    /// Reads the blocks that were written after `since`.
    async fn read_all(
        &self,
        shard: ShardId,
        row: &Shard,
        since: Version,
        progress: &mut Scrub,
    ) -> Result<(), BrickError> {
        let (brick, version, mut outcome) = (self.brick.id(), row.version, Ok(()));
        let shard = row.piece_on(shard, brick);
        let others = || row.sources(shard).into_iter().filter(|source| *source != brick).collect();
        let sources = if row.code.is_some() { row.bricks.clone() } else { others() };
        let changes = self.brick.changes(shard, since, version).await?.changes;
        self.brick.uncache(shard).await?;
        for ranges in batch_ranges(changes.into_iter().filter(|change| !change.hole).map(|change| change.blocks), BATCH)
        {
            let bytes = ranges.iter().map(|range| (range.len() * BLOCK) as u64).sum::<u64>();
            match self
                .keeper
                .bricks
                .repair(&Repair { read: Read { brick, shard, version, ranges }, sources: sources.clone() })
                .await
            {
                Ok(repaired) => progress.repaired_blocks += u64::from(repaired),
                Err(error) => outcome = outcome.and(Err(error)),
            }
            progress.bytes += bytes;
            let rate = self.volume().map_or(u64::MAX, |state| state.volume.options().scrub_rate);
            sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
        }
        outcome
    }
}
