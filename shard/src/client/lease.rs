//! Taking a file's lease, and ending it so that all that was written under it is durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::{self, OptionFuture};
use shardvol_format::catalog::{
    Abandon, Acquire, CatalogError, CloseFile, Create, CreateLeased, Grant, Inode, Leased, ListShards, Release,
    SHARD_PAGE, Shard,
};
use shardvol_format::{Allocation, ClientId, Gfid, ShardIndex};
use tokio::time::timeout;

use super::Core;
use super::files::File;
use super::opening::Early;
use super::quota::Allowance;
use crate::error::{ClientError, Outcome};

/// The pages of a file's shards that are kept: about 12 MiB.
const MAX_PAGES: usize = 64;
/// How long a cache gets to drop a file before its lease is given back all the same.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
const REATTACHING: Duration = Duration::from_millis(50);

pub(super) struct Lease {
    pub file: Leased,
    pub client: ClientId,
    reign: u64,
    pub write: bool,
    /// It may have ended at the catalog, so it is good for nothing but ending it.
    pub ending: bool,
    /// As it was at the grant.
    pub inode: Inode,
    pages: BTreeMap<u64, BTreeMap<ShardIndex, Shard>>,
    /// The closed shard whose blocks were last asked for.
    pub mapped: Option<(ShardIndex, Allocation)>,
    pub early: Early,
    pub allowance: Allowance,
}

impl Lease {
    /// A shard's bricks can change under a lease, though its version cannot.
    pub fn forget_rows(&mut self) {
        self.pages.clear();
    }

    pub fn next_row_in_page(&self, from: ShardIndex) -> Option<ShardIndex> {
        self.pages.get(&(from.0 / SHARD_PAGE))?.range(from..).next().map(|(index, _)| *index)
    }

    pub fn row(&self, index: ShardIndex) -> Option<&Shard> {
        self.pages.get(&(index.0 / SHARD_PAGE))?.get(&index)
    }
}

impl Core {
    /// Whether a lease may be used at this instant.
    pub(super) async fn is_valid(&self, lease: &Lease) -> Outcome<bool> {
        let standing = self.in_good_standing().await?;
        let lasts = if lease.write { self.ledger.lock().is_sound(lease.file) } else { lease.reign >= standing.reign };
        Ok(lease.client == standing.client && !lease.ending && lasts)
    }

