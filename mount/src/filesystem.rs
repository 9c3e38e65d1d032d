//! Takes the kernel's requests, and answers each from a task of its own.
//!
//! Names, attributes, `read` and `write` pass the kernel's caches by. Shared mappings are refused:
//! writing back a page would undo what another client has written to it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, FileType, OFlags, XattrFlags};
use shardvol_shard::internal::Client;
use shardvol_wire::catalog::{AttributeChange, Kind, MAX_NAME, NewInode};
use shardvol_wire::{BLOCK, Timestamp};

use crate::directory::Listing;
use crate::operations::{Answer, Name, Operations};

const TTL: Duration = Duration::ZERO;
const OPENED: FopenFlags = FopenFlags::FOPEN_DIRECT_IO;
/// With the largest write, this bounds what waits in memory for room in the queue.
const MAX_BACKGROUND: u16 = 64;
const MAX_WRITE: u32 = 1 << 20;

pub(crate) struct Adapter {
    operations: Arc<Operations>,
    runtime: tokio::runtime::Handle,
}

/// Runs `$work` in a task, and answers with `$success` or the errno.
macro_rules! answer {
    ($adapter:ident, $reply:ident, |$operations:ident| $work:expr, $success:expr) => {{
        let $operations = $adapter.operations.clone();
        $adapter.runtime.spawn(async move {
            let outcome: Answer<_> = async { Ok($work) }.await;
            match outcome {
                Ok(value) => $success($reply, value),
                Err(failure) => $reply.error(failure.0),
            }
        });
    }};
}

fn done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn entry(reply: ReplyEntry, attributes: FileAttr) {
    reply.entry(&TTL, &attributes, Generation(0));
}

fn attr(reply: ReplyAttr, attributes: FileAttr) {
    reply.attr(&TTL, &attributes);
}

fn data(reply: ReplyData, bytes: Vec<u8>) {
    reply.data(&bytes);
}

/// A `room` of 0 asks for the length alone.
fn xattr(room: u32) -> impl Fn(ReplyXattr, Vec<u8>) {
    move |reply, value| match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    }
}

fn name(parent: INodeNo, name: &OsStr) -> Name {
    (parent, name.as_bytes().to_vec())
}

fn new_inode(kind: Kind, mode: u32, owner: Owner) -> NewInode {
    NewInode { kind, mode: mode as u16, uid: owner.uid, gid: owner.gid, target: Vec::new() }
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

fn time(time: TimeOrNow) -> Timestamp {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Timestamp::now(),
    }
}

impl Adapter {
    pub fn new(client: Client) -> Self {
        Self { operations: Arc::new(Operations::new(client)), runtime: tokio::runtime::Handle::current() }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_ASYNC_DIO | InitFlags::FUSE_PARALLEL_DIROPS;
        let _all_are_offered = config.add_capabilities(wanted & config.capabilities());
        let _within_the_limits = (config.set_max_write(MAX_WRITE), config.set_max_background(MAX_BACKGROUND));
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEntry) {
        let name = name(parent, child);
        answer!(self, reply, |fs| fs.entry(fs.client.lookup(fs.place(name)?).await?)?, entry);
    }

    fn forget(&self, _: &Request, number: INodeNo, count: u64) {
        self.operations.inodes.forget(number, count);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(self, reply, |fs| fs.stat(number).await?, attr);
    }

    fn setattr(
        &self,
        _: &Request,
        number: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        // A truncation sets the mtime by itself.
        let mtime = mtime.filter(|mtime| size.is_none() || *mtime != TimeOrNow::Now).map(time);
        let change = AttributeChange { mode: mode.map(|mode| mode as u16), uid, gid, atime: atime.map(time), mtime };
        answer!(self, reply, |fs| fs.change(number, size, change).await?, attr);
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        answer!(self, reply, |fs| fs.client.stat(fs.inodes.gfid(number)?).await?.target, data);
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        child: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        if FileType::from_raw_mode(mode) != FileType::RegularFile {
            return reply.error(Errno::EPERM);
        }
        let name = name(parent, child);
        answer!(self, reply, |fs| fs.make(name, new_inode(Kind::File, mode, owner)).await?, entry);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, child: &OsStr, mode: u32, _: u32, owner: Owner, reply: ReplyEntry) {
        let name = name(parent, child);
        answer!(self, reply, |fs| fs.make(name, new_inode(Kind::Directory, mode, owner)).await?, entry);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, child: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let (name, target) = (name(parent, child), target.as_os_str().as_bytes().to_vec());
        answer!(
            self,
            reply,
            |fs| fs.make(name, NewInode { target, ..new_inode(Kind::Symlink, 0o777, owner) }).await?,
            entry
        );
    }

