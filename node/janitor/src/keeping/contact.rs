//! How the jobs of one brick reach the catalog: this node's own copy, which may be behind, and the leader's.

use std::sync::Arc;
use std::time::Duration;

use shardvol_catalog::{Catalog, VolumeState};
use shardvol_format::catalog::{Bookmark, Holding, ListHoldings, Operation};
use shardvol_format::{BrickId, VolumeId};
use shardvol_site::CatalogClient;
use shardvol_task::Progress;
use tokio::time::sleep;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Contact {
    pub own_copy: Catalog,
    pub leader: CatalogClient,
    pub volume: VolumeId,
    pub brick: BrickId,
}

impl Contact {
    pub fn new(catalog: &Catalog, volume: VolumeId, brick: BrickId) -> Self {
        Self { own_copy: catalog.clone(), leader: catalog.client(), volume, brick }
    }

    /// The brick's volume, as this node's own copy has it.
    pub fn volume_state(&self) -> Option<Arc<VolumeState>> {
        self.own_copy.site().borrow().volumes.get(&self.volume).cloned()
    }

    /// Logs a command, however long that takes. The job is held up meanwhile.
    pub async fn insist<O: Operation + Clone>(&self, operation: O, progress: &Progress) -> O::Reply {
        let mut has_failed = false;
        loop {
            self.leader.learn(self.own_copy.site().borrow().addresses());
            match self.leader.propose(operation.clone()).await {
                Ok(reply) => {
                    if has_failed {
                        progress.recovered();
                    }
                    return reply;
                }
                Err(error) => progress.held_up(error),
            }
            sleep(RETRY_PAUSE).await;
            has_failed = true;
        }
    }

    /// The next shards that the brick should hold, and where to go on. It too takes as long as it must.
    pub async fn holdings(&self, after: Bookmark, progress: &Progress) -> (Vec<Holding>, Option<Bookmark>) {
        let call = ListHoldings { volume: self.volume, brick: self.brick, after };
        let mut has_failed = false;
        loop {
            match self.leader.call(&call).await {
                Ok(page) => {
                    if has_failed {
                        progress.recovered();
                    }
                    return page;
                }
                Err(error) => progress.held_up(error),
            }
            sleep(RETRY_PAUSE).await;
            has_failed = true;
        }
    }
}
