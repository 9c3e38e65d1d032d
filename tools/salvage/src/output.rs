//! Makes local inodes, and gives them their attributes.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use shardvol_format::Timestamp;
use shardvol_format::catalog::{DEFAULT_ACL, Inode, Kind, SET_GID, SET_UID};

use crate::{Flaw, Outcome, Salvage, unwritable};

pub(crate) fn create_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// Makes an inode that has no data. Only a regular file is returned.
pub(crate) fn create(path: &Path, inode: &Inode) -> io::Result<Option<File>> {
    let special = |kind| Ok(rustix::fs::mknodat(CWD, path, kind, Mode::RUSR | Mode::WUSR, inode.device.into())?);
    let made = match inode.kind {
        Kind::File => return create_file(path).map(Some),
        // What is made in it must inherit nothing from the folder that it all goes to.
        Kind::Directory => {
            DirBuilder::new().mode(0o700).create(path).map(|()| _ = rustix::fs::lremovexattr(path, DEFAULT_ACL))
        }
        Kind::Symlink => symlink(OsStr::from_bytes(&inode.target), path),
        Kind::Fifo => special(FileType::Fifo),
        Kind::Socket => special(FileType::Socket),
        Kind::CharacterDevice => special(FileType::CharacterDevice),
        Kind::BlockDevice => special(FileType::BlockDevice),
    };
    made.map(|()| None)
}

impl Salvage<'_> {
    /// Lists what could not be made, unless nothing else will fare better. Says whether it was made.
    pub(crate) fn settle(&mut self, path: &Path, made: io::Result<()>) -> Outcome<bool> {
        use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let Err(cause) = made else { return Ok(true) };
        if matches!(cause.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) {
            return Err(unwritable(path)(cause));
        }
        self.report.add(path, Flaw::Unmade(cause));
        Ok(false)
    }

    /// The owner comes first, since a change of it clears set-id bits and capabilities.
    pub(crate) fn set_attributes(&mut self, path: &Path, inode: &Inode, xattrs: &[(Vec<u8>, Vec<u8>)]) {
        let mut check = |what: &str, set: io::Result<()>| {
            set.map_err(|cause| self.report.add(path, Flaw::Attribute { what: what.to_owned(), cause })).is_ok()
        };
        let is_owned = check("the owner", lchown(path, Some(inode.uid), Some(inode.gid)));
        for (name, value) in xattrs {
            let set = rustix::fs::lsetxattr(path, &name[..], value, XattrFlags::empty());
            check(&format!("the xattr {}", name.escape_ascii()), set.map_err(Into::into));
        }
        if inode.kind != Kind::Symlink {
            let mode = if is_owned { inode.mode } else { inode.mode & !(SET_UID | SET_GID) };
            check("the mode", fs::set_permissions(path, Permissions::from_mode(mode.into())));
        }
        let time = |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times = Timestamps { last_access: time(inode.atime), last_modification: time(inode.mtime) };
        check("the times", rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into));
    }
}
