//! The changes that the catalog logs. Each is applied whole or not at all.
//!
//! These are stored in the Raft log, so a new command goes at the end of the list, under the heading of its
//! op-version. `rights.rs` says who may propose each, and what it does that others must see to.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{
    Closed, Cut, Handing, Have, Inode, Kind, Laggard, LayoutChange, Limit, Lock, Measure, Node, Offer, Opened, Part,
    Proof, Purpose, Redundancy, Row, Schedule, Scrub, Session, SessionState, Shard, Snapshot, Stage, Staging, Standing,
    Tally, Traffic, TrustChange, Volume,
};
use crate::stored::keys::Encryption;
use crate::{
    BrickId, ClientId, CutId, Generation, Gfid, InvitationId, LeaseId, Message, NodeId, OpVersion, SessionId, ShardId,
    ShardIndex, SnapshotId, Timestamp, Version, VolumeId,
};

/// A command with a typed reply.
pub trait Operation: Into<Command> {
    type Reply: Message;
}

macro_rules! commands {
    ($(
        [since $version:literal]
        $($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* $(,)? } => $reply:ty;)*
    )*) => {
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub enum Command {
            $($($name($name),)*)*
        }

        impl Command {
            /// The first op-version at which it may be logged.
            pub fn op_version(&self) -> OpVersion {
                match self {
                    $($(Self::$name(_) => OpVersion($version),)*)*
                }
            }
        }

        $($(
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
        )*)*
    };
}

