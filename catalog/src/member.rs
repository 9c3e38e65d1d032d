//! One node's member of the site's Raft group: starting it, and mending it when its files turn out to be unsound.

mod flush;
mod mending;
mod mends;
mod running;
mod scrub;
mod swap;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use openraft::error::Fatal;
use parking_lot::Mutex;
use shardvol_config::files;
use shardvol_format::catalog::{AddNode, CatalogError, Node, RaiseOpVersion};
use shardvol_format::sent::catalog::checks::CatalogHealth;
use shardvol_format::stored::checks::Promised;
use shardvol_format::{Authority, NodeId, OpVersion, Timestamp};
use shardvol_net::{Dialer, SiteKey};
use tokio::time::{Instant, sleep, sleep_until};

use self::flush::Flush;
use self::mending::{Mender, Source};
pub use self::mends::record as record_mend;
use self::running::Running;
use self::scrub::{Scrub, SnapshotCheck};
use crate::Catalog;
use crate::alarm::Fault;
use crate::database::{self, storage};
use crate::raft::promises::{self, Found};
use crate::raft::{ELECTION_TIMEOUT_MAX, Group, LOG_FILE, Raft, SNAPSHOT_FILE, STATE_FILE};
use crate::rescue::succession;
use crate::state::{Outcome, check_supported};

/// The entries between two snapshots: some seconds of replay, and a log of a few megabytes.
const LOG_LENGTH: u64 = 20_000;
/// Between two rounds of asking all nodes for their copy.
const MEND_PAUSE: Duration = Duration::from_millis(500);
/// A fault that comes back at once is not to keep the other nodes busy with copies.
const LEAST_TIME_BETWEEN_MENDS: Duration = Duration::from_secs(2);
/// The node's own files seldom get better, but a fault of its machine may have looked like damage.
const OWN_FILES_PAUSE: Duration = Duration::from_secs(30);
/// In a catalog's folder: that its node has left the site.
const DETACHED: &str = "detached";

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("the catalog has stopped: {0}")]
    Raft(#[from] Box<Fatal<u64>>),
    #[error("{path} is missing, and a node that forgets its votes could lose what the site has confirmed")]
    Missing { path: PathBuf },
    #[error("{folder} is the catalog of node {owner}, and this is node {node}; put `id = {owner}` back in node.toml")]
    OtherNode { folder: PathBuf, owner: NodeId, node: NodeId },
    #[error(
        "the catalog is damaged ({fault}), and no other node has a copy; \
         put back a backup of the node's folder, or go on from what can still be read with `shardvol node rescue`"
    )]
    Unmendable { fault: Fault },
    #[error(
        "the site has been rescued at {successor} without this node, whose catalog is out of date ({path} says so); \
         move its folder away, and make it anew with `shardvol node init --join`"
    )]
    Superseded { successor: String, path: PathBuf },
    #[error(
        "the node has been detached from its site ({path} says so); remove its folder, which holds the site's key, \
         or make it anew with `shardvol node init`"
    )]
    Detached { path: PathBuf },
}

/// Clones share the member.
#[derive(Clone)]
pub struct Member {
    pub catalog: Catalog,
    pub(crate) node: Arc<Node>,
    pub(crate) site_key: SiteKey,
    pub(crate) group: Group,
    pub(crate) folder: Arc<Path>,
    log_length: u64,
    now: Arc<Mutex<Now>>,
}

#[derive(Default)]
struct Now {
    /// Nothing, during a mend.
    running: Option<Arc<Running>>,
    /// The nodes to ask for a copy, beside those that the state names.
    peers: Vec<String>,
    /// Why the last round of a mend failed.
    obstacle: Option<String>,
    scrubbed: Option<Timestamp>,
}

fn check_owner(folder: &Path, promised: &Promised, node: NodeId) -> Result<(), StartError> {
    check_supported(promised.op_version)?;
    if promised.node != node {
        return Err(StartError::OtherNode { folder: folder.to_owned(), owner: promised.node, node });
    }
    Ok(())
}

