//! What each request does, in the kernel's terms of inode numbers, handles and errnos.

mod files;
mod locks;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{Errno, FileAttr, FileHandle, INodeNo};
use parking_lot::Mutex;
use shardvol_format::Gfid;
use shardvol_format::catalog::{
    ACCESS_ACL, AttributeChange, CatalogError, FsError, Inode, Measure, NewInode, Place, Renaming, SET_GID,
};
use shardvol_shard::internal::{Client, ClientError};

use self::files::OpenFile;
pub(crate) use self::files::Write;
use crate::coherence::{Coherence, names};
use crate::directory::Listing;
use crate::inodes::{Inodes, Numbering, attributes};
use crate::process::speaks_for_group;
use crate::statfs::Figures;
use crate::{Settings, xattrs};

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

    pub fn remove(&self, handle: FileHandle) -> Option<Arc<T>> {
        self.open.lock().remove(&handle.0)
    }
}

pub(crate) struct Operations {
    pub client: Client,
    pub settings: Settings,
    pub inodes: Inodes,
    pub coherence: Coherence,
    /// The open file through which each owner last set a lock.
    lockers: Mutex<BTreeMap<(Gfid, u64), FileHandle>>,
    /// How often this mount has given a file capabilities.
    grants: AtomicU64,
    pub files: Handles<OpenFile>,
    pub directories: Handles<tokio::sync::Mutex<Listing>>,
}

/// A name in a directory, as the kernel gives it.
pub(crate) type Name = (INodeNo, Vec<u8>);

/// An inode for the kernel, and how long that may keep it.
pub(crate) struct Shown {
    pub attributes: FileAttr,
    pub life: Duration,
    pub name_life: Duration,
}

impl Operations {
    pub fn new(client: Client, settings: Settings, coherence: Coherence) -> Self {
        let (inodes, lockers) = (Inodes::new(Numbering { root: settings.root }), Mutex::default());
        Self {
            client,
            settings,
            inodes,
            coherence,
            lockers,
            grants: AtomicU64::new(0),
            files: Handles::new(),
            directories: Handles::new(),
        }
    }

    pub fn place(&self, (parent, name): Name) -> Answer<Place> {
        Ok(Place { parent: self.inodes.gfid(parent)?, name })
    }

    fn show(&self, gfid: Gfid, inode: &Inode, may_keep: bool) -> Shown {
        let life = self.client.cache_life(gfid).min(self.settings.attribute_timeout);
        let life = if may_keep && self.coherence.may_keep_attributes(gfid) { life } else { Duration::ZERO };
        Shown { attributes: attributes(self.inodes.numbering.of(gfid), inode), life, name_life: Duration::ZERO }
    }

    /// A secondary lends no names, since every cut changes all its directories.
    pub async fn look_up(&self, name: Name) -> Answer<Shown> {
        let at = self.place(name)?;
        let (gfid, inode) = self.client.lookup(at.clone()).await?;
        let (shown, life) = (self.entry((gfid, inode))?, self.settings.entry_timeout.min(names::LIFE));
        let may_keep = !life.is_zero()
            && self.client.volume().primary.is_none()
            && self.coherence.with_names(|names, now| names.lend(at.parent, now))
            && self.client.name_life(&at, gfid) >= names::SPAN;
        Ok(Shown { name_life: if may_keep { life } else { Duration::ZERO }, ..shown })
    }

    /// The kernel moves a name with the life that it has left, so its new directory must be watched as its old one was.
    pub async fn rename(&self, from: Name, to: Name, how: Renaming) -> Answer {
        let (from, to) = (self.place(from)?, self.place(to)?);
        let moved = self.client.rename(from.clone(), to.clone(), how).await?;
        let ways = [(&from, &to)].into_iter().chain((how == Renaming::Exchange).then_some((&to, &from)));
        for ((old, new), gfid) in ways.zip(moved).filter(|_| from.parent != to.parent) {
            let carried = self.coherence.with_names(|names, now| names.carry_over(old.parent, new.parent, now));
            let Some(may_lend) = carried else { continue };
            let is_watched = may_lend
                && self.client.lookup(new.clone()).await.is_ok()
                && self.client.name_life(new, gfid) >= names::SPAN;
            if !is_watched {
                for directory in [old.parent, new.parent] {
                    self.coherence.with_names(|names, now| names.note_changed(directory, now));
                }
            }
        }
        Ok(())
    }

