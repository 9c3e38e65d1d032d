//! Grants leases, so that a file has one writer or many readers, and recalls them.
//!
//! Those who want a file take turns, so neither readers nor writers starve. A write lease is
//! logged. A read lease lives here, and ends with the reign. This file drives the state machines below it.

mod acquisition;
mod readers;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::catalog::{Abandon, Acquire, CatalogError, Grant, Leased, Order, TakeLease};
use shardvol_format::{ClientId, Gfid, LeaseId, VolumeId};
use tokio::time::Instant;

use self::acquisition::{Acquisition, Action};
use self::readers::{ReaderRecall, Readers};
use self::writer::{Vacancy, WriterRecall};
use super::office::or_busy;
use super::{Caches, Clients, Gates, Office};
use crate::state::Outcome;

/// After this a client is told to ask again, well within its call's deadline.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Leases {
    office: Arc<Office>,
    gates: Arc<Gates>,
    clients: Arc<Clients>,
    caches: Arc<Caches>,
    files: Mutex<Files>,
}

#[derive(Default)]
struct Files {
    readers: Readers,
    /// The queue of those who want each file. Tokio's lock is fair.
    turns: BTreeMap<(VolumeId, Gfid), Arc<tokio::sync::Mutex<()>>>,
}

impl Files {
    fn turn(&mut self, volume: VolumeId, gfid: Gfid) -> Arc<tokio::sync::Mutex<()>> {
        self.turns.entry((volume, gfid)).or_default().clone()
    }
}

impl Leases {
    pub(super) fn new(office: &Arc<Office>, gates: &Arc<Gates>, clients: &Arc<Clients>, caches: &Arc<Caches>) -> Self {
        Self {
            office: office.clone(),
            gates: gates.clone(),
            clients: clients.clone(),
            caches: caches.clone(),
            files: Mutex::default(),
        }
    }

    pub async fn acquire(&self, call: Acquire) -> Outcome<Grant> {
        let deadline = Instant::now() + PATIENCE;
        self.check(&call).await?;
        let Acquire { client, file: file @ Leased { volume, gfid, .. }, .. } = call;
        let gate = self.gates.of(volume);
        let mut _turn = None;
        let mut in_gate = None;
        let (mut acquisition, mut action) = Acquisition::begin(&call);
        loop {
            action = match action {
                Action::FindWriter => {
                    let writer = self.office.state().await.writer(volume, gfid).await?;
                    acquisition.found_writer(writer.as_ref())
                }
                Action::Abandon(earlier) => {
                    self.office.propose(Abandon { file: earlier }).await?;
                    acquisition.abandoned()
                }
                Action::Queue => {
                    let turn = {
                        let mut files = self.files.lock();
                        files.readers.asked(client, file);
                        files.turn(volume, gfid)
                    };
                    self.office.announce_change();
                    _turn = Some(or_busy(deadline, turn.lock_owned()).await?);
                    acquisition.got_turn()
                }
                Action::RecallWriter => acquisition.writer_gone(self.await_vacancy(file, deadline).await?),
                Action::RecallReaders => {
                    self.recall_readers(volume, self.readers(volume, gfid..=gfid), deadline).await?;
                    acquisition.readers_gone()
                }
                Action::EnterGate => {
                    in_gate = Some(or_busy(deadline, gate.pass()).await?);
                    acquisition.in_gate()
                }
                Action::AddReader => {
                    self.files.lock().readers.grant(client, file);
                    acquisition.recorded()
                }
                Action::LogWriter => {
                    self.office.propose_as(None, Some(client), TakeLease { client, file }.into()).await?;
                    acquisition.recorded()
                }
                Action::Uncache => {
                    gate.expect_writes();
                    drop(in_gate.take());
                    self.caches.await_forgotten(volume, deadline).await?;
                    acquisition.uncached()
                }
                Action::Grant => return self.grant(file).await,
            };
        }
    }

