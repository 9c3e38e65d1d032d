//! One attachment to a volume, and what its parts share.

mod attachment;
mod copies;
mod copy;
mod cuts;
mod files;
mod glance;
mod handle;
mod holes;
mod known;
mod lease;
mod ledger;
mod locks;
mod names;
mod opening;
pub(crate) mod paths;
mod quota;
mod read;
mod read_ahead;
mod secrecy;
mod throttle;
mod write;

use std::sync::{Arc, OnceLock};

use futures::future::{self, BoxFuture};
use shardvol_format::brick::Space;
use shardvol_format::catalog::{Attach, Detach, GetVolume, Operation, Volume};
use shardvol_format::{Call, ClientId, Gfid, VolumeId};
use shardvol_site::CatalogClient;
use shardvol_task::process_name;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::attachment::Standing;
use self::files::Files;
pub use self::handle::Handle;
pub(crate) use self::handle::MAX_CALL;
use self::known::Known;
use self::ledger::Ledger;
pub use self::locks::LockRequest;
use self::secrecy::Secrecy;
use crate::error::Outcome;
use crate::replicas::{Pipeline, Preferences, Replicas};

/// Clones share the attachment. It ends when the last clone and the last handle are dropped.
#[derive(Clone)]
pub struct Client {
    core: Arc<Core>,
    _alive: Arc<DropGuard>,
}

/// What keeps attributes or data on top of a client, as a kernel does.
pub trait Cache: Send + Sync {
    /// Drops these inodes' attributes. It must wait for no call of the client.
    fn forget(&self, gfids: Vec<Gfid>) -> BoxFuture<'_, ()>;
    /// Writes back and drops a file's data, as its lease is recalled. It keeps no more until the reply is dropped.
    fn drain(&self, gfid: Gfid) -> BoxFuture<'_, Box<dyn Send>>;
    /// Says that a file's data may be out of date from now on.
    fn lapse(&self, gfid: Gfid);
}

struct Core {
    volume: VolumeId,
    catalog: CatalogClient,
    pipeline: Pipeline,
    secrecy: Secrecy,
    standing: watch::Sender<Standing>,
    files: parking_lot::Mutex<Files>,
    ledger: parking_lot::Mutex<Ledger>,
    /// Told when a pause ends.
    resumed: Notify,
    /// Told at the first write after a pause.
    wrote: Notify,
    read_ahead: Arc<Semaphore>,
    known: parking_lot::Mutex<Known>,
    cache: OnceLock<Box<dyn Cache>>,
    throttle: throttle::Throttle,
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
        self.catalog.with_patience(self.replicas().options().ping_timeout).on_behalf_of(self.standing.borrow().client)
    }

    async fn ask<C: Call<Error = shardvol_format::catalog::CatalogError>>(&self, call: C) -> Outcome<C::Reply> {
        Ok(self.catalog().call(&call).await?)
    }

    async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        Ok(self.catalog().propose(operation).await?)
    }
    /// The catalog has the last word on a refusal, since the volume may have been promoted a moment ago.
    async fn is_read_only(&self) -> Outcome<bool> {
        if !self.replicas().volume().is_read_only() {
            return Ok(false);
        }
        let volume = self.ask(GetVolume { volume: self.volume }).await?;
        let is_read_only = volume.is_read_only();
        self.replicas().update(volume);
        Ok(is_read_only)
    }
}

impl Client {
    pub async fn attach(catalog: CatalogClient, name: &str) -> Outcome<Self> {
        Self::attach_preferring(catalog, name, Preferences::default()).await
    }

    pub async fn attach_preferring(catalog: CatalogClient, name: &str, preferences: Preferences) -> Outcome<Self> {
        let (client, asked) = (ClientId::random(), tokio::time::Instant::now());
        let volume = catalog.propose(Attach { client, volume: name.to_owned(), process: process_name() }).await?;
        let secrecy = Secrecy::of(&catalog, &volume).await;
        if secrecy.is_err() {
            let _expires_otherwise = catalog.propose(Detach { client }).await;
        }
        let secrecy = secrecy?;
        let (files, ledger, resumed, wrote, stopped) = Default::default();
        let core = Arc::new(Core {
            volume: volume.id,
            secrecy,
            pipeline: Pipeline::new(Replicas::preferring(catalog.dialer().clone(), volume, preferences)),
            catalog,
            standing: watch::Sender::new(Standing::new(client, asked)),
            files,
            ledger,
            resumed,
            wrote,
            read_ahead: Arc::new(Semaphore::new(read_ahead::MAX_CHUNKS)),
            known: Default::default(),
            cache: OnceLock::new(),
            throttle: Default::default(),
            stopped,
            runtime: tokio::runtime::Handle::current(),
        });
        core.spawn(core.clone().keep_attached());
        core.spawn(core.clone().keep_caches_true());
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

    pub fn set_cache(&self, cache: impl Cache + 'static) {
        let _there_is_one_caller = self.core.cache.set(Box::new(cache));
    }

    pub fn options(&self) -> shardvol_format::options::Options {
        self.core.replicas().options()
    }

    pub fn volume(&self) -> Arc<Volume> {
        self.core.replicas().volume()
    }

    pub async fn is_read_only(&self) -> Outcome<bool> {
        self.core.is_read_only().await
    }

    pub async fn space(&self) -> Outcome<Space> {
        self.core.space().await
    }
}