    /// A valid lease: one for writing if `write`, and otherwise of either kind.
    pub(super) async fn hold<'a>(
        &self,
        file: &Arc<File>,
        turn: &'a mut Option<Lease>,
        write: bool,
    ) -> Outcome<&'a mut Lease> {
        loop {
            if let Some(lease) = &turn
                && (lease.write || !write)
                && self.is_valid(lease).await?
            {
                return turn.as_mut().ok_or(ClientError::WritesLost);
            }
            self.drop_read_lease(turn);
            self.settle(turn).await?;
            match self.acquire(file, write).await {
                Ok(lease) => self.begin(file, turn, lease),
                Err(ClientError::Catalog(CatalogError::Expired)) => tokio::time::sleep(REATTACHING).await,
                Err(error) => return Err(error),
            }
        }
    }

    fn begin(&self, file: &Arc<File>, turn: &mut Option<Lease>, lease: Lease) {
        if lease.write {
            self.ledger.lock().begin(file.clone(), &lease);
            self.known.lock().forget_attributes(file.gfid);
        }
        *turn = Some(lease);
    }

    /// Creates a file that is ready to be written.
    pub(super) async fn create_leased(&self, file: &Arc<File>, create: Create) -> Outcome<Inode> {
        let mut turn = file.turn.lock().await;
        loop {
            let (client, lease) = (self.in_good_standing().await?.client, self.files.lock().next_lease());
            let crowded = self.pipeline.crowded(self.replicas().options().shard_size);
            match self.change(CreateLeased { create: create.clone(), client, lease, crowded }, &[&create.at], &[]).await
            {
                Ok((inode, first)) => {
                    let lease = Lease {
                        file: Leased { volume: self.volume, gfid: file.gfid, lease },
                        client,
                        reign: 0,
                        write: true,
                        ending: false,
                        inode: inode.clone(),
                        pages: BTreeMap::from([(0, BTreeMap::new())]),
                        mapped: None,
                        early: Early::with_first(first),
                        allowance: None,
                    };
                    self.begin(file, &mut turn, lease);
                    return Ok(inode);
                }
                Err(ClientError::Catalog(CatalogError::Expired)) => tokio::time::sleep(REATTACHING).await,
                Err(error) => return Err(error),
            }
        }
    }

    /// Asking for another lease gives back a read lease by itself.
    pub(super) fn drop_read_lease(&self, turn: &mut Option<Lease>) {
        if let Some(lease) = turn.take_if(|lease| !lease.write) {
            self.lapse(lease.file.gfid);
        }
    }

    /// The inode as of the grant, with what has been written since.
    pub(super) fn inode_under(&self, lease: &Lease) -> Inode {
        let mut inode = lease.inode.clone();
        self.ledger.lock().bring_up_to_date(lease.file.gfid, lease.file.lease, &mut inode);
        inode
    }

    async fn acquire(&self, file: &File, write: bool) -> Outcome<Lease> {
        let client = self.in_good_standing().await?.client;
        let file = Leased { volume: self.volume, gfid: file.gfid, lease: self.files.lock().next_lease() };
        let Grant { reign, inode, shards } = self.ask(Acquire { client, file, write }).await?;
        let pages = BTreeMap::from([(0, shards.into_iter().collect())]);
        let (early, allowance) = Default::default();
        Ok(Lease { file, client, reign, write, ending: false, inode, pages, mapped: None, early, allowance })
    }

    /// Makes `Lease::row` know the shards from `first` to `last`. Says whether that took a call,
    /// after which the lease must be checked again.
    pub(super) async fn load_rows(&self, lease: &mut Lease, first: u64, last: u64) -> Outcome<bool> {
        let (wanted, mut has_asked) = (first / SHARD_PAGE..=last / SHARD_PAGE, false);
        for page in wanted.clone() {
            if !lease.pages.contains_key(&page) {
                let shards = self.ask(ListShards { volume: self.volume, gfid: lease.file.gfid, page }).await?;
                if lease.pages.len() >= MAX_PAGES {
                    lease.pages.retain(|page, _| wanted.contains(page));
                }
                lease.pages.insert(page, shards.into_iter().collect());
                has_asked = true;
            }
        }
        Ok(has_asked)
    }

    /// Ends the file's lease, if it has one. After an error it is still there, to be ended later.
    ///
    /// Writes that cannot be made durable are no error here: they are recorded as the file's loss.
    pub(super) async fn settle(&self, turn: &mut Option<Lease>) -> Outcome {
        let Some(lease) = turn else { return Ok(()) };
        lease.ending = true;
        self.lapse(lease.file.gfid);
        if lease.write {
            self.close(lease).await?;
        } else {
            self.ask(Release { file: lease.file }).await?;
        }
        self.end(turn);
        Ok(())
    }

    /// Forgets a lease that the catalog has ended.
    pub(super) fn end(&self, turn: &mut Option<Lease>) {
        if let Some(Lease { file, .. }) = turn.take().filter(|lease| lease.write) {
            self.known.lock().forget_attributes(file.gfid);
            self.ledger.lock().end(file);
        }
    }

    pub(super) fn lapse(&self, gfid: Gfid) {
        self.cache.get().inspect(|cache| cache.lapse(gfid));
    }

    /// The ledger keeps the file until the catalog has it, so that a cut meanwhile is a true one.
    async fn close(&self, lease: &Lease) -> Outcome {
        let Some((written, streams)) = self.ledger.lock().contents(lease.file) else { return Ok(()) };
        let finished = future::try_join_all(streams.iter().map(|stream| stream.finish())).await;
        let closed = match finished {
            Ok(mut shards) => {
                shards.extend(lease.early.unused());
                if self.in_good_standing().await?.client == lease.client {
                    self.ledger.lock().vouch(lease.file, u64::MAX);
                }
                self.propose(CloseFile { file: lease.file, written, shards }).await
            }
            Err(error) => Err(error),
        };
        match closed {
            Ok(()) | Err(ClientError::Catalog(CatalogError::LeaseLost)) => {}
            Err(error @ (ClientError::Refused { .. } | ClientError::WritesLost)) => {
                self.ledger.lock().spoil(lease.file, error);
                self.propose(Abandon { file: lease.file }).await?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) async fn let_go(&self, file: &File) -> Outcome {
        self.settle(&mut *file.turn.lock().await).await
    }

    /// Answers a recall. A lease that the client never got, or has forgotten, is released as well.
    pub(super) async fn give_back(&self, recalled: Leased) -> Outcome {
        let file = self.files.lock().get(recalled.gfid);
        if let Some(file) = file {
            file.recalls.fetch_add(1, Ordering::Relaxed);
            // The file's turn must be free meanwhile, since the cache reads and writes.
            let _drained =
                timeout(DRAIN_PATIENCE, OptionFuture::from(self.cache.get().map(|cache| cache.drain(file.gfid)))).await;
            file.recalls.fetch_sub(1, Ordering::Relaxed);
            let mut turn = file.turn.lock().await;
            if turn.as_ref().is_some_and(|lease| lease.file == recalled) {
                return self.settle(&mut turn).await;
            }
        }
        self.ask(Release { file: recalled }).await
    }
}
