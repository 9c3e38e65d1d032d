//! Reads a file as the catalog has it, with no lease, so that its writer need not give way.
//!
//! The size and the versions are those of one report or cut. Any brick whose log has reached a
//! version can serve it, so the bytes are never older than that, and never torn.

use shardvol_format::ShardId;
use shardvol_format::catalog::Glance;
use tokio::time::Instant;

use super::handle::{Handle, read_in_calls};
use super::read::{Segment, segments};
use crate::error::Outcome;
use crate::replicas::Source;

impl Handle {
    /// Up to `length` bytes of what the file's writer last reported. Fewer mean that this ends there.
    pub(crate) async fn read_reported(&self, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        let data = read_in_calls(offset, length, |offset, length| self.glance(offset, length)).await?;
        self.client().core.pace_data(&self.file, 1, data.len()).await;
        Ok(data)
    }

    async fn glance(&self, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        let (core, gfid, started) = (&self.client().core, self.gfid(), Instant::now());
        let (end, lookahead) = (offset.saturating_add(length as u64), self.ahead.expect(offset, length));
        let horizon = end.saturating_add(lookahead);
        loop {
            core.in_good_standing().await?;
            let (inode, rows) = core.ask(Glance { volume: core.volume, gfid, bytes: offset..horizon }).await?;
            let plan = |from: u64, to: u64| {
                Vec::from_iter(segments(from..to.min(inode.size), inode.shard_size).map(|(index, bytes)| {
                    let shard = ShardId { gfid, index };
                    let source = match rows.iter().find(|(found, _)| *found == index) {
                        Some((_, row)) => Source::of(shard, row),
                        None => Source::empty(shard),
                    };
                    Segment { source, bytes, overlay: Vec::new(), codec: core.secrecy.codec(&inode, index) }
                }))
            };
            let wanted = plan(offset, end);
            if lookahead > 0 {
                self.ahead.start(core, &wanted, &plan(end, horizon));
            }
            // A version may have been compacted away since, or have been noted for a cut before it reached a brick.
            match core.fetch(&wanted, Some(&self.ahead)).await {
                Err(error) => core.pause_after(error, started).await?,
                fetched => return fetched,
            }
        }
    }
}
