//! Which generation of formats a site may write and send.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Each command, table and call exists from one op-version on. A site that has none stored is at the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OpVersion(pub u32);

impl OpVersion {
    pub const FIRST: Self = Self(1);
    pub const SECOND: Self = Self(2);
    /// The highest that this release knows.
    pub const LATEST: Self = Self::SECOND;

    /// The rows that exist at this op-version, oldest first, from lists that each begin at one.
    pub(crate) fn rows_of<T>(self, lists: &'static [(Self, &[T])]) -> impl Iterator<Item = &'static T> {
        lists.iter().filter(move |(since, _)| *since <= self).flat_map(|(_, rows)| *rows)
    }
}

impl Default for OpVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for OpVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
