//! Keeps a node's bricks in service: opens each, has the catalog check its stamp, reports on it,
//! and takes it out of service when its disk fails or goes.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, future};
use parking_lot::Mutex;
use shardvol_brick::{Brick, Bricks, Failure};
use shardvol_catalog::Catalog;
use shardvol_format::brick::{BrickError, Space};
use shardvol_format::catalog::{self, CheckStamp, Heartbeat, Lacks, Operation, Pulse, RaiseStamp};
use shardvol_format::{BrickId, VolumeId};
use shardvol_site::CatalogClient;
use tokio::time::sleep;

use crate::inspection::Inspector;
use crate::sweep::sweep;

const PULSE_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// How often the stamp of a brick that is written rises. A copy of the disk that is older than
/// this is known for what it is.
const STAMP_INTERVAL: Duration = Duration::from_secs(2);

/// One brick of this node.
pub(crate) struct Keeper {
    pub catalog: Catalog,
    pub client: CatalogClient,
    pub bricks: Bricks,
    pub volume: VolumeId,
    id: BrickId,
    /// Why the brick is not being served.
    fault: Mutex<Option<BrickError>>,
}

/// Keeps all bricks that the catalog puts on this node, until it is cancelled.
pub async fn keep_bricks<F>(catalog: Catalog, bricks: Bricks, open: impl Fn(catalog::Brick) -> F)
where
    F: Future<Output = Result<Arc<Brick>, BrickError>>,
{
    let (mut changes, mut kept, mut keepers, open) = (catalog.site(), BTreeSet::new(), FuturesUnordered::new(), &open);
    loop {
        let site = changes.borrow_and_update().clone();
        let all = || site.hosts().flat_map(|state| state.volume.all_bricks().map(|brick| (state.volume.id, brick)));
        bricks.set_addresses(all().map(|(_, brick)| (brick.id, brick.node.clone())).collect());
        for (volume, brick) in all().filter(|(_, brick)| brick.node == catalog.address() && kept.insert(brick.id)) {
            let (catalog, client, bricks, brick) = (catalog.clone(), catalog.client(), bricks.clone(), brick.clone());
            let keeper = Keeper { catalog, client, bricks, volume, id: brick.id, fault: Mutex::default() };
            keepers.push(async move { keeper.keep(&brick, open).map(|()| brick.id).await });
        }
        tokio::select! {
            biased;
            // A catalog that has been mended may name it again.
            Some(gone) = keepers.next() => drop(kept.remove(&gone)),
            changed = changes.changed() => if changed.is_err() { return },
        }
    }
}

impl Keeper {
    /// Logs a command, however long that takes.
    pub async fn insist<O: Operation + Clone>(&self, operation: O) -> O::Reply {
        loop {
            self.client.learn(self.catalog.site().borrow().addresses());
            match self.client.propose(operation.clone()).await {
                Ok(reply) => return reply,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Ends when the brick has left its volume, or that has gone.
    async fn keep<F>(&self, place: &catalog::Brick, open: &impl Fn(catalog::Brick) -> F)
    where
        F: Future<Output = Result<Arc<Brick>, BrickError>>,
    {
        let mut site = self.catalog.site();
        let gone = site.wait_for(|site| site.hosts().all(|state| state.volume.brick(self.id).is_none())).map(drop);
        tokio::select! {
            biased;
            () = gone => self.bricks.remove(self.id),
            _ = future::join(self.keep_serving(place, open), self.keep_pulsing()) => {}
        }
    }

    async fn keep_serving<F>(&self, place: &catalog::Brick, open: &impl Fn(catalog::Brick) -> F)
    where
        F: Future<Output = Result<Arc<Brick>, BrickError>>,
    {
        loop {
            let Failure { cause, may_reopen } = match open(place.clone()).await {
                Ok(brick) => {
                    let failure = tokio::select! {
                        biased;
                        failure = brick.failure() => failure,
                        Err(cause) = self.serve(&brick, &place.path) => Failure { cause, may_reopen: true },
                    };
                    self.bricks.remove(self.id);
                    self.fail(&place.path, &failure.cause);
                    brick.close().await;
                    failure
                }
                Err(cause) => Failure { cause, may_reopen: true },
            };
            self.fail(&place.path, &cause);
            if !may_reopen {
                return tracing::error!(path = place.path, "the brick stays offline until its node is restarted");
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn fail(&self, path: &str, cause: &BrickError) {
        if self.fault.lock().replace(cause.clone()).as_ref() != Some(cause) {
            tracing::error!(path, %cause, "a brick is offline");
        }
    }

    /// The catalog hears of an old stamp before the disk gets a new one, so a crash hides nothing.
    async fn serve(&self, brick: &Arc<Brick>, path: &str) -> Result<Infallible, BrickError> {
        let (volume, stored) = (self.volume, brick.stamp().await?);
        let known = self.insist(CheckStamp { volume, brick: self.id, stamp: stored }).await;
        if stored < known {
            tracing::warn!(
                path,
                "the brick is an older copy, or has lost its changelog; it will be checked and healed"
            );
        }
        let stamp = stored.max(known) + 1;
        self.raise_stamp(brick, stamp).await?;
        self.bricks.add(brick.clone());
        *self.fault.lock() = None;
        tracing::info!(path, "serving a brick");
        let chores = async { futures::join!(sweep(self, brick), Inspector { keeper: self, brick }.run()) };
        tokio::select! {
            biased;
            failed = self.keep_stamping(brick, stamp) => failed,
            failed = self.report_damage(brick) => failed,
            (never, _) = chores => match never {},
        }
    }

    async fn raise_stamp(&self, brick: &Brick, stamp: u64) -> Result<(), BrickError> {
        brick.set_stamp(stamp).await?;
        self.insist(RaiseStamp { volume: self.volume, brick: self.id, stamp }).await;
        Ok(())
    }

    async fn keep_stamping(&self, brick: &Brick, mut stamp: u64) -> Result<Infallible, BrickError> {
        loop {
            sleep(STAMP_INTERVAL).await;
            if brick.take_stamp_is_old() {
                stamp += 1;
                // A disk that others have filled to the last byte must still serve reads and deletions.
                self.raise_stamp(brick, stamp)
                    .await
                    .or_else(|error| (error == BrickError::NoSpace).then_some(()).ok_or(error))?;
            }
        }
    }

    async fn report_damage(&self, brick: &Brick) -> Result<Infallible, BrickError> {
        loop {
            for shard in brick.damaged().await {
                self.insist(Lacks { volume: self.volume, shard, brick: self.id, version: None }).await;
                brick.discard(shard).await?;
            }
        }
    }

    async fn space(&self) -> Option<Result<Space, BrickError>> {
        match self.bricks.get(self.id) {
            Ok(brick) => Some(brick.space().await),
            Err(_) => self.fault.lock().clone().map(Err),
        }
    }

    async fn keep_pulsing(&self) {
        let client = self.client.with_patience(PULSE_INTERVAL);
        loop {
            let space = self.space().await;
            let is_starting = space.is_none();
            if let Some(space) = space {
                let _the_next_will_do =
                    client.call(&Heartbeat { brick: self.id, pulse: Pulse { pid: std::process::id(), space } }).await;
            }
            sleep(if is_starting { PULSE_INTERVAL / 10 } else { PULSE_INTERVAL }).await;
        }
    }
}
