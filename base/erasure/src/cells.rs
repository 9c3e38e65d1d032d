//! Extents taken apart into single blocks, and put together again. It does no I/O.

use std::ops::Range;

use shardvol_format::{Blocks, Content, Extent};

/// One block as it is stored, or nothing for a hole.
pub(crate) type Cell = Option<Blocks>;

/// A cell for each of `blocks`.
pub(crate) fn cells(extents: &[Extent], blocks: &Range<u32>) -> Vec<Cell> {
    let mut cells = vec![None; blocks.len()];
    for Extent { first, content } in within(extents, blocks) {
        let Content::Data(Blocks { seal, bytes }) = content else { continue };
        for (cell, block) in cells[(first - blocks.start) as usize..].iter_mut().zip(bytes.chunks(Blocks::stride(seal)))
        {
            *cell = Some(Blocks { seal, bytes: bytes.slice_ref(block) });
        }
    }
    cells
}

/// The data of `extents` that lies in `blocks`.
pub fn within(extents: &[Extent], blocks: &Range<u32>) -> Vec<Extent> {
    let clip = |extent: &Extent| {
        let Content::Data(Blocks { seal, bytes }) = &extent.content else { return None };
        let (first, end) = (extent.first.max(blocks.start), extent.range().end.min(blocks.end));
        let byte = |block: u32| (block - extent.first) as usize * Blocks::stride(*seal);
        let bytes = (first < end).then(|| bytes.slice(byte(first)..byte(end)))?;
        Some(Extent { first, content: Content::Data(Blocks { seal: *seal, bytes }) })
    };
    extents.iter().filter_map(clip).collect()
}

/// The data of `cells` as blocks from `first` on, each with the checksum for its new place.
pub(crate) fn placed(mut first: u32, cells: &[Cell]) -> Vec<Extent> {
    let (seal_of, mut extents) = (|cell: &Cell| cell.as_ref().map(|block| block.seal), Vec::new());
    for run in cells.chunk_by(|a, b| seal_of(a) == seal_of(b)) {
        let blocks = run.iter().flatten().map(|block| &block.bytes[..]);
        extents.extend(seal_of(&run[0]).map(|seal| Extent::moved(first, seal, blocks)));
        first += run.len() as u32;
    }
    extents
}

/// The data and holes that make `blocks` of `old` those of `new`.
pub fn difference(old: &[Extent], new: &[Extent], blocks: &Range<u32>) -> Vec<Extent> {
    let (before, after) = (cells(old, blocks), cells(new, blocks));
    let changes: Vec<_> = before.iter().zip(&after).map(|(old, new)| (old != new).then_some(new.is_some())).collect();
    let (mut first, mut extents) = (blocks.start, Vec::new());
    for run in changes.chunk_by(PartialEq::eq) {
        let blocks = first..first + run.len() as u32;
        first = blocks.end;
        match run[0] {
            Some(true) => extents.extend(within(new, &blocks)),
            Some(false) => extents.push(Extent::hole(blocks)),
            None => {}
        }
    }
    extents
}

#[cfg(test)]
mod tests {
    use shardvol_format::BLOCK;

    use super::*;

    #[test]
    fn a_difference_has_only_what_is_new_and_what_has_gone() {
        let data = |first, bytes: &[u8]| Extent::data(first, &Vec::from_iter(bytes.iter().flat_map(|it| [*it; BLOCK])));
        let (old, new) = ([data(10, &[1, 2, 3, 4])], [data(9, &[7, 1, 8]), data(13, &[4])]);
        assert_eq!(difference(&old, &new, &(8..16)), [data(9, &[7]), data(11, &[8]), Extent::hole(12..13)]);
    }
}