    fn link(&self, _: &Request, number: INodeNo, parent: INodeNo, child: &OsStr, reply: ReplyEntry) {
        let name = name(parent, child);
        answer!(self, reply, |fs| fs.link(name, number).await?, entry);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        let name = name(parent, child);
        answer!(self, reply, |fs| fs.client.remove(fs.place(name)?, false).await?, done);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        let name = name(parent, child);
        answer!(self, reply, |fs| fs.client.remove(fs.place(name)?, true).await?, done);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        child: &OsStr,
        new_parent: INodeNo,
        new_child: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let (from, to) = (name(parent, child), name(new_parent, new_child));
        answer!(self, reply, |fs| fs.client.rename(fs.place(from)?, fs.place(to)?, flags.is_empty()).await?, done);
    }

    fn open(&self, _: &Request, number: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = |reply: ReplyOpen, handle| reply.opened(handle, OPENED);
        answer!(self, reply, |fs| fs.open(number, open_flags(flags.0)).await?, opened);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        child: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, new) = (name(parent, child), new_inode(Kind::File, mode, owner));
        let created =
            |reply: ReplyCreate, (attributes, handle)| reply.created(&TTL, &attributes, Generation(0), handle, OPENED);
        answer!(self, reply, |fs| fs.create(name, new, open_flags(flags)).await?, created);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(self, reply, |fs| fs.files.get(handle)?.handle.read(offset, length as usize).await?, data);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        writer: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (bytes, flags) = (bytes.to_vec(), open_flags(flags.0));
        // The kernel's idea of the end may be older than another client's append.
        let offset = (!flags.contains(OFlags::APPEND) || how.contains(WriteFlags::FUSE_WRITE_CACHE)).then_some(offset);
        let unprivileged = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let length = bytes.len() as u32;
        let written = move |reply: ReplyWrite, ()| reply.written(length);
        answer!(self, reply, |fs| fs.write((handle, writer), offset, &bytes, flags, unprivileged).await?, written);
    }

    fn fallocate(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        if !FallocateFlags::KEEP_SIZE.contains(mode) {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let range = offset..offset.saturating_add(length);
        answer!(self, reply, |fs| fs.client.allocate(fs.inodes.gfid(number)?, range, !mode.is_empty()).await?, done);
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        answer!(self, reply, |fs| fs.flush(handle, closer).await?, done);
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, reply, |fs| fs.files.get(handle)?.handle.sync().await?, done);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.operations.files.remove(handle);
        reply.ok();
    }

    fn opendir(&self, _: &Request, number: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.operations.inodes.gfid(number) {
            Ok(gfid) => reply.opened(self.operations.directories.add(Listing::new(gfid).into()), FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listed = |reply: ReplyDirectory, ()| reply.ok();
        answer!(
            self,
            reply,
            |fs| fs.directories.get(handle)?.lock().await.fill(&fs.client, offset, &mut reply).await?,
            listed
        );
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.operations.directories.remove(handle);
        reply.ok();
    }

    /// A change of names is durable before it is acknowledged.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let counted = |reply: ReplyStatfs, space: shardvol_wire::brick::Space| {
            let (total, free) = (space.total / BLOCK as u64, space.free / BLOCK as u64);
            reply.statfs(total, free, free, total, free, BLOCK as u32, MAX_NAME as u32, BLOCK as u32);
        };
        answer!(self, reply, |fs| fs.client.space().await, counted);
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        answer!(self, reply, |fs| fs.xattr(number, name).await?, xattr(room));
    }

    fn listxattr(&self, request: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        answer!(self, reply, |fs| fs.xattrs(number, is_root).await?, xattr(room));
    }

    fn setxattr(
        &self,
        _: &Request,
        number: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value, flags) =
            (name.as_bytes().to_vec(), value.to_vec(), XattrFlags::from_bits_retain(flags as u32));
        let exists = (!flags.is_empty()).then_some(flags.contains(XattrFlags::REPLACE));
        answer!(self, reply, |fs| fs.set_xattr(number, name, Some(value), exists).await?, done);
    }

    fn removexattr(&self, _: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        answer!(self, reply, |fs| fs.set_xattr(number, name, None, Some(true)).await?, done);
    }
}
