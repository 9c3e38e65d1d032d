//! A running node's part in the site's trust: it shuts revoked holders out, and keeps an administrator's
//! certificate in its own client folder.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use shardvol_brick::Bricks;
use shardvol_catalog::{Catalog, Site};
use shardvol_config::{InFolder, save_renewed};
use shardvol_format::address::short_address;
use shardvol_format::catalog::{ChangeTrust, HolderState, Node, TrustChange};
use shardvol_format::{Access, Authority, Credentials, HolderId, Network, Pass, Timestamp};
use shardvol_net::{Gate, Issuing};
use tokio::time::timeout;

use super::folder::NodeFolder;

const LIFE: Duration = Duration::from_hours(365 * 24);
const LOOK_AGAIN: Duration = Duration::from_hours(1);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Fills a node's client folder, for a new holder.
pub fn issue_admin(authority: &Authority, folder: &NodeFolder) -> Result<Pass> {
    let expires = Timestamp { nanos: 0, ..Timestamp::now().plus(LIFE) };
    let pass = Pass { holder: HolderId::random(), access: Access::Admin, life: LIFE.as_secs(), expires };
    authority.issue_pass(&pass)?.save(&folder.client())?;
    Ok(pass)
}

/// Has the site's port and the bricks follow what this node knows of the catalog.
pub fn guard(catalog: &Catalog, bricks: &Bricks, gate: Arc<Gate>) {
    let (site, mut changes) = (catalog.site(), catalog.site());
    bricks.set_membership(move |brick, volume| {
        site.borrow().volume(volume).is_ok_and(|state| state.volume.brick(brick).is_some())
    });
    let mut trust = changes.borrow().trust.clone();
    gate.revoke(trust.revoked());
    tokio::spawn(async move {
        while let Ok(site) = changes.wait_for(|site| !Arc::ptr_eq(&site.trust, &trust)).await {
            trust = site.trust.clone();
            gate.revoke(trust.revoked());
        }
    });
}

pub async fn keep_client_folder(catalog: Catalog, authority: Authority, folder: NodeFolder, node: Node) {
    let mut changes = catalog.site();
    loop {
        let site = changes.borrow().clone();
        let tended = tend(&catalog, &site, &authority, &folder, &node).await;
        let pause = tended.inspect_err(|error| tracing::warn!(%error, "the client folder is not up to date"));
        let changed = changes.wait_for(|now| !Arc::ptr_eq(&now.trust, &site.trust) || now.nodes != site.nodes);
        if timeout(pause.map_or(RETRY_PAUSE, |()| LOOK_AGAIN), changed).await.is_ok_and(|ended| ended.is_err()) {
            return;
        }
    }
}

async fn tend(catalog: &Catalog, site: &Site, authority: &Authority, folder: &NodeFolder, node: &Node) -> Result<()> {
    if site.is_detached(node.id) {
        return Ok(());
    }
    let is_revoked = |pass: &Pass| site.trust.holder(pass.holder).is_some_and(|own| own.state == HolderState::Revoked);
    let own = Credentials::load(&folder.client()).ok().filter(|own| authority.recognises(own));
    let pass = match own.and_then(|own| Some((own.pass().filter(|pass| !is_revoked(pass))?, own))) {
        Some((pass, _)) if Timestamp::now() < pass.due() => pass,
        Some((pass, own)) => {
            let pass = Pass { expires: Timestamp { nanos: 0, ..Timestamp::now().plus(LIFE) }, ..pass };
            save_renewed(&authority.renew(&own, &pass)?, &folder.client())?;
            pass
        }
        None => issue_admin(authority, folder)?,
    };
    let is_listed = site.trust.holder(pass.holder).is_some_and(|listed| listed.pass.expires >= pass.expires);
    if !is_listed && site.nodes.contains_key(&node.id) {
        let name = format!("node:{}", short_address(&node.address, Network::Site));
        catalog.client().propose(ChangeTrust { change: TrustChange::Record { name, pass } }).await?;
    }
    Ok(())
}
