//! Keeps an administrator's certificate in the node's own client folder: valid, not revoked, and listed in the catalog.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use shardvol_catalog::{Catalog, Site};
use shardvol_config::{InFolder, save_renewed};
use shardvol_format::address::short_address;
use shardvol_format::catalog::{ChangeTrust, HolderState, Node, TrustChange};
use shardvol_format::{Credentials, Network, Pass, Timestamp};
use shardvol_net::{Issuing, SiteKey};
use shardvol_task::{Job, Next, Progress};
use tokio::time::timeout;

use crate::{NodeFolder, explain, keys};

const LOOK_AGAIN: Duration = Duration::from_hours(1);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// A unit is one look at the certificate.
pub struct Certificate {
    catalog: Catalog,
    site_key: SiteKey,
    folder: NodeFolder,
    node: Node,
    /// The site at the last look.
    seen: Arc<Site>,
    /// The longest wait for the next.
    pause: Duration,
}

impl Job for Certificate {
    const NAME: &'static str = "admin-certificate";
    type End = ();

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        self.seen = self.catalog.site().borrow().clone();
        self.pause = LOOK_AGAIN;
        if let Err(error) = self.tend().await {
            // The lack of the site's key has been logged, and `status` names it.
            if self.site_key.get().is_ok() {
                tracing::warn!(%error, "the client folder is not up to date");
            }
            progress.held_up(explain(&error));
            self.pause = RETRY_PAUSE;
        }
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<()> {
        let mut changes = self.catalog.site();
        let changed =
            changes.wait_for(|now| !Arc::ptr_eq(&now.trust, &self.seen.trust) || now.nodes != self.seen.nodes);
        let has_ended = timeout(self.pause, changed).await.is_ok_and(|changed| changed.is_err());
        if has_ended { Next::End(()) } else { Next::AtOnce }
    }
}

impl Certificate {
    pub fn new(catalog: Catalog, site_key: SiteKey, folder: NodeFolder, node: Node) -> Self {
        let seen = catalog.site().borrow().clone();
        Self { catalog, site_key, folder, node, seen, pause: LOOK_AGAIN }
    }

    async fn tend(&self) -> Result<()> {
        let Self { catalog, site_key, folder, node, seen: site, .. } = self;
        if site.is_detached(node.id) {
            return Ok(());
        }
        let authority = site_key.get()?;
        let is_revoked =
            |pass: &Pass| site.trust.holder(pass.holder).is_some_and(|own| own.state == HolderState::Revoked);
        let own = Credentials::load(&folder.client()).ok().filter(|own| authority.recognises(own));
        let pass = match own.and_then(|own| Some((own.pass().filter(|pass| !is_revoked(pass))?, own))) {
            Some((pass, _)) if Timestamp::now() < pass.due() => pass,
            Some((pass, own)) => {
                let pass = Pass { expires: keys::admin_expiry(), ..pass };
                save_renewed(&authority.renew(&own, &pass)?, &folder.client())?;
                pass
            }
            None => keys::issue_admin(authority, folder)?,
        };
        let is_listed = site.trust.holder(pass.holder).is_some_and(|listed| listed.pass.expires >= pass.expires);
        if !is_listed && site.nodes.contains_key(&node.id) {
            let name = format!("node:{}", short_address(&node.address, Network::Site));
            catalog.client().propose(ChangeTrust { change: TrustChange::Record { name, pass } }).await?;
        }
        Ok(())
    }
}
