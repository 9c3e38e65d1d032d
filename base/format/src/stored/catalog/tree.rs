//! The rows of a volume's tree: inodes, names, xattrs and shards.

use serde::{Deserialize, Serialize};

use super::Label;
use crate::sent::brick::Source;
use crate::sent::catalog::Retention;
use crate::stored::code::{Code, Fragment};
use crate::{BrickId, Generation, Gfid, ShardId, ShardIndex, Timestamp, Version};

/// The limits of Linux.
pub const MAX_NAME: usize = 255;
/// The limit of Linux for a symbolic link, less the terminator.
pub const MAX_TARGET: usize = 4095;
pub const MAX_XATTR: usize = 64 << 10;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// The names of one file, as on ext4.
pub const MAX_LINKS: u32 = 65_000;

pub const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
/// The xattrs that hold POSIX ACLs.
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The blocks that hold data, and those that `fallocate` has promised on top of them.
    pub blocks: u64,
    pub reserved: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    /// Fixed when a file is created.
    pub shard_size: u64,
    /// The name that it was last given, and that name's directory. A file with several names may have lost this one.
    /// Under quotas it is the name by which the file counts.
    pub parent: Gfid,
    pub name: Vec<u8>,
    /// What a symbolic link points to.
    pub target: Vec<u8>,
    pub device: u32,
    /// The length of the list of its xattrs' names.
    pub xattr_names: u32,
    /// What the blocks of an encrypted file are bound to: its first GFID, or that of the file that it is a clone of.
    pub binding: Option<Gfid>,
}

impl Inode {
    /// Whether its shards from `index` on can be clones of those of `source` from `first` on.
    pub fn can_share(&self, index: u64, source: &Self, first: u64) -> bool {
        source.binding.is_none() || (index == first && (self.binding == source.binding || self.blocks == 0))
    }
}

/// Checks that it names one entry of a directory, and leads nowhere else.
pub fn check_name(name: &[u8], longest: usize) -> Result<(), crate::sent::catalog::FsError> {
    if name.len() > longest {
        Err(crate::sent::catalog::FsError::NameTooLong)
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(crate::sent::catalog::FsError::Invalid)
    } else {
        Ok(())
    }
}

/// What a name in a directory stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    pub gfid: Gfid,
    pub kind: Kind,
}

/// Where a shard lies, and which version of it is the file's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub bricks: Vec<BrickId>,
    pub version: Version,
    /// Of two values of one row with the same origin, the earlier version is an ancestor of the later.
    pub origin: Generation,
    pub laggards: Vec<Laggard>,
    /// How many of its blocks hold data.
    pub blocks: u32,
    /// A clone has no piece until it is written. It reads the version in this one.
    pub lender: Option<ShardId>,
    /// The shard that it began as a clone of, and how that was.
    pub cloned: Option<(ShardId, Label)>,
    /// With one, each brick holds the fragment of its position, and none a replica.
    pub code: Option<Code>,
}

impl Shard {
    pub fn label(&self) -> Label {
        Label { origin: self.origin, version: self.version }
    }

    /// Whether `earlier`, another value of the same row, is an ancestor of it in the same piece.
    pub fn descends_from(&self, earlier: &Self) -> bool {
        (self.origin, self.lender) == (earlier.origin, earlier.lender) && self.version >= earlier.version
    }

    /// How many of its bricks a read needs.
    pub fn needs(&self) -> usize {
        self.code.map_or(1, Code::data)
    }

    /// Whether too few bricks are known to hold it.
    pub fn is_lost(&self) -> bool {
        self.laggards.len() + self.needs() > self.bricks.len()
    }

    /// The name of the pieces that hold it, if this is the row of `shard`.
    pub fn piece(&self, shard: ShardId) -> ShardId {
        self.lender.unwrap_or(shard)
    }

    /// The name of the piece in which one of its bricks holds it: that of `piece`, or of a fragment of that.
    pub fn piece_on(&self, shard: ShardId, brick: BrickId) -> ShardId {
        let position = |code| Some(Fragment { code, position: self.bricks.iter().position(|own| *own == brick)? });
        self.code.and_then(position).map_or(self.piece(shard), |fragment| self.piece(shard).part(fragment))
    }

    /// Its bricks in the order in which to ask them. Those that lack the version come last.
    pub fn sources(&self, id: ShardId) -> Vec<BrickId> {
        let mut bricks = read_order(id, &self.bricks);
        bricks.sort_by_key(|brick| self.laggards.iter().any(|laggard| laggard.brick == *brick));
        bricks
    }
}

/// A shard's bricks, with a first one that differs from shard to shard, so that all share the work.
pub fn read_order(shard: ShardId, bricks: &[BrickId]) -> Vec<BrickId> {
    let mut bricks = bricks.to_vec();
    // Placement uses the low half of the same number.
    let first = (shard.spread() >> 32) as usize % bricks.len().max(1);
    bricks.rotate_left(first);
    bricks
}

/// Which of a GFID's rows is meant.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Part {
    #[default]
    Inode,
    Entry(Vec<u8>),
    Xattr(Vec<u8>),
    Shard(ShardIndex),
    /// Under the root: an inode that has lost its last name and may still be open.
    Orphan(Gfid),
    Quota(crate::stored::catalog::QuotaPart),
}

/// The state of one row, as a session sends it. Without a value, the row is gone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub gfid: Gfid,
    pub part: Part,
    pub value: Option<bytes::Bytes>,
}

/// A replica that lacks its shard's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Laggard {
    pub brick: BrickId,
    /// The newest ancestor that it is known to hold.
    pub holds: Version,
}

/// A writer's turn on a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opened {
    pub shard: ShardId,
    pub bricks: Vec<BrickId>,
    pub generation: Generation,
    /// The version that the generation's first record follows.
    pub base: Version,
    pub laggards: Vec<Laggard>,
    /// The base's blocks that hold data.
    pub blocks: u32,
    /// Where the base of a clone or of a coded shard has yet to be copied from. Until `Copied`, nothing may be written.
    pub lender: Option<Source>,
}

impl Opened {
    /// The newest ancestor of the generation that `brick` is known to hold.
    pub fn base_on(&self, brick: BrickId) -> Version {
        self.laggards.iter().find(|laggard| laggard.brick == brick).map_or(self.base, |laggard| laggard.holds)
    }
}

/// How a turn on a shard ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closed {
    pub shard: ShardId,
    pub generation: Generation,
    /// Durable on a quorum.
    pub version: Version,
    pub blocks: u32,
    pub laggards: Vec<Laggard>,
}

impl Retention {
    pub fn keeps(&self, version: Version) -> bool {
        version.generation >= self.horizon
            || self.open.is_some_and(|open| open.generation == version.generation && version >= open)
            || self.versions.contains(&version)
    }
}