impl Member {
    /// Lays out an empty member in `folder`. With `founds`, it is the first node of a new site.
    pub async fn create(
        folder: &Path,
        node: Node,
        authority: Authority,
        dialer: Dialer,
        founds: bool,
    ) -> Result<(), StartError> {
        tokio::fs::create_dir_all(folder).await.map_err(storage)?;
        let member = Self::open(folder, node.clone(), authority.into(), dialer, LOG_LENGTH).await?;
        if founds {
            member.raft()?.initialize(BTreeMap::from([(node.id.0, node.clone())])).await.map_err(storage)?;
            let leader = member.catalog.next_term().await;
            leader.propose(AddNode { node }).await?;
            leader.propose(RaiseOpVersion { to: OpVersion::LATEST }).await?;
        }
        member.stop().await
    }

    /// Runs the member that `create` laid out. Should its state be unreadable, it asks `peers` for theirs.
    pub async fn start(
        folder: &Path,
        node: Node,
        site_key: SiteKey,
        dialer: Dialer,
        peers: Vec<String>,
    ) -> Result<Self, StartError> {
        succession::check(folder)?;
        if folder.join(DETACHED).exists() {
            return Err(StartError::Detached { path: folder.join(DETACHED) });
        }
        swap::finish(folder).map_err(storage)?;
        if let Some(path) = [LOG_FILE, STATE_FILE].map(|name| folder.join(name)).into_iter().find(|path| !path.exists())
        {
            return Err(StartError::Missing { path });
        }
        let member = Self::open(folder, node, site_key, dialer, LOG_LENGTH).await?;
        member.now.lock().peers = peers;
        Ok(member)
    }

    pub(crate) async fn open(
        folder: &Path,
        node: Node,
        site_key: SiteKey,
        dialer: Dialer,
        log_length: u64,
    ) -> Result<Self, StartError> {
        let group = Group::default();
        let catalog = Catalog::new(node.address.clone(), dialer, Arc::new(group.clone()));
        let node = Arc::new(node);
        let member = Self { catalog, node, site_key, group, folder: folder.into(), log_length, now: Arc::default() };
        member.launch().await?;
        let voters = member.clone();
        tokio::spawn(async move { voters.catalog.while_leading(|leader| voters.clone().keep_voters(leader)).await });
        Ok(member)
    }

    /// Starts Raft, or raises the alarm if the folder needs a mend first.
    async fn launch(&self) -> Result<(), StartError> {
        match Running::start(&self.folder, self.node.id, &self.catalog, self.log_length).await {
            Ok(running) => {
                self.group.set(Some((running.raft.clone(), running.log.clone())));
                self.now.lock().running = Some(Arc::new(running));
                Ok(())
            }
            Err(error) => self.raise_alarm_or_fail(error).await,
        }
    }

    /// Takes a failure for damage, if the folder is one that this release can mend.
    async fn raise_alarm_or_fail(&self, error: StartError) -> Result<(), StartError> {
        let fault = match &error {
            StartError::Catalog(cause) => Fault::of(cause),
            StartError::Raft(fatal) if matches!(**fatal, Fatal::StorageError(_)) => {
                // openraft puts the same words before every cause.
                Fault::worded(fatal.to_string().trim_start_matches("when Write Store: ").to_owned())
            }
            _ => return Err(error),
        };
        let Found::Kept { promised, .. } = promises::read(&self.folder).await? else { return Err(error) };
        check_owner(&self.folder, &promised, self.node.id)?;
        let files = [(LOG_FILE, &database::LOG[..]), (STATE_FILE, &database::STATE), (SNAPSHOT_FILE, &database::STATE)];
        for (name, migrations) in files {
            if database::is_later(&self.folder.join(name), migrations).await {
                return Err(error);
            }
        }
        self.catalog.shared().alarm.raise(fault);
        Ok(())
    }

    /// It fails during a mend.
    pub(crate) fn raft(&self) -> Outcome<Raft> {
        self.group.raft().ok_or(CatalogError::NotLeader { leader: None })
    }

    pub async fn stop(&self) -> Result<(), StartError> {
        let Some(running) = self.now.lock().running.clone() else { return Ok(()) };
        running.raft.shutdown().await.map_err(storage)?;
        if self.catalog.fault().is_none() {
            running.machine.flush().await?;
        }
        Ok(running.halt().await?)
    }

    /// Keeps the node's copy written and sound. It returns only if the member has failed, or has left the site.
    pub async fn run(&self) -> StartError {
        tokio::select! {
            Err(failure) = self.keep_sound() => failure,
            () = self.await_leaving() => {
                let path = self.folder.join(DETACHED);
                files::replace(&path, b"").map_or_else(|error| storage(error).into(), |()| StartError::Detached { path })
            }
            never = self.keep_superseding() => match never {},
        }
    }

