//! Why a session cannot do something. These errors travel, so that either site can show the cause.

use serde::{Deserialize, Serialize};

use crate::ShardId;
use crate::sent::brick::BrickError;
use crate::sent::catalog::CatalogError;
use crate::sent::client::ClientError;
use crate::sent::rpc::RpcError;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum SessionError {
    #[error(transparent)]
    Link(#[from] RpcError),
    #[error(transparent)]
    Here(#[from] CatalogError),
    #[error("at the other site: {0}")]
    There(CatalogError),
    #[error("a brick failed: {0}")]
    Brick(#[from] BrickError),
    #[error("at the secondary: {0}")]
    Secondary(#[from] ClientError),
    #[error("the credentials for the link are unusable: {cause}")]
    Credentials { cause: String },
    #[error("the sites disagree about shard {shard}; run the same release at both")]
    Protocol { shard: ShardId },
    #[error("both volumes are writable, since one was promoted; nothing is sent until you pick one with `failback`")]
    BothWritable,
    #[error("only one of the volumes is writable, so there is nothing to fail back; `switchover` swaps their roles")]
    OneWritable,
    #[error("the secondary volume would take no writes; start it, and set its features.read-only to off")]
    Unwritable,
    #[error("the switchover was given up, and the primary is as it was: {cause}")]
    Aborted { cause: String },
}
