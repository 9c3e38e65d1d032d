//! The files that a client uses. Each has one entry, however many handles it has.
//!
//! An entry stays while it has a user, a lease, or a loss that no call has failed for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::{Gfid, LeaseId};
use tokio::time::Instant;

use super::kept::Slot;
use crate::error::{ClientError, Outcome};

/// Write leases that fall idle within this time end together, and so share a commit of the catalog.
const GATHERING: Duration = Duration::from_millis(25);

pub(super) struct Files(Mutex<Table>);

struct Table {
    /// With the number of users.
    entries: BTreeMap<Gfid, (Arc<File>, usize)>,
    last_lease: LeaseId,
    next_closing: Instant,
}

#[derive(Default)]
pub(super) struct File {
    gfid: Gfid,
    turn: tokio::sync::Mutex<Slot>,
    losses: Mutex<Losses>,
    locking: tokio::sync::Mutex<()>,
    /// Those that may have an advisory lock.
    lock_owners: Mutex<BTreeSet<u64>>,
    /// The recalls that wait for a cache to drop it.
    recalls: AtomicUsize,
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
    pub fn gfid(&self) -> Gfid {
        self.gfid
    }

    /// Held by whatever takes, changes or gives back the lease, and while a write is queued.
    pub fn turn(&self) -> &tokio::sync::Mutex<Slot> {
        &self.turn
    }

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

    /// Held while an advisory lock is changed.
    pub fn locking(&self) -> &tokio::sync::Mutex<()> {
        &self.locking
    }

    pub fn has_lock_owner(&self, owner: u64) -> bool {
        self.lock_owners.lock().contains(&owner)
    }

    /// Says whether it is a new one.
    pub fn add_lock_owner(&self, owner: u64) -> bool {
        self.lock_owners.lock().insert(owner)
    }

    pub fn remove_lock_owner(&self, owner: u64) {
        self.lock_owners.lock().remove(&owner);
    }

    /// Runs what a recall has to wait for.
    pub async fn while_recalled<T>(&self, work: impl Future<Output = T>) -> T {
        self.recalls.fetch_add(1, Ordering::Relaxed);
        let done = work.await;
        self.recalls.fetch_sub(1, Ordering::Relaxed);
        done
    }

    pub fn is_recalled(&self) -> bool {
        self.recalls.load(Ordering::Relaxed) > 0
    }
}

impl Files {
    pub fn new() -> Self {
        let last_lease = LeaseId::random();
        Self(Mutex::new(Table { entries: BTreeMap::new(), last_lease, next_closing: Instant::now() }))
    }

    pub fn all(&self) -> Vec<Arc<File>> {
        self.0.lock().entries.values().map(|(file, _)| file.clone()).collect()
    }

    pub fn get(&self, gfid: Gfid) -> Option<Arc<File>> {
        self.0.lock().entries.get(&gfid).map(|(file, _)| file.clone())
    }

    pub fn users(&self, gfid: Gfid) -> usize {
        self.0.lock().entries.get(&gfid).map_or(0, |(_, users)| *users)
    }

    pub fn is_used(&self, gfid: Gfid) -> bool {
        self.users(gfid) > 0
    }

    pub fn add_user(&self, gfid: Gfid) -> Arc<File> {
        let new = || (Arc::new(File { gfid, ..File::default() }), 0);
        let mut table = self.0.lock();
        let (file, users) = table.entries.entry(gfid).or_insert_with(new);
        *users += 1;
        file.clone()
    }

    /// Says whether it was the last.
    pub fn remove_user(&self, gfid: Gfid) -> bool {
        let mut table = self.0.lock();
        let Some((_, users)) = table.entries.get_mut(&gfid) else { return false };
        *users -= 1;
        *users == 0
    }

    /// Drops the entry of a file that has no lease, unless somebody needs it.
    pub fn forget(&self, file: &Arc<File>) {
        let mut table = self.0.lock();
        let is_idle = |(entry, users): &(Arc<File>, usize)| Arc::ptr_eq(entry, file) && *users == 0;
        if table.entries.get(&file.gfid).is_some_and(is_idle) && !file.losses.lock().unseen {
            table.entries.remove(&file.gfid);
        }
    }

    /// Records a loss for each file that may have had an advisory lock.
    pub fn lose_locks(&self) {
        let table = self.0.lock();
        for (file, _) in table.entries.values() {
            let owners = std::mem::take(&mut *file.lock_owners.lock());
            if !owners.is_empty() {
                file.record_loss(ClientError::LocksLost);
            }
        }
    }

    /// When a write lease that falls idle now is to end.
    pub fn next_closing(&self) -> Instant {
        let mut table = self.0.lock();
        let now = Instant::now();
        if table.next_closing <= now {
            table.next_closing = now + GATHERING;
        }
        table.next_closing
    }

    pub fn next_lease(&self) -> LeaseId {
        let mut table = self.0.lock();
        table.last_lease.0 += 1;
        table.last_lease
    }
}
