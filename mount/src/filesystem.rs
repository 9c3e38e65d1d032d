//! Takes the kernel's requests, and answers each from a task of its own.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow,
    WriteFlags,
};
use futures::FutureExt;
use rustix::fs::{FallocateFlags, FileType, OFlags, XattrFlags};
use shardvol_format::catalog::{AttributeChange, Kind, Lock, LockKind, MAX_FILE_SIZE, MAX_NAME, NewInode, Renaming};
use shardvol_format::{BLOCK, Timestamp};
use shardvol_net::timing::{REQUESTS, Stopwatch};
use shardvol_shard::internal::LockRequest;
use tracing::{Instrument, Span};

use crate::directory::Listing;
use crate::operations::{Answer, Name, Operations, Shown, Write};
use crate::statfs::Figures;

/// With the largest write, this bounds what waits in memory for room in the queue.
const MAX_BACKGROUND: u16 = 64;
const MAX_WRITE: u32 = 1 << 20;

pub(crate) struct Adapter {
    operations: Arc<Operations>,
    runtime: tokio::runtime::Handle,
}

/// Runs `$work` by the adapter's method `$run`, and answers with `$success` or the errno. The log knows the request
/// as `$op`, on the file with this inode number.
macro_rules! answer {
    ($adapter:ident, $($rest:tt)*) => { answer!($adapter.spawn, $($rest)*) };
    ($adapter:ident.$run:ident, $op:literal, $number:ident, $reply:ident, |$operations:ident| $work:expr, $success:expr) => {{
        let $operations = $adapter.operations.clone();
        let span = $adapter.span($op, $number);
        let stopwatch = Stopwatch::start(&span);
        let request = async move {
            let outcome: Answer<_> = async { Ok($work) }.await;
            match outcome {
                Ok(value) => $success($reply, value),
                Err(failure) => $reply.error(failure.0),
            }
            drop(stopwatch);
        };
        $adapter.$run(request.instrument(span));
    }};
}

fn done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn entry(reply: ReplyEntry, Shown { attributes, life, name_life }: Shown) {
    reply.entry_with_ttls(&life, &name_life, &attributes, Generation(0));
}

fn attr(reply: ReplyAttr, shown: Shown) {
    reply.attr(&shown.life, &shown.attributes);
}

