//! Reads the local tree. All of it blocks. A symbolic link below the root is read as a link.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags, major, minor};
use rustix::io::Errno;
use shardvol_format::catalog::{ACCESS_ACL, DEFAULT_ACL, Kind, MAX_XATTR, NewInode};
pub(crate) use shardvol_format::stored::import::{Identity, Stamp};
use shardvol_format::{Gfid, Timestamp, encode};

use crate::error::{ImportError, Outcome};
use crate::journal::{Digest, digest};

/// How the names of xattrs begin that mean something only to GlusterFS, or that repeat an ACL.
const INTERNAL: &[&str] = &[
    "glusterfs.",
    "trusted.afr.",
    "trusted.bit-rot.",
    "trusted.distribute.",
    "trusted.ec.",
    "trusted.gfid",
    "trusted.glusterfs.",
    "trusted.pgfid.",
    "trusted.SGI_ACL_",
];

pub(crate) type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone)]
pub(crate) struct Found {
    pub identity: Identity,
    pub stamp: Stamp,
    pub atime: Timestamp,
    pub links: u64,
    pub inode: NewInode,
}

pub(crate) struct Tree {
    pub root: PathBuf,
    device: u64,
    /// Differs if something else is mounted at the root's path.
    pub origin: Digest,
    pub hides_acls: bool,
}

fn xattr(path: &Path, name: &[u8]) -> rustix::io::Result<Vec<u8>> {
    let mut value = vec![0; MAX_XATTR];
    let length = rustix::fs::lgetxattr(path, name, &mut value[..])?;
    Ok(value[..length].to_vec())
}

/// The type of the file system on a device and, for one from a server, its name there. The roots of all GlusterFS
/// volumes look alike.
fn mounted(device: u64) -> Option<(String, String)> {
    let (mounts, number) = (fs::read("/proc/self/mountinfo").ok()?, format!("{}:{}", major(device), minor(device)));
    let mounts = String::from_utf8_lossy(&mounts);
    let line = mounts.lines().find(|line| line.split(' ').nth(2) == Some(number.as_str()))?;
    let mut words = line.split_once(" - ")?.1.split(' ');
    let (kind, export) = (words.next()?, words.next()?.rsplit_once(':').map_or("", |(_, export)| export));
    Some((kind.to_owned(), export.trim_matches('/').to_owned()))
}

pub(crate) fn is_storable(name: &[u8]) -> bool {
    [&b"user."[..], b"trusted.", b"security."].iter().any(|space| name.starts_with(space))
        || [ACCESS_ACL, DEFAULT_ACL].contains(&name)
}

impl Tree {
    pub fn open(path: &Path) -> Outcome<Self> {
        let open = || {
            let root = path.canonicalize()?;
            fs::read_dir(&root)?;
            let device = root.metadata()?.dev();
            let mut tree = Self { root, device, origin: Digest::default(), hides_acls: false };
            let (kind, export) = mounted(device).unwrap_or_default();
            tree.hides_acls = kind == "fuse.glusterfs" && xattr(&tree.root, ACCESS_ACL) == Err(Errno::OPNOTSUPP);
            tree.origin = digest(&encode(&(tree.stat(Path::new(""))?.identity, export)));
            Ok(tree)
        };
        let tree = open().map_err(|cause| ImportError::Source { path: path.to_owned(), cause })?;
        match tree.root.ancestors().find(|path| path.join(".glusterfs/00/00").is_dir()) {
            Some(brick) => Err(ImportError::Brick { path: brick.to_owned() }),
            None => Ok(tree),
        }
    }

    /// The root, if it is still the same. What an unmounted tree leaves behind looks as if all had been removed.
    pub fn check(&self) -> Outcome<Found> {
        let now = Self::open(&self.root)?;
        if (now.device, now.origin) != (self.device, self.origin) {
            return Err(ImportError::Replaced { path: now.root });
        }
        self.stat(Path::new("")).map_err(|cause| ImportError::Source { path: now.root, cause })
    }

