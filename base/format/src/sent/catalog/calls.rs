//! The calls that the catalog's leader answers, and the few that any node does.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// How long a client may trust its leases after it sent a poll that was answered. The catalog
/// waits a little longer than this before it gives them to another.
pub const LEASE_TIME: Duration = Duration::from_secs(10);
/// How long a client may answer from what it was told of a watched inode, from when it asked. A
/// change waits this long at most for a client that has died.
pub const WATCH_TIME: Duration = Duration::from_secs(2);
/// How many shard indexes one `ListShards` covers.
pub const SHARD_PAGE: u64 = 1024;

macro_rules! requests {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* } => $reply:ty, $seconds:literal;)*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
            pub struct $name {
                $(pub $field: $type,)*
            }
        )*
        crate::calls! { crate::sent::catalog::CatalogError; $($name => $reply, $seconds;)* }
    };
}
pub(super) use requests;

use super::{BrickHealth, CatalogError, Holding, Pulse, SiteInfo};
use crate::stored::catalog::{
    Bookmark, Child, Command, Inode, Leased, Lock, Node, Place, Progress, Schedule, Shard, Snapshot, Stage, Standing,
    Volume,
};
use crate::{BrickId, ClientId, CutId, Generation, Gfid, LeaseId, RequestId, ShardId, ShardIndex, Version, VolumeId};

requests! {
    /// Logs a command. The reply is that command's, encoded.
    Propose { request: RequestId, author: Option<ClientId>, command: Command } => Bytes, 3;
    /// How many replies the catalog has kept so far, for [`RequestId::after`].
    CountReplies {} => u64, 3;
    GetSite {} => SiteInfo, 3;
    GetVolume { volume: VolumeId } => Volume, 3;
    /// Adds the node at `address` to the pool. The reply says whether it is new.
    Probe { address: String } => Result<bool, CatalogError>, 60;
    /// What the clients of a volume call themselves, in order.
    ListClients { name: String } => Vec<String>, 3;
    /// Asks any node who it is.
    Identify {} => Node, 3;

    /// With `ahead`, the reply has the names that follow as well.
    Lookup { volume: VolumeId, client: ClientId, at: Place, ahead: bool } => Found, 3;
    GetStat { volume: VolumeId, client: ClientId, gfid: Gfid } => Stat, 3;
    /// The next names of a directory, in order. None are left when the reply is empty.
    ListDirectory { volume: VolumeId, gfid: Gfid, after: Vec<u8> } => Vec<(Vec<u8>, Child)>, 3;
    GetXattr { volume: VolumeId, gfid: Gfid, name: Vec<u8> } => Vec<u8>, 3;
    ListXattrs { volume: VolumeId, gfid: Gfid } => Vec<Vec<u8>>, 3;
    ListShards { volume: VolumeId, gfid: Gfid, page: u64 } => Vec<(ShardIndex, Shard)>, 3;
    /// A file and the shards that these bytes lie in, up to a page of them, at one instant and with no lease.
    Glance { volume: VolumeId, gfid: Gfid, bytes: Range<u64> } => (Inode, Vec<(ShardIndex, Shard)>), 3;
    /// The file's first shard from `from` on.
    NextShard { volume: VolumeId, gfid: Gfid, from: ShardIndex } => Option<ShardIndex>, 3;
    /// The blocks that `fallocate` has promised to all files, and that they have not used.
    GetReserved { volume: VolumeId } => u64, 3;
    /// A lock that is in the way of this one. With `wait`, it waits briefly for there to be none.
    FindLock { volume: VolumeId, gfid: Gfid, lock: Lock, wait: bool } => Option<Lock>, 3;

    /// Keeps a client's leases alive and waits briefly for orders. `reign` tells the leader that
    /// the client holds no read lease of an earlier one; `after` is the last order that it got.
    Poll { client: ClientId, reign: u64, after: u64 } => Orders, 3;
    Acquire { client: ClientId, file: Leased, write: bool } => Grant, 3;
    /// Ends a lease under which nothing is open.
    Release { file: Leased } => (), 3;
    /// Says that the client has written since it last gave a note for a cut.
    HasWritten { client: ClientId } => (), 3;
    /// Answers `Order::Pause`. The reply ends the pause, and names the cut if one was logged.
    Paused { client: ClientId, question: u64, notes: Vec<Progress> } => Option<CutId>, 3;
    /// Says whether the pause held until the cut was logged, and all that was noted is durable.
    Settled { client: ClientId, question: u64, sound: bool } => (), 3;
    /// Answers `Order::ListOpen`.
    StillOpen { client: ClientId, question: u64, files: Vec<Gfid> } => (), 3;

    GetRetention { volume: VolumeId, brick: BrickId, shards: Vec<ShardId> } => Vec<Retention>, 10;
    /// Shards that the brick may no longer need, each with a mark for `Collected`.
    ListDropped { brick: BrickId, after: Option<ShardId> } => Vec<(ShardId, u64)>, 3;
    Heartbeat { brick: BrickId, pulse: Pulse } => (), 3;
    GetHealth { name: String } => Vec<BrickHealth>, 30;
    /// The next shards that a brick should hold, and where to go on.
    ListHoldings { volume: VolumeId, brick: BrickId, after: Bookmark } => (Vec<Holding>, Option<Bookmark>), 3;
    /// Moves a secondary to the staged cut.
    Switch { stage: Stage } => Standing, 20;
    TakeSnapshot { volume: VolumeId, snapshot: Snapshot } => (), 90;
    /// Each volume with its snapshots, oldest first, and its schedules.
    ListSnapshots {} => Vec<Album>, 3;
    /// Says that the site goes on at `successor`, without the node that is called.
    Supersede { successor: String } => (), 3;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Album {
    pub volume: Volume,
    pub snapshots: Vec<Snapshot>,
    pub schedules: BTreeMap<String, Schedule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stat {
    pub gfid: Gfid,
    pub inode: Inode,
    /// A write lease, whose holder may know of a newer size and mtime.
    pub writer: Option<LeaseId>,
    /// For `WATCH_TIME`, no other client's change to it returns before this one has forgotten it.
    pub is_watched: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    pub directory: Stat,
    /// The first is that of the name, if it exists.
    pub entries: Vec<(Vec<u8>, Stat)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// A read lease ends with the leader's reign. A write lease is logged, and outlives it.
    pub reign: u64,
    pub inode: Inode,
    /// Page 0 of the file's shards.
    pub shards: Vec<(ShardIndex, Shard)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Orders {
    pub reign: u64,
    pub volume: Volume,
    pub nodes: Vec<String>,
    /// Numbered from 1 in each reign.
    pub orders: Vec<(u64, Order)>,
}

/// What the leader asks of a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    Recall(Leased),
    /// Drop what is cached of these inodes and of the names in them, before the next poll.
    Forget(Vec<Gfid>),
    /// Stop taking writes, for a cut.
    Pause {
        question: u64,
    },
    /// Say which of these files are open.
    ListOpen {
        question: u64,
        files: Vec<Gfid>,
    },
}

/// The versions of a shard that a brick must keep.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub versions: Vec<Version>,
    /// A writer's last reported version: it and the rest of its generation are kept.
    pub open: Option<Version>,
    /// What that writer builds on. It is kept until the brick has one of the writer's records.
    pub base: Option<Version>,
    /// The first generation that had not been given out. It and all later ones are kept.
    pub horizon: Generation,
    /// Whether the shard is part of a file now or in a snapshot, and not just of a passing cut.
    pub live: bool,
    /// Whether a cut holds on to a version that will be let go later.
    pub pinned: bool,
}
