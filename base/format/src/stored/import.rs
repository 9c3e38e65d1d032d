//! The records of an import's journal.
//!
//! The file is a line with its format, a digest of the source's root, and then entries: a length byte, the entry in
//! postcard, and its digest.

use serde::{Deserialize, Serialize};

use crate::{Gfid, Timestamp, encode};

pub const MAGIC: &str = "shardvol import journal ";
pub const FORMAT: u32 = 1;

pub type Digest = [u8; 8];

pub fn digest(bytes: &[u8]) -> Digest {
    let mut digest = Digest::default();
    blake3::Hasher::new().update(bytes).finalize_xof().fill(&mut digest);
    digest
}

/// Tells an inode from all others, as far as its file system allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Identity {
    /// 0 for the root's, whose number may differ from mount to mount.
    pub device: u64,
    pub inode: u64,
    /// Without it, a new inode may pass for an old one whose number it has taken.
    pub born: Option<Timestamp>,
    /// Of what no inode can change: its kind, and what it points to.
    pub shape: Digest,
}

/// What changes when an inode does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub identity: Identity,
    /// The source's, when it was last read.
    pub stamp: Stamp,
    /// Any later change of the source gives it another stamp.
    pub is_sure: bool,
    /// The bytes that are durable in the copy, and whether its attributes are too.
    pub done: u64,
    pub is_whole: bool,
    /// A digest of the copy's attributes. It has none while it is being changed.
    pub left: Option<Digest>,
    /// The last pass of this process that has met it in the source.
    #[serde(skip)]
    pub pass: u64,
}

impl Record {
    /// For an inode that somebody else has made. No attributes match it.
    pub fn foreign() -> Self {
        Self { left: Some(Digest::default()), ..Self::default() }
    }
}

/// What the journal learns of an inode.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Entry {
    Record(Option<Record>),
    /// The import gives it the path with this digest, or takes that away.
    Path(Digest, bool),
}

/// An entry has at most 160 bytes.
pub fn frame(gfid: Gfid, entry: Entry) -> Vec<u8> {
    let body = encode(&(gfid, entry));
    [&[body.len() as u8][..], &body, &digest(&body)].concat()
}
