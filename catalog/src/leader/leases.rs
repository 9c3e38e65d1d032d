//! Grants leases, so that a file has one writer or many readers, and recalls them.
//!
//! Those who want a file take turns, so neither readers nor writers starve. A write lease is
//! logged. A read lease lives here, and ends with the reign.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{
    Abandon, Acquire, CatalogError, FindLock, Grant, Leased, Lock, Order, Publish, Stage, Standing, TakeLease,
};
use shardvol_format::{ClientId, Gfid, LeaseId, VolumeId};
use tokio::time::{Instant, timeout_at};

use super::Leader;
use crate::state::{Outcome, Site};

/// After this a client is told to ask again, well within its call's deadline.
const PATIENCE: Duration = Duration::from_secs(2);
/// A switch outwaits a reader that has died.
const SWITCH_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Files(BTreeMap<(VolumeId, Gfid), Sharing>);

#[derive(Default)]
struct Sharing {
    readers: BTreeMap<ClientId, LeaseId>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Files {
    /// Forgets the readers that have detached, and the files that nobody wants.
    pub fn keep_readers(&mut self, site: &Site) {
        self.0.retain(|_, sharing| {
            sharing.readers.retain(|client, _| site.clients.contains_key(client));
            !sharing.readers.is_empty() || Arc::strong_count(&sharing.turn) > 1
        });
    }

    fn of(&mut self, file: Leased) -> &mut Sharing {
        self.0.entry((file.volume, file.gfid)).or_default()
    }

    fn readers(&self, volume: VolumeId, gfids: std::ops::RangeInclusive<Gfid>) -> Vec<(ClientId, Leased)> {
        let files = self.0.range((volume, *gfids.start())..=(volume, *gfids.end()));
        let leases = files.flat_map(|((_, gfid), sharing)| {
            sharing.readers.iter().map(|(client, lease)| (*client, Leased { volume, gfid: *gfid, lease: *lease }))
        });
        leases.collect()
    }
}

impl Leader {
    pub(crate) async fn acquire(&self, Acquire { client, file, write }: Acquire) -> Outcome<Grant> {
        let (deadline, Leased { volume, gfid, lease }) = (Instant::now() + PATIENCE, file);
        if self.attached(client)? != volume {
            return Err(CatalogError::Expired);
        }
        self.state().await.file(volume, gfid).await?;
        if write {
            self.state().await.check_writable(volume)?;
        }
        // A client asks only once it has let go of its earlier leases on the file. Waiting for it
        // to answer their recall would wait for this very call.
        let own = self.state().await.writer(volume, gfid).await?.filter(|writer| writer.client == client);
        if let Some(earlier) = own.filter(|writer| writer.lease < lease && !writer.abandoned) {
            self.propose(Abandon { file: Leased { lease: earlier.lease, ..file } }).await?;
        }
        let turn = {
            let mut files = self.0.files.lock();
            let sharing = files.of(file);
            sharing.readers.retain(|reader, held| *reader != client || *held > lease);
            sharing.turn.clone()
        };
        self.0.changed.notify_waiters();

        let _turn = timeout_at(deadline, turn.lock()).await.map_err(|_| CatalogError::Busy)?;
        let is_held = self.await_writer(file, deadline).await?;
        if write && !is_held {
            let readers = self.0.files.lock().readers(volume, gfid..=gfid);
            self.recall_readers(volume, readers, deadline).await?;
        }
        let turns = self.turns(volume);
        let gate = timeout_at(deadline, turns.gate.read()).await.map_err(|_| CatalogError::Busy)?;
        if !write {
            let mut files = self.0.files.lock();
            let held = files.of(file).readers.entry(client).or_insert(lease);
            *held = lease.max(*held);
        } else if !is_held {
            self.propose_as(None, Some(client), TakeLease { client, file }.into()).await?;
        }
        if write {
            turns.cutter.expect_writes();
            drop(gate);
            self.await_forgotten(volume, deadline).await?;
        }
        let mut state = self.state().await;
        Ok(Grant {
            reign: self.reign(),
            inode: state.inode(volume, gfid).await?,
            shards: state.shard_page(volume, gfid, 0).await?,
        })
    }

