//! The calls that read policies, and why a change of pools is refused.

use serde::{Deserialize, Serialize};

use super::calls::requests;
use crate::Gfid;
use crate::stored::catalog::{MAX_POLICIES, Policy, Redundancy};

requests! {
    /// The directories that have a policy, and whether shards may still have to move.
    ListPolicies { name: String } => (Vec<(Gfid, Policy)>, bool), 3;
    /// The policy that holds for a file or a directory, and the directory that it is from, if that is known.
    GetPolicy { name: String, gfid: Gfid } => (Option<Gfid>, Policy), 3;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum PoolError {
    #[error("volume {volume} has no pool {name}; `shardvol volume pool {volume} list` names them")]
    Unknown { name: String, volume: String },
    #[error("the sets of pool {name} are for {own}, and these bricks would be for {other}")]
    Mismatch { name: String, own: Redundancy, other: Redundancy },
    #[error("{wanted} needs {} bricks in each set, and those of pool {name} have {width}", wanted.width())]
    TooNarrow { name: String, wanted: Redundancy, width: usize },
    #[error(
        "pool {name} must keep a set while a directory of volume {volume} is in it; see `shardvol volume pool {volume} list`"
    )]
    InUse { name: String, volume: String },
    #[error("the default pool must keep one set")]
    LastDefaultSet,
    #[error("the directory has no policy of its own")]
    NoPolicy,
    #[error("the volume has as many directories with a policy as it may, which is {MAX_POLICIES}")]
    TooManyPolicies,
}