fn created(reply: ReplyCreate, (shown, (handle, flags)): (Shown, (FileHandle, FopenFlags))) {
    reply.created(&Duration::ZERO, &shown.attributes, Generation(0), handle, flags);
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

fn new_inode(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode {
    NewInode { umask: umask as u16, uid: owner.uid, gid: owner.gid, ..NewInode::new(kind, mode as u16) }
}

/// In the order of `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Shared, LockKind::Exclusive, LockKind::Unlocked];

fn lock_request(owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32) -> Result<LockRequest, Errno> {
    Ok(LockRequest { owner: owner.0, pid, kind: *LOCK_KINDS.get(kind as usize).ok_or(Errno::EINVAL)?, first, last })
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
    pub fn new(operations: Operations) -> Self {
        Self { operations: Arc::new(operations), runtime: tokio::runtime::Handle::current() }
    }

    fn span(&self, op: &str, number: INodeNo) -> Span {
        let file = || self.operations.inodes.gfid(number).ok().map(tracing::field::display);
        tracing::debug_span!(target: REQUESTS, "request", %op, inode = number.0, file = file())
    }

    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(work);
    }

    /// For work that is mostly answered from memory, which costs less than waking another thread.
    fn try_here(&self, work: impl Future<Output = ()> + Send + 'static) {
        let (_within, mut work) = (self.runtime.enter(), Box::pin(work));
        if (&mut work).now_or_never().is_none() {
            self.spawn(work);
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        // Before Linux 6.6, a file that passes the page cache by cannot be mapped.
        if !config.capabilities().contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
            && let Some(operations) = Arc::get_mut(&mut self.operations)
        {
            operations.settings.direct_io.get_or_insert(false);
        }
        let _all_are_offered = config.add_capabilities(wanted & config.capabilities());
        let _within_the_limits = (config.set_max_write(MAX_WRITE), config.set_max_background(MAX_BACKGROUND));
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEntry) {
        let name = name(parent, child);
        answer!(self.try_here, "lookup", parent, reply, |fs| fs.look_up(name).await?, entry);
    }

    fn forget(&self, _: &Request, number: INodeNo, count: u64) {
        self.operations.inodes.forget(number, count);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(self.try_here, "getattr", number, reply, |fs| fs.stat(number).await?, attr);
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
        handle: Option<FileHandle>,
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
        answer!(self, "setattr", number, reply, |fs| fs.change(number, handle, size, change).await?, attr);
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        answer!(self, "readlink", number, reply, |fs| fs.inode(number).await?.1.target, data);
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        child: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (kind, device) = match FileType::from_raw_mode(mode) {
            FileType::RegularFile => (Kind::File, 0),
            FileType::Fifo => (Kind::Fifo, 0),
            FileType::Socket => (Kind::Socket, 0),
            FileType::CharacterDevice => (Kind::CharacterDevice, device),
            FileType::BlockDevice => (Kind::BlockDevice, device),
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, new) = (name(parent, child), NewInode { device, ..new_inode(kind, mode, umask, owner) });
        answer!(self, "mknod", parent, reply, |fs| fs.make(name, new).await?, entry);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        child: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = name(parent, child);
        answer!(
            self,
            "mkdir",
            parent,
            reply,
            |fs| fs.make(name, new_inode(Kind::Directory, mode, umask, owner)).await?,
            entry
        );
    }

    fn symlink(&self, _: &Request, parent: INodeNo, child: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let (name, target) = (name(parent, child), target.as_os_str().as_bytes().to_vec());
        answer!(
            self,
            "symlink",
            parent,
            reply,
            |fs| fs.make(name, NewInode { target, ..new_inode(Kind::Symlink, 0o777, 0, owner) }).await?,
            entry
        );
    }

    fn link(&self, _: &Request, number: INodeNo, parent: INodeNo, child: &OsStr, reply: ReplyEntry) {
        let name = name(parent, child);
        answer!(self, "link", number, reply, |fs| fs.link(name, number).await?, entry);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        let name = name(parent, child);
        answer!(self, "unlink", parent, reply, |fs| fs.client.remove(fs.place(name)?, false).await?, done);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, child: &OsStr, reply: ReplyEmpty) {
        let name = name(parent, child);
        answer!(self, "rmdir", parent, reply, |fs| fs.client.remove(fs.place(name)?, true).await?, done);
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
        let how = match flags {
            RenameFlags::RENAME_NOREPLACE => Renaming::Refuse,
            RenameFlags::RENAME_EXCHANGE => Renaming::Exchange,
            _ if flags.is_empty() => Renaming::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (name(parent, child), name(new_parent, new_child));
        answer!(self, "rename", parent, reply, |fs| fs.rename(from, to, how).await?, done);
    }

    fn open(&self, _: &Request, number: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = |reply: ReplyOpen, (handle, flags)| reply.opened(handle, flags);
        answer!(self, "open", number, reply, |fs| fs.open(number, open_flags(flags.0)).await?, opened);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        child: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, new) = (name(parent, child), new_inode(Kind::File, mode, umask, owner));
        answer!(self, "create", parent, reply, |fs| fs.create(name, new, open_flags(flags)).await?, created);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        kills: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.create(request, parent, OsStr::new(""), mode, umask, flags, kills, owner, reply);
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        reader: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(self, "read", number, reply, |fs| fs.read(handle, offset, length, reader).await?, data);
    }

    fn write(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        writer: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (length, write) =
            (bytes.len() as u32, Write { offset, data: bytes.to_vec(), how, flags: open_flags(flags.0), writer });
        let written = move |reply: ReplyWrite, ()| reply.written(length);
        answer!(self, "write", number, reply, |fs| fs.write(handle, write).await?, written);
    }

    fn fallocate(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (range, mode) = (offset..offset.saturating_add(length), FallocateFlags::from_bits_retain(mode as u32));
        answer!(self, "fallocate", number, reply, |fs| fs.allocate(handle, range, mode).await?, done);
    }

    fn lseek(&self, _: &Request, number: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        answer!(self, "lseek", number, reply, |fs| fs.seek(handle, offset, whence).await?, ReplyLseek::offset);
    }

    fn copy_file_range(
        &self,
        _: &Request,
        number: INodeNo,
        source: FileHandle,
        from: u64,
        _: INodeNo,
        target: FileHandle,
        offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        answer!(
            self,
            "copy_file_range",
            number,
            reply,
            |fs| fs.copy((source, from), (target, offset), length).await?,
            ReplyWrite::written
        );
    }

    fn getlk(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let found = |reply: ReplyLock, lock: Option<Lock>| {
            let (kind, first, last, pid) = lock.map_or((LockKind::Unlocked, 0, 0, 0), |lock| {
                (lock.kind, lock.first, lock.last.min(MAX_FILE_SIZE), lock.pid)
            });
            reply.locked(first, last, LOCK_KINDS.iter().take_while(|other| **other != kind).count() as i32, pid);
        };
        let request = lock_request(owner, first, last, kind, pid);
        answer!(
            self,
            "getlk",
            number,
            reply,
            |fs| fs.files.get(handle)?.handle.lock_against(request?, false).await?,
            found
        );
    }

    fn setlk(
        &self,
        caller: &Request,
        number: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (request, waiter) = (lock_request(owner, first, last, kind, pid), waits.then(|| caller.pid()));
        answer!(self, "setlk", number, reply, |fs| fs.lock(handle, request?, waiter).await?, done);
    }

    fn flush(&self, _: &Request, number: INodeNo, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        answer!(self, "flush", number, reply, |fs| fs.flush(handle, closer).await?, done);
    }

    fn fsync(&self, _: &Request, number: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, "fsync", number, reply, |fs| fs.files.get(handle)?.handle.sync().await?, done);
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
        if let Some(unlocking) = self.operations.release(handle) {
            self.spawn(unlocking);
        }
        reply.ok();
    }

    fn opendir(&self, _: &Request, number: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.operations.inodes.gfid(number) {
            Ok(gfid) => reply.opened(self.operations.directories.add(Listing::new(gfid).into()), FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(&self, _: &Request, number: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listed = |reply: ReplyDirectory, ()| reply.ok();
        answer!(
            self,
            "readdir",
            number,
            reply,
            |fs| fs
                .directories
                .get(handle)?
                .lock()
                .await
                .fill(&fs.client, fs.inodes.numbering, offset, &mut reply)
                .await?,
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

    fn statfs(&self, _: &Request, number: INodeNo, reply: ReplyStatfs) {
        let counted = |reply: ReplyStatfs, [Figures { total, free, available }, inodes]: [Figures; 2]| {
            let (size, longest) = (BLOCK as u32, MAX_NAME as u32);
            reply.statfs(total, free, available, inodes.total, inodes.available, size, longest, size);
        };
        answer!(self, "statfs", number, reply, |fs| fs.figures(number).await?, counted);
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        answer!(self.try_here, "getxattr", number, reply, |fs| fs.xattr(number, name).await?, xattr(room));
    }

    fn listxattr(&self, request: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        answer!(self, "listxattr", number, reply, |fs| fs.xattrs(number, is_root).await?, xattr(room));
    }

    fn setxattr(
        &self,
        request: &Request,
        number: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value, flags) =
            (name.as_bytes().to_vec(), value.to_vec(), XattrFlags::from_bits_retain(flags as u32));
        let (pid, exists) = (request.pid(), (!flags.is_empty()).then_some(flags.contains(XattrFlags::REPLACE)));
        answer!(
            self,
            "setxattr",
            number,
            reply,
            |fs| fs.set_xattr(pid, number, name, Some(value), exists).await?,
            done
        );
    }

    fn removexattr(&self, _: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        answer!(self, "removexattr", number, reply, |fs| fs.set_xattr(0, number, name, None, Some(true)).await?, done);
    }
}