    /// Refuses a request that no wait would help.
    async fn check(&self, &Acquire { client, file, write }: &Acquire) -> Outcome {
        if self.clients.volume_of(client)? != file.volume {
            return Err(CatalogError::Expired);
        }
        self.office.state().await.file(file.volume, file.gfid).await?;
        if write {
            self.office.state().await.check_writable(file.volume)?;
        }
        Ok(())
    }

    async fn grant(&self, Leased { volume, gfid, .. }: Leased) -> Outcome<Grant> {
        let mut state = self.office.state().await;
        Ok(Grant {
            reign: self.office.reign(),
            inode: state.inode(volume, gfid).await?,
            shards: state.shard_page(volume, gfid, 0).await?,
        })
    }

    pub async fn release(&self, file: Leased) -> Outcome {
        self.files.lock().readers.released(file);
        self.office.announce_change();
        let writer = self.office.state().await.writer(file.volume, file.gfid).await?;
        if writer.is_some_and(|writer| writer.lease == file.lease && !writer.abandoned) {
            self.office.propose(Abandon { file }).await?;
        }
        Ok(())
    }

    /// Has the file's writer close it, and keeps others from opening it while `work` runs.
    pub(super) async fn with_file_closed<T>(
        &self,
        volume: VolumeId,
        gfid: Gfid,
        work: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        let deadline = Instant::now() + 2 * PATIENCE;
        let closing = self.recall_writer(volume, gfid, deadline);
        let turn = self.files.lock().turn(volume, gfid);
        let _turn = or_busy(deadline, turn.lock()).await?;
        closing.await?;
        work.await
    }

    /// Waits until the file has no writer at all. The caller keeps a new one out, by the file's turn or by the gate.
    pub(super) fn recall_writer(
        &self,
        volume: VolumeId,
        gfid: Gfid,
        deadline: Instant,
    ) -> impl Future<Output = Outcome> {
        let held_by_nobody = Leased { volume, gfid, lease: LeaseId::random() };
        async move { self.await_vacancy(held_by_nobody, deadline).await.map(drop) }
    }

    /// Waits until the file has no writer under any other lease.
    async fn await_vacancy(&self, wanted: Leased, deadline: Instant) -> Outcome<Vacancy> {
        let mut recall = WriterRecall::new(wanted);
        loop {
            let changed = self.office.next_change();
            let writer = self.office.state().await.writer(wanted.volume, wanted.gfid).await?;
            match recall.look(writer.as_ref()) {
                writer::Action::Proceed(vacancy) => return Ok(vacancy),
                writer::Action::Recall(client, held) => _ = self.clients.order(client, Order::Recall(held)),
                writer::Action::Wait => {}
            }
            or_busy(deadline, changed).await?;
        }
    }

    /// The read leases on these files.
    pub(super) fn readers(&self, volume: VolumeId, gfids: RangeInclusive<Gfid>) -> Vec<(ClientId, Leased)> {
        self.files.lock().readers.of(volume, gfids)
    }

    /// Waits until these readers, and any of earlier reigns, have let go.
    pub(super) async fn recall_readers(
        &self,
        volume: VolumeId,
        leases: Vec<(ClientId, Leased)>,
        deadline: Instant,
    ) -> Outcome {
        let mut recall = ReaderRecall::new(leases);
        for (client, order) in recall.orders() {
            self.clients.order(client, order);
        }
        let is_over = || {
            let site = self.office.site();
            recall.is_over(&self.files.lock().readers, &site.clients, || self.clients.knows_readers(volume))
        };
        self.office.until(deadline, is_over).await
    }

    /// Forgets the readers that have detached, and the turns that nobody wants.
    pub(super) fn forget_detached(&self) {
        let site = self.office.site();
        let mut files = self.files.lock();
        files.readers.forget_detached(&site.clients);
        files.turns.retain(|_, turn| Arc::strong_count(turn) > 1);
    }
}
