//! Work that no client asks for. The catalog's leader recovers what dead writers left, heals
//! replicas, replaces dead ones, moves shards and codes cold ones. Each node keeps its own bricks: it
//! opens, checks and sweeps them.

mod cooling;
mod heal;
mod inspection;
mod keeper;
mod moving;
mod recovery;
mod replacement;
mod sweep;
mod yielding;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_catalog::Leader;
use shardvol_format::VolumeId;
use shardvol_format::catalog::CatalogError;
use shardvol_net::Dialer;
use shardvol_shard::internal::Replicas;

pub use crate::keeper::keep_bricks;

struct Janitor {
    leader: Leader,
    dialer: Dialer,
    volumes: Mutex<BTreeMap<VolumeId, Arc<Replicas>>>,
}

/// Does the leader's part until it is cancelled.
pub async fn tend(leader: Leader, dialer: Dialer) {
    let janitor = Janitor { leader, dialer, volumes: Mutex::default() };
    futures::join!(janitor.keep_recovering(), janitor.keep_healing(), janitor.keep_replacing(), janitor.keep_moving());
}

impl Janitor {
    fn replicas(&self, id: VolumeId) -> Result<Arc<Replicas>, CatalogError> {
        let site = self.leader.site();
        let (volume, mut volumes) = (site.volume(id)?.volume.clone(), self.volumes.lock());
        volumes.retain(|id, _| site.volumes.contains_key(id));
        let replicas = volumes.entry(id).or_insert_with(|| Replicas::new(self.dialer.clone(), volume.clone()));
        replicas.update(volume);
        Ok(replicas.clone())
    }
}
