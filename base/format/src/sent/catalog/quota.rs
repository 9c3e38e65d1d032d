//! The calls by which clients keep to their quotas and throttles.

use serde::{Deserialize, Serialize};

use super::calls::requests;
use crate::sent::pace::{Flow, Turn};
use crate::stored::blocks::BLOCK;
use crate::stored::catalog::{Leased, Limit, Limits, Measure, Usage};
use crate::{Gfid, VolumeId};

requests! {
    /// The next directories that have a limit. None are left when the reply is empty.
    ListQuotas { volume: VolumeId, after: Gfid } => Vec<Quota>, 3;
    /// The directory in which an inode counts, and then those above it that have a limit, nearest first.
    GetQuotas { volume: VolumeId, gfid: Gfid } => Vec<Quota>, 3;
    /// Whether some files have yet to be counted.
    IsCounting { volume: VolumeId } => bool, 3;
    /// Asks whether a file may have `blocks`, reserved ones included, after the write number `writes` of its lease.
    /// The reply is how many it may have without asking again, for `ALLOWANCE_TIME`.
    ClaimRoom { file: Leased, blocks: u64, writes: u64 } => u64, 3;
    /// Books a turn under the limit that a volume's clients share, if it has one.
    TakeTurn { volume: VolumeId, flow: Flow } => Option<Turn>, 1;
}

pub const ALLOWANCE_TIME: std::time::Duration = std::time::Duration::from_secs(1);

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
