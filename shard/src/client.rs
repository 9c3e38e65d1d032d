//! One attachment to a volume: names and attributes by GFID, and the files that are open.

mod attachment;
mod cuts;
mod files;
mod handle;
mod lease;
mod ledger;
mod read;
mod read_ahead;
mod write;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use futures::future::{self, BoxFuture};
use shardvol_wire::brick::Space;
use shardvol_wire::catalog::{
    Attach, AttributeChange, CatalogClient, Child, Create, Detach, FsError, GetStat, GetXattr, Inode, Link,
    ListDirectory, ListXattrs, Lookup, NewInode, Operation, Place, Remove, Rename, SetAttributes, SetXattr, Stat,
    Volume,
};
use shardvol_wire::{Call, ClientId, Gfid, VolumeId};
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::attachment::Standing;
use self::files::Files;
pub use self::handle::Handle;
use self::ledger::Ledger;
use crate::error::{ClientError, Outcome};
use crate::pipeline::Pipeline;
use crate::preference::Preferences;
use crate::replicas::Replicas;

/// Clones share the attachment. It ends when the last clone and the last handle are dropped.
#[derive(Clone)]
pub struct Client {
    core: Arc<Core>,
    _alive: Arc<DropGuard>,
}

type Uncache = Box<dyn Fn(Gfid) -> BoxFuture<'static, ()> + Send + Sync>;

struct Core {
    volume: VolumeId,
    catalog: CatalogClient,
    pipeline: Pipeline,
    standing: watch::Sender<Standing>,
    files: parking_lot::Mutex<Files>,
    ledger: parking_lot::Mutex<Ledger>,
    /// Told when a pause ends.
    resumed: Notify,
    /// Told at the first write after a pause.
    wrote: Notify,
    read_ahead: Arc<Semaphore>,
    uncache: OnceLock<Uncache>,
    stopped: CancellationToken,
    /// A handle may be dropped on any thread.
    runtime: tokio::runtime::Handle,
}

impl Core {
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(self.stopped.clone().run_until_cancelled_owned(work));
    }

    fn replicas(&self) -> &Arc<Replicas> {
        self.pipeline.replicas()
    }

    fn catalog(&self) -> CatalogClient {
        self.catalog.with_patience(self.replicas().options().ping_timeout)
    }

    async fn ask<C: Call<Error = shardvol_wire::catalog::CatalogError>>(&self, call: C) -> Outcome<C::Reply> {
        Ok(self.catalog().call(&call).await?)
    }

    async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(self.catalog().propose(operation).await?)
    }
}

impl Client {
    pub async fn attach(catalog: CatalogClient, name: &str) -> Outcome<Self> {
        Self::attach_preferring(catalog, name, Preferences::default()).await
    }

    pub async fn attach_preferring(catalog: CatalogClient, name: &str, preferences: Preferences) -> Outcome<Self> {
        let (client, asked) = (ClientId::random(), tokio::time::Instant::now());
        let volume = catalog.propose(Attach { client, volume: name.to_owned() }).await?;
        let (files, ledger, resumed, wrote, stopped) = Default::default();
        let core = Arc::new(Core {
            volume: volume.id,
            pipeline: Pipeline::new(Replicas::preferring(catalog.dialer().clone(), volume, preferences)),
            catalog,
            standing: watch::Sender::new(Standing::new(client, asked)),
            files,
            ledger,
            resumed,
            wrote,
            read_ahead: Arc::new(Semaphore::new(read_ahead::MAX_CHUNKS)),
            uncache: OnceLock::new(),
            stopped,
            runtime: tokio::runtime::Handle::current(),
        });
        core.spawn(core.clone().keep_attached());
        core.spawn(core.clone().keep_hinting());
        core.spawn(core.clone().keep_reporting());
        Ok(Self { _alive: Arc::new(core.stopped.clone().drop_guard()), core })
    }

    /// Commits all writes and gives back all leases. No clone may be used afterwards.
    pub async fn detach(&self) -> Outcome {
        let files = self.core.files.lock().all();
        let settled = future::join_all(files.iter().map(|file| self.core.let_go(file))).await;
        let client = self.core.standing.borrow().client;
        self.core.stopped.cancel();
        let detached = self.core.catalog.propose(Detach { client }).await;
        settled.into_iter().collect::<Outcome>()?;
        files.iter().try_for_each(|file| file.unseen_loss())?;
        Ok(detached?)
    }

    /// Has `uncache` drop whatever the caller keeps of an open file, each time that its lease ends.
    pub fn on_lease_end(&self, uncache: impl Fn(Gfid) -> BoxFuture<'static, ()> + Send + Sync + 'static) {
        let _there_is_one_caller = self.core.uncache.set(Box::new(uncache));
    }

    pub fn options(&self) -> shardvol_wire::options::Options {
        self.core.replicas().options()
    }

    pub fn volume(&self) -> Arc<Volume> {
        self.core.replicas().volume()
    }

    /// Each replica set counts as its smallest brick that answers.
    pub async fn space(&self) -> Space {
        let (volume, replicas) = (self.volume(), self.core.replicas());
        let ask = |brick| async move { replicas.survey(brick).await.ok().map(|pong| pong.space) };
        let spaces = future::join_all(volume.bricks.iter().map(|brick| ask(brick.id))).await;
        let sum = |of: fn(&Space) -> u64| -> u64 {
            spaces.chunks(volume.replica.max(1)).filter_map(|set| set.iter().flatten().map(of).min()).sum()
        };
        Space { total: sum(|space| space.total), free: sum(|space| space.free) }
    }

