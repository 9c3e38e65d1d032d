//! Inode numbers, which come from GFIDs and so are the same on every mount and at both sites.

use std::collections::HashMap;

use fuser::{Errno, FileAttr, FileType, INodeNo};
use parking_lot::Mutex;
use shardvol_wire::Gfid;
use shardvol_wire::catalog::{Inode, Kind};

/// What programs take as the best size for a read or a write.
const IO_SIZE: u32 = 128 << 10;

/// The GFIDs that the kernel knows, each with the count of its look-ups.
#[derive(Default)]
pub(crate) struct Inodes(Mutex<HashMap<INodeNo, (Gfid, u64)>>);

pub(crate) fn number(gfid: Gfid) -> INodeNo {
    let whole = u128::from_be_bytes(*gfid.as_bytes());
    INodeNo((whole >> 64) as u64 ^ whole as u64)
}

impl Inodes {
    pub fn gfid(&self, number: INodeNo) -> Result<Gfid, Errno> {
        if number == INodeNo::ROOT {
            return Ok(Gfid::ROOT);
        }
        self.0.lock().get(&number).map(|(gfid, _)| *gfid).ok_or(Errno::ESTALE)
    }

    /// Counts a look-up. Of two GFIDs with the same number, the second is refused.
    pub fn remember(&self, gfid: Gfid) -> Result<(), Errno> {
        let mut known = self.0.lock();
        let (owner, lookups) = known.entry(number(gfid)).or_insert((gfid, 0));
        (*owner == gfid).then(|| *lookups += 1).ok_or(Errno::EOVERFLOW)
    }

    pub fn forget(&self, number: INodeNo, count: u64) {
        let mut known = self.0.lock();
        let Some((_, lookups)) = known.get_mut(&number) else { return };
        *lookups = lookups.saturating_sub(count);
        if *lookups == 0 {
            known.remove(&number);
        }
    }
}

pub(crate) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        _ => FileType::RegularFile,
    }
}

/// In units of 512 bytes. Holes count as well.
pub(crate) fn blocks(inode: &Inode) -> u64 {
    inode.size.div_ceil(512)
}

pub(crate) fn attributes(gfid: Gfid, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: number(gfid),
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
        rdev: 0,
        blksize: IO_SIZE,
        flags: 0,
    }
}
