//! Takes a file's lease, and ends it so that all that was written under it is durable. It drives `Slot`.
//!
//! Whoever takes, uses or ends a lease holds its file's turn.

mod using;

use std::sync::Arc;

use futures::future;
use shardvol_format::catalog::{Abandon, Acquire, CloseFile, Create, CreateLeased, Grant, Inode, Leased, Release};
use tokio::time::sleep;

pub(super) use self::using::Use;
use super::Shared;
use super::cache::CacheAbove;
use super::contact::Contact;
use super::files::{File, Files};
use super::kept::{Early, Kept, Lease, Rows, Slot};
use super::machines::lease::{Access, Step, pause_after_refusal};
use super::names::Names;
use super::tasks::Tasks;
use super::watches::Watches;
use super::writes::Writes;
use crate::error::{ClientError, Outcome};
use crate::replicas::Pipeline;

pub(super) struct Leases {
    contact: Arc<Contact>,
    files: Arc<Files>,
    writes: Arc<Writes>,
    watches: Arc<Watches>,
    cache: Arc<CacheAbove>,
    pipeline: Arc<Pipeline>,
    names: Arc<Names>,
    tasks: Tasks,
}

impl Leases {
    pub fn new(shared: &Shared, names: Arc<Names>) -> Self {
        let Shared { contact, files, writes, watches, cache, pipeline, tasks, .. } = shared.clone();
        Self { contact, files, writes, watches, cache, pipeline, names, tasks }
    }

    /// Whether a lease may be used at this instant.
    pub async fn is_valid(&self, lease: &Lease) -> Outcome<bool> {
        let tenure = self.contact.tenure_in_force().await?;
        Ok(lease.is_valid(tenure, |file| self.writes.ledger().is_sound(file)))
    }

    /// A valid lease that allows `access`.
    pub async fn hold<'a>(&self, file: &Arc<File>, turn: &'a mut Slot, access: Access) -> Outcome<&'a mut Lease> {
        loop {
            if let Some(lease) = turn.covering(access)
                && self.is_valid(lease).await?
            {
                return turn.lease_mut().ok_or(ClientError::WritesLost);
            }
            self.make_way(turn);
            self.settle(turn).await?;
            match self.acquire(file, access).await {
                Ok(lease) => self.begin(file, turn, lease),
                Err(error) => sleep(pause_after_refusal(error)?).await,
            }
        }
    }

    /// A write lease under which nothing has been written, for a command that also ends it. Then call `ended`.
    pub async fn for_one_command<'a>(&self, file: &Arc<File>, turn: &'a mut Slot) -> Outcome<&'a mut Lease> {
        self.make_way(turn);
        self.settle(turn).await?;
        let lease = self.hold(file, turn, Access::Write).await?;
        lease.stop_using();
        Ok(lease)
    }

    /// Creates a file that is ready to be written.
    pub async fn create_leased(&self, file: &Arc<File>, create: Create) -> Outcome<Inode> {
        let mut turn = file.turn().lock().await;
        loop {
            let tenure = self.contact.tenure_in_force().await?;
            let client = tenure.client();
            let leased = self.next_lease(file);
            let crowded = self.pipeline.crowded(self.contact.replicas().options().shard_size);
            let command = CreateLeased { create: create.clone(), client, lease: leased.lease, crowded };
            match self.names.change(command, &[&create.at], &[]).await {
                Ok((inode, first)) => {
                    let rows = Rows::new(leased, Vec::new());
                    let kept = Kept { rows, early: Early::with_first(first), allowance: None };
                    let lease = Lease::granted(leased, client, Access::Write, tenure.reign(), inode.clone(), kept);
                    self.begin(file, &mut turn, lease);
                    return Ok(inode);
                }
                Err(error) => sleep(pause_after_refusal(error)?).await,
            }
        }
    }

    fn next_lease(&self, file: &File) -> Leased {
        Leased { volume: self.contact.volume(), gfid: file.gfid(), lease: self.files.next_lease() }
    }

    fn make_way(&self, turn: &mut Slot) {
        if let Some(dropped) = turn.make_way() {
            self.cache.lapse(dropped.gfid);
        }
    }

    async fn acquire(&self, file: &File, access: Access) -> Outcome<Lease> {
        let client = self.contact.tenure_in_force().await?.client();
        let file = self.next_lease(file);
        let Grant { reign, inode, shards } =
            self.contact.ask(Acquire { client, file, write: access == Access::Write }).await?;
        let kept = Kept { rows: Rows::new(file, shards), early: Early::default(), allowance: None };
        Ok(Lease::granted(file, client, access, reign, inode, kept))
    }

    fn begin(&self, file: &Arc<File>, turn: &mut Slot, lease: Lease) {
        if lease.access() == Access::Write {
            self.writes.begin(file.clone(), &lease);
            self.watches.now(|known, now| known.forget_attributes(file.gfid(), now));
        }
        turn.begin(lease);
    }

    /// Ends the file's lease, if it has one. After an error it is still there, to be ended later.
    ///
    /// Writes that cannot be made durable are no error here: they are recorded as the file's loss.
    pub async fn settle(&self, turn: &mut Slot) -> Outcome {
        let Some((file, mut step)) = turn.give_up() else { return Ok(()) };
        self.cache.lapse(file.gfid);
        loop {
            step = match step {
                Step::Release(file) => turn.answered(self.contact.ask(Release { file }).await),
                Step::Close => turn.closed(self.close(turn).await),
                Step::Abandon(file, error) => {
                    self.writes.spoil(file, error);
                    turn.answered(self.contact.propose(Abandon { file }).await)
                }
                Step::Forget => {
                    self.ended(turn);
                    return Ok(());
                }
                Step::Fail(error) => return Err(error),
            };
        }
    }

    /// The ledger keeps the file until the catalog has it, so that a cut meanwhile is a true one.
    async fn close(&self, turn: &Slot) -> Outcome {
        let Some(lease) = turn.lease() else { return Ok(()) };
        let file = lease.file();
        let Some((written, streams)) = self.writes.ledger().contents(file) else { return Ok(()) };
        let mut shards = future::try_join_all(streams.iter().map(|stream| stream.finish())).await?;
        shards.extend(lease.kept.early.unused());
        if lease.is_of(self.contact.tenure_in_force().await?) {
            self.writes.vouch(file);
        }
        self.contact.propose(CloseFile { file, written, shards }).await
    }

    /// Forgets a lease that the catalog has ended.
    pub fn ended(&self, turn: &mut Slot) {
        if let Some(lease) = turn.ended() {
            self.watches.now(|known, now| known.forget_attributes(lease.file().gfid, now));
            self.writes.end(lease.file());
        }
    }

    pub async fn let_go(&self, file: &File) -> Outcome {
        self.settle(&mut *file.turn().lock().await).await
    }

    /// Answers a recall. A lease that the client never got, or has forgotten, is released as well.
    pub async fn give_back(&self, recalled: Leased) -> Outcome {
        if let Some(file) = self.files.get(recalled.gfid) {
            // The file's turn must be free meanwhile, since the cache reads and writes.
            let _drained = file.while_recalled(self.cache.drain(file.gfid())).await;
            let mut turn = file.turn().lock().await;
            if turn.has(recalled) {
                return self.settle(&mut turn).await;
            }
        }
        self.contact.ask(Release { file: recalled }).await
    }
}
