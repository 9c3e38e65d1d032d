//! The bricks of one node, as the network sees them, and the passing of blocks down a chain.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, future, stream};
use parking_lot::RwLock;
use shardvol_wire::brick::{
    Append, BrickError, CatchUp, Changes, Claim, Commit, Fence, GetSpace, Read, Space, Unclaim,
};
use shardvol_wire::catalog::MAX_REPLICAS;
use shardvol_wire::{BrickId, Dialer, Role, Router, Version};
use tokio::sync::Semaphore;

use crate::Brick;
use crate::disk::blocking;
use crate::folder::Folder;

/// The bytes that may wait for a gap to close, and again those on their way down a chain.
const MAX_WAITING: usize = 64 << 20;
/// A file system joins the syncs that it is given together into one journal commit.
const PARALLEL_SYNCS: usize = 16;

/// Clones share the bricks.
#[derive(Clone)]
pub struct Bricks(Arc<Shared>);

struct Shared {
    dialer: Dialer,
    local: RwLock<HashMap<BrickId, Arc<Brick>>>,
    addresses: RwLock<HashMap<BrickId, String>>,
    waiting: Semaphore,
    forwarding: Arc<Semaphore>,
}

impl Bricks {
    pub fn new(dialer: Dialer) -> Self {
        Self(Arc::new(Shared {
            dialer,
            local: RwLock::default(),
            addresses: RwLock::default(),
            waiting: Semaphore::new(MAX_WAITING),
            forwarding: Arc::new(Semaphore::new(MAX_WAITING)),
        }))
    }

    /// Starts serving a brick of this node.
    pub fn add(&self, brick: Arc<Brick>) {
        self.0.local.write().insert(brick.id(), brick);
    }

    pub fn get(&self, id: BrickId) -> Result<Arc<Brick>, BrickError> {
        self.0.local.read().get(&id).cloned().ok_or(BrickError::Offline)
    }

    /// Says where the site's bricks are. A brick sends to these addresses only, never to one that
    /// a caller names.
    pub fn set_addresses(&self, addresses: HashMap<BrickId, String>) {
        *self.0.addresses.write() = addresses;
    }

    fn locate(&self, bricks: &[BrickId]) -> Vec<(BrickId, String)> {
        let addresses = self.0.addresses.read();
        bricks.iter().take(MAX_REPLICAS).filter_map(|brick| Some((*brick, addresses.get(brick)?.clone()))).collect()
    }

    pub fn serve(&self, router: &mut Router) {
        let members = Role::is_member;
        router.on(members, self, |bricks, _, call: Append| async move { bricks.append(call).await });
        router.on(members, self, |bricks, _, call: Commit| async move { bricks.commit(call).await });
        router.on(Role::is_node, self, |bricks, _, call: Fence| async move {
            bricks.get(call.brick)?.fence(call.shard, call.writer, call.fence).await
        });
        router.on(members, self, |bricks, _, call: Read| async move {
            bricks.get(call.brick)?.read(call.shard, call.version, &call.ranges).await
        });
        router.on(members, self, |bricks, _, call: Changes| async move {
            bricks.get(call.brick)?.changes(call.shard, call.from, call.to).await
        });
        router.on(members, self, |bricks, _, call: CatchUp| async move {
            bricks.get(call.brick)?.catch_up(&call, &bricks.0.dialer, &bricks.locate(&call.sources)).await
        });
        router.on(members, self, |bricks, _, call: GetSpace| async move { bricks.get(call.brick)?.space().await });
        router.on(members, &(), |(), _, call: Claim| blocking(move || claim(&call)));
        router.on(members, self, |bricks, _, call: Unclaim| async move {
            if bricks.0.addresses.read().contains_key(&call.brick) {
                return Err(Folder::new(call.path).unfit("its volume exists"));
            }
            blocking(move || Folder::new(call.path).unclaim(call.brick)).await
        });
    }

    async fn append(&self, call: Append) -> Result<Vec<Result<(), BrickError>>, BrickError> {
        let bytes: usize =
            call.runs.iter().flat_map(|run| &run.records).map(|record| record.extent.bytes().len()).sum();
        let weight = bytes.max(1) as u32;
        // What cannot be passed on now is sent again by the writer, when it commits.
        if !call.chain.is_empty()
            && let Ok(room) = self.0.forwarding.clone().try_acquire_many_owned(weight)
        {
            let (bricks, call) = (self.clone(), call.clone());
            tokio::spawn(async move {
                bricks.forward(call).await;
                drop(room);
            });
        }
        let _room = self.0.waiting.try_acquire_many(weight).map_err(|_| BrickError::Busy)?;
        let brick = self.get(call.brick)?;
        Ok(future::join_all(call.runs.iter().map(|run| brick.append(run))).await)
    }

    /// Hands the blocks to the next brick of the chain that answers.
    async fn forward(&self, mut call: Append) {
        let chain = self.locate(&call.chain);
        for (at, (brick, address)) in chain.iter().enumerate() {
            call.brick = *brick;
            call.chain = chain[at + 1..].iter().map(|(brick, _)| *brick).collect();
            match self.0.dialer.call(address, &call).await {
                Err(BrickError::Rpc(error)) => tracing::debug!(%error, "skipping a brick of the chain"),
                _ => return,
            }
        }
    }

    async fn commit(&self, call: Commit) -> Result<Vec<Result<Version, BrickError>>, BrickError> {
        let brick = &self.get(call.brick)?;
        let commits = stream::iter(call.shards).map(|(shard, version)| brick.commit(shard, version, call.wait));
        Ok(commits.buffered(PARALLEL_SYNCS).collect().await)
    }
}

fn claim(call: &Claim) -> Result<Space, BrickError> {
    let folder = Folder::new(&call.path);
    if call.dry_run {
        folder.check_unclaimed()?
    } else {
        folder.claim(&call.label)?
    }
    Ok(folder.space()?)
}
