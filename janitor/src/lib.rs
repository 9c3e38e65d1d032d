//! Work that no client waits for by name: recovering what a dead writer left, healing replicas
//! that fell behind, and giving back space.

mod heal;
mod recovery;
mod sweep;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_catalog::Leader;
use shardvol_shard::internal::Replicas;
use shardvol_wire::catalog::CatalogError;
use shardvol_wire::{Dialer, VolumeId};

pub use crate::sweep::sweep;

/// The site-wide work, which is done where the catalog's leader is.
struct Janitor {
    leader: Leader,
    dialer: Dialer,
    volumes: Mutex<BTreeMap<VolumeId, Arc<Replicas>>>,
}

/// Recovers and heals until it is cancelled.
pub async fn tend(leader: Leader, dialer: Dialer) {
    let janitor = Janitor { leader, dialer, volumes: Mutex::default() };
    futures::join!(janitor.keep_recovering(), janitor.keep_healing());
}

impl Janitor {
    fn replicas(&self, id: VolumeId) -> Result<Arc<Replicas>, CatalogError> {
        let volume = self.leader.site().volume(id)?.volume.clone();
        let mut volumes = self.volumes.lock();
        let replicas = volumes.entry(id).or_insert_with(|| Replicas::new(self.dialer.clone(), volume.clone()));
        replicas.update(volume);
        Ok(replicas.clone())
    }
}
