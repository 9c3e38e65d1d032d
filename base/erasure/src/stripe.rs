//! The blocks of a shard that are coded together. It does no I/O.
//!
//! The K data fragments are dealt the blocks in turn, so a short shard wastes little. They hold them as they are, but
//! for the checksum, which covers a block's place.
//!
//! Parity is made from *columns*. A column is one data fragment's 4 KiB blocks, with zeros for holes, and then a
//! *trailer* for each: 0 for a hole, or else 1, the seal's length, the seal, and the writer's checksum. So a block that
//! is restored is checked against what its writer made. That cannot tell versions apart, as both the code and the
//! checksum are linear; bricks serve only the exact version. Parity of zeros is zeros, and those are left as holes.

use std::ops::Range;

use shardvol_format::{BLOCK, Blocks, Code, Content, Extent, Fragment, is_zeros};

use crate::cells::{Cell, cells, placed, within};
use crate::manifest;

/// The blocks of a stripe in one data fragment: 128 KiB. Each decoding has a fixed cost of about a quarter of a
/// millisecond, and a read of one lost block fetches the whole stripe.
const DEPTH: usize = 32;
/// The blocks of a column, with room for the longest trailers.
const COLUMN: usize = (DEPTH * (2 + Blocks::stride(u8::MAX))).div_ceil(BLOCK);

/// A fragment's position, and its part of a stripe.
pub type Unit = (usize, Vec<Extent>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    code: Code,
    number: u32,
}

fn depth(Fragment { code, position }: Fragment) -> u32 {
    (if position < code.data() { DEPTH } else { COLUMN }) as u32
}

fn column<'a>(cells: impl Iterator<Item = &'a Cell>) -> Vec<u8> {
    let mut column = Vec::with_capacity(COLUMN * BLOCK);
    column.resize(DEPTH * BLOCK, 0);
    for (at, cell) in cells.enumerate() {
        let Some(Blocks { seal, bytes }) = cell else {
            column.push(0);
            continue;
        };
        column[at * BLOCK..][..BLOCK].copy_from_slice(&bytes[..BLOCK]);
        column.extend([1, *seal]);
        column.extend_from_slice(&bytes[BLOCK..]);
    }
    column.resize(COLUMN * BLOCK, 0);
    column
}

/// The inverse of `column`, if each block has the checksum for its one of `numbers`.
fn parse(column: &[u8], numbers: impl Iterator<Item = u32>) -> Option<Vec<Cell>> {
    let (data, mut trailers) = column.split_at_checked(DEPTH * BLOCK)?;
    let cell = |(data, first): (&[u8], u32)| {
        if *trailers.split_off_first()? == 0 {
            return is_zeros(data).then_some(None);
        }
        let seal = *trailers.split_off_first()?;
        let block = Blocks { seal, bytes: [data, trailers.split_off(..Blocks::stride(seal) - BLOCK)?].concat().into() };
        Extent { first, content: Content::Data(block.clone()) }.verify().is_ok().then_some(Some(block))
    };
    data.chunks(BLOCK).zip(numbers).map(cell).collect()
}

impl Stripe {
    /// The one that has this block of the shard.
    pub fn of(code: Code, block: u32) -> Self {
        Self { code, number: block / (code.data() * DEPTH) as u32 }
    }

    /// The one that has this block of a fragment, unless that is the manifest's.
    pub fn in_fragment(fragment: Fragment, block: u32) -> Option<Self> {
        Some(Self { code: fragment.code, number: block.checked_sub(manifest::BLOCKS.end)? / depth(fragment) })
    }

    /// Cuts blocks of a shard at the edges of stripes.
    pub fn split(code: Code, mut blocks: Range<u32>) -> impl Iterator<Item = (Self, Range<u32>)> {
        std::iter::from_fn(move || {
            let stripe = (!blocks.is_empty()).then(|| Self::of(code, blocks.start))?;
            let end = stripe.blocks().end.min(blocks.end);
            Some((stripe, std::mem::replace(&mut blocks.start, end)..end))
        })
    }

    /// Its blocks of the shard.
    pub fn blocks(self) -> Range<u32> {
        let length = (self.code.data() * DEPTH) as u32;
        self.number.saturating_mul(length)..(self.number + 1).saturating_mul(length)
    }

    /// Its blocks of a fragment.
    pub fn place(self, position: usize) -> Range<u32> {
        let depth = depth(Fragment { code: self.code, position });
        let first = manifest::BLOCKS.end + self.number * depth;
        first..first + depth
    }

    /// Where the data fragments hold some of its `blocks`.
    pub(crate) fn places_of(self, blocks: &Range<u32>) -> Vec<(usize, Range<u32>)> {
        let (start, data) = (self.blocks().start, self.code.data() as u32);
        let part = |position: u32| {
            let first = self.place(position as usize).start;
            let slot = |block: u32| first + (block - start).saturating_sub(position).div_ceil(data);
            (position as usize, slot(blocks.start)..slot(blocks.end))
        };
        (0..data).map(part).filter(|(_, place)| !place.is_empty()).collect()
    }

