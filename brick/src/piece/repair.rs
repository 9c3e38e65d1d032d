//! Finds rotten blocks, and writes sound copies over them.
//!
//! This is the one write over a record. It puts back the very bytes that were there,
//! so a crash can only leave a rotten block rotten.

use std::ops::Range;

use shardvol_changelog::Located;
use shardvol_format::brick::BrickError;
use shardvol_format::{Blocks, Content, Extent, Version};
use shardvol_task::blocking;

use super::Piece;
use crate::disk;

impl Piece {
    /// Replaces each bad block in `ranges` with what `fetch` finds for it, and counts them.
    pub async fn repair<F: Future<Output = Option<Extent>>>(
        &self,
        version: Version,
        ranges: &[Range<u32>],
        fetch: impl Fn(u32) -> F,
    ) -> Result<u32, BrickError> {
        let _not_compacted = self.rewriting.lock().await;
        let Some((file, found)) = self.locate(version, ranges).await? else { return Ok(0) };
        let (mut repaired, mut unrepaired) = (0, None);
        for Located { span, position } in found {
            let (seal, stride) = (span.seal.unwrap_or_default(), Blocks::stride(span.seal.unwrap_or_default()));
            // A sector that cannot be read is often sound again once it has been written.
            let place = position..position + span.length();
            let stored = disk::gather(&file, &[place]).await.map(bytes::Bytes::from).ok();
            for (block, start) in span.blocks().zip((0..).step_by(stride)) {
                let own = |bytes| Extent { first: block, content: Content::Data(Blocks { seal, bytes }) };
                if stored.as_ref().is_some_and(|stored| own(stored.slice(start..start + stride)).verify().is_ok()) {
                    continue;
                }
                match fetch(block).await.filter(|copy| copy.first == block && copy.bytes().len() == stride) {
                    Some(copy) => {
                        self.store.must_write(disk::write_at(&file, &[copy.bytes()], position + start as u64).await)?;
                        repaired += 1;
                    }
                    None => unrepaired = Some(block),
                }
            }
        }
        if repaired > 0 {
            tracing::warn!(shard = %self.shard, blocks = repaired, "repaired rotten blocks from another replica");
            let _one_at_a_time = self.syncing.lock().await;
            self.store.must_hold(blocking(move || file.sync()).await)?;
        }
        unrepaired.map_or(Ok(repaired), |block| Err(BrickError::Checksum { shard: self.shard, block }))
    }

    /// Makes the next reads come from the disk itself.
    pub async fn uncache(&self) -> Result<(), BrickError> {
        let Some(file) = self.state().await?.file.clone() else { return Ok(()) };
        Ok(blocking(move || file.uncache(0)).await?)
    }
}
