//! The bricks of one node, as the network sees them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::{StreamExt, future, stream};
use parking_lot::{Mutex, RwLock};
use shardvol_format::brick::{
    Append, Appended, BrickError, CatchUp, Changes, Claim, Commit, Fence, FindChangelog, MapBlocks, MoveChangelog,
    Ping, Pong, Read, Recode, Repair, Space, Unclaim,
};
use shardvol_format::{BrickId, Caller, Duty, Right, Role, RpcError, VolumeId};
use shardvol_net::timing::note_shards;
use shardvol_net::{Dialer, Router};
use shardvol_task::blocking;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;
use tracing::Instrument;

use crate::Brick;
use crate::folder::Folder;
use crate::peers::Peers;

/// The bytes that may wait for a gap to close, and again those on their way down a chain.
const MAX_WAITING: usize = 64 << 20;
/// A file system joins the syncs that it is given together into one journal commit.
const PARALLEL_SYNCS: usize = 16;
/// Clients that have left the node alone for this long are not worth giving way to.
const LULL: Duration = Duration::from_millis(100);

/// Clones share the bricks.
#[derive(Clone)]
pub struct Bricks(Arc<Shared>);

struct Shared {
    local: RwLock<BTreeMap<BrickId, Arc<Brick>>>,
    peers: Peers,
    waiting: Semaphore,
    forwarding: Arc<Semaphore>,
    membership: OnceLock<Box<Membership>>,
    /// When a client last read or wrote.
    used: Mutex<Option<Instant>>,
}

type Membership = dyn Fn(BrickId, VolumeId) -> bool + Send + Sync;

impl Bricks {
    pub fn new(dialer: Dialer) -> Self {
        let (waiting, forwarding) = (Semaphore::new(MAX_WAITING), Arc::new(Semaphore::new(MAX_WAITING)));
        let (local, membership, used) = Default::default();
        Self(Arc::new(Shared { local, peers: Peers::new(dialer), waiting, forwarding, membership, used }))
    }

    /// Starts serving a brick of this node.
    pub fn add(&self, brick: Arc<Brick>) {
        self.0.local.write().insert(brick.id(), brick);
    }

    pub fn remove(&self, id: BrickId) {
        self.0.local.write().remove(&id);
    }

    pub fn get(&self, id: BrickId) -> Result<Arc<Brick>, BrickError> {
        self.0.local.read().get(&id).cloned().ok_or(BrickError::Offline)
    }

    /// Says where the site's bricks are.
    pub fn set_addresses(&self, addresses: BTreeMap<BrickId, String>) {
        *self.0.peers.addresses.lock() = addresses;
    }

    pub(crate) fn peers(&self) -> &Peers {
        &self.0.peers
    }

    /// Says whether a brick holds a volume's data. Until then, clients reach no brick.
    pub fn set_membership(&self, holds: impl Fn(BrickId, VolumeId) -> bool + Send + Sync + 'static) {
        self.0.membership.get_or_init(|| Box::new(holds));
    }

    /// A brick for a caller that has `right` to it, and to the `others` that the call would reach.
    fn reach(&self, by: &Caller, right: Right, id: BrickId, others: &[BrickId]) -> Result<Arc<Brick>, BrickError> {
        let holds_all = |volume| {
            self.0.membership.get().is_some_and(|holds| others.iter().chain([&id]).all(|brick| holds(*brick, volume)))
        };
        if !by.may(right, holds_all) {
            return Err(RpcError::Denied { address: self.peers().address(id).unwrap_or_else(|| id.to_string()) }.into());
        }
        self.get(id)
    }

    fn note_use(&self, by: &Caller) {
        if !by.role.is_node() {
            *self.0.used.lock() = Some(Instant::now());
        }
    }

