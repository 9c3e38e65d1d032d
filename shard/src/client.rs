//! The file client: one attachment to a volume, with its names, leases, caches, reads and writes.
//!
//! [`Client`] and [`Handle`] are what callers see. This file assembles what is behind them. Each type there keeps its
//! fields to itself, is given the others that it needs, and calls only those in the rows below its own.
//!
//! | job | types |
//! |---|---|
//! | calls by path | `Paths` |
//! | calls by GFID, and the background tasks | `Client`, `Handle`, `Upkeep` |
//! | changing a file's data | `Writer` |
//! | finding room for it | `Room` |
//! | reading it | `Reader`, `Holes` |
//! | leases | `Leases` |
//! | names and attributes | `Names` |
//! | telling the catalog of writes | `Reporter` |
//! | the shared state | those in `Shared` |
//! | the rules of leases, cuts and watches | those in `machines` |
//!
//! # Locks
//!
//! A file's *turn* is held across waits: while its lease is taken or ended, and while a write is prepared and queued.
//! So are the throttle's meters, and the lock that keeps a file's advisory locks in order. No other is held across a
//! wait. The ledger's lock comes before those of the pipeline, and it and that of `Files` come before a file's losses.

mod cache;
mod contact;
mod files;
mod handle;
mod holes;
mod kept;
mod leases;
mod machines;
mod names;
mod namespace;
pub(crate) mod paths;
mod reader;
mod reporter;
mod room;
mod secrecy;
mod segments;
mod tasks;
mod throttle;
mod upkeep;
mod watches;
mod writer;
mod writes;

use std::sync::Arc;

use futures::future;
use shardvol_format::brick::Space;
use shardvol_format::catalog::{Attach, Detach, Quota, Volume};
use shardvol_format::options::Options;
use shardvol_format::{ClientId, Gfid};
use shardvol_site::CatalogClient;
use shardvol_task::process_name;
use tokio::time::Instant;
use tokio_util::sync::DropGuard;

pub use self::cache::Cache;
use self::cache::CacheAbove;
use self::contact::Contact;
use self::files::Files;
pub(crate) use self::handle::MAX_CALL;
pub use self::handle::{Handle, LockRequest};
use self::holes::Holes;
use self::leases::Leases;
use self::machines::attachment::{Attachment, Tenure};
use self::names::Names;
use self::reader::Reader;
use self::reporter::Reporter;
use self::room::Room;
use self::secrecy::Secrecy;
use self::tasks::Tasks;
use self::throttle::Throttle;
use self::upkeep::Upkeep;
use self::watches::Watches;
use self::writer::Writer;
use self::writes::Writes;
use crate::error::Outcome;
use crate::replicas::{Pipeline, Preferences, Replicas};

/// Clones share the attachment. It ends when the last clone and the last handle are dropped.
#[derive(Clone)]
pub struct Client {
    core: Arc<Core>,
    _alive: Arc<DropGuard>,
}

/// The owners of state that several others need. Each of those picks what it needs when it is made.
#[derive(Clone)]
struct Shared {
    contact: Arc<Contact>,
    pipeline: Arc<Pipeline>,
    secrecy: Arc<Secrecy>,
    throttle: Arc<Throttle>,
    files: Arc<Files>,
    writes: Arc<Writes>,
    watches: Arc<Watches>,
    cache: Arc<CacheAbove>,
    tasks: Tasks,
}

/// What `Client` and `Handle` pass their calls on to. It does nothing itself.
struct Core {
    shared: Shared,
    names: Arc<Names>,
    reporter: Arc<Reporter>,
    leases: Arc<Leases>,
    holes: Arc<Holes>,
    room: Arc<Room>,
    reader: Arc<Reader>,
    writer: Writer,
}

fn assemble(site: CatalogClient, replicas: Arc<Replicas>, secrecy: Secrecy, tenure: Tenure) -> Core {
    let contact = Arc::new(Contact::new(site, replicas.clone(), tenure));
    let shared = Shared {
        files: Arc::new(Files::new()),
        pipeline: Arc::new(Pipeline::new(replicas)),
        secrecy: Arc::new(secrecy),
        throttle: Arc::new(Throttle::new(contact.clone())),
        writes: Arc::default(),
        watches: Arc::default(),
        cache: Arc::default(),
        tasks: Tasks::on_this_runtime(),
        contact,
    };
    let reporter = Arc::new(Reporter::new(&shared));
    let names = Arc::new(Names::new(&shared, reporter.clone()));
    let leases = Arc::new(Leases::new(&shared, names.clone()));
    let holes = Arc::new(Holes::new(&shared, leases.clone()));
    let room = Arc::new(Room::new(&shared, reporter.clone(), holes.clone()));
    let reader = Arc::new(Reader::new(&shared, leases.clone()));
    let writer = Writer::new(&shared, leases.clone(), reporter.clone(), room.clone(), reader.clone(), holes.clone());
    Core { shared, names, reporter, leases, holes, room, reader, writer }
}

impl Client {
    pub async fn attach(catalog: CatalogClient, name: &str) -> Outcome<Self> {
        Self::attach_preferring(catalog, name, Preferences::default()).await
    }

    pub async fn attach_preferring(catalog: CatalogClient, name: &str, preferences: Preferences) -> Outcome<Self> {
        let client = ClientId::random();
        let attachment = Attachment::new(client, Instant::now());
        let volume = catalog.propose(Attach { client, volume: name.to_owned(), process: process_name() }).await?;
        let secrecy = Secrecy::of(&catalog, &volume).await;
        if secrecy.is_err() {
            let _expires_otherwise = catalog.propose(Detach { client }).await;
        }
        let secrecy = secrecy?;
        let replicas = Replicas::preferring(catalog.dialer().clone(), volume, preferences);
        let core = Arc::new(assemble(catalog, replicas, secrecy, attachment.tenure()));
        Upkeep::start(&core.shared, core.leases.clone(), core.reporter.clone(), attachment);
        Ok(Self { _alive: Arc::new(core.shared.tasks.stop_on_drop()), core })
    }

    /// Commits all writes and gives back all leases. No clone may be used afterwards.
    pub async fn detach(&self) -> Outcome {
        let Shared { contact, files, tasks, .. } = &self.core.shared;
        let files = files.all();
        let settled = future::join_all(files.iter().map(|file| self.core.leases.let_go(file))).await;
        let client = contact.client();
        tasks.stop();
        let detached = contact.site().propose(Detach { client }).await;
        settled.into_iter().collect::<Outcome>()?;
        files.iter().try_for_each(|file| file.unseen_loss())?;
        Ok(detached?)
    }

    pub fn set_cache(&self, cache: impl Cache + 'static) {
        self.core.shared.cache.set(Box::new(cache));
    }

    fn contact(&self) -> &Contact {
        &self.core.shared.contact
    }

    pub fn options(&self) -> Options {
        self.contact().replicas().options()
    }

    pub fn volume(&self) -> Arc<Volume> {
        self.contact().replicas().volume()
    }

    pub async fn is_read_only(&self) -> Outcome<bool> {
        self.contact().is_read_only().await
    }

    pub async fn space(&self) -> Outcome<Space> {
        self.core.room.space().await
    }

    /// The directory in which an inode counts, and then those above it that have a limit, nearest first.
    pub async fn quotas(&self, gfid: Gfid) -> Outcome<Vec<Quota>> {
        self.core.room.quotas(gfid).await
    }
}
