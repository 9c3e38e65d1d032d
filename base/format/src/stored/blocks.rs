//! File data as it travels and as it is stored: 4 KiB blocks that carry their checksums.
//!
//! A checksum is made once, by the writer. It covers the block's place in its shard, so a sound
//! block that turns up at the wrong place fails too.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use serde::{Deserialize, Serialize};

/// The unit of writing and of checksums: a memory page.
pub const BLOCK: usize = 4096;
const CHECKSUM: usize = 4;

pub fn is_zeros(data: &[u8]) -> bool {
    data.first() == Some(&0) && data[1..] == data[..data.len() - 1]
}

/// Consecutive blocks, each laid out as data, seal, CRC32C.
///
/// The seal is what it takes to decrypt a block, beside the key. Bricks copy it without looking.
/// It is empty for plain data.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blocks {
    pub seal: u8,
    #[serde(with = "crate::shared")]
    pub bytes: Bytes,
}

impl Blocks {
    /// The bytes that one block takes, with a seal of this length.
    pub const fn stride(seal: u8) -> usize {
        BLOCK + seal as usize + CHECKSUM
    }

    pub fn count(&self) -> u32 {
        (self.bytes.len() / Self::stride(self.seal)) as u32
    }
}

impl std::fmt::Debug for Blocks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} blocks", self.count())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Data(Blocks),
    /// This many blocks that read as zeros and take no room.
    Hole(u32),
}

/// Consecutive blocks of a shard, from block number `first`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub first: u32,
    pub content: Content,
}

impl Extent {
    /// Checksums `data`, filling its last block with zeros.
    pub fn data(first: u32, data: &[u8]) -> Self {
        Self::sealed(first, data, 0, |_, _, _| {})
    }

    /// The same, after `finish` has been given each block's number, its data to change and its seal to fill.
    pub fn sealed(first: u32, data: &[u8], seal: u8, mut finish: impl FnMut(u32, &mut [u8], &mut [u8])) -> Self {
        let mut bytes = Vec::with_capacity(data.len().div_ceil(BLOCK) * Blocks::stride(seal));
        for (block, number) in data.chunks(BLOCK).zip(first..) {
            let start = bytes.len();
            bytes.put_slice(block);
            bytes.resize(start + BLOCK + usize::from(seal), 0);
            let (block, seal) = bytes[start..].split_at_mut(BLOCK);
            finish(number, block, seal);
            bytes.put_u32_le(crc32c::crc32c_append(number, &bytes[start..]));
        }
        Self { first, content: Content::Data(Blocks { seal, bytes: bytes.into() }) }
    }

    /// Stored blocks that have been checked, with their checksums made anew for the place from `first` on.
    pub fn moved<'a>(first: u32, seal: u8, blocks: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let mut bytes = Vec::with_capacity(blocks.clone().count() * Blocks::stride(seal));
        for (block, number) in blocks.zip(first..) {
            let body = &block[..block.len().saturating_sub(CHECKSUM)];
            bytes.put_slice(body);
            bytes.put_u32_le(crc32c::crc32c_append(number, body));
        }
        Self { first, content: Content::Data(Blocks { seal, bytes: bytes.into() }) }
    }

    pub fn hole(range: Range<u32>) -> Self {
        Self { first: range.start, content: Content::Hole(range.len() as u32) }
    }

    pub fn range(&self) -> Range<u32> {
        let count = match &self.content {
            Content::Data(blocks) => blocks.count(),
            Content::Hole(count) => *count,
        };
        self.first..self.first.saturating_add(count)
    }

    /// The stored form of the blocks, which is empty for a hole.
    pub fn bytes(&self) -> &[u8] {
        match &self.content {
            Content::Data(blocks) => &blocks.bytes,
            Content::Hole(_) => &[],
        }
    }

    /// Checks every block, and returns the number of the first bad one.
    pub fn verify(&self) -> Result<(), u32> {
        let Content::Data(blocks) = &self.content else { return Ok(()) };
        let stride = Blocks::stride(blocks.seal);
        for (at, block) in blocks.bytes.chunks(stride).enumerate() {
            let number = self.first.wrapping_add(at as u32);
            let sound = block.len() == stride && {
                let (body, checksum) = block.split_at(stride - CHECKSUM);
                crc32c::crc32c_append(number, body).to_le_bytes() == checksum
            };
            if !sound {
                return Err(number);
            }
        }
        Ok(())
    }

    /// Whether `next` starts within these blocks or right after them, and ends no earlier.
    pub fn is_continued_by(&self, next: &Self) -> bool {
        let is_alike = matches!((&self.content, &next.content), (Content::Data(own), Content::Data(other)) if own.seal == other.seal);
        is_alike && (self.first..=self.range().end).contains(&next.first) && next.range().end >= self.range().end
    }

    /// These blocks with those of `next`, which continues them, laid over and after them.
    pub fn continued_by(self, next: &Self) -> Self {
        let Content::Data(Blocks { seal, bytes }) = self.content else { return next.clone() };
        let mut bytes = bytes::BytesMut::from(bytes);
        bytes.truncate(next.first.saturating_sub(self.first) as usize * Blocks::stride(seal));
        bytes.extend_from_slice(next.bytes());
        Self { first: self.first, content: Content::Data(Blocks { seal, bytes: bytes.freeze() }) }
    }

    /// The bytes of `blocks`: those of `extents`, and zeros where they have none.
    pub fn flatten(extents: &[Self], blocks: &Range<u32>) -> Vec<u8> {
        let mut data = vec![0; blocks.len() * BLOCK];
        extents.iter().for_each(|extent| extent.copy_to(blocks.start as usize * BLOCK, &mut data));
        data
    }

    /// Lays this extent over `out`, which stands for the shard's bytes from `offset`.
    pub fn copy_to(&self, offset: usize, out: &mut [u8]) {
        let range = self.range();
        let mut at = offset.max(range.start as usize * BLOCK);
        let end = (offset + out.len()).min(range.end as usize * BLOCK);
        while at < end {
            let length = (BLOCK - at % BLOCK).min(end - at);
            let target = &mut out[at - offset..][..length];
            match &self.content {
                Content::Hole(_) => target.fill(0),
                Content::Data(blocks) => {
                    let block = (at / BLOCK - self.first as usize) * Blocks::stride(blocks.seal);
                    target.copy_from_slice(&blocks.bytes[block + at % BLOCK..][..length]);
                }
            }
            at += length;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_bit_and_a_misplaced_block_are_found() {
        let sound = Extent::data(3, &[7; 3 * BLOCK]);
        assert_eq!(sound.verify(), Ok(()));
        let mut bytes = sound.bytes().to_vec();
        bytes[Blocks::stride(0) + 10] ^= 1;
        let flipped = Extent { first: 3, content: Content::Data(Blocks { seal: 0, bytes: bytes.into() }) };
        assert_eq!(flipped.verify(), Err(4));
        assert_eq!(Extent { first: 9, ..sound }.verify(), Err(9));
    }

    #[test]
    fn copying_touches_only_the_overlap() {
        let mut out = vec![9; 2 * BLOCK];
        Extent::data(1, &[1; 100]).copy_to(BLOCK - 10, &mut out);
        let expected = [vec![9; 10], vec![1; 100], vec![0; BLOCK - 100], vec![9; BLOCK - 10]];
        assert_eq!(out, expected.concat());
    }
}
