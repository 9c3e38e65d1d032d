//! What each request does, in the kernel's terms of inode numbers, handles and errnos.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fuser::{Errno, FileAttr, FileHandle, INodeNo, LockOwner};
use parking_lot::Mutex;
use rustix::fs::OFlags;
use shardvol_shard::internal::{Client, ClientError, Handle};
use shardvol_wire::Gfid;
use shardvol_wire::catalog::{AttributeChange, CatalogError, FsError, Inode, NewInode, Place};

use crate::directory::Listing;
use crate::inodes::{Inodes, attributes};
use crate::xattrs;

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

pub(crate) type Answer<T = ()> = Result<T, Failure>;

pub(crate) struct Failure(pub Errno);

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

/// An errno cannot carry the cause, so the log does.
impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        if !matches!(error, ClientError::Catalog(CatalogError::Fs(_))) {
            tracing::error!(%error, "a call fails");
        }
        Self(Errno::from_i32(error.errno().raw_os_error()))
    }
}

/// Open files or directories, by the number that the kernel has for them.
pub(crate) struct Handles<T> {
    open: Mutex<HashMap<u64, Arc<T>>>,
    last: AtomicU64,
}

impl<T> Handles<T> {
    fn new() -> Self {
        Self { open: Mutex::default(), last: AtomicU64::new(0) }
    }

    pub fn add(&self, value: T) -> FileHandle {
        let number = self.last.fetch_add(1, Ordering::Relaxed) + 1;
        self.open.lock().insert(number, Arc::new(value));
        FileHandle(number)
    }

    pub fn get(&self, handle: FileHandle) -> Answer<Arc<T>> {
        Ok(self.open.lock().get(&handle.0).cloned().ok_or(Errno::EBADF)?)
    }

    pub fn remove(&self, handle: FileHandle) {
        self.open.lock().remove(&handle.0);
    }
}

pub(crate) struct OpenFile {
    pub handle: Handle,
    /// The processes that have written since they last closed it. The kernel may name none.
    writers: Mutex<HashSet<Option<u64>>>,
    has_dropped_privileges: AtomicBool,
}

pub(crate) struct Operations {
    pub client: Client,
    pub inodes: Inodes,
    pub files: Handles<OpenFile>,
    pub directories: Handles<tokio::sync::Mutex<Listing>>,
}

/// A name in a directory, as the kernel gives it.
pub(crate) type Name = (INodeNo, Vec<u8>);

impl Operations {
    pub fn new(client: Client) -> Self {
        Self { client, inodes: Inodes::default(), files: Handles::new(), directories: Handles::new() }
    }

    pub fn place(&self, (parent, name): Name) -> Answer<Place> {
        Ok(Place { parent: self.inodes.gfid(parent)?, name })
    }

    /// Attributes for a reply that the kernel counts as a look-up.
    pub fn entry(&self, (gfid, inode): (Gfid, Inode)) -> Answer<FileAttr> {
        self.inodes.remember(gfid)?;
        Ok(attributes(gfid, &inode))
    }

    pub async fn stat(&self, number: INodeNo) -> Answer<FileAttr> {
        let gfid = self.inodes.gfid(number)?;
        Ok(attributes(gfid, &self.client.stat(gfid).await.map_err(stale)?))
    }

    pub async fn change(&self, number: INodeNo, size: Option<u64>, change: AttributeChange) -> Answer<FileAttr> {
        let gfid = self.inodes.gfid(number)?;
        if let Some(size) = size {
            self.client.truncate(gfid, size).await.map_err(stale)?;
        }
        if change != AttributeChange::default() {
            self.client.set_attributes(gfid, change).await.map_err(stale)?;
        }
        self.stat(number).await
    }

    pub async fn make(&self, name: Name, new: NewInode) -> Answer<FileAttr> {
        self.entry(self.client.create(self.place(name)?, new).await?)
    }

    pub async fn link(&self, name: Name, number: INodeNo) -> Answer<FileAttr> {
        let gfid = self.inodes.gfid(number)?;
        self.client.link(self.place(name)?, gfid).await?;
        self.entry((gfid, self.client.stat(gfid).await?))
    }

    fn keep(&self, handle: Handle) -> FileHandle {
        self.files.add(OpenFile { handle, writers: Mutex::default(), has_dropped_privileges: false.into() })
    }

