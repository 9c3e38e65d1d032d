//! From a file's bytes to its shards and their blocks.

use std::ops::Range;

use shardvol_format::{BLOCK, ShardIndex};

pub(super) const BLOCK_SIZE: u64 = BLOCK as u64;

pub(super) fn blocks_of(bytes: &Range<usize>) -> Range<u32> {
    (bytes.start / BLOCK) as u32..bytes.end.div_ceil(BLOCK) as u32
}

/// Cuts a range of a file at the edges of its shards.
pub(super) fn segments(range: Range<u64>, shard_size: u64) -> impl Iterator<Item = (ShardIndex, Range<usize>)> {
    let indexes = if range.is_empty() { 0..0 } else { range.start / shard_size..range.end.div_ceil(shard_size) };
    indexes.map(move |index| {
        let start = index * shard_size;
        (ShardIndex(index), range.start.saturating_sub(start) as usize..(range.end - start).min(shard_size) as usize)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_the_edges_of_shards() {
        let cut = |range| segments(range, 10).map(|(index, bytes)| (index.0, bytes)).collect::<Vec<_>>();
        assert_eq!(cut(7..31), [(0, 7..10), (1, 0..10), (2, 0..10), (3, 0..1)]);
        assert_eq!(cut(10..20), [(1, 0..10)]);
        assert_eq!(cut(15..15), []);
    }
}