    /// Has the file's writer close it, and keeps others from opening it while `work` runs.
    pub async fn with_file_closed<T>(
        &self,
        volume: VolumeId,
        gfid: Gfid,
        work: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        let (deadline, file) = (Instant::now() + 2 * PATIENCE, Leased { volume, gfid, lease: LeaseId::random() });
        let turn = self.0.files.lock().of(file).turn.clone();
        let _turn = timeout_at(deadline, turn.lock()).await.map_err(|_| CatalogError::Busy)?;
        self.await_writer(file, deadline).await?;
        work.await
    }

    /// Waits until the file has no other writer. Says whether this very lease is logged already.
    pub(super) async fn await_writer(&self, file: Leased, deadline: Instant) -> Outcome<bool> {
        let mut recalled = false;
        loop {
            let changed = self.0.changed.notified();
            let Some(writer) = self.state().await.writer(file.volume, file.gfid).await? else { return Ok(false) };
            if !writer.abandoned {
                if writer.lease == file.lease {
                    return Ok(true);
                }
                if !std::mem::replace(&mut recalled, true) {
                    self.order(writer.client, Order::Recall(Leased { lease: writer.lease, ..file }));
                }
            }
            timeout_at(deadline, changed).await.map_err(|_| CatalogError::Busy)?;
        }
    }

    /// Waits until these readers, and any of earlier reigns, have let go.
    async fn recall_readers(
        &self,
        volume: VolumeId,
        mut readers: Vec<(ClientId, Leased)>,
        deadline: Instant,
    ) -> Outcome {
        for (client, file) in &readers {
            self.order(*client, Order::Recall(*file));
        }
        self.until(deadline, || {
            let (site, mut files) = (self.site(), self.0.files.lock());
            readers.retain(|(client, file)| {
                site.clients.contains_key(client) && files.of(*file).readers.get(client) == Some(&file.lease)
            });
            readers.is_empty() && self.knows_readers(volume)
        })
        .await
    }

    pub(crate) async fn release(&self, file: Leased) -> Outcome {
        self.0.files.lock().of(file).readers.retain(|_, lease| *lease != file.lease);
        self.0.changed.notify_waiters();
        let writer = self.state().await.writer(file.volume, file.gfid).await?;
        if writer.is_some_and(|writer| writer.lease == file.lease && !writer.abandoned) {
            self.propose(Abandon { file }).await?;
        }
        Ok(())
    }

    /// A lock that is in the way of this one.
    pub(crate) async fn find_lock(&self, FindLock { volume, gfid, lock, wait }: FindLock) -> Outcome<Option<Lock>> {
        let deadline = Instant::now() + Duration::from_secs(1);
        loop {
            let changed = self.0.changed.notified();
            let found = self.state().await.lock_against(volume, gfid, &lock).await?;
            if found.is_none() || !wait || timeout_at(deadline, changed).await.is_err() {
                return Ok(found);
            }
        }
    }

    /// Shows a secondary's staged cut, once nobody reads an older state of a file that it changes.
    pub(crate) async fn switch(&self, stage: Stage) -> Outcome<Standing> {
        let volume = self.state().await.staging(stage)?;
        let (turns, deadline) = (self.turns(volume), Instant::now() + SWITCH_PATIENCE);
        let _gate = turns.gate.write().await;
        let (readers, mut affected) = (self.0.files.lock().readers(volume, Gfid::default()..=Gfid::LAST), Vec::new());
        for (client, file) in readers {
            if self.state().await.is_staged(volume, file.gfid).await? {
                affected.push((client, file));
            }
        }
        self.recall_readers(volume, affected, deadline).await?;
        let _uncached = self.uncache(volume, deadline).await?;
        self.propose(Publish { stage }).await
    }
}
