//! Geo-replication: moves a secondary from the cut that it shows to the primary's newest one, and
//! lets the two swap roles.
//!
//! The node that leads the primary's catalog runs each session. It sends the rows that differ, and
//! has a worker on a brick of each changed shard send that shard. Any node of the secondary
//! receives, and one commit there makes the whole cut visible.
//!
//! | where | module | its job |
//! |---|---|---|
//! | the leader | `machine` | decides what a session does next, with no I/O |
//! | | `runner` | does that, and has the session's `tickets` and its `meter` |
//! | | `delivery` | sends one cut |
//! | | `sessions` | keeps a runner for each session, and serves the calls about them |
//! | | `pairing`, `roles`, `status`, `verify` | answer those calls |
//! | each brick | `worker` | sends one shard |
//! | any node | `receiver`, `intake` | answer the other site, and take one shard in |
//! | | `link` | finds the ways to the other site |

mod changes;
mod delivery;
mod delta;
mod end;
mod error;
mod intake;
mod link;
mod machine;
mod meter;
mod packing;
mod pairing;
mod receiver;
mod roles;
mod runner;
mod sessions;
mod status;
mod throttle;
mod tickets;
mod verify;
mod worker;

use std::sync::Arc;

pub use error::SessionError;
use shardvol_brick::Bricks;
use shardvol_catalog::{Catalog, Leader};
pub use shardvol_format::sent::georep::admin;
use shardvol_format::sent::georep::protocol;
use shardvol_net::{Router, SiteKey};

use crate::link::Links;
use crate::receiver::Receiver;
use crate::sessions::Sessions;
use crate::worker::Workers;

/// What one node does for its site's sessions.
pub struct Replication {
    /// What the link port serves.
    pub link: Arc<Router>,
    sessions: Sessions,
}

impl Replication {
    /// Adds its calls to those of the site's port, and keeps in touch with the other sites from now on.
    pub fn start(catalog: &Catalog, bricks: &Bricks, site_key: SiteKey, site: &mut Router) -> Self {
        let link = Arc::new(Receiver::new(catalog.clone(), site_key.clone()).router());
        let links = Links::start(catalog.clone(), link.clone());
        links.serve(site);
        Workers { bricks: bricks.clone(), links: links.clone() }.serve(site);
        let sessions = Sessions::new(catalog.clone(), links, site_key);
        sessions.serve(site);
        Self { link, sessions }
    }

    /// Runs every session until it is cancelled.
    pub async fn lead(&self, leader: Leader) {
        self.sessions.run(leader).await;
    }
}
