//! Why a client's call fails. A secondary writes as a client, so this travels to its primary.

use std::io;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::ShardId;
use crate::sent::brick::BrickError;
use crate::sent::catalog::{CatalogError, FsError};
use crate::sent::keys::KeyError;
use crate::sent::rpc::RpcError;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("too many bricks refuse to write shard {shard}: {cause}")]
    Refused { shard: ShardId, cause: BrickError },
    #[error("the volume has not that much room")]
    NoRoom,
    #[error("no brick can serve shard {shard}: {cause}")]
    Unreadable { shard: ShardId, cause: BrickError },
    #[error("block {block} of shard {shard} does not decrypt, so it has been tampered with")]
    Forged { shard: ShardId, block: u32 },
    #[error("most bricks of a shard have not answered for {seconds} s; check that their nodes run")]
    NoQuorum { seconds: u64 },
    #[error("the catalog has not answered for {seconds} s; check that most of its nodes run")]
    OutOfTouch { seconds: u64 },
    #[error("the lease on the file was lost, and with it the writes since the last fsync")]
    WritesLost,
    #[error("the client was out of touch for too long, and its locks on the file have been freed")]
    LocksLost,
    #[error("the write needs {wanted} copies, but the volume is replica {replica}; ask for fewer, or add replicas")]
    TooFewReplicas { wanted: usize, replica: usize },
    #[error("the write needs {wanted} copies, but its file's redundancy gives {most}; ask for fewer, or change that")]
    TooFewPlaces { wanted: usize, most: usize },
    #[error("the write needs {wanted} copies, but too many bricks are down: {}; start them, or ask for fewer", down.join(", "))]
    TooFewBricks { wanted: usize, down: Vec<String> },
    #[error("the write needs {wanted} copies, but after {seconds} s it has not reached {}; check those bricks", lacking.join(", "))]
    TooFewCopies { wanted: usize, lacking: Vec<String>, seconds: u64 },
}

impl From<FsError> for ClientError {
    fn from(error: FsError) -> Self {
        Self::Catalog(error.into())
    }
}

impl From<KeyError> for ClientError {
    fn from(error: KeyError) -> Self {
        Self::Catalog(error.into())
    }
}

impl ClientError {
    /// Whether it is a failure to read that a later try may not meet.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Unreadable { cause, .. } if cause.may_pass())
    }

    /// What a local file system would say.
    pub fn errno(&self) -> Errno {
        match self {
            Self::Catalog(CatalogError::Fs(error)) => match error {
                FsError::NotFound => Errno::NOENT,
                FsError::Exists => Errno::EXIST,
                FsError::NotDirectory => Errno::NOTDIR,
                FsError::IsDirectory => Errno::ISDIR,
                FsError::NotEmpty => Errno::NOTEMPTY,
                FsError::NameTooLong => Errno::NAMETOOLONG,
                FsError::NoAttribute => Errno::NODATA,
                FsError::TooLarge => Errno::FBIG,
                FsError::Invalid => Errno::INVAL,
                FsError::NotPermitted => Errno::PERM,
                FsError::ReadOnly => Errno::ROFS,
                FsError::TooManyLinks => Errno::MLINK,
                FsError::TooManyLocks => Errno::NOLCK,
                FsError::TooManyAttributes => Errno::NOSPC,
                FsError::QuotaExceeded => Errno::DQUOT,
            },
            Self::Refused { cause: BrickError::NoSpace, .. } | Self::NoRoom => Errno::NOSPC,
            Self::NoQuorum { .. } | Self::OutOfTouch { .. } => Errno::NOTCONN,
            Self::TooFewReplicas { .. } | Self::TooFewPlaces { .. } => Errno::INVAL,
            Self::TooFewBricks { .. } | Self::TooFewCopies { .. } => Errno::NOTCONN,
            Self::Unreadable { cause: BrickError::Rpc(_) | BrickError::Offline, .. } => Errno::NOTCONN,
            Self::Catalog(
                CatalogError::NotStarted { .. } | CatalogError::AtWork { .. } | CatalogError::NoVolume { .. },
            ) => Errno::NOTCONN,
            Self::Catalog(CatalogError::Trust(_) | CatalogError::Rpc(RpcError::Refused { .. })) => Errno::ACCESS,
            Self::Catalog(error) if error.is_transient() => Errno::NOTCONN,
            _ => Errno::IO,
        }
    }
}

impl From<ClientError> for io::Error {
    fn from(error: ClientError) -> Self {
        Self::new(io::Error::from(error.errno()).kind(), error)
    }
}
