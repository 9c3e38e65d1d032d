//! Holds clients to the volumes and rights that their certificates name.

use shardvol_format::catalog::{CatalogError, Command, FsError, Need, TrustError, Volume};
use shardvol_format::{Caller, Right, RpcError, VolumeId};

use crate::state::{Outcome, Site};
use crate::{Catalog, Leader};

/// A snapshot goes with its volume.
fn gives(site: &Site, caller: &Caller, volume: VolumeId, right: Right) -> bool {
    caller.may(right, |given| given == volume || site.viewed(volume).is_ok_and(|(of, _)| of.volume.id == given))
}

fn check_client(site: &Site, caller: &Caller, need: Need) -> Outcome {
    let (volume, right) = match need {
        Need::Volume(volume, right) => (volume, right),
        Need::Client(client) => match site.clients.get(&client) {
            Some(volume) => (*volume, Right::Read),
            None => return Ok(()),
        },
        Need::Named(name) => {
            let name = name.split_once('@').map_or(name, |(volume, _)| volume);
            let is_given = site.named(name).is_ok_and(|state| gives(site, caller, state.volume.id, Right::Read));
            return if is_given { Ok(()) } else { Err(TrustError::NotGranted { name: name.to_owned() }.into()) };
        }
    };
    if gives(site, caller, volume, right) {
        Ok(())
    } else if gives(site, caller, volume, Right::Read) {
        Err(FsError::ReadOnly.into())
    } else if site.viewed(volume).is_err() {
        Err(CatalogError::NoVolume { name: volume.to_string() })
    } else {
        Err(TrustError::NotGranted { name: volume.to_string() }.into())
    }
}

/// To a client that may only read it, a volume looks like a snapshot.
pub(crate) fn show(site: &Site, caller: &Caller, volume: Volume) -> Volume {
    Volume { is_frozen: volume.is_frozen || !gives(site, caller, volume.id, Right::Write), ..volume }
}

/// Whether a caller has what it needs. An administrator always has.
pub(crate) fn check(leader: &Leader, caller: &Caller, need: Need) -> Outcome {
    if caller.role.is_admin() { Ok(()) } else { check_client(&leader.site(), caller, need) }
}

impl Catalog {
    /// This node as the leader, for a caller that has what it needs.
    pub(crate) async fn leader_for(&self, caller: &Caller, need: Need<'_>) -> Outcome<Leader> {
        let leader = self.leader().await?;
        check(&leader, caller, need).map(|()| leader)
    }

    pub(crate) async fn leader_for_reader(&self, caller: &Caller, volume: VolumeId) -> Outcome<Leader> {
        self.leader_for(caller, Need::Volume(volume, Right::Read)).await
    }

    pub(crate) async fn leader_for_command(&self, caller: &Caller, command: &Command) -> Outcome<Leader> {
        if caller.role.is_node() || (caller.role.is_admin() && command.is_for_admins()) {
            return self.leader().await;
        }
        let denied = || RpcError::Denied { address: self.address().to_owned() };
        self.leader_for(caller, command.need().ok_or_else(denied)?).await
    }
}
