//! Which blocks of a shard hold data. It does no I/O.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A bit for each block, up to the last that has ever been set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allocation(Vec<u64>);

/// The words that `blocks` touch, each with the bits that they cover.
fn masks(blocks: Range<u32>) -> impl Iterator<Item = (usize, u64)> {
    let words = if blocks.is_empty() { 0..0 } else { blocks.start / 64..blocks.end.div_ceil(64) };
    words.map(move |word| {
        let (low, high) = (blocks.start.saturating_sub(word * 64), (blocks.end - word * 64).min(64));
        (word as usize, u64::MAX >> (64 - (high - low)) << low)
    })
}

impl Allocation {
    /// The first `blocks`, and no others.
    pub fn dense(blocks: u32) -> Self {
        let mut allocation = Self::default();
        allocation.set(0..blocks, true);
        allocation
    }

    pub fn set(&mut self, blocks: Range<u32>, has_data: bool) {
        if has_data {
            self.0.resize(self.0.len().max(blocks.end.div_ceil(64) as usize), 0);
        }
        for (word, mask) in masks(blocks) {
            let Some(word) = self.0.get_mut(word) else { return };
            *word = if has_data { *word | mask } else { *word & !mask };
        }
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub fn has_any(&self, blocks: Range<u32>) -> bool {
        masks(blocks).any(|(word, mask)| self.0.get(word).is_some_and(|word| word & mask != 0))
    }

    /// The first block from `from` on whose bit is `wanted`, or the end of the words.
    fn find(&self, from: u32, wanted: bool) -> u32 {
        let end = self.0.len() as u32 * 64;
        let hit = |(word, mask): (usize, u64)| {
            let bits = mask & if wanted { self.0[word] } else { !self.0[word] };
            (bits != 0).then(|| word as u32 * 64 + bits.trailing_zeros())
        };
        masks(from..end).find_map(hit).unwrap_or(end)
    }

    /// The runs of data from block `from` on.
    pub fn runs(&self, mut from: u32) -> impl Iterator<Item = Range<u32>> {
        std::iter::from_fn(move || {
            let start = self.find(from, true);
            from = self.find(start, false);
            (start < from).then_some(start..from)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_agrees_with_a_list_of_flags(edits in prop::collection::vec((0..300u32, 0..200u32, any::<bool>()), 0..12), from in 0..520u32) {
            let (mut allocation, mut flags) = (Allocation::default(), [false; 520]);
            for (first, count, has_data) in edits {
                let range = first as usize..(first + count) as usize;
                prop_assert_eq!(allocation.has_any(first..first + count), flags[range.clone()].contains(&true));
                allocation.set(first..first + count, has_data);
                flags[range].fill(has_data);
            }
            let set: Vec<_> = (0..520).filter(|block| flags[*block as usize]).collect();
            prop_assert_eq!(allocation.count() as usize, set.len());
            let rest = &set[set.partition_point(|block| *block < from)..];
            let runs = rest.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u32);
            prop_assert_eq!(allocation.runs(from).collect::<Vec<_>>(), runs.collect::<Vec<_>>());
        }
    }
}
