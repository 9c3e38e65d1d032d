//! Reads ranges of one version, which overwrites may have scattered all over the piece.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use shardvol_changelog::{Located, Span};
use shardvol_format::brick::BrickError;
use shardvol_format::{Blocks, Content, Extent, Version};

use super::Piece;
use crate::disk;
use crate::medium::File;

/// Neighbours with no more than this between them are fetched in one read.
const READ_GAP: u64 = 256;
/// Consecutive spans are joined up to this many blocks, since each extent has a cost at every hop.
const JOINED: u32 = 32;

impl Piece {
    /// The file, if there is one, and where in it the data in `ranges` lies.
    pub(super) async fn locate(
        &self,
        version: Version,
        ranges: &[Range<u32>],
    ) -> Result<Option<(Arc<dyn File>, Vec<Located>)>, BrickError> {
        let (mut state, mut found) = (self.state().await?, Vec::new());
        for range in ranges {
            let located = state.history.locate(version, range.clone());
            let located = located.ok_or(BrickError::NotHeld { shard: self.shard, version })?;
            found.extend(located.into_iter().filter(|located| located.span.seal.is_some()));
        }
        Ok(state.file.clone().map(|file| (file, found)))
    }

    /// The data in `ranges`, with the checksums that it was stored with. The reader checks them.
    pub async fn read(&self, version: Version, ranges: &[Range<u32>]) -> Result<Vec<Extent>, BrickError> {
        let Some((file, found)) = self.locate(version, ranges).await? else { return Ok(Vec::new()) };
        let end = |located: &Located| located.position + located.span.length();
        let (mut places, mut spans, mut length) = (Vec::new(), Vec::with_capacity(found.len()), 0);
        for group in found.chunk_by(|a, b| (end(a)..=end(a) + READ_GAP).contains(&b.position)) {
            let place = group[0].position..end(&group[group.len() - 1]);
            spans
                .extend(group.iter().map(|located| (located.span, (length + located.position - place.start) as usize)));
            length += place.end - place.start;
            places.push(place);
        }
        Ok(extents(disk::gather(&file, &places).await?, spans))
    }
}

/// Takes each span with its place in `bytes`. The places rise.
fn extents(mut bytes: Vec<u8>, mut spans: Vec<(Span, usize)>) -> Vec<Extent> {
    spans.dedup_by(|(next, from), (span, start)| {
        let joins = (span.blocks().end, span.seal) == (next.first, next.seal) && span.count + next.count <= JOINED;
        if joins {
            bytes.copy_within(*from..*from + next.length() as usize, *start + span.length() as usize);
            span.count += next.count;
        }
        joins
    });
    let bytes = Bytes::from(bytes);
    let extent = |(span, start): (Span, usize)| {
        let (seal, bytes) = (span.seal.unwrap_or_default(), bytes.slice(start..start + span.length() as usize));
        Extent { first: span.first, content: Content::Data(Blocks { seal, bytes }) }
    };
    spans.into_iter().map(extent).collect()
}
