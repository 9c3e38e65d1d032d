//! Has the site's port shut out the holders that this node's copy of the catalog knows to be revoked.

use std::sync::Arc;

use shardvol_catalog::{Catalog, Site};
use shardvol_net::Gate;
use shardvol_task::{Job, Next, Progress};
use tokio::sync::watch;

/// A unit hands the gate the list as it is now.
pub struct Revocation {
    gate: Arc<Gate>,
    changes: watch::Receiver<Arc<Site>>,
    /// The site at the latest change of its trust.
    seen: Arc<Site>,
}

impl Revocation {
    /// The gate has the first list when this returns, so no revoked holder gets in while the job starts.
    pub fn begin(catalog: &Catalog, gate: Arc<Gate>) -> Self {
        let changes = catalog.site();
        let seen = changes.borrow().clone();
        gate.revoke(seen.trust.revoked());
        Self { gate, changes, seen }
    }
}

impl Job for Revocation {
    const NAME: &'static str = "revocation";
    type End = ();

    fn first(&self) -> Next<()> {
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<()> {
        let Ok(site) = self.changes.wait_for(|site| !Arc::ptr_eq(&site.trust, &self.seen.trust)).await else {
            return Next::End(());
        };
        self.seen = site.clone();
        Next::AtOnce
    }

    async fn work(&mut self, _: &Progress) -> Next<()> {
        self.gate.revoke(self.seen.trust.revoked());
        Next::OnEvent
    }
}