    /// What a fragment holds of it, given the shard's data. Nothing, if the coder refuses.
    pub fn cut(self, position: usize, extents: &[Extent]) -> Option<Vec<Extent>> {
        let (cells, data, first) = (cells(extents, &self.blocks()), self.code.data(), self.place(position).start);
        let dealt = |position: usize| cells.iter().skip(position).step_by(data);
        let Some(index) = position.checked_sub(data) else {
            return Some(placed(first, &Vec::from_iter(dealt(position).cloned())));
        };
        let columns = (0..data).map(|position| column(dealt(position)));
        let parity = reed_solomon_simd::encode(data, self.code.redundancy(), columns).ok()?.into_iter().nth(index)?;
        let (blocks, mut at, mut kept) = (Vec::from_iter(parity.chunks(BLOCK).map(is_zeros)), 0, Vec::new());
        for run in blocks.chunk_by(PartialEq::eq) {
            kept.extend((!run[0]).then(|| Extent::data(first + at as u32, &parity[at * BLOCK..][..run.len() * BLOCK])));
            at += run.len();
        }
        Some(kept)
    }

    /// The shard's data that the data fragments among `units` hold. Their checksums must have been checked.
    pub fn join(self, units: &[Unit]) -> Vec<Extent> {
        let (data, mut all) = (self.code.data(), vec![None; self.blocks().len()]);
        for (position, extents) in units.iter().filter(|(position, _)| *position < data) {
            let dealt = all.iter_mut().skip(*position).step_by(data);
            dealt.zip(cells(extents, &self.place(*position))).for_each(|(place, cell)| *place = cell);
        }
        placed(self.blocks().start, &all)
    }

    /// All its data, from the whole units of K fragments. Nothing, if those do not fit together.
    pub fn restore(self, units: &[Unit]) -> Option<Vec<Extent>> {
        let (data, blocks, joined) = (self.code.data(), self.blocks(), self.join(units));
        let (plain, parity): (Vec<_>, Vec<_>) = units.iter().partition(|(position, _)| *position < data);
        if plain.len() == data {
            return Some(joined);
        }
        let mut all = cells(&joined, &blocks);
        let plain = plain.iter().map(|(position, _)| (*position, column(all.iter().skip(*position).step_by(data))));
        let parity = parity.iter().map(|(position, extents)| {
            let place = self.place(*position);
            (position - data, Extent::flatten(&within(extents, &place), &place))
        });
        for (position, column) in reed_solomon_simd::decode(data, self.code.redundancy(), plain, parity).ok()? {
            let restored = parse(&column, blocks.clone().skip(position).step_by(data))?;
            all.iter_mut().skip(position).step_by(data).zip(restored).for_each(|(place, cell)| *place = cell);
        }
        Some(placed(blocks.start, &all))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Runs of blocks, each with the length of its seals, or holes.
    fn shard(first: u32, runs: &[(usize, Option<u8>)]) -> Vec<Extent> {
        let block = |(at, seal): (usize, Option<u8>)| {
            let bytes = (0..Blocks::stride(seal?)).map(|byte| (byte * (at % 7) / 3) as u8).collect();
            Some(Blocks { seal: seal?, bytes })
        };
        let seals = runs.iter().flat_map(|(count, seal)| std::iter::repeat_n(*seal, *count));
        placed(first, &Vec::from_iter(seals.enumerate().map(block)))
    }

    fn units(stripe: Stripe, extents: &[Extent], positions: impl IntoIterator<Item = usize>) -> Vec<Unit> {
        positions.into_iter().map(|position| (position, stripe.cut(position, extents).unwrap())).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn any_k_fragments_give_back_every_stored_byte(
            (redundancy, order) in (1..4usize, 1..4usize).prop_flat_map(|(m, more)| (Just(m), Just(Vec::from_iter(0..2 * m + more)).prop_shuffle())),
            runs in prop::collection::vec((1..90usize, prop::sample::select(vec![None, Some(0), Some(7), Some(32), Some(255)])), 0..6),
            (skipped, length) in (0..64u32, 1..200u32),
        ) {
            let code = Code::new(order.len(), redundancy).unwrap();
            let stripe = Stripe::of(code, 1000);
            let blocks = stripe.blocks();
            let extents = within(&shard(blocks.start, &runs), &blocks);
            let all = units(stripe, &extents, order);
            prop_assert!(all.iter().flat_map(|(_, unit)| unit).all(|extent| extent.verify().is_ok()));
            prop_assert_eq!(stripe.restore(&all[..code.data()]), Some(extents.clone()));

            let part = blocks.start + skipped..blocks.end.min(blocks.start + skipped + length);
            let fetch = |(position, place)| (position, within(&stripe.cut(position, &extents).unwrap(), &place));
            prop_assert_eq!(stripe.join(&Vec::from_iter(stripe.places_of(&part).into_iter().map(fetch))), within(&extents, &part));
        }
    }

    #[test]
    fn parity_that_does_not_fit_restores_nothing() {
        let stripe = Stripe::of(Code::new(3, 1).unwrap(), 0);
        let (mut units, place) = (units(stripe, &[Extent::data(0, &[1; 2 * BLOCK])], [0, 2]), stripe.place(2));
        assert!(stripe.restore(&units).is_some());
        let mut parity = Extent::flatten(&units[1].1, &place);
        parity[9] ^= 1;
        units[1].1 = vec![Extent::data(place.start, &parity)];
        assert_eq!(stripe.restore(&units), None);
    }

    #[test]
    fn parity_takes_one_block_more_than_the_data_that_it_covers() {
        let stripe = Stripe::of(Code::new(6, 2).unwrap(), 0);
        let stored = |count| {
            let units = units(stripe, &shard(0, &[(count, Some(32))]), [0, 5]);
            Vec::from_iter(units.iter().map(|(_, unit)| unit.iter().map(|extent| extent.range().len()).sum::<usize>()))
        };
        assert_eq!([stored(0), stored(8), stored(128)], [[0, 0], [2, 3], [32, 33]]);
    }
}
