//! Erasure codes, and the names of the pieces that hold their fragments.
//!
//! Each fragment has a name of its own, so no call can take one for another or for a replica.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::sent::catalog::LayoutError;
use crate::stored::catalog::MAX_REPLICAS;
use crate::{ShardId, ShardIndex};

/// The largest file has 2^41 of the smallest shards. The bits of an index from here on name a fragment.
const INDEX_BITS: u32 = 42;
/// Of its position, its code's redundancy, and its code's width.
const FIELD_BITS: u32 = 6;

/// N fragments, of which any M may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "[usize; 2]", into = "[usize; 2]")]
pub struct Code {
    width: u8,
    redundancy: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fragment {
    pub code: Code,
    /// Those that hold data come first, and then those of parity.
    pub position: usize,
}

impl Code {
    /// A read of a lost block asks this many bricks.
    pub const MAX_WIDTH: usize = 32;

    /// As in Gluster, fewer than half may be lost.
    pub fn new(width: usize, redundancy: usize) -> Result<Self, LayoutError> {
        if width > Self::MAX_WIDTH || !(1..width.div_ceil(2)).contains(&redundancy) {
            return Err(LayoutError::BadCode { width, redundancy });
        }
        Ok(Self { width: width as u8, redundancy: redundancy as u8 })
    }

    pub fn width(self) -> usize {
        self.width.into()
    }

    pub fn redundancy(self) -> usize {
        self.redundancy.into()
    }

    /// How many fragments hold data, which is as many as a read needs.
    pub fn data(self) -> usize {
        self.width() - self.redundancy()
    }

    /// The replicas that still have a majority after as many losses as the fragments bear, as far as there can be.
    pub fn replicas(self) -> usize {
        (2 * self.redundancy() + 1).min(MAX_REPLICAS)
    }
}

impl TryFrom<[usize; 2]> for Code {
    type Error = LayoutError;

    fn try_from([width, redundancy]: [usize; 2]) -> Result<Self, LayoutError> {
        Self::new(width, redundancy)
    }
}

impl From<Code> for [usize; 2] {
    fn from(code: Code) -> Self {
        [code.width(), code.redundancy()]
    }
}

/// As in Gluster's `volume info`.
impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({} + {})", self.data(), self.redundancy)
    }
}

impl Fragment {
    fn new([position, redundancy, width]: [usize; 3]) -> Option<Self> {
        Some(Self { code: Code::new(width, redundancy).ok().filter(|_| position < width)?, position })
    }

    /// The inverse of `to_string`.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let ((number, rest), count) = (name.split_once("of")?, |text: &str| text.parse::<usize>().ok());
        let (width, redundancy) = rest.split_once('r')?;
        Self::new([count(number)?.checked_sub(1)?, count(redundancy)?, count(width)?])
    }
}

/// The second of six with redundancy 2 is `2of6r2`.
impl fmt::Display for Fragment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}of{}r{}", self.position + 1, self.code.width, self.code.redundancy)
    }
}

impl ShardId {
    /// The name of the piece that holds one of this shard's fragments.
    pub fn part(self, Fragment { code, position }: Fragment) -> Self {
        let tag = (code.width() << FIELD_BITS | code.redundancy()) << FIELD_BITS | position;
        Self { index: ShardIndex(self.index.0 | (tag as u64) << INDEX_BITS), ..self }
    }

    /// The fragment that a piece of this name holds, unless it holds a replica.
    pub fn fragment(self) -> Option<Fragment> {
        let (tag, limit) = ((self.index.0 >> INDEX_BITS) as usize, 1 << FIELD_BITS);
        Fragment::new([tag % limit, tag / limit % limit, tag / limit / limit])
    }

    /// The shard that a piece of this name is of.
    pub fn whole(self) -> Self {
        self.fragment().map_or(self, |_| Self { index: ShardIndex(self.index.0 % (1 << INDEX_BITS)), ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Gfid;
    use crate::options::SHARD_SIZES;
    use crate::stored::catalog::MAX_FILE_SIZE;

    #[test]
    fn a_fragments_name_says_which_it_is() {
        let shard = ShardId { gfid: Gfid::ROOT, index: ShardIndex(MAX_FILE_SIZE / SHARD_SIZES.start()) };
        assert_eq!((shard.fragment(), shard.whole()), (None, shard));
        for (fields, name) in [([1, 2, 6], ".2of6r2"), ([31, 15, 32], ".32of32r15")] {
            let fragment = Fragment::new(fields).unwrap();
            let piece = shard.part(fragment);
            assert_eq!((piece.fragment(), piece.whole()), (Some(fragment), shard));
            assert_eq!(piece.to_string(), format!("{shard}{name}"));
            assert_eq!(ShardId::parse(&piece.to_string()), Some(piece));
        }
        assert_eq!(["0of6r2", "7of6r2", "1of6r3", "1of6r0", "1of33r1"].map(Fragment::parse), [None; 5]);
    }
}