commands! {
    [since 1]
    AddNode { node: Node } => ();
    /// Changes whom the site lets in.
    ChangeTrust { change: TrustChange } => ();
    CreateVolume { volume: Volume } => ();
    StartVolume { name: String } => ();
    StopVolume { name: String } => ();
    /// Begins to drop a stopped volume's rows. The reply is the volume to `Advance`.
    DeleteVolume { name: String } => VolumeId;
    /// Does a step of a promotion, a restore, a clone or a deletion. The reply says whether it is done.
    Advance { volume: VolumeId } => bool;
    SetOptions { name: String, pairs: Vec<(String, String)> } => ();
    SetCondition { volume: VolumeId, brick: BrickId, full: bool, down: bool } => ();
    /// Takes the vote on open shards from a brick whose stamp is behind. The reply is the catalog's.
    CheckStamp { volume: VolumeId, brick: BrickId, stamp: u64 } => u64;
    /// Records a stamp that the brick has stored.
    RaiseStamp { volume: VolumeId, brick: BrickId, stamp: u64 } => ();
    /// Has all bricks check that they hold their shards, and with `scrub` read all their data too.
    Inspect { name: String, scrub: bool } => ();
    Scrubbed { volume: VolumeId, brick: BrickId, progress: Scrub } => ();

    /// `process` is what the client calls itself, for people to read.
    Attach { client: ClientId, volume: String, process: String } => Volume;
    /// Ends a client. What it still had open is left for recovery.
    Detach { client: ClientId } => ();

    /// With an empty name, it makes a file that has none yet.
    Create { volume: VolumeId, at: Place, gfid: Gfid, new: NewInode } => Inode;
    Link { volume: VolumeId, at: Place, gfid: Gfid } => ();
    /// With `only`, the name must still stand for that inode, with that mtime and no writer. The reply is the inode
    /// that has lost a name.
    Remove { volume: VolumeId, at: Place, directory: bool, only: Option<(Gfid, Timestamp)> } => Gfid;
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
    BeginCut { volume: VolumeId, since: CutId, paused: Vec<ClientId>, notes: Vec<Progress>, is_lasting: bool } => Option<Cut>;
    /// Says that all of a cut is durable, and makes it a session's target or a snapshot.
    CompleteCut { volume: VolumeId, cut: Cut, purpose: Purpose } => ();
    /// The same for the cut that a secondary shows.
    UseShown { volume: VolumeId, purpose: Purpose } => Cut;
    /// Forgets a cut that will never be complete.
    DropCut { volume: VolumeId, cut: CutId } => ();
    /// Goes on dropping the rows that only forgotten cuts could see.
    Prune { volume: VolumeId } => ();
    DeleteSnapshot { volume: VolumeId, snapshot: SnapshotId } => ();
    /// Begins to put a stopped volume back. The reply names the snapshot that keeps its present state.
    RestoreSnapshot { volume: VolumeId, snapshot: SnapshotId } => String;
    /// Begins to make the volume `clone` on the same bricks.
    CloneSnapshot { volume: VolumeId, snapshot: SnapshotId, clone: VolumeId, name: String } => ();
    SetSchedule { volume: VolumeId, name: String, schedule: Option<Schedule> } => ();
    /// Records that a schedule's run begins or has ended.
    RunSchedule { volume: VolumeId, name: String, is_running: bool, failure: Option<String> } => ();

    /// Adds one end of a session, and spends the token if there is one. `force` lets a volume that has data
    /// become a secondary. The reply is the volume, and the snapshot that keeps that data.
    AddSession { name: String, session: Box<Session>, token: Option<InvitationId>, encryption: Option<Encryption>, force: bool, dry_run: bool } => (VolumeId, Option<String>);
    /// Forgets one end of a session. A secondary stays one.
    RemoveSession { session: SessionId } => ();
    SetSessionState { session: SessionId, state: SessionState } => ();
    /// Sets one setting, or puts its default back.
    ConfigureSession { session: SessionId, key: String, value: Option<String> } => ();
    ReachCheckpoint { session: SessionId, time: Timestamp } => ();
    /// Makes the next shared snapshot the session's target, if there is one.
    AimAtSnapshot { session: SessionId } => Option<Cut>;
    /// Records what the secondary has said of itself, and lets go of the target unless `keep`.
    MoveSession { session: SessionId, peer: Standing, keep: bool, traffic: Traffic } => ();
    /// Lets bricks drop the data of the session's target.
    Unpin { session: SessionId } => ();

    /// Begins to make a secondary writable. The reply is when the cut that it shows was taken, if one has arrived.
    Promote { volume: VolumeId } => Option<Timestamp>;
    /// The same, at the word of a primary that has given its role up.
    TakeOver { session: SessionId, term: u64 } => ();
    /// Moves a switchover on, if the session is still in `term`.
    SetHanding { session: SessionId, term: u64, handing: Handing } => ();
    /// Makes a writable volume the secondary of its writable peer, if the session is still in `term`. The reply
    /// names the snapshot that keeps its last state.
    Demote { session: SessionId, term: u64, peer: Standing } => String;

    /// Fences the session's earlier senders.
    Resume { session: SessionId } => Standing;
    /// Takes in the primary's settings, link addresses and shared snapshots.
    Mirror { session: SessionId, sender: Generation, mirrored: Mirrored } => ();
    /// Says that these rows are wrong, so that the primary sends them whole.
    Want { session: SessionId, rows: Vec<(Gfid, Part)> } => ();
    /// Undoes some of what was staged for another cut. The reply says whether `stage` can begin.
    BeginStage { stage: Stage } => bool;
    /// Writes rows that no reader sees yet.
    StageRows { stage: Stage, rows: Vec<Row> } => ();
    /// Starts a generation that no reader sees yet, on the best of what the secondary has.
    OpenStaged { stage: Stage, offer: Offer } => Staging;
    /// Records what has durably arrived of a shard. With all of it, the generation ends.
    StageShard { stage: Stage, have: Have, closed: Closed } => ();
    /// Makes all that is staged visible. Only the leader proposes it, once readers have let go.
    Publish { stage: Stage } => Standing;

    /// `Create`, `TakeLease` and `OpenShard` for the first shard, in one commit.
    CreateLeased { create: Create, client: ClientId, lease: LeaseId, crowded: Vec<BrickId> } => (Inode, (Opened, u64));

    /// Encrypts an untouched volume, or gives its key another wrapping.
    SetEncryption { name: String, encryption: Encryption } => ();

    /// Only the leader proposes it, once it knows that the other nodes can go on.
    RemoveNode { node: NodeId, force: bool } => ();
    /// Names a node's failure domain, or takes that label away.
    LabelNode { address: String, domain: Option<String> } => ();
    /// The reply is the volume as it then is.
    ChangeLayout { name: String, change: LayoutChange, dry_run: bool } => Volume;
    /// Has the bricks where these shards belong keep what is copied to them, in place of the batch before.
    ExpectCopies { volume: VolumeId, shards: Vec<ShardId> } => ();
    /// Puts these shards where they belong, as far as they are closed and the proofs cover their versions.
    Relocate { volume: VolumeId, shards: Vec<ShardId>, proofs: Vec<Proof> } => ();
    /// Records a walk over all shards that began with the layout of `round`, and forgets the bricks that it emptied.
    EndWalk { volume: VolumeId, round: u64, tally: Tally } => ();
    /// Says that these shards are cold, unless they have changed since these times.
    Finalize { volume: VolumeId, shards: Vec<(ShardId, Timestamp)> } => ();
    /// Gives a directory a policy: by default, the pool that it is in. With neither, it takes the policy away.
    SetPolicy { name: String, directory: Gfid, pool: Option<String>, redundancy: Option<Redundancy> } => ();

    /// Begins to count a volume's files, or to drop its counts and limits.
    SwitchQuotas { volume: VolumeId, on: bool } => ();
    /// Does a step of that. The reply says whether it is done.
    AdvanceCensus { volume: VolumeId } => bool;
    /// Sets one limit of a directory, or removes it.
    SetLimit { volume: VolumeId, directory: Gfid, measure: Measure, limit: Option<Limit> } => ();
    /// Has removed files count again, since they stay open.
    CountAgain { volume: VolumeId, orphans: Vec<Gfid> } => ();

    [since 2]
    /// The one command that may be logged before its op-version is reached. A lower one changes nothing.
    RaiseOpVersion { to: OpVersion } => ();
    /// Gives the next records of the state their checksums.
    AddChecksums {} => ();
}

impl Command {
    /// Whether all nodes of a site at this op-version can apply it.
    pub fn is_allowed_at(&self, op_version: OpVersion) -> bool {
        matches!(self, Self::RaiseOpVersion(_)) || self.op_version() <= op_version
    }
}

/// What a secondary keeps a copy of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mirrored {
    pub encryption: Option<Encryption>,
    pub reconfigured: BTreeMap<String, String>,
    pub links: Vec<String>,
    pub snapshots: Vec<Snapshot>,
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
    /// In place of the volume's, for a file that is to be a clone.
    pub shard_size: Option<u64>,
}

impl NewInode {
    /// One that root owns.
    pub fn new(kind: Kind, mode: u16) -> Self {
        Self { kind, mode, umask: 0, uid: 0, gid: 0, target: Vec::new(), device: 0, shard_size: None }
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