    fn describe(&self, found: &Metadata, target: Vec<u8>) -> Found {
        let kind = match FileType::from_raw_mode(found.mode()) {
            FileType::Directory => Kind::Directory,
            FileType::Symlink => Kind::Symlink,
            FileType::Fifo => Kind::Fifo,
            FileType::Socket => Kind::Socket,
            FileType::CharacterDevice => Kind::CharacterDevice,
            FileType::BlockDevice => Kind::BlockDevice,
            FileType::RegularFile | FileType::Unknown => Kind::File,
        };
        // Linux's device numbers have 32 bits.
        let device = if matches!(kind, Kind::CharacterDevice | Kind::BlockDevice) { found.rdev() as u32 } else { 0 };
        let time = |seconds, nanos: i64| Timestamp { seconds, nanos: nanos as u32 };
        let (mtime, ctime) = (time(found.mtime(), found.mtime_nsec()), time(found.ctime(), found.ctime_nsec()));
        let (mode, uid, gid) = ((found.mode() & 0o7777) as u16, found.uid(), found.gid());
        Found {
            identity: Identity {
                device: if found.dev() == self.device { 0 } else { found.dev() },
                inode: found.ino(),
                born: found.created().ok().map(Timestamp::from).filter(|born| *born != Timestamp::default()),
                shape: digest(&encode(&(kind, &target, device))),
            },
            stamp: Stamp { size: if kind == Kind::File { found.len() } else { 0 }, mtime, ctime },
            atime: time(found.atime(), found.atime_nsec()),
            links: found.nlink(),
            inode: NewInode { kind, mode, umask: 0, uid, gid, target, device, shard_size: None },
        }
    }

    fn stat(&self, path: &Path) -> io::Result<Found> {
        let path = self.root.join(path);
        let found = fs::symlink_metadata(&path)?;
        let target = found.is_symlink().then(|| fs::read_link(path)).transpose()?.unwrap_or_default();
        Ok(self.describe(&found, target.into_os_string().into_vec()))
    }

    pub fn stat_open(&self, file: &File) -> io::Result<Found> {
        Ok(self.describe(&file.metadata()?, Vec::new()))
    }

    /// The entries of a directory: all, or those of `names` that exist.
    pub fn list(
        &self,
        path: &Path,
        names: Option<BTreeSet<OsString>>,
    ) -> io::Result<Vec<(OsString, io::Result<Found>)>> {
        let names = match names {
            Some(names) => names,
            None => {
                fs::read_dir(self.root.join(path))?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?
            }
        };
        let entries = names.into_iter().map(|name| (self.stat(&path.join(&name)), name));
        let is_gone =
            |found: &io::Result<_>| found.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        Ok(entries.filter(|(found, _)| !is_gone(found)).map(|(found, name)| (name, found)).collect())
    }

    /// It does not wait if a FIFO has taken the file's place, and leaves the atime alone if it may.
    pub fn open_file(&self, path: &Path) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY;
        let open = |flags| rustix::fs::open(self.root.join(path), flags, Mode::empty());
        Ok(open(flags | OFlags::NOATIME).or_else(|_| open(flags))?.into())
    }

    pub fn xattrs(&self, path: &Path) -> io::Result<Xattrs> {
        let (path, mut names, mut found) = (self.root.join(path), vec![0; MAX_XATTR], Xattrs::new());
        let length = match rustix::fs::llistxattr(&path, &mut names[..]) {
            Err(Errno::OPNOTSUPP) => 0,
            length => length?,
        };
        let is_internal = |name: &[u8]| INTERNAL.iter().any(|start| name.starts_with(start.as_bytes()));
        for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty() && !is_internal(name)) {
            match xattr(&path, name) {
                Err(Errno::NODATA) => {}
                Err(Errno::OPNOTSUPP) if self.hides_acls && name.starts_with(b"system.") => {}
                value => drop(found.insert(name.to_vec(), value?)),
            }
        }
        Ok(found)
    }

    /// The GFID of a directory that lies on a mount of a volume.
    pub fn gfid(&self, path: &Path) -> Option<Gfid> {
        let text = String::from_utf8(xattr(&self.root.join(path), b"glusterfs.gfid.string").ok()?).ok()?;
        Gfid::from_slice(&u128::from_str_radix(&text.replace('-', ""), 16).ok()?.to_be_bytes())
    }
}
