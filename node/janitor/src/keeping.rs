//! The jobs of a node's own bricks. Each brick that the catalog puts on the node has them until it leaves its volume.
//!
//! Its [`Service`] and its [`Pulse`] run all that time. The others run within the service, while the brick is open.

mod audit;
mod contact;
mod damage;
mod pulse;
mod scrub;
mod service;
mod stamp;
mod sweep;

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::{self, BoxFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use shardvol_brick::{Brick, Bricks};
use shardvol_catalog::{Catalog, Site};
use shardvol_format::BrickId;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog;
use shardvol_task::{Job, Jobs, Next, Progress};
use tokio::sync::watch;

use self::contact::Contact;
use self::pulse::Pulse;
use self::service::{Outage, Service};

/// Where a node's bricks lie: in folders, or on the disks of a simulation.
pub trait Disks: Send + Sync {
    /// The brick's own jobs are to run under `jobs`.
    fn open<'a>(&'a self, brick: &'a catalog::Brick, jobs: &'a Jobs) -> BoxFuture<'a, Result<Arc<Brick>, BrickError>>;
}

/// Keeps all bricks that the catalog puts on this node, until it is cancelled.
pub async fn keep_bricks(catalog: Catalog, bricks: Bricks, disks: Arc<dyn Disks>) {
    let roster = Roster {
        catalog: &catalog,
        bricks: &bricks,
        disks: &*disks,
        changes: catalog.site(),
        kept: BTreeSet::new(),
        keepers: FuturesUnordered::new(),
    };
    catalog.jobs().run(roster).await;
}

/// Tells the node's bricks where the others are, and starts the jobs of each new one. A unit is one look at the site.
struct Roster<'a> {
    catalog: &'a Catalog,
    bricks: &'a Bricks,
    disks: &'a dyn Disks,
    changes: watch::Receiver<Arc<Site>>,
    kept: BTreeSet<BrickId>,
    keepers: FuturesUnordered<BoxFuture<'a, BrickId>>,
}

impl Job for Roster<'_> {
    const NAME: &'static str = "bricks";
    type End = ();

    async fn work(&mut self, _: &Progress) -> Next<()> {
        let site = self.changes.borrow_and_update().clone();
        let all = || site.hosts().flat_map(|state| state.volume.all_bricks().map(|brick| (state.volume.id, brick)));
        self.bricks.set_addresses(all().map(|(_, brick)| (brick.id, brick.node.clone())).collect());
        for (volume, brick) in all() {
            if brick.node == self.catalog.address() && self.kept.insert(brick.id) {
                let contact = Contact::new(self.catalog, volume, brick.id);
                self.keepers.push(keep(contact, brick.clone(), self.bricks, self.disks).boxed());
            }
        }
        Next::OnEvent
    }

    /// The bricks' jobs run meanwhile.
    async fn event(&mut self) -> Next<()> {
        tokio::select! {
            biased;
            // A catalog that has been mended may name it again.
            Some(gone) = self.keepers.next() => drop(self.kept.remove(&gone)),
            changed = self.changes.changed() => if changed.is_err() { return Next::End(()) },
        }
        Next::AtOnce
    }
}

/// Ends when the brick has left its volume, or that has gone.
async fn keep(contact: Contact, listed: catalog::Brick, bricks: &Bricks, disks: &dyn Disks) -> BrickId {
    let id = listed.id;
    let mut site = contact.own_copy.site();
    let gone = site.wait_for(|site| site.hosts().all(|state| state.volume.brick(id).is_none())).map(drop);
    let outage = Outage::default();
    let jobs = contact.own_copy.jobs();
    let service = jobs.run(Service { contact: &contact, listed: &listed, bricks, disks, outage: &outage });
    let pulse = jobs.run(Pulse::new(&contact, bricks, &outage));
    tokio::select! {
        biased;
        () = gone => bricks.remove(id),
        (never, _) = future::join(service, pulse) => match never {},
    }
    id
}