    pub fn serve(&self, router: &mut Router) {
        let (members, admins) = (Role::is_member, Role::is_admin);
        router.on(members, self, |bricks, by, call: Append| async move {
            note_shards(call.runs.iter().map(|run| run.shard));
            bricks.note_use(&by);
            bricks.append(bricks.reach(&by, Right::Write, call.brick, &call.relay.replicas)?, call).await
        });
        router.on(members, self, |bricks, by, call: Commit| async move {
            note_shards(call.shards.iter().map(|(shard, _)| *shard));
            let brick = &bricks.reach(&by, Right::Write, call.brick, &[])?;
            let commits = stream::iter(call.shards).map(|(shard, version)| brick.commit(shard, version));
            let results = commits.buffered(PARALLEL_SYNCS).collect().await;
            brick.receipt().map(|receipt| (receipt, results))
        });
        router.on(Role::is_node, self, |bricks, _, call: Fence| async move {
            bricks.get(call.brick)?.fence(call.shard, call.writer, call.fence).await
        });
        router.on(members, self, |bricks, by, call: Read| async move {
            note_shards([call.shard]);
            bricks.note_use(&by);
            bricks.reach(&by, Right::Read, call.brick, &[])?.read(call.shard, call.version, &call.ranges).await
        });
        router.on(members, self, |bricks, by, call: Changes| async move {
            bricks.reach(&by, Right::Read, call.brick, &[])?.changes(call.shard, call.from, call.to).await
        });
        router.on(members, self, |bricks, by, call: MapBlocks| async move {
            bricks.reach(&by, Right::Read, call.brick, &[])?.allocation(call.shard, call.version).await
        });
        router.on(members, self, |bricks, by, call: CatchUp| async move {
            bricks.reach(&by, Right::Write, call.brick, &call.sources)?.catch_up(&call, bricks.peers()).await
        });
        // A repair only puts back what another replica holds.
        router.on(members, self, |bricks, by, call: Repair| async move {
            bricks.reach(&by, Right::Read, call.read.brick, &call.sources)?;
            bricks.repair(&call).await
        });
        router.on(members, self, |bricks, by, call: Recode| async move {
            let brick = bricks.reach(&by, Right::Write, call.brick, &call.source.bricks)?;
            Box::pin(bricks.recode(&brick, &call)).await
        });
        router.on(members, self, |bricks, by, call: Ping| async move {
            let brick = bricks.reach(&by, Right::Read, call.brick, &[])?;
            let (distances, has_clients) =
                (bricks.peers().distances(), bricks.0.used.lock().is_some_and(|used| used.elapsed() < LULL));
            Ok(Pong { space: brick.last_space(), receipt: brick.receipt()?, distances, has_clients })
        });
        router.on(admins, &(), |(), _, call: Claim| blocking(move || claim(&call)));
        router.on(admins, &(), |(), _, MoveChangelog { brick, path, to }| {
            blocking(move || {
                let folder = Folder::new(path);
                folder.check_is(brick)?;
                Ok(folder.ask_to_move_changelog(brick, to.as_deref().map(Path::new))?.display().to_string())
            })
        });
        router.on(admins, &(), |(), _, FindChangelog { brick, path }| {
            blocking(move || {
                let folder = Folder::new(path);
                let is_moving = folder.check_is(brick).map(|()| folder.is_changelog_moving())?;
                Ok((folder.changelog().display().to_string(), is_moving))
            })
        });
        router.on(admins, self, |bricks, _, call: Unclaim| async move {
            if bricks.peers().address(call.brick).is_some() {
                return Err(Folder::new(call.path).unfit("its volume exists"));
            }
            blocking(move || Folder::new(call.path).unclaim(call.brick)).await
        });
    }

    pub async fn repair(&self, call: &Repair) -> Result<u32, BrickError> {
        match call.read.shard.fragment() {
            // Unboxed, the futures of its callers nest deeper than the compiler allows.
            Some(fragment) => Box::pin(self.repair_fragment(fragment, call)).await,
            None => self.get(call.read.brick)?.repair(call, self.peers()).await,
        }
    }

    async fn append(&self, brick: Arc<Brick>, call: Append) -> Result<Appended, BrickError> {
        let bytes: usize =
            call.runs.iter().flat_map(|run| &run.records).map(|record| record.extent.bytes().len()).sum();
        let (weight, (confirm, confirmed)) = (bytes.max(1) as u32, oneshot::channel());
        let _room = self.0.waiting.try_acquire_many(weight).map_err(|_| BrickError::Busy)?;
        let room =
            (call.relay.duty != Duty::default()).then(|| self.0.forwarding.clone().try_acquire_many_owned(weight));
        if let Some(Ok(room)) = room {
            let (bricks, call) = (self.clone(), call.clone());
            let forward = async move {
                bricks.forward(call, confirm).await;
                drop(room);
            };
            tokio::spawn(forward.in_current_span());
        } else {
            drop(confirm);
        }
        let results = future::join_all(call.runs.iter().map(|run| brick.append(run))).await;
        let mut holders = if call.relay.confirms > 1 { confirmed.await.unwrap_or_default() } else { Duty::default() };
        if results.iter().all(Result::is_ok) {
            holders |= call.relay.only(call.brick);
        }
        Ok(Appended { receipt: brick.receipt()?, results, holders })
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
