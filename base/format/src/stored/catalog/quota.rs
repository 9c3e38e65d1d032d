//! Quotas: what a directory holds and may hold.

use serde::{Deserialize, Serialize};

use crate::Gfid;

/// Which of the rows that quotas add to a tree is meant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum QuotaPart {
    /// Under the root: how far the tree has been counted.
    Census,
    /// Under the root: the limits of this directory.
    Limits(Gfid),
    /// Under a directory: the sum of all that is in it.
    Account,
    /// Under a file: a directory and a name that it has, other than those in its inode.
    Alias(Gfid, Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Measure {
    Bytes,
    /// Files and directories.
    Objects,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limit {
    pub hard: u64,
    /// Passing this share of it is only shown.
    pub soft_percent: u8,
}

impl Limit {
    pub fn soft(self) -> u64 {
        (u128::from(self.hard) * u128::from(self.soft_percent) / 100) as u64
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub bytes: Option<Limit>,
    pub objects: Option<Limit>,
}

/// What is in a directory and below it. It counts itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub blocks: u64,
    pub files: u64,
    pub directories: u64,
    /// The files that have just lost their last name, and are in none of the other sums.
    pub removed: u64,
}
