//! Inode numbers, which come from GFIDs and so are the same on every mount and at both sites.

use std::collections::HashMap;

use fuser::{Errno, FileAttr, FileType, INodeNo};
use parking_lot::Mutex;
use shardvol_format::catalog::{Inode, Kind};
use shardvol_format::{BLOCK, Gfid};

/// What programs take as the best size for a read or a write.
const IO_SIZE: u32 = 128 << 10;

/// The GFIDs that the kernel knows.
pub(crate) struct Inodes {
    pub numbering: Numbering,
    known: Mutex<HashMap<INodeNo, Known>>,
}

struct Known {
    gfid: Gfid,
    lookups: u64,
    /// Only a file outlasts its last name in the catalog. Anything else that is still in use shows this.
    last_seen: Option<Box<Inode>>,
}

/// The mounted directory is number 1.
#[derive(Clone, Copy)]
pub(crate) struct Numbering {
    pub root: Gfid,
}

impl Numbering {
    pub fn of(self, gfid: Gfid) -> INodeNo {
        let whole = u128::from_be_bytes(*gfid.as_bytes());
        if gfid == self.root { INodeNo::ROOT } else { INodeNo((whole >> 64) as u64 ^ whole as u64) }
    }
}

impl Inodes {
    pub fn new(numbering: Numbering) -> Self {
        Self { numbering, known: Mutex::default() }
    }

    pub fn gfid(&self, number: INodeNo) -> Result<Gfid, Errno> {
        if number == INodeNo::ROOT {
            return Ok(self.numbering.root);
        }
        self.known.lock().get(&number).map(|known| known.gfid).ok_or(Errno::ESTALE)
    }

    /// Counts a look-up, and says whether it is the first. Of two GFIDs with one number, the second is refused.
    pub fn remember(&self, gfid: Gfid, inode: &Inode) -> Result<bool, Errno> {
        let mut all = self.known.lock();
        let known = all.entry(self.numbering.of(gfid)).or_insert(Known { gfid, lookups: 0, last_seen: None });
        if known.gfid != gfid {
            return Err(Errno::EOVERFLOW);
        }
        (known.lookups, known.last_seen) =
            (known.lookups + 1, (inode.kind != Kind::File).then(|| Box::new(inode.clone())));
        Ok(known.lookups == 1)
    }

    /// What to show of an inode that the catalog has ended.
    pub fn removed(&self, number: INodeNo) -> Option<Inode> {
        Some(Inode { links: 0, ..*self.known.lock().get(&number)?.last_seen.clone()? })
    }

    pub fn forget(&self, number: INodeNo, count: u64) {
        let mut all = self.known.lock();
        let Some(known) = all.get_mut(&number) else { return };
        known.lookups = known.lookups.saturating_sub(count);
        if known.lookups == 0 {
            all.remove(&number);
        }
    }
}

pub(crate) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::File => FileType::RegularFile,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// In units of 512 bytes.
pub(crate) fn blocks(inode: &Inode) -> u64 {
    inode.blocks.saturating_add(inode.reserved).saturating_mul(BLOCK as u64 / 512)
}

pub(crate) fn attributes(ino: INodeNo, inode: &Inode) -> FileAttr {
    FileAttr {
        ino,
        size: inode.size,
        blocks: blocks(inode),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: std::time::UNIX_EPOCH,
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: IO_SIZE,
        flags: 0,
    }
}
