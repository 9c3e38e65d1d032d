//! Reads all of a brick's data from its disk, at a limited rate, and repairs rotten blocks.
//!
//! A scrub logs how far it has got, so it goes on there after a pause or a restart.

use std::convert::Infallible;
use std::time::Duration;

use shardvol_brick::{Brick, Bricks};
use shardvol_format::brick::{BrickError, Read, Repair, batch_ranges};
use shardvol_format::catalog::{Bookmark, Holding, Part, Scrub, Scrubbed, Shard};
use shardvol_format::{BLOCK, ShardId, Timestamp, Version};
use shardvol_task::{Job, Next, Progress, Scope};
use tokio::time::{Instant, sleep};

use super::audit::{self, PACE};
use super::contact::Contact;

const INTERVAL: Duration = Duration::from_secs(1);
/// How often a scrub logs where it is.
const RECORD_INTERVAL: Duration = Duration::from_secs(2);
/// In blocks: 1 MiB.
const BATCH: u32 = 256;

/// A unit is one look at whether a scrub is due, and if so all of it, up to its end or a pause.
pub(super) struct Scrubber<'a> {
    contact: &'a Contact,
    brick: &'a Brick,
    bricks: &'a Bricks,
    /// This node's copy of the catalog may be behind what was last recorded from here.
    recorded: Option<Scrub>,
}

impl Job for Scrubber<'_> {
    const NAME: &'static str = "scrub";
    type End = Infallible;

    fn scope(&self) -> Scope {
        Scope::Brick(self.brick.id())
    }

    fn first(&self) -> Next<Infallible> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        if let Some(scrub) = self.due() {
            self.recorded = Some(self.go_on(scrub, progress).await);
        }
        Next::After(INTERVAL)
    }
}

impl<'a> Scrubber<'a> {
    pub fn new(contact: &'a Contact, brick: &'a Brick, bricks: &'a Bricks) -> Self {
        Self { contact, brick, bricks, recorded: None }
    }

    /// The scrub that is unfinished, or a new one if it is time or the operator has asked.
    fn due(&self) -> Option<Scrub> {
        let state = self.contact.volume_state().filter(|state| state.volume.options().scrub)?;
        let last = self.recorded.clone().or_else(|| state.scrubs.get(&self.brick.id()).cloned()).unwrap_or_default();
        if last.bookmark.is_some() {
            return Some(last);
        }
        let is_time = last.finished.unwrap_or(state.created).age() >= state.volume.options().scrub_interval;
        (is_time || last.round < state.scrubs_asked).then(|| Scrub {
            round: state.scrubs_asked,
            bookmark: Some(Bookmark::default()),
            finished: last.finished,
            failed_before: last.failed_shards,
            ..Scrub::default()
        })
    }

    async fn record(&self, scrub: &Scrub, progress: &Progress) {
        let Contact { volume, brick, .. } = *self.contact;
        self.contact.insist(Scrubbed { volume, brick, progress: scrub.clone() }, progress).await;
    }

    /// Goes on until the end, or until scrubbing is paused.
    async fn go_on(&self, mut scrub: Scrub, progress: &Progress) -> Scrub {
        self.record(&scrub, progress).await;
        while let Some(after) = scrub.bookmark.clone() {
            // A page goes stale while it is read slowly, so it is fetched anew at each record.
            let (page, following) = self.contact.holdings(after, progress).await;
            let began = Instant::now();
            let mut rest = page.iter();
            while began.elapsed() < RECORD_INTERVAL
                && let Some(holding) = rest.next()
            {
                self.scrub_shard(holding, &mut scrub).await;
                scrub.bookmark = Some((holding.volume, holding.shard.gfid, Part::Shard(holding.shard.index)));
            }
            if rest.next().is_none() {
                scrub.bookmark = following;
            }
            if scrub.bookmark.is_none() {
                (scrub.finished, scrub.failed_before) = (Some(Timestamp::now()), 0);
            }
            self.record(&scrub, progress).await;
            if self.contact.volume_state().is_none_or(|state| !state.volume.options().scrub) {
                break;
            }
        }
        scrub
    }

    async fn scrub_shard(&self, holding: &Holding, scrub: &mut Scrub) {
        scrub.shards += 1;
        sleep(PACE).await;
        let (mut last, mut has_failed) = (None::<&Shard>, false);
        for row in &holding.rows {
            if audit::check(self.contact, self.brick, holding, row).await != Ok(true) {
                continue;
            }
            let piece = |row: &Shard| row.piece_on(holding.shard, self.brick.id());
            let read = last.replace(row).filter(|last| row.descends_from(last) && piece(row) == piece(last));
            let since = read.map_or(Version::EMPTY, |last| last.version);
            // A version that has been compacted away meanwhile is no failure.
            if let Err(error) = self.read_all(holding.shard, row, since, scrub).await
                && !error.may_pass()
            {
                tracing::error!(shard = %holding.shard, %error, "a scrub found damage that no other replica could repair");
                has_failed = true;
            }
        }
        scrub.failed_shards += u64::from(has_failed);
    }

    /// Reads the blocks that were written after `since`.
    async fn read_all(&self, shard: ShardId, row: &Shard, since: Version, scrub: &mut Scrub) -> Result<(), BrickError> {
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
                .bricks
                .repair(&Repair { read: Read { brick, shard, version, ranges }, sources: sources.clone() })
                .await
            {
                Ok(repaired) => scrub.repaired_blocks += u64::from(repaired),
                Err(error) => outcome = outcome.and(Err(error)),
            }
            scrub.bytes += bytes;
            let rate = self.contact.volume_state().map_or(u64::MAX, |state| state.volume.options().scrub_rate);
            sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
        }
        outcome
    }
}
