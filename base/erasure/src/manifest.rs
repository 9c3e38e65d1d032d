//! A shard's list of changes, as fragments keep it. It says where the holes are and which version last wrote each
//! block, so a session still sends only what has changed.

use std::ops::Range;

use shardvol_format::brick::{ChangeList, MAX_CALL_BLOCKS, MAX_SHARD_BLOCKS};
use shardvol_format::{Extent, Fragment};

/// Its room in a fragment, which holds a change of 32 bytes for each block of the largest shard.
pub const BLOCKS: Range<u32> = 0..MAX_CALL_BLOCKS;

/// The first fragment and those of parity have it, which is one more than may be lost.
pub fn is_in(Fragment { code, position }: Fragment) -> bool {
    position == 0 || position >= code.data()
}

/// Replicas cut the same changes at different places, so neighbours are joined.
pub fn encode(list: &ChangeList) -> Extent {
    let mut list = list.clone();
    list.changes.dedup_by(|next, last| {
        let joins = (last.blocks.end, last.writer, last.hole) == (next.blocks.start, next.writer, next.hole);
        last.blocks.end = if joins { next.blocks.end } else { last.blocks.end };
        joins
    });
    Extent::data(BLOCKS.start, &shardvol_format::encode(&list))
}

pub fn decode(extents: &[Extent]) -> Option<ChangeList> {
    let blocks = BLOCKS.start..extents.last()?.range().end.min(BLOCKS.end);
    let list: ChangeList = shardvol_format::decode(&Extent::flatten(extents, &blocks)).ok()?;
    let edges = list.changes.iter().flat_map(|change| [change.blocks.start, change.blocks.end]);
    edges.chain([MAX_SHARD_BLOCKS]).is_sorted().then_some(list)
}

#[cfg(test)]
mod tests {
    use shardvol_format::brick::Change;
    use shardvol_format::{Generation, Version};

    use super::*;

    #[test]
    fn it_is_the_same_however_a_replica_has_cut_its_changes() {
        let list = |changes: &[(u32, u32, u64)]| {
            let change = |&(first, end, sequence): &(u32, u32, u64)| Change {
                blocks: first..end,
                writer: Version::new(Generation(1), sequence),
                hole: sequence == 3,
            };
            ChangeList { changes: changes.iter().map(change).collect(), end: 9 }
        };
        let joined = list(&[(0, 5, 1), (6, 7, 1), (7, 8, 2), (8, 20, 3)]);
        let cut = list(&[(0, 2, 1), (2, 5, 1), (6, 7, 1), (7, 8, 2), (8, 9, 3), (9, 20, 3)]);
        assert_eq!(decode(&[encode(&cut)]), Some(joined));
        assert_eq!(decode(&[encode(&list(&[(0, u32::MAX, 1)]))]), None, "it reaches outside any shard");
    }
}