    /// For a reply that the kernel counts as a look-up. Before the first, it could not be told to forget.
    pub fn entry(&self, (gfid, inode): (Gfid, Inode)) -> Answer<Shown> {
        let is_first = self.inodes.remember(gfid, &inode)?;
        Ok(self.show(gfid, &inode, !is_first))
    }

    pub async fn inode(&self, number: INodeNo) -> Answer<(Gfid, Inode)> {
        let gfid = self.inodes.gfid(number)?;
        match self.client.stat(gfid).await {
            Err(error) if error == FsError::NotFound.into() => {
                Ok((gfid, self.inodes.removed(number).ok_or(Errno::ESTALE)?))
            }
            inode => Ok((gfid, inode?)),
        }
    }

    pub async fn stat(&self, number: INodeNo) -> Answer<Shown> {
        self.coherence.await_true_names(self.inodes.gfid(number)?).await;
        let (gfid, inode) = self.inode(number).await?;
        self.coherence.await_true_pages(gfid).await;
        Ok(self.show(gfid, &inode, true))
    }

    /// It must not wait for pages to be dropped: the kernel writes none back during a truncation.
    pub async fn change(
        &self,
        number: INodeNo,
        handle: Option<FileHandle>,
        size: Option<u64>,
        change: AttributeChange,
    ) -> Answer<Shown> {
        let gfid = self.inodes.gfid(number)?;
        match (size, handle) {
            (Some(size), Some(handle)) => self.files.get(handle)?.handle.truncate(size).await?,
            (Some(size), None) => self.client.truncate(gfid, size).await.map_err(stale)?,
            (None, _) => {}
        }
        // With nothing to change it is a `chown` to no new owner, which still sets the ctime.
        if change != AttributeChange::default() || size.is_none() {
            self.client.set_attributes(gfid, change).await.map_err(stale)?;
        }
        Ok(self.show(gfid, &self.inode(number).await?.1, true))
    }

    /// Those of blocks, and those of inodes.
    pub async fn figures(&self, number: INodeNo) -> Answer<[Figures; 2]> {
        let (space, quotas) = futures::try_join!(self.client.space(), self.client.quotas(self.inodes.gfid(number)?))?;
        Ok([Measure::Bytes, Measure::Objects].map(|measure| Figures::of(measure, space, &quotas)))
    }

    pub async fn make(&self, name: Name, new: NewInode) -> Answer<Shown> {
        self.entry(self.client.create(self.place(name)?, new).await?)
    }

    pub async fn link(&self, name: Name, number: INodeNo) -> Answer<Shown> {
        let gfid = self.inodes.gfid(number)?;
        self.client.link(self.place(name)?, gfid).await?;
        self.entry((gfid, self.client.stat(gfid).await?))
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
        pid: u32,
        number: INodeNo,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
        exists: Option<bool>,
    ) -> Answer {
        match xattrs::made_up(&name) {
            Some(_) => Err(Errno::EPERM.into()),
            None if xattrs::is_stored(&name) => {
                let (gfid, sets_acl) = (self.inodes.gfid(number)?, name == ACCESS_ACL && value.is_some());
                let is_grant = name == files::CAPABILITIES && value.is_some();
                self.client.set_xattr(gfid, name, value, exists).await?;
                self.grants.fetch_add(is_grant.into(), Ordering::Relaxed);
                // As with `chmod`, an owner who is not in the file's group loses the set-group-id bit.
                if sets_acl
                    && let Inode { mode, gid, .. } = self.client.attributes(gfid).await?
                    && mode & SET_GID != 0
                    && !speaks_for_group(pid, gid)
                {
                    self.client
                        .set_attributes(gfid, AttributeChange { mode: Some(mode & !SET_GID), ..Default::default() })
                        .await?;
                }
                Ok(())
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
