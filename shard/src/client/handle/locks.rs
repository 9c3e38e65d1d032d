//! Advisory locks, which hold across all clients. An owner's calls reach the catalog in order.

use std::time::Duration;

use shardvol_format::ClientId;
use shardvol_format::catalog::{CatalogError, FindLock, Lock, LockKind, SetLock};
use tokio::time::sleep;

use super::Handle;
use crate::error::{ClientError, Outcome};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// A lock that is asked for. `owner` tells the processes and open files of one client apart.
#[derive(Clone, Copy)]
pub struct LockRequest {
    pub owner: u64,
    pub pid: u32,
    pub kind: LockKind,
    pub first: u64,
    pub last: u64,
}

impl LockRequest {
    pub fn whole(owner: u64, kind: LockKind) -> Self {
        Self { owner, pid: std::process::id(), kind, first: 0, last: u64::MAX }
    }

    fn by(self, client: ClientId) -> Lock {
        let Self { owner, pid, kind, first, last } = self;
        Lock { client, owner, pid, kind, first, last }
    }
}

impl Handle {
    /// Takes, changes or gives up a lock. Says whether no other owner was in the way.
    pub async fn try_lock(&self, request: LockRequest) -> Outcome<bool> {
        let _in_order = self.file.locking().lock().await;
        self.set_lock(request).await
    }

    async fn set_lock(&self, request: LockRequest) -> Outcome<bool> {
        let contact = self.client.contact();
        if request.kind == LockKind::Unlocked && !self.has_locks(request.owner) {
            return Ok(true);
        }
        loop {
            let lock = request.by(contact.tenure_in_force().await?.client());
            // It counts as held from here on, since a call that fails may still have taken effect.
            let had_none = self.file.add_lock_owner(request.owner);
            let outcome = match contact.propose(SetLock { volume: contact.volume(), gfid: self.gfid(), lock }).await {
                Err(ClientError::Catalog(CatalogError::Expired)) => Err(()),
                outcome => Ok(outcome?),
            };
            if outcome == Ok(Some(false)) || (had_none && outcome != Ok(Some(true))) {
                self.file.remove_lock_owner(request.owner);
            }
            match outcome {
                Ok(outcome) => return Ok(outcome.is_some()),
                Err(()) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    pub fn has_locks(&self, owner: u64) -> bool {
        self.file.has_lock_owner(owner)
    }

    /// Gives up all locks of an owner, however long that takes.
    pub async fn unlock_all(&self, owner: u64) {
        let _in_order = self.file.locking().lock().await;
        while self.set_lock(LockRequest::whole(owner, LockKind::Unlocked)).await.is_err() {
            sleep(RETRY_PAUSE).await;
        }
    }

    /// A lock that is in the way. With `wait`, it waits about a second for there to be none. One of
    /// another client has no process id.
    pub async fn lock_against(&self, request: LockRequest, wait: bool) -> Outcome<Option<Lock>> {
        drop(self.file.locking().lock().await);
        let contact = self.client.contact();
        let lock = request.by(contact.tenure_in_force().await?.client());
        let found = contact.ask(FindLock { volume: contact.volume(), gfid: self.gfid(), lock, wait }).await?;
        Ok(found.map(|found| Lock { pid: if found.client == lock.client { found.pid } else { 0 }, ..found }))
    }
}