    async fn keep_sound(&self) -> Result<std::convert::Infallible, StartError> {
        let mut earliest = Instant::now();
        loop {
            let running = self.now.lock().running.clone();
            if let Some(running) = running {
                self.await_fault(&running).await?;
                self.group.set(None);
                self.now.lock().running = None;
                running.halt().await?;
            }
            // A mend makes the node forget its leader, who counts on it to vote for nobody else until then.
            let may_vote = Instant::now() + ELECTION_TIMEOUT_MAX;
            let fault = self.catalog.shared().alarm.raised().await;
            sleep_until(earliest).await;
            if !fault.is_shortage() {
                self.mend(&fault).await?;
            }
            sleep_until(may_vote).await;
            self.now.lock().obstacle = None;
            earliest = Instant::now() + LEAST_TIME_BETWEEN_MENDS;
            self.catalog.shared().alarm.clear();
            self.launch().await?;
        }
    }

    async fn await_fault(&self, running: &Running) -> Result<(), StartError> {
        let scrubbed = |time| self.now.lock().scrubbed = Some(time);
        let jobs = self.catalog.jobs();
        let failure = tokio::select! {
            biased;
            _ = self.catalog.shared().alarm.raised() => return Ok(()),
            failure = running.await_stop() => failure,
            error = jobs.run(Flush::new(running)) => error.into(),
            damage = jobs.run(Scrub::new(running, &self.folder, scrubbed)) => damage.into(),
            damage = jobs.run(SnapshotCheck(running)) => damage.into(),
        };
        succession::check(&self.folder)?;
        self.raise_alarm_or_fail(failure).await
    }

    /// Goes on until some node has a copy that will do.
    async fn mend(&self, fault: &Fault) -> Result<(), StartError> {
        let unmendable = || StartError::Unmendable { fault: fault.clone() };
        let Found::Kept { promised, .. } = promises::read(&self.folder).await? else { return Err(unmendable()) };
        let mender = Mender { folder: &self.folder, dialer: self.catalog.dialer(), promised, fault };
        let mut peers = BTreeSet::from_iter(self.catalog.site().borrow().addresses());
        peers.extend(self.now.lock().peers.clone());
        peers.remove(&self.node.address);
        let (sources, mut own_are_due) = (Source::all(fault, &Vec::from_iter(peers)), Instant::now());
        let mut failures = BTreeMap::new();
        loop {
            succession::check(&self.folder)?;
            let (tries_own, mut is_starved) = (own_are_due <= Instant::now(), false);
            for source in sources.iter().filter(|source| tries_own || source.address().is_some()) {
                let Err(error) = mender.mend_from(source).await else { return Ok(()) };
                // A swap that has been decided is finished, or the node stops.
                if swap::finish(&self.folder).map_err(storage)? {
                    return Ok(());
                }
                swap::discard_draft(&self.folder).map_err(storage)?;
                is_starved |= Fault::of(&error).is_shortage();
                failures.insert(source.to_string(), error);
            }
            if tries_own && !is_starved {
                own_are_due = Instant::now() + OWN_FILES_PAUSE;
            }
            let obstacle =
                Vec::from_iter(failures.iter().map(|(source, error)| format!("{source}: {error}"))).join("; ");
            if self.now.lock().obstacle.replace(obstacle.clone()).as_ref() != Some(&obstacle) {
                tracing::warn!(obstacle, "the catalog cannot be mended yet");
            }
            if !is_starved && sources.iter().all(|source| source.address().is_none()) {
                return Err(unmendable());
            }
            sleep(MEND_PAUSE).await;
        }
    }

    pub(crate) async fn health(&self) -> CatalogHealth {
        let mended = mends::last(&self.folder).await;
        let (now, fault) = (self.now.lock(), self.catalog.fault());
        CatalogHealth {
            fault: fault.as_ref().map(Fault::to_string),
            is_starved: fault.as_ref().is_some_and(Fault::is_shortage),
            obstacle: now.obstacle.clone(),
            mended,
            scrubbed: now.scrubbed,
            dissenters: self.catalog.dissenters(),
            lacks_site_key: self.site_key.get().is_err(),
        }
    }
}
