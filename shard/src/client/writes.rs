//! Drives the ledger: holds its lock, carries out its actions, and makes writers wait during a pause.
//!
//! Actions are carried out under the lock, so the streams are always as the ledger says.

use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_format::catalog::{Inode, Leased, Settled};
use shardvol_format::{ClientId, Gfid, ShardIndex, Timestamp};
use tokio::sync::Notify;

use super::files::File;
use super::kept::Lease;
use super::machines::attachment::InForce;
use super::machines::ledger::{Action, Admission, Entry, Milestone, Out, Queued, ShardWrite};
use super::machines::{cut, ledger};
use crate::error::{ClientError, Outcome};
use crate::replicas::Stream;

pub(super) type Ledger = ledger::Ledger<Arc<Stream>, Arc<File>>;
pub(super) type Note = ledger::Note<Arc<Stream>>;
pub(super) type Cut = cut::Cut<Arc<Stream>>;

#[derive(Default)]
pub(super) struct Writes {
    ledger: Mutex<Ledger>,
    /// Told when a pause ends.
    resumed: Notify,
    /// Told at the first write after a pause.
    wrote: Notify,
}

/// While it exists, no write is entered.
pub(super) struct Pause<'a>(&'a Writes);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.ledger.lock().resume();
        self.0.resumed.notify_waiters();
    }
}

fn queue(stream: &Arc<Stream>, write: ShardWrite) -> Queued {
    let last = stream.push(write.extents, write.end);
    Queued { last, blocks: stream.allocation().count() }
}

impl Writes {
    fn out(&self) -> impl Out<Arc<Stream>, Arc<File>> {
        |action: Action<'_, Arc<Stream>, Arc<File>>| match action {
            Action::Hint => self.wrote.notify_one(),
            Action::Seal(stream) => stream.seal(),
            Action::Fail(stream, error) => stream.fail(error),
            Action::RecordLoss(file, error) => file.record_loss(error),
        }
    }

    /// For one question. It is locked until the result is dropped.
    pub fn ledger(&self) -> impl Deref<Target = Ledger> {
        self.ledger.lock()
    }

    /// The file's size as of the grant, with what has been written since.
    pub fn size_under(&self, lease: &Lease) -> u64 {
        self.ledger.lock().size(lease.file()).unwrap_or(lease.inode.size)
    }

    /// The same for all of its inode.
    pub fn inode_under(&self, lease: &Lease) -> Inode {
        let mut inode = lease.inode.clone();
        self.ledger.lock().bring_up_to_date(lease.file().gfid, lease.file().lease, &mut inode);
        inode
    }

    pub fn begin(&self, file: Arc<File>, lease: &Lease) {
        self.ledger.lock().begin(file, lease.file(), lease.client(), &lease.inode);
    }

    pub fn add_stream(&self, lease: Leased, index: ShardIndex, stream: Arc<Stream>) {
        let generation = stream.generation();
        let blocks = stream.allocation().count();
        self.ledger.lock().add_stream(lease, index, stream, generation, blocks);
    }

    /// Queues an entry once no cut is being taken. Says whether the lease could take it.
    pub async fn enter(&self, lease: Leased, mut entry: Entry) -> bool {
        loop {
            let resumed = self.resumed.notified();
            let admission = self.ledger.lock().enter(lease, entry, Timestamp::now(), queue, self.out());
            match admission {
                Admission::Entered => return true,
                Admission::Refused => return false,
                Admission::Paused(waiting) => entry = waiting,
            }
            resumed.await;
        }
    }

    /// Waits until the catalog should be told that there has been a write.
    pub async fn hint_due(&self) {
        self.wrote.notified().await;
    }

    pub fn hint_again(&self) {
        self.wrote.notify_one();
    }

    pub fn begin_cut(&self, client: ClientId, question: u64) -> (Cut, Pause<'_>) {
        let cut = Cut::begin(&mut self.ledger.lock(), client, question, self.out());
        (cut, Pause(self))
    }

    pub fn cut_committed(&self, cut: &mut Cut) -> Settled {
        cut.committed(&mut self.ledger.lock())
    }

    pub fn note(&self, gfid: Gfid, milestone: Milestone) -> Option<Note> {
        self.ledger.lock().note(gfid, milestone, self.out())
    }

    pub fn unreported(&self) -> Vec<Note> {
        self.ledger.lock().notes(Milestone::Reported, self.out())
    }

    pub fn committed(&self, note: &Note, tenure: InForce) -> Outcome {
        self.ledger.lock().committed(note, tenure)
    }

    pub fn commit_failed(&self, note: &Note, error: &ClientError) {
        self.ledger.lock().commit_failed(note, error, self.out());
    }

    pub fn reported(&self, note: &Note) {
        self.ledger.lock().pass(note, Milestone::Reported);
    }

    pub fn vouch(&self, lease: Leased) {
        self.ledger.lock().vouch(lease);
    }

    pub fn spoil(&self, lease: Leased, error: ClientError) {
        self.ledger.lock().spoil(lease, error, self.out());
    }

    pub fn end(&self, lease: Leased) {
        self.ledger.lock().end(lease, self.out());
    }

    pub fn lose_all(&self) {
        self.ledger.lock().lose_all(self.out());
    }
}
