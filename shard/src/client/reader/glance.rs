//! Reads a file as the catalog has it, with no lease, so that its writer need not give way.
//!
//! The size and the versions are those of one report or cut. Any brick whose log has reached a
//! version can serve it, so the bytes are never older than that, and never torn.

use shardvol_format::catalog::Glance;
use shardvol_format::{Gfid, ShardId};
use tokio::time::Instant;

use super::{ReadAhead, Reader, Segment, pause_after};
use crate::client::segments::segments;
use crate::error::Outcome;
use crate::replicas::Source;

impl Reader {
    /// Up to `length` bytes of what the file's writer last reported. Fewer mean that this ends there.
    pub async fn glance(&self, gfid: Gfid, offset: u64, length: usize, ahead: &ReadAhead) -> Outcome<Vec<u8>> {
        let started = Instant::now();
        let end = offset.saturating_add(length as u64);
        let lookahead = ahead.expect(offset, length);
        let horizon = end.saturating_add(lookahead);
        loop {
            self.contact.tenure_in_force().await?;
            let (inode, rows) =
                self.contact.ask(Glance { volume: self.contact.volume(), gfid, bytes: offset..horizon }).await?;
            let plan = |from: u64, to: u64| {
                Vec::from_iter(segments(from..to.min(inode.size), inode.shard_size).map(|(index, bytes)| {
                    let shard = ShardId { gfid, index };
                    let source = match rows.iter().find(|(found, _)| *found == index) {
                        Some((_, row)) => Source::of(shard, row),
                        None => Source::empty(shard),
                    };
                    Segment { source, bytes, overlay: Vec::new(), codec: self.secrecy.codec(&inode, index) }
                }))
            };
            let wanted = plan(offset, end);
            if lookahead > 0 {
                ahead.start(self.contact.replicas(), &self.chunks, &wanted, &plan(end, horizon));
            }
            // A version may have been compacted away since, or have been noted for a cut before it reached a brick.
            match self.fetch(&wanted, Some(ahead)).await {
                Err(error) => pause_after(&self.contact, error, started).await?,
                fetched => return fetched,
            }
        }
    }
}