    pub async fn open(&self, number: INodeNo, flags: OFlags) -> Answer<FileHandle> {
        if flags.intersects(OFlags::WRONLY | OFlags::RDWR) && self.client.volume().is_read_only() {
            return Err(Errno::EROFS.into());
        }
        Ok(self.keep(self.client.open(self.inodes.gfid(number)?).await.map_err(stale)?))
    }

    pub async fn create(&self, name: Name, new: NewInode, flags: OFlags) -> Answer<(FileAttr, FileHandle)> {
        match self.client.create_and_open(self.place(name)?, new).await {
            Ok((handle, inode)) => Ok((self.entry((handle.gfid(), inode))?, self.keep(handle))),
            // Another mount was first. The kernel looks the name up again, and checks its permissions.
            Err(error) if error == FsError::Exists.into() && !flags.contains(OFlags::EXCL) => Err(Errno::ESTALE.into()),
            Err(error) => Err(error.into()),
        }
    }

    /// `offset` is absent for an append.
    pub async fn write(
        &self,
        (handle, writer): (FileHandle, Option<LockOwner>),
        offset: Option<u64>,
        data: &[u8],
        flags: OFlags,
        unprivileged: bool,
    ) -> Answer {
        let file = self.files.get(handle)?;
        if unprivileged && !file.has_dropped_privileges.load(Ordering::Relaxed) {
            self.drop_privileges(file.handle.gfid()).await?;
            file.has_dropped_privileges.store(true, Ordering::Relaxed);
        }
        file.writers.lock().insert(writer.map(|writer| writer.0));
        file.handle.write(offset, data).await?;
        // On Linux the value of O_SYNC includes the bit of O_DSYNC.
        if flags.intersects(OFlags::SYNC) {
            file.handle.sync().await?;
        } else if flags.contains(OFlags::DIRECT) && self.client.options().strict_o_direct {
            file.handle.confirm().await?;
        }
        Ok(())
    }

    async fn drop_privileges(&self, gfid: Gfid) -> Answer {
        let mode = self.client.stat(gfid).await?.mode;
        let dropped = mode & if mode & GROUP_EXECUTE == 0 { SET_UID } else { SET_UID | SET_GID };
        if dropped != 0 {
            self.client
                .set_attributes(gfid, AttributeChange { mode: Some(mode & !dropped), ..Default::default() })
                .await?;
        }
        Ok(())
    }

    /// Closing commits, for it is the last call that can tell a program that its writes failed. A
    /// child that has only inherited the descriptor does not wait.
    pub async fn flush(&self, handle: FileHandle, closer: LockOwner) -> Answer {
        let file = self.files.get(handle)?;
        let has_written = [Some(closer.0), None].map(|writer| file.writers.lock().remove(&writer)).contains(&true);
        if has_written { Ok(file.handle.sync().await?) } else { Ok(()) }
    }

    pub async fn xattr(&self, number: INodeNo, name: Vec<u8>) -> Answer<Vec<u8>> {
        let gfid = self.inodes.gfid(number)?;
        match xattrs::made_up(&name) {
            Some(value) => Ok(value(gfid, &self.client.stat(gfid).await?).ok_or(Errno::ENODATA)?),
            None if xattrs::is_stored(&name) => Ok(self.client.xattr(gfid, name).await?),
            None => Err(Errno::EOPNOTSUPP.into()),
        }
    }

    /// Only root sees the names under `trusted`.
    pub async fn xattrs(&self, number: INodeNo, is_root: bool) -> Answer<Vec<u8>> {
        let names = self.client.xattrs(self.inodes.gfid(number)?).await?.into_iter();
        Ok(names
            .filter(|name| is_root || !name.starts_with(b"trusted."))
            .flat_map(|name| name.into_iter().chain([0]))
            .collect())
    }

    pub async fn set_xattr(
        &self,
        number: INodeNo,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
        exists: Option<bool>,
    ) -> Answer {
        match xattrs::made_up(&name) {
            Some(_) => Err(Errno::EPERM.into()),
            None if xattrs::is_stored(&name) => {
                Ok(self.client.set_xattr(self.inodes.gfid(number)?, name, value, exists).await?)
            }
            None => Err(Errno::EOPNOTSUPP.into()),
        }
    }
}

/// For an inode that has gone since it was looked up. The kernel then walks the path again, and
/// finds what has been renamed over it.
fn stale(error: ClientError) -> Failure {
    if error == FsError::NotFound.into() { Errno::ESTALE.into() } else { error.into() }
}
