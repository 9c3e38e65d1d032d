//! The files that a client uses. Each has one entry, however many handles it has, and its lease
//! is given back when the last user has gone.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::{Gfid, LeaseId};
use tokio::time::Instant;

use super::Core;
use super::lease::Lease;
use crate::error::{ClientError, Outcome};

const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// Write leases that fall idle within this time end together, and so share a commit of the catalog.
const GATHERING: Duration = Duration::from_millis(25);

pub(super) struct Files {
    /// With the number of users.
    entries: BTreeMap<Gfid, (Arc<File>, usize)>,
    last_lease: LeaseId,
    next_closing: Instant,
}

#[derive(Default)]
pub(super) struct File {
    pub gfid: Gfid,
    /// Held by whatever takes, changes or gives back the lease, and while a write is queued.
    pub turn: tokio::sync::Mutex<Option<Lease>>,
    losses: Mutex<Losses>,
    /// Held while an advisory lock is changed.
    pub locking: tokio::sync::Mutex<()>,
    /// Those that may have one.
    pub lock_owners: Mutex<BTreeSet<u64>>,
    /// The recalls that wait for a cache to drop it.
    pub recalls: AtomicUsize,
}

/// The times that acknowledged writes were lost.
#[derive(Default)]
struct Losses {
    count: u64,
    last: Option<ClientError>,
    /// No call has failed for the last one yet.
    unseen: bool,
}

impl File {
    pub fn record_loss(&self, error: ClientError) {
        tracing::error!(gfid = %self.gfid, %error, "writes that were not synced are lost, or may no longer be made");
        let mut losses = self.losses.lock();
        *losses = Losses { count: losses.count + 1, last: Some(error), unseen: true };
    }

    /// The losses that a handle opened now need not hear of.
    pub fn known_losses(&self) -> u64 {
        let losses = self.losses.lock();
        losses.count - u64::from(losses.unseen)
    }

    /// Fails if there have been more losses than `known`.
    pub fn check_losses(&self, known: u64) -> Outcome {
        let mut losses = self.losses.lock();
        let Some(error) = losses.last.clone().filter(|_| losses.count > known) else { return Ok(()) };
        losses.unseen = false;
        Err(error)
    }

    pub fn unseen_loss(&self) -> Outcome {
        self.check_losses(self.known_losses())
    }
}

impl Default for Files {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), last_lease: LeaseId::random(), next_closing: Instant::now() }
    }
}

impl Files {
    pub fn all(&self) -> Vec<Arc<File>> {
        self.entries.values().map(|(file, _)| file.clone()).collect()
    }

    pub fn get(&self, gfid: Gfid) -> Option<Arc<File>> {
        self.entries.get(&gfid).map(|(file, _)| file.clone())
    }

    pub fn users(&self, gfid: Gfid) -> usize {
        self.entries.get(&gfid).map_or(0, |(_, users)| *users)
    }

    pub fn is_used(&self, gfid: Gfid) -> bool {
        self.users(gfid) > 0
    }

    fn next_closing(&mut self) -> Instant {
        if self.next_closing <= Instant::now() {
            self.next_closing = Instant::now() + GATHERING;
        }
        self.next_closing
    }

    pub fn next_lease(&mut self) -> LeaseId {
        self.last_lease.0 += 1;
        self.last_lease
    }
}

/// One user of a file.
pub(super) struct Use {
    core: Arc<Core>,
    file: Arc<File>,
}

impl Deref for Use {
    type Target = Arc<File>;

    fn deref(&self) -> &Arc<File> {
        &self.file
    }
}

impl Core {
    pub(super) fn use_file(self: &Arc<Self>, gfid: Gfid) -> Use {
        let new = || (Arc::new(File { gfid, ..File::default() }), 0);
        let mut files = self.files.lock();
        let (file, users) = files.entries.entry(gfid).or_insert_with(new);
        *users += 1;
        Use { core: self.clone(), file: file.clone() }
    }

    /// Gives back an unused file's lease, however long that takes, and forgets the file.
    async fn retire(self: Arc<Self>, file: Arc<File>) {
        if self.ledger.lock().has(file.gfid) {
            let due = self.files.lock().next_closing();
            tokio::time::sleep_until(due).await;
        }
        loop {
            let mut turn = file.turn.lock().await;
            if self.files.lock().is_used(file.gfid) {
                return;
            }
            match self.settle(&mut turn).await {
                Ok(()) => return self.forget(&file),
                Err(error) => tracing::warn!(gfid = %file.gfid, %error, "cannot close a file yet"),
            }
            drop(turn);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Drops the entry of a file that has no lease, unless somebody needs it.
    fn forget(&self, file: &Arc<File>) {
        let mut files = self.files.lock();
        let is_idle = |(entry, users): &(Arc<File>, usize)| Arc::ptr_eq(entry, file) && *users == 0;
        if files.entries.get(&file.gfid).is_some_and(is_idle) && !file.losses.lock().unseen {
            files.entries.remove(&file.gfid);
        }
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        let mut files = self.core.files.lock();
        let Some((_, users)) = files.entries.get_mut(&self.gfid) else { return };
        *users -= 1;
        if *users > 0 {
            return;
        }
        drop(files);
        match self.turn.try_lock() {
            Ok(turn) if turn.is_none() => self.core.forget(&self.file),
            _ => self.core.spawn(self.core.clone().retire(self.file.clone())),
        }
    }
}
