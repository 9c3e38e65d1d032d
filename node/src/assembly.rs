//! Puts a node together, in the same way for the binary and for the simulation.
//!
//! This is where a node's calls are served and its jobs are started. A job belongs in one of four places:
//!
//! | it runs | start it in |
//! |---|---|
//! | on every node | [`Assembly::new`] |
//! | on the leader, for its term | `Assembly::lead_for_a_term`, or for the upkeep of shards `janitor/src/leading.rs` |
//! | for each open brick | `janitor/src/keeping/service.rs` |
//! | only with a real folder or port | `server.rs` |

use std::path::PathBuf;
use std::sync::Arc;

use shardvol_brick::Bricks;
use shardvol_catalog::{Catalog, Leader};
use shardvol_format::Role;
use shardvol_format::sent::jobs::ListJobs;
use shardvol_georep::Replication;
use shardvol_janitor::Disks;
use shardvol_net::{Router, SiteKey};

use crate::disks;
use crate::revocation::Revocation;
use crate::schedules::Schedules;

/// What differs between a real node and a simulated one.
pub struct Parts {
    /// It brings the consensus and the dialer. Whoever made it serves its calls, and has it follow the log.
    pub catalog: Catalog,
    pub site_key: SiteKey,
    pub disks: Arc<dyn Disks>,
    /// The folder of the programs that snapshot schedules may run.
    pub hooks: PathBuf,
}

/// A node's bricks, both ends of geo-replication, and its jobs.
pub struct Assembly {
    catalog: Catalog,
    bricks: Bricks,
    replication: Replication,
    disks: Arc<dyn Disks>,
    hooks: PathBuf,
}

impl Assembly {
    /// Adds the node's calls to those of the site's port. Revoked holders are shut out before this returns.
    pub fn new(Parts { catalog, site_key, disks, hooks }: Parts, site: &mut Router) -> Self {
        let bricks = Bricks::new(catalog.dialer().clone());
        bricks.serve(site);
        let known = catalog.site();
        bricks.set_membership(move |brick, volume| {
            known.borrow().volume(volume).is_ok_and(|state| state.volume.brick(brick).is_some())
        });
        tokio::spawn(catalog.jobs().run(Revocation::begin(&catalog, site.gate.clone())));
        disks::serve(&catalog, site);
        site.on(Role::is_admin, catalog.jobs(), |jobs, _, ListJobs| async move { Ok(jobs.list()) });
        let replication = Replication::start(&catalog, &bricks, site_key, site);
        Self { catalog, bricks, replication, disks, hooks }
    }

    pub fn bricks(&self) -> &Bricks {
        &self.bricks
    }

    /// What the link port serves.
    pub fn link(&self) -> Arc<Router> {
        self.replication.link.clone()
    }

    /// Keeps the node's bricks from now on. They need the catalog, so its port should be served first.
    pub fn open_bricks(&self) {
        tokio::spawn(shardvol_janitor::keep_bricks(self.catalog.clone(), self.bricks.clone(), self.disks.clone()));
    }

    /// Runs the leader's jobs during each term in which this node leads, until it is cancelled.
    pub async fn lead(&self) {
        self.catalog.while_leading(|leader| self.lead_for_a_term(leader)).await;
    }

    async fn lead_for_a_term(&self, leader: Leader) {
        futures::join!(
            self.replication.lead(leader.clone()),
            leader.jobs().run(Schedules { leader: &leader, hooks: &self.hooks }),
            shardvol_janitor::tend(leader.clone(), self.catalog.dialer().clone()),
        );
    }
}
