//! The changes that the catalog logs. Each is applied whole or not at all.
//!
//! These are stored in the Raft log, so a new command goes at the end of the list.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{
    Closed, Cut, Inode, Kind, Laggard, Lock, Node, Opened, Row, Scrub, Session, SessionState, Shard, Traffic, Volume,
};
use crate::{
    BrickId, ClientId, CutId, Generation, Gfid, InvitationId, LeaseId, Message, SessionId, ShardId, ShardIndex,
    Timestamp, Version, VolumeId,
};

/// A command with a typed reply.
pub trait Operation: Into<Command> {
    type Reply: Message;
}

macro_rules! commands {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* $(,)? } => $reply:ty;)*) => {
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Command {
            $($name($name),)*
        }

        $(
            $(#[$doc])*
            #[derive(Clone, Debug, Serialize, Deserialize)]
            pub struct $name {
                $(pub $field: $type,)*
            }

            impl From<$name> for Command {
                fn from(operation: $name) -> Self {
                    Self::$name(operation)
                }
            }

            impl Operation for $name {
                type Reply = $reply;
            }
        )*
    };
}

commands! {
    AddNode { node: Node } => ();
    /// Records a token: for a node to join, or for a session into the volume `secondary`.
    Invite { id: InvitationId, secondary: Option<String> } => ();
    /// Spends a node's token.
    Enrol { id: InvitationId } => ();
    CreateVolume { volume: Volume } => ();
    StartVolume { name: String } => ();
    SetOptions { name: String, pairs: Vec<(String, String)> } => ();
    SetCondition { volume: VolumeId, brick: BrickId, full: bool, down: bool } => ();
    /// Takes the vote on open shards from a brick whose stamp is behind. The reply is the catalog's.
    CheckStamp { volume: VolumeId, brick: BrickId, stamp: u64 } => u64;
    /// Records a stamp that the brick has stored.
    RaiseStamp { volume: VolumeId, brick: BrickId, stamp: u64 } => ();
    /// Has all bricks check that they hold their shards, and with `scrub` read all their data too.
    Inspect { name: String, scrub: bool } => ();
    Scrubbed { volume: VolumeId, brick: BrickId, progress: Scrub } => ();

    Attach { client: ClientId, volume: String } => Volume;
    /// Ends a client. What it still had open is left for recovery.
    Detach { client: ClientId } => ();

    /// With an empty name, it makes a file that has none yet.
    Create { volume: VolumeId, at: Place, gfid: Gfid, new: NewInode } => Inode;
    Link { volume: VolumeId, at: Place, gfid: Gfid } => ();
    /// The reply is the inode that has lost a name.
    Remove { volume: VolumeId, at: Place, directory: bool } => Gfid;
    /// The reply is the inodes that had the two names.
    Rename { volume: VolumeId, from: Place, to: Place, how: Renaming } => Vec<Gfid>;
    SetAttributes { volume: VolumeId, gfid: Gfid, change: AttributeChange } => ();
    /// Sets an xattr, or removes it. `exists` is what must be true of it beforehand.
    SetXattr { volume: VolumeId, gfid: Gfid, name: Vec<u8>, value: Option<Vec<u8>>, exists: Option<bool> } => ();
    /// The reply is nothing if another owner is in the way, or else whether this one has a lock left.
    SetLock { volume: VolumeId, gfid: Gfid, lock: Lock } => Option<bool>;
    /// Ends orphans that no client has open.
    Destroy { volume: VolumeId, orphans: Vec<Gfid> } => ();

    /// Records a write lease. Only the leader proposes it, once it has recalled all others.
    TakeLease { client: ClientId, file: Leased } => ();
    /// Starts a generation. Recovery drops a `staged` one, which only `Truncate` can publish.
    /// A new shard is kept off the bricks that the client has seen to be `crowded`. The reply also
    /// has the volume's reserved blocks.
    OpenShard { file: Leased, index: ShardIndex, staged: bool, crowded: Vec<BrickId> } => (Opened, u64);
    /// Says that a quorum holds an open clone's base in the shard's own piece.
    Copied { volume: VolumeId, shard: ShardId, generation: Generation, laggards: Vec<Laggard> } => Opened;
    /// Says what is durable, so that compaction may drop what is older.
    Report { progress: Progress } => ();
    /// Closes every open shard and ends the lease.
    CloseFile { file: Leased, written: Option<Written>, shards: Vec<Closed> } => ();
    /// Sets the size, drops the shards past it, publishes the trimmed last one and ends the lease.
    Truncate { file: Leased, size: u64, trimmed: Option<Closed> } => ();
    /// Makes these shards clones of the source's, or holes, extends the file to `size` and ends the lease.
    ReplaceShards { file: Leased, indexes: Range<u64>, source: Option<Template>, size: u64 } => ();
    /// Gives up a lease whose writes may be incomplete, for recovery to finish.
    Abandon { file: Leased } => ();
    NewGeneration {} => Generation;
    /// Closes the shards of an abandoned lease where recovery found them, and ends it.
    Recover { file: Leased, size: u64, shards: Vec<Closed> } => ();
    /// Says that `brick` durably holds `version` of `piece`, which a value of the shard's row names.
    Healed { volume: VolumeId, shard: ShardId, piece: ShardId, brick: BrickId, version: Version } => ();
    /// Says that `brick` lacks `version` in its piece of `shard` or, without one, has lost that piece.
    Lacks { volume: VolumeId, shard: ShardId, brick: BrickId, version: Option<Version> } => ();
    /// Puts `to`, which has a copy of `copied`, in the place of `from` among a closed shard's bricks.
    MoveReplica { volume: VolumeId, shard: ShardId, from: BrickId, to: BrickId, copied: Shard } => ();
    /// Says that a brick has dealt with these entries of its list of dropped shards.
    Collected { brick: BrickId, shards: Vec<(ShardId, u64)> } => ();

    /// Logs a cut, if `paused` are all the writers. Nothing is logged if the tree is as at `since`.
    BeginCut { volume: VolumeId, since: CutId, paused: Vec<ClientId>, notes: Vec<Progress> } => Option<Cut>;
    /// Says that all of a cut is durable, and makes it the session's target.
    CompleteCut { volume: VolumeId, cut: Cut, session: SessionId } => ();
    /// Forgets a cut that will never be complete.
    DropCut { volume: VolumeId, cut: CutId } => ();
    /// Goes on dropping the rows that only forgotten cuts could see.
    Prune { volume: VolumeId } => ();
    AddSession { volume: VolumeId, session: Session } => ();
    SetSessionState { session: SessionId, state: SessionState } => ();
    /// Records what the secondary has said of itself, and lets go of the target unless `keep`.
    MoveSession { session: SessionId, position: CutId, keep: bool, links: Vec<String>, traffic: Traffic } => ();
    /// Lets bricks drop the data of the session's target.
    Unpin { session: SessionId } => ();

    /// Spends a session's token, and makes the empty volume `secondary` read-only.
    Pair { invitation: InvitationId, secondary: String, primary: super::Primary } => ();
    /// Fences the session's earlier senders.
    Resume { session: SessionId } => Resumed;
    /// Undoes some of what was staged for another cut. The reply says whether `stage` can begin.
    BeginStage { stage: Stage } => bool;
    /// Writes rows that no reader sees yet.
    StageRows { stage: Stage, rows: Vec<Row> } => ();
    /// Starts a generation that no reader sees yet: on what has arrived of the shard since the last
    /// cut, or else on the visible shard, or on nothing if `fresh`.
    OpenStaged { stage: Stage, shard: ShardId, label: Label, fresh: bool } => Staging;
    StageShard { stage: Stage, label: Label, closed: Closed } => ();
    /// Makes all that is staged visible. Only the leader proposes it, once readers have let go.
    Publish { stage: Stage } => ();
}