    pub async fn lookup(&self, at: Place) -> Outcome<(Gfid, Inode)> {
        let stat = self.core.ask(Lookup { volume: self.core.volume, at }).await?;
        Ok((stat.gfid, self.current(stat).await?))
    }

    pub async fn stat(&self, gfid: Gfid) -> Outcome<Inode> {
        self.current(self.core.ask(GetStat { volume: self.core.volume, gfid }).await?).await
    }

    /// Adds what a writer knows of the size and mtime. Another client's lease is recalled for it.
    async fn current(&self, mut stat: Stat) -> Outcome<Inode> {
        let Some(lease) = stat.writer else { return Ok(stat.inode) };
        if self.core.ledger.lock().bring_up_to_date(stat.gfid, lease, &mut stat.inode) {
            return Ok(stat.inode);
        }
        let file = self.core.use_file(stat.gfid);
        let mut turn = file.turn.lock().await;
        let lease = self.core.hold(&file, &mut turn, false).await?;
        let mut inode = Inode {
            size: lease.inode.size,
            mtime: lease.inode.mtime,
            ctime: lease.inode.ctime.max(stat.inode.ctime),
            ..stat.inode
        };
        self.core.ledger.lock().bring_up_to_date(file.gfid, lease.file.lease, &mut inode);
        Ok(inode)
    }

    /// The next names of a directory, in order. None are left when the reply is empty.
    pub async fn list(&self, gfid: Gfid, after: Vec<u8>) -> Outcome<Vec<(Vec<u8>, Child)>> {
        self.core.ask(ListDirectory { volume: self.core.volume, gfid, after }).await
    }

    pub async fn create(&self, at: Place, new: NewInode) -> Outcome<(Gfid, Inode)> {
        let gfid = Gfid::random();
        Ok((gfid, self.core.propose(Create { volume: self.core.volume, at, gfid, new }).await?))
    }

    /// The handle exists before the name does, so that a removal cannot end the file under it.
    pub async fn create_and_open(&self, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        let handle = Handle::new(self.clone(), Gfid::random());
        let inode = self.core.propose(Create { volume: self.core.volume, at, gfid: handle.gfid(), new }).await?;
        Ok((handle, inode))
    }

    pub async fn open(&self, gfid: Gfid) -> Outcome<Handle> {
        let handle = Handle::new(self.clone(), gfid);
        let stat = self.core.ask(GetStat { volume: self.core.volume, gfid }).await?;
        // With no name and no other handle, the file may be ended at any moment.
        if stat.inode.links == 0 && !handle.is_shared() { Err(FsError::NotFound.into()) } else { Ok(handle) }
    }

    pub async fn link(&self, at: Place, gfid: Gfid) -> Outcome {
        self.core.propose(Link { volume: self.core.volume, at, gfid }).await
    }

    pub async fn remove(&self, at: Place, directory: bool) -> Outcome {
        self.core.propose(Remove { volume: self.core.volume, at, directory }).await
    }

    pub async fn rename(&self, from: Place, to: Place, replace: bool) -> Outcome {
        self.core.propose(Rename { volume: self.core.volume, from, to, replace }).await
    }

    pub async fn set_attributes(&self, gfid: Gfid, change: AttributeChange) -> Outcome {
        let volume = self.core.volume;
        if change.mtime.is_none() || self.core.ask(GetStat { volume, gfid }).await?.writer.is_none() {
            return self.core.propose(SetAttributes { volume, gfid, change }).await;
        }
        // An earlier write must not bring its own mtime afterwards.
        let file = self.core.use_file(gfid);
        let mut turn = file.turn.lock().await;
        self.core.settle(&mut turn).await?;
        self.core.hold(&file, &mut turn, false).await?;
        self.core.propose(SetAttributes { volume, gfid, change }).await?;
        self.core.settle(&mut turn).await
    }

    pub async fn truncate(&self, gfid: Gfid, size: u64) -> Outcome {
        self.core.truncate(&self.core.use_file(gfid), |_| size).await
    }

    /// Checks that the volume has room for the part of `range` that lies past the file's end, and
    /// extends the file over it unless `keep_size`. Nothing is set aside: a write always appends.
    pub async fn allocate(&self, gfid: Gfid, range: Range<u64>, keep_size: bool) -> Outcome {
        let size = self.stat(gfid).await?.size;
        if range.end.saturating_sub(range.start.max(size)) > self.space().await.free {
            return Err(ClientError::NoRoom);
        }
        if keep_size || range.end <= size {
            return Ok(());
        }
        self.core.truncate(&self.core.use_file(gfid), |size| size.max(range.end)).await
    }

    pub async fn xattr(&self, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
        self.core.ask(GetXattr { volume: self.core.volume, gfid, name }).await
    }

    pub async fn xattrs(&self, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        self.core.ask(ListXattrs { volume: self.core.volume, gfid }).await
    }

    /// Sets an xattr, or removes it. `exists` is what must be true of it beforehand.
    pub async fn set_xattr(&self, gfid: Gfid, name: Vec<u8>, value: Option<Vec<u8>>, exists: Option<bool>) -> Outcome {
        self.core.propose(SetXattr { volume: self.core.volume, gfid, name, value, exists }).await
    }
}
