//! Advisory locks. They are logged, so they outlast a change of leader, and end with their client.

use shardvol_format::catalog::{CatalogError, FsError, Lock, SetLock};
use shardvol_format::{ClientId, Gfid, VolumeId};

use crate::Outcome;
use crate::context::Context;
use crate::store::{Store, own};

own! {
    LOCKS: (VolumeId, Gfid) => Vec<Lock>;
}

/// Of one file. Each change rewrites their list.
const MAX_LOCKS: usize = 4096;

pub(crate) async fn lock_against(
    store: &mut Store,
    volume: VolumeId,
    gfid: Gfid,
    lock: &Lock,
) -> Outcome<Option<Lock>> {
    Ok(store.get(LOCKS, &(volume, gfid)).await?.into_iter().flatten().find(|held| lock.is_blocked_by(held)))
}

fn save_locks(store: &mut Store, key: (VolumeId, Gfid), locks: Vec<Lock>) {
    if locks.is_empty() { store.delete(LOCKS, &key) } else { store.put(LOCKS, &key, &locks) }
}

pub(crate) async fn set_lock(cx: &mut Context, SetLock { volume, gfid, lock }: SetLock) -> Outcome<Option<bool>> {
    if cx.site.clients.get(&lock.client) != Some(&volume) {
        return Err(CatalogError::Expired);
    }
    if lock.first > lock.last {
        return Err(FsError::Invalid.into());
    }
    let mut locks = cx.store.get(LOCKS, &(volume, gfid)).await?.unwrap_or_default();
    if locks.iter().any(|held| lock.is_blocked_by(held)) {
        return Ok(None);
    }
    lock.apply(&mut locks);
    if locks.len() > MAX_LOCKS {
        return Err(FsError::TooManyLocks.into());
    }
    let holds_any = locks.iter().any(|held| lock.has_owner_of(held));
    save_locks(&mut cx.store, (volume, gfid), locks);
    Ok(Some(holds_any))
}

pub(crate) async fn free_locks(store: &mut Store, volume: VolumeId, client: ClientId) -> Outcome {
    for (key, mut locks) in store.scan(LOCKS.under(&volume), usize::MAX).await? {
        if locks.extract_if(.., |lock| lock.client == client).count() > 0 {
            save_locks(store, key, locks);
        }
    }
    Ok(())
}
