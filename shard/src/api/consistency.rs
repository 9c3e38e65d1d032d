//! What a writer and a reader may ask for. No choice changes what others get.

use crate::client::paths::View;

/// What a write waits for. The default is strong: a majority of the replicas have it on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Durability {
    /// How many bricks may fail, with no help from the writer, once a write is acknowledged. One more must hold it.
    pub tolerate: usize,
    /// The least number of bricks that commit the data to disk. A majority always does.
    pub copies: usize,
    /// An [`Appender`](super::Appender) acknowledges a record once `tolerate + 1` bricks hold it, perhaps only in
    /// memory, and commits it within about a second. `put`, `copy` and `sync` wait for the commit all the same.
    pub lazy: bool,
}

/// What a read returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Freshness {
    /// The latest bytes. A writer at another client commits and gives way.
    #[default]
    Strong,
    /// The catalog's version, from any replica that is at or above it. No writer is disturbed or waited for, and
    /// while one has the file open, the last two seconds or so of its writes are not seen.
    AnyReplica,
}

impl Durability {
    pub(super) fn holders(&self) -> usize {
        self.tolerate.saturating_add(1)
    }

    pub(super) fn least_copies(&self) -> usize {
        self.copies.max(self.holders())
    }
}

impl Freshness {
    pub(super) fn view(self) -> View {
        match self {
            Self::Strong => View::Leased,
            Self::AnyReplica => View::Reported,
        }
    }
}
