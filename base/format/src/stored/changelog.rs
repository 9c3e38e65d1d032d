//! What a record says of itself. These types are stored, in pieces and in SQLite.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::stored::blocks::{Blocks, Content, Extent};
use crate::stored::brick::Head;
use crate::{Generation, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Header {
    /// Writers of older generations are refused from here on.
    Fence(Generation),
    Part(StepPart),
}

/// Part of the step from the version `parent` to `head`.
///
/// A write is a step of one part. Catching up and compaction make steps of many, which skip the
/// versions in between. A step counts only once its last part is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StepPart {
    pub head: Head,
    pub parent: Version,
    pub span: Span,
    pub last: bool,
}

/// Consecutive blocks that one version wrote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub writer: Version,
    pub first: u32,
    pub count: u32,
    /// The length of each block's seal, or nothing for a hole.
    pub seal: Option<u8>,
}

/// A record, and where in its piece its blocks start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub header: Header,
    pub position: u64,
}

impl Header {
    /// The bytes that follow the header in the piece.
    pub fn body_length(&self) -> u64 {
        match self {
            Self::Fence(_) => 0,
            Self::Part(part) => part.span.length(),
        }
    }
}

impl Span {
    pub fn of(extent: &Extent, writer: Version) -> Self {
        let seal = match &extent.content {
            Content::Data(blocks) => Some(blocks.seal),
            Content::Hole(_) => None,
        };
        Self { writer, first: extent.first, count: extent.range().len() as u32, seal }
    }

    pub fn blocks(&self) -> Range<u32> {
        self.first..self.first.saturating_add(self.count)
    }

    /// The bytes that its blocks take in a piece.
    pub fn length(&self) -> u64 {
        self.seal.map_or(0, |seal| u64::from(self.count) * Blocks::stride(seal) as u64)
    }
}
