//! Requests on open files.
//!
//! A file that is open for writing passes the page cache by, so that each `write` reaches the client
//! whole, and an append lands at the true end. Only its mappings use pages.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fuser::{Errno, FileHandle, FopenFlags, INodeNo, LockOwner, WriteFlags};
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, OFlags};
use shardvol_format::Gfid;
use shardvol_format::catalog::{AttributeChange, FsError, Inode, NewInode, SET_GID, SET_UID};
use shardvol_shard::internal::{Cache, Handle};

use super::{Answer, Name, Operations, Shown, stale};
use crate::coherence::{OpenedFor, ReadUnder};

const GROUP_EXECUTE: u16 = 0o010;
pub(super) const CAPABILITIES: &[u8] = b"security.capability";
const SEEK_DATA: i32 = 3;

pub(crate) struct OpenFile {
    pub handle: Handle,
    access: OpenedFor,
    is_direct: bool,
    /// The mount's `grants` when it was last known to have no capabilities. A write must not wait for the catalog.
    unprivileged: Mutex<Option<u64>>,
    /// The processes that have written since they last closed it. The kernel may name none.
    writers: Mutex<HashSet<Option<u64>>>,
}

pub(crate) struct Write {
    pub offset: u64,
    pub data: Vec<u8>,
    pub how: WriteFlags,
    pub flags: OFlags,
    pub writer: Option<LockOwner>,
}

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR)
}

impl Operations {
    fn keep(&self, handle: Handle, unprivileged: Option<u64>, flags: OFlags) -> (FileHandle, FopenFlags) {
        let access = if writes(flags) { OpenedFor::Writing } else { OpenedFor::Reading };
        let is_direct =
            self.settings.direct_io.unwrap_or(access == OpenedFor::Writing || flags.contains(OFlags::DIRECT));
        let mut reply = FopenFlags::empty();
        reply.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        reply.set(FopenFlags::FOPEN_KEEP_CACHE, self.coherence.open(handle.gfid(), access));

        (
            self.files.add(OpenFile {
                handle,
                access,
                is_direct,
                unprivileged: unprivileged.into(),
                writers: Mutex::default(),
            }),
            reply,
        )
    }

    pub async fn open(&self, number: INodeNo, flags: OFlags) -> Answer<(FileHandle, FopenFlags)> {
        if writes(flags) && self.client.is_read_only().await? {
            return Err(Errno::EROFS.into());
        }
        let grants = self.grants.load(Ordering::Relaxed);
        let (handle, inode) = self.client.open_with_attributes(self.inodes.gfid(number)?).await.map_err(stale)?;
        Ok(self.keep(handle, (inode.xattr_names == 0).then_some(grants), flags))
    }

    /// The kernel takes the one link of a file with no name away by itself.
    pub async fn create(&self, name: Name, new: NewInode, flags: OFlags) -> Answer<(Shown, (FileHandle, FopenFlags))> {
        match self.client.create_and_open(self.place(name)?, new).await {
            Ok((handle, inode)) => Ok((
                self.entry((handle.gfid(), Inode { links: 1, ..inode }))?,
                self.keep(handle, Some(self.grants.load(Ordering::Relaxed)), flags),
            )),
            // Another mount was first. The kernel looks the name up again, and checks its permissions.
            Err(error) if error == FsError::Exists.into() && !flags.contains(OFlags::EXCL) => Err(Errno::ESTALE.into()),
            Err(error) => Err(error.into()),
        }
    }

    /// A read for the page cache names no `reader`.
    pub async fn read(
        &self,
        handle: FileHandle,
        offset: u64,
        length: u32,
        reader: Option<LockOwner>,
    ) -> Answer<Vec<u8>> {
        let (file, range) = (self.files.get(handle)?, offset..offset.saturating_add(length.into()));
        let may_change =
            reader.is_none() && self.coherence.admit(file.handle.gfid(), range).await == ReadUnder::WriteLease;
        Ok(file.handle.read_under(offset, length as usize, may_change && !self.client.volume().is_read_only()).await?)
    }

