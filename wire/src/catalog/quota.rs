//! Quotas and throttles: what a directory holds and may hold, and the calls by which clients keep to their limits.

use serde::{Deserialize, Serialize};

use super::calls::requests;
use super::{CatalogError, Leased};
use crate::pace::{Flow, Turn};
use crate::{BLOCK, Gfid, VolumeId};

requests! {
    /// The next directories that have a limit. None are left when the reply is empty.
    550: ListQuotas { volume: VolumeId, after: Gfid } => Vec<Quota>, 3;
    /// The directory in which an inode counts, and then those above it that have a limit, nearest first.
    551: GetQuotas { volume: VolumeId, gfid: Gfid } => Vec<Quota>, 3;
    /// Whether some files have yet to be counted.
    552: IsCounting { volume: VolumeId } => bool, 3;
    /// Asks whether a file may have `blocks`, reserved ones included, after the write number `writes` of its lease.
    /// The reply is how many it may have without asking again, for `ALLOWANCE_TIME`.
    553: ClaimRoom { file: Leased, blocks: u64, writes: u64 } => u64, 3;
    /// Books a turn under the limit that a volume's clients share, if it has one.
    554: TakeTurn { volume: VolumeId, flow: Flow } => Option<Turn>, 1;
}

pub const ALLOWANCE_TIME: std::time::Duration = std::time::Duration::from_secs(1);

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub directory: Gfid,
    pub limits: Limits,
    pub usage: Usage,
}

impl Quota {
    pub fn limit(&self, measure: Measure) -> Option<Limit> {
        match measure {
            Measure::Bytes => self.limits.bytes,
            Measure::Objects => self.limits.objects,
        }
    }

    pub fn used(&self, measure: Measure) -> u64 {
        match measure {
            Measure::Bytes => self.usage.blocks.saturating_mul(BLOCK as u64),
            Measure::Objects => self.usage.files.saturating_add(self.usage.directories),
        }
    }

    /// What is left, if there is a limit.
    pub fn room(&self, measure: Measure) -> Option<u64> {
        self.limit(measure).map(|limit| limit.hard.saturating_sub(self.used(measure)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum QuotaError {
    #[error("quota is disabled on volume {name}; run `shardvol volume quota {name} enable`")]
    Disabled { name: String },
    #[error("quota is already enabled")]
    AlreadyEnabled,
    #[error("quota is already disabled")]
    AlreadyDisabled,
    #[error("it has no such limit")]
    NoLimit,
}
