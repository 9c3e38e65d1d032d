//! Why the catalog refuses a request.

use serde::{Deserialize, Serialize};

use crate::options::OptionError;
use crate::sent::rpc::RpcError;

/// A refusal that a local file system would give too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is longer than 255 bytes")]
    NameTooLong,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("too large")]
    TooLarge,
    #[error("invalid argument")]
    Invalid,
    #[error("the operation is not permitted")]
    NotPermitted,
    #[error("the volume is read-only")]
    ReadOnly,
    #[error("the file has too many names")]
    TooManyLinks,
    #[error("the file has too many locks")]
    TooManyLocks,
    #[error("the file has too many extended attributes")]
    TooManyAttributes,
    #[error("the disk quota is exceeded; remove files, or have the limit raised")]
    QuotaExceeded,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum CatalogError {
    #[error(transparent)]
    Rpc(#[from] RpcError),
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error(transparent)]
    Option(#[from] OptionError),
    #[error(transparent)]
    Trust(#[from] crate::sent::catalog::TrustError),
    #[error(transparent)]
    Layout(#[from] crate::sent::catalog::LayoutError),
    #[error(transparent)]
    Pool(#[from] crate::sent::catalog::PoolError),
    #[error(transparent)]
    Quota(#[from] crate::sent::catalog::QuotaError),
    #[error("the catalog has no leader; check that most of its nodes run")]
    NotLeader { leader: Option<String> },
    #[error("another client holds the file, or the catalog is waiting for a client")]
    Busy,
    #[error("the catalog's storage failed: {cause}")]
    Storage { cause: String },
    #[error("the client was out of touch for too long and has lost its leases")]
    Expired,
    #[error("the lease on the file has been lost")]
    LeaseLost,
    #[error("the source has changed meanwhile")]
    SourceChanged,
    #[error("volume {name} does not exist")]
    NoVolume { name: String },
    #[error("volume {name} already exists")]
    VolumeExists { name: String },
    #[error("volume {name} is not started; run `shardvol volume start {name}`")]
    NotStarted { name: String },
    #[error("volume {name} is already started")]
    AlreadyStarted { name: String },
    #[error("'{name}' cannot name a volume: use up to 128 letters, digits, '-' and '_', starting with no '-'")]
    BadVolumeName { name: String },
    #[error("{bricks} bricks do not make whole sets of replica {replica}; the replica count is from 1 to 7")]
    BadLayout { bricks: usize, replica: usize },
    #[error("{brick} is, holds or lies inside a brick of volume {volume}; choose another folder")]
    BrickInUse { brick: String, volume: String },
    #[error("{address} is not in the pool; run `shardvol peer probe {address}`")]
    NotInPool { address: String },
    #[error("{address} is the address of another node of the pool")]
    AddressInUse { address: String },
    #[error(
        "the secondary volume {name} is not empty; use an empty one, or `create force` to overwrite it and keep its data in a snapshot"
    )]
    SecondaryNotEmpty { name: String },
    #[error("volume {name} is already the secondary of another volume, named {primary}")]
    AlreadySecondary { name: String, primary: String },
    #[error("volume {name} cannot replicate to itself")]
    OwnSecondary { name: String },
    #[error("volume {name} is a clone or has clones, and so cannot become a secondary")]
    SharesBricks { name: String },
    #[error("volume {name} is a secondary; do this at its primary, or run `shardvol volume promote {name}` first")]
    IsSecondary { name: String },
    #[error("volume {name} cannot become a secondary while its option geo-replication.stay-primary is on")]
    StaysPrimary { name: String },
    #[error("volume {name} is not a secondary")]
    NotSecondary { name: String },
    #[error("the session is not started; start or resume it first")]
    SessionNotStarted,
    #[error("the session is running; stop it first")]
    SessionRunning,
    #[error("a switchover is under way; wait for it to end")]
    SwitchingOver,
    #[error("volume {name} is being promoted, restored, cloned or deleted; try again when that has ended")]
    AtWork { name: String },
    #[error("volume {name} is started; run `shardvol volume stop {name}` first")]
    NotStopped { name: String },
    #[error("volume {name} still has {what}; delete them first")]
    StillHas { name: String, what: String },
    #[error("snapshot {name} does not exist; `shardvol snapshot list` names them")]
    NoSnapshot { name: String },
    #[error("snapshot {name} already exists")]
    SnapshotExists { name: String },
    #[error("snapshot {name} is in use; unmount it first")]
    SnapshotInUse { name: String },
    #[error(
        "volume {name} has as many snapshots as it may, which is {}; delete some",
        crate::stored::catalog::MAX_SNAPSHOTS
    )]
    TooManySnapshots { name: String },
    #[error("'{name}' is not a name: use up to 128 letters, digits, '-', '_' and '.', starting with no '-' or '.'")]
    BadName { name: String },
    #[error("schedule {name} does not exist; `shardvol snapshot schedule list` names them")]
    NoSchedule { name: String },
    #[error("a session between {primary} and {secondary} already exists")]
    SessionExists { primary: String, secondary: String },
    #[error("there is no such geo-replication session; `shardvol volume geo-replication status` lists them")]
    NoSession,
    #[error("the session has moved on to another cut or sender")]
    Superseded,
    #[error(
        "the secondary shows a cut that the primary does not know; one of them was put back from a backup, so delete the session and run `create force`"
    )]
    UnknownPosition,
    #[error("a writer has died, and its shards are not recovered yet; check that most bricks run")]
    Recovering,
    #[error(transparent)]
    Key(#[from] crate::sent::keys::KeyError),
    #[error("a writer changed or did not answer while a cut was taken")]
    CutDropped,
}

impl CatalogError {
    /// Whether the same request may succeed later, or at another node.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Rpc(error) => error.is_transient(),
            other => matches!(other, Self::NotLeader { .. } | Self::Busy),
        }
    }
}