    pub async fn write(&self, handle: FileHandle, Write { offset, data, how, flags, writer }: Write) -> Answer {
        let (file, is_mapped) = (self.files.get(handle)?, how.contains(WriteFlags::FUSE_WRITE_CACHE));
        let gfid = file.handle.gfid();
        if !is_mapped {
            file.writers.lock().insert(writer.map(|writer| writer.0));
        }
        // The kernel takes privileges away by itself only for a write through the page cache.
        if file.is_direct && !is_mapped {
            self.drop_capabilities(&file).await?;
        }
        if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.drop_set_ids(gfid).await?;
        }
        // The kernel's idea of the end may be older than another client's append.
        let at = (is_mapped || !flags.contains(OFlags::APPEND)).then_some(offset);
        let range = offset..at.map_or(u64::MAX, |at| at.saturating_add(data.len() as u64));
        let cleared = if file.is_direct && !is_mapped { self.coherence.clear_for(gfid, range).await } else { None };
        file.handle.write_as(at, &data, is_mapped).await?;
        drop(cleared);
        if !file.is_direct {
            self.coherence.note_written(gfid);
        }
        // No `close` follows a mapping's pages. On Linux the value of O_SYNC includes the bit of O_DSYNC.
        let must_sync = if is_mapped { !self.coherence.is_emptying(gfid) } else { flags.intersects(OFlags::SYNC) };
        if must_sync {
            file.handle.sync().await?;
        } else if flags.contains(OFlags::DIRECT) && self.client.options().strict_o_direct {
            file.handle.confirm().await?;
        }
        Ok(())
    }

    async fn drop_capabilities(&self, file: &OpenFile) -> Answer {
        let (gfid, grants) = (file.handle.gfid(), self.grants.load(Ordering::Relaxed));
        let may_have = file.unprivileged.lock().replace(grants) != Some(grants);
        if may_have && self.client.xattr(gfid, CAPABILITIES.into()).await.is_ok() {
            self.client.set_xattr(gfid, CAPABILITIES.into(), None, None).await?;
        }
        Ok(())
    }

    async fn drop_set_ids(&self, gfid: Gfid) -> Answer {
        let mode = self.client.attributes(gfid).await?.mode;
        let dropped = mode & if mode & GROUP_EXECUTE == 0 { SET_UID } else { SET_UID | SET_GID };
        if dropped != 0 {
            self.client
                .set_attributes(gfid, AttributeChange { mode: Some(mode & !dropped), ..Default::default() })
                .await?;
            self.coherence.forget(vec![gfid]).await;
        }
        Ok(())
    }

    /// An open file that its next `close` commits.
    fn to_change(&self, handle: FileHandle) -> Answer<Arc<OpenFile>> {
        self.files.get(handle).inspect(|file| _ = file.writers.lock().insert(None))
    }

    pub async fn allocate(&self, handle: FileHandle, range: Range<u64>, mode: FallocateFlags) -> Answer {
        let (file, keep_size) = (self.to_change(handle)?, mode.contains(FallocateFlags::KEEP_SIZE));
        let action = mode - FallocateFlags::KEEP_SIZE;
        if ![FallocateFlags::empty(), FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE].contains(&action) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        if action == FallocateFlags::PUNCH_HOLE {
            file.handle.punch(range).await?;
        } else {
            file.handle.allocate(range, keep_size, action == FallocateFlags::ZERO_RANGE).await?;
        }
        Ok(())
    }

    pub async fn copy(
        &self,
        (source, from): (FileHandle, u64),
        (target, offset): (FileHandle, u64),
        length: u64,
    ) -> Answer<u32> {
        /// The reply has 32 bits for the length.
        const MOST: u64 = u32::MAX as u64;
        let (source, target) = (self.files.get(source)?, self.to_change(target)?);
        Ok(target.handle.copy_from(offset, &source.handle, from, length.min(MOST)).await? as u32)
    }

    /// The kernel asks only for `SEEK_DATA` and `SEEK_HOLE`.
    pub async fn seek(&self, handle: FileHandle, offset: i64, whence: i32) -> Answer<i64> {
        let (file, mut at) = (self.files.get(handle)?, u64::try_from(offset).map_err(|_| Errno::ENXIO)?);
        loop {
            let (size, runs) = file.handle.find_data(at).await?;
            match runs.first() {
                _ if offset as u64 >= size => return Err(Errno::ENXIO.into()),
                first if whence == SEEK_DATA => return Ok(first.ok_or(Errno::ENXIO)?.start as i64),
                Some(run) if run.start == at => at = run.end,
                _ => return Ok(at.min(size) as i64),
            }
        }
    }

    /// Closing commits, for it is the last call that can tell a program that its writes failed. A
    /// child that has only inherited the descriptor does not wait.
    pub async fn flush(&self, handle: FileHandle, closer: LockOwner) -> Answer {
        let file = self.files.get(handle)?;
        let has_written = [Some(closer.0), None].map(|writer| file.writers.lock().remove(&writer)).contains(&true);
        let committed = if has_written { file.handle.sync().await } else { Ok(()) };
        self.unlock_at_close(file, closer).await;
        Ok(committed?)
    }

    /// Returns what is left to do once the kernel has its answer.
    pub fn release(&self, handle: FileHandle) -> Option<impl Future<Output = ()> + use<>> {
        let file = self.files.remove(handle)?;
        self.coherence.close(file.handle.gfid(), file.access);
        let owners = self.take_lockers(file.handle.gfid(), handle);
        (!owners.is_empty()).then_some(async move {
            for owner in owners {
                file.handle.unlock_all(owner).await;
            }
        })
    }
}