impl Command {
    /// The volume whose names or attributes it changes, with no lease to keep others from caching them.
    pub fn changes_names(&self) -> Option<VolumeId> {
        match self {
            Self::Create(Create { volume, .. })
            | Self::Link(Link { volume, .. })
            | Self::Remove(Remove { volume, .. })
            | Self::Rename(Rename { volume, .. })
            | Self::SetAttributes(SetAttributes { volume, .. })
            | Self::SetXattr(SetXattr { volume, .. }) => Some(*volume),
            _ => None,
        }
    }

    /// Whether a client may propose it. The others are for nodes alone.
    pub fn is_for_clients(&self) -> bool {
        use Command::*;
        matches!(
            self,
            CreateVolume(_)
                | StartVolume(_)
                | SetOptions(_)
                | Inspect(_)
                | SetSessionState(_)
                | Attach(_)
                | Detach(_)
                | Create(_)
                | Link(_)
                | Remove(_)
                | Rename(_)
                | SetAttributes(_)
                | SetXattr(_)
                | SetLock(_)
                | Copied(_)
                | ReplaceShards(_)
                | OpenShard(_)
                | Report(_)
                | CloseFile(_)
                | Truncate(_)
                | Abandon(_)
        )
    }
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub parent: Gfid,
    pub name: Vec<u8>,
}

/// What a rename does to a name that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Renaming {
    Replace,
    Refuse,
    Exchange,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewInode {
    pub kind: Kind,
    pub mode: u16,
    /// It applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub target: Vec<u8>,
    pub device: u32,
}

impl NewInode {
    /// One that root owns.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Self { kind, mode, umask: 0, uid: 0, gid: 0, target: Vec::new(), device: 0 }
    }
}

/// The file that shards are cloned from, which must have this size and no writer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Template {
    pub gfid: Gfid,
    pub first: ShardIndex,
    pub size: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttributeChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
}

/// A file under one grant of a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Leased {
    pub volume: VolumeId,
    pub gfid: Gfid,
    pub lease: LeaseId,
}

/// What writes have done to a file's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Written {
    /// How many there have been under the lease. The size only rises with it.
    pub writes: u64,
    pub size: u64,
    pub reserved: u64,
    pub mtime: Timestamp,
}

/// A file as its writer had it at one instant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub file: Leased,
    pub written: Written,
    /// The shards that have changed since the writer last told the catalog, each with its blocks.
    pub shards: Vec<(ShardIndex, Version, u32)>,
}

/// One move of a secondary from cut to cut. The cuts are the primary's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stage {
    pub session: SessionId,
    /// From `Resume`.
    pub sender: Generation,
    pub from: CutId,
    pub to: CutId,
}

/// The primary's name for a state of a shard. The secondary only compares one with another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub origin: Generation,
    pub version: Version,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resumed {
    pub sender: Generation,
    /// The primary's cut that the secondary shows.
    pub position: CutId,
    pub links: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Staging {
    /// An earlier attempt has finished this shard.
    Done,
    Open {
        volume: Box<Volume>,
        opened: Box<Opened>,
        /// What deltas can be made against.
        basis: Option<Shard>,
        /// The primary's version that the generation starts from, if it is not that of the last cut.
        since: Option<Version>,
    },
}
