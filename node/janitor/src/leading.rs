//! The leader's jobs. All that they must remember is in the catalog, so any leader goes on where another stopped.

mod batch;
mod cooling;
mod copying;
mod heal;
mod moving;
mod recovery;
mod replacement;
mod yielding;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_catalog::Leader;
use shardvol_format::VolumeId;
use shardvol_format::catalog::CatalogError;
use shardvol_net::Dialer;
use shardvol_shard::internal::Replicas;

use self::heal::Heal;
use self::moving::Movers;
use self::recovery::Recovery;
use self::replacement::Replacement;

/// Runs the leader's jobs until it is cancelled.
pub async fn tend(leader: Leader, dialer: Dialer) {
    let drivers = Drivers { leader: leader.clone(), dialer, volumes: Mutex::default() };
    let jobs = leader.jobs();
    futures::join!(
        jobs.run(Recovery::new(&leader, &drivers)),
        jobs.run(Heal::new(&leader, &drivers)),
        jobs.run(Replacement::new(&leader, &drivers)),
        jobs.run(Movers::new(&leader, &drivers)),
    );
}

/// The driver of each volume's replicas. The jobs share it, so that a brick which one finds absent is so for all.
struct Drivers {
    leader: Leader,
    dialer: Dialer,
    volumes: Mutex<BTreeMap<VolumeId, Arc<Replicas>>>,
}

impl Drivers {
    /// It has the volume's present layout.
    fn of(&self, id: VolumeId) -> Result<Arc<Replicas>, CatalogError> {
        let site = self.leader.site();
        let volume = site.volume(id)?.volume.clone();
        let mut volumes = self.volumes.lock();
        volumes.retain(|id, _| site.volumes.contains_key(id));
        let replicas = volumes.entry(id).or_insert_with(|| Replicas::new(self.dialer.clone(), volume.clone()));
        replicas.update(volume);
        Ok(replicas.clone())
    }
}
