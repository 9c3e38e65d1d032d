//! Advisory locks. They are logged, so they outlast a change of leader, and end with their client.

use shardvol_format::catalog::{CatalogError, FsError, Lock, SetLock};
use shardvol_format::{ClientId, Gfid, VolumeId};

use super::tables::LOCKS;
use super::{Outcome, State};

/// Of one file. Each change rewrites their list.
const MAX_LOCKS: usize = 4096;

impl State {
    pub(crate) async fn lock_against(&mut self, volume: VolumeId, gfid: Gfid, lock: &Lock) -> Outcome<Option<Lock>> {
        Ok(self.store.get(LOCKS, &(volume, gfid)).await?.into_iter().flatten().find(|held| lock.is_blocked_by(held)))
    }

    fn save_locks(&mut self, key: (VolumeId, Gfid), locks: Vec<Lock>) {
        if locks.is_empty() { self.store.delete(LOCKS, &key) } else { self.store.put(LOCKS, &key, &locks) }
    }

    pub(super) async fn set_lock(&mut self, SetLock { volume, gfid, lock }: SetLock) -> Outcome<Option<bool>> {
        if self.site.clients.get(&lock.client) != Some(&volume) {
            return Err(CatalogError::Expired);
        }
        if lock.first > lock.last {
            return Err(FsError::Invalid.into());
        }
        let mut locks = self.store.get(LOCKS, &(volume, gfid)).await?.unwrap_or_default();
        if locks.iter().any(|held| lock.is_blocked_by(held)) {
            return Ok(None);
        }
        lock.apply(&mut locks);
        if locks.len() > MAX_LOCKS {
            return Err(FsError::TooManyLocks.into());
        }
        let holds_any = locks.iter().any(|held| lock.has_owner_of(held));
        self.save_locks((volume, gfid), locks);
        Ok(Some(holds_any))
    }

    pub(super) async fn free_locks(&mut self, volume: VolumeId, client: ClientId) -> Outcome {
        for (key, mut locks) in self.store.scan(LOCKS.under(&volume), usize::MAX).await? {
            if locks.extract_if(.., |lock| lock.client == client).count() > 0 {
                self.save_locks(key, locks);
            }
        }
        Ok(())
    }
}
