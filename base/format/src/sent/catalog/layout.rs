//! The calls that follow a change of layout, and why one is refused.

use serde::{Deserialize, Serialize};

use super::calls::requests;
use crate::NodeId;
use crate::stored::catalog::Task;

requests! {
    /// A volume's present or last task, and how many shards still lie on the bricks that it removes.
    GetTask { name: String } => Option<(Task, u64)>, 3;
    /// Takes a node out of the pool. With `force`, nodes may be down, and this one may be down with bricks.
    DetachNode { node: NodeId, force: bool } => (), 10;
    /// Whether a node is detached, and the catalog's Raft group has let it go.
    HasLeft { node: NodeId } => bool, 3;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum LayoutError {
    #[error("volume {name} is a clone, and lies on the bricks of volume {host}; change that one")]
    IsClone { name: String, host: String },
    #[error("a brick is named twice, or is not a brick of volume {name}")]
    NoBrick { name: String },
    #[error("name whole replica sets, each with its {replica} bricks; `shardvol volume info` has them in order")]
    PartOfSet { replica: usize },
    #[error("replica {from} becomes replica {to} with {each} of the bricks named for each set, which is {all} in all")]
    Uneven { from: usize, to: usize, each: usize, all: usize },
    #[error("the volume has replica {replica}; add-brick raises the count, and remove-brick lowers it")]
    WrongWay { replica: usize },
    #[error(
        "disperse {width} cannot have redundancy {redundancy}: a set has 3 to {} bricks, and the redundancy is at \
         least 1 and less than half of them",
        crate::stored::code::Code::MAX_WIDTH
    )]
    BadCode { width: usize, redundancy: usize },
    #[error("{bricks} bricks do not make whole sets of disperse {width}")]
    PartOfDispersed { bricks: usize, width: usize },
    #[error("these sets cannot have replica {replica}; the count is from 1 to {most}")]
    BadReplica { replica: usize, most: usize },
    #[error("the sets of volume {name} keep their size and their counts; add or remove whole sets, with no `replica`")]
    FixedSets { name: String },
    #[error("a volume must keep one replica set; `shardvol volume delete` ends it")]
    LastSet,
    #[error("a rebalance is in progress; wait for it, or run `shardvol volume rebalance {name} stop`")]
    Rebalancing { name: String },
    #[error("a remove-brick of volume {name} is not committed; commit or stop it first")]
    Removing { name: String },
    #[error("no rebalance of volume {name} is in progress")]
    NoRebalance { name: String },
    #[error("remove-brick has not been started for exactly these bricks")]
    NoRemoval,
    #[error("the bricks still hold shards; wait until `status` says completed")]
    NotEmpty,
    #[error("{brick} of volume {volume} is on that node; replace or remove it first, and let its shards move")]
    HasBrick { brick: String, volume: String },
    #[error("a site must keep one node")]
    LastNode,
    #[error("{address} does not answer; bring it back, or add `force`")]
    PeerDown { address: String },
    #[error("too few of the other nodes answer for the catalog to have a majority without it")]
    NoMajority,
    #[error(
        "the node at {address} has been detached; move its folder away, and make it anew with `shardvol node init`"
    )]
    Detached { address: String },
    #[error("'{name}' cannot name a failure domain: use up to 128 letters, digits, '-', '_' and '.'")]
    BadDomain { name: String },
}
