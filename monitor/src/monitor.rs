//! Who makes a report, and for how long one is used again.
//!
//! However many people and scrapers ask at however many nodes, the leader makes one report at a time.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use shardvol_brick::Bricks;
use shardvol_catalog::Catalog;
use shardvol_format::sent::monitor::Layout;
use shardvol_format::sent::monitor::{GetLayout, GetReport};
use shardvol_wire::catalog::{CatalogClient, CatalogError};
use shardvol_wire::{Role, Router, Timestamp};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::metrics::Latency;
use crate::page::History;
use crate::survey::{Counts, RollCall, node_name};
use crate::{NodeReport, Report, verdict, words};

/// How long a leader is looked for. An election takes about half of it.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a report is used again.
const FRESH: Duration = Duration::from_secs(1);
/// A report that took long to count lasts this many times as long, which leaves the leader time for its work.
const REST: u32 = 4;

/// One node's part in watching its site. Clones share it.
#[derive(Clone)]
pub struct Monitor(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    catalog: Catalog,
    client: CatalogClient,
    bricks: Bricks,
    pub latency: Latency,
    pub history: parking_lot::Mutex<History>,
    /// The last report that this node made as the leader, and the last that it showed.
    made: Mutex<Option<Kept>>,
    shown: Mutex<Option<Kept>>,
}

struct Kept {
    report: Arc<Report>,
    began: Instant,
    until: Instant,
}

impl Monitor {
    /// Adds its calls to those of the site's port, and times all of them.
    pub fn start(catalog: &Catalog, bricks: &Bricks, site: &mut Router) -> Self {
        let (latency, (history, made, shown)) = (Latency::of(site), Default::default());
        let (catalog, client, bricks) = (catalog.clone(), catalog.client().with_patience(PATIENCE), bricks.clone());
        let monitor = Self(Arc::new(Shared { catalog, client, bricks, latency, history, made, shown }));
        site.on(
            Role::is_admin,
            &monitor,
            |monitor, _, GetReport { anew }| async move { monitor.make_report(anew).await },
        );
        site.on(Role::is_admin, &monitor, |monitor, _, GetLayout| async move { Ok(monitor.layout()) });
        monitor
    }

    pub(crate) fn node(&self) -> String {
        node_name(self.0.catalog.address())
    }

    fn layout(&self) -> Layout {
        Layout::of(&self.0.catalog.site().borrow())
    }

    /// The bricks of this node that it does not serve. It asks nobody.
    pub(crate) fn bricks_out_of_service(&self) -> Vec<String> {
        let layout = self.layout();
        let own =
            layout.hosts().flat_map(|volume| &volume.bricks).filter(|brick| brick.node == self.0.catalog.address());
        own.filter(|brick| self.0.bricks.get(brick.id).is_err()).map(ToString::to_string).collect()
    }

    async fn make_report(&self, anew: bool) -> Result<Arc<Report>, CatalogError> {
        let (catalog, asked) = (&self.0.catalog, Instant::now());
        catalog.leader().await?;
        let mut made = self.0.made.lock().await;
        if let Some(kept) = made.as_ref().filter(|kept| if anew { asked <= kept.began } else { asked < kept.until }) {
            return Ok(kept.report.clone());
        }
        let (began, leader) = (Instant::now(), catalog.leader().await?);
        let (layout, last) = (Layout::of(&leader.site()), made.as_ref().map(|kept| &*kept.report));
        let (roll, counts) =
            join(RollCall::take(catalog.dialer(), &layout, last), Counts::take(catalog, &leader, &layout)).await;
        // If it has been deposed meanwhile, its counts have failed and the next leader's will not.
        catalog.leader().await?;
        let until = Instant::now() + FRESH.max(REST * counts.took);
        let report = Arc::new(roll.report(&layout, Ok(counts)));
        *made = Some(Kept { report: report.clone(), began, until });
        Ok(report)
    }

    /// The leader's report, or what this node can find out without one. It is safe to cancel.
    pub(crate) async fn report(&self) -> Arc<Report> {
        let (client, mut shown) = (&self.0.client, self.0.shown.lock().await);
        if let Some(kept) = shown.as_ref().filter(|kept| Instant::now() < kept.until) {
            return kept.report.clone();
        }
        let (began, layout) = (Instant::now(), self.layout());
        client.learn(layout.nodes.iter().map(|node| node.address.clone()));
        let report = match client.call(&GetReport { anew: false }).await {
            Ok(report) => report,
            Err(cause) => {
                let roll = RollCall::take(client.dialer(), &layout, shown.as_ref().map(|kept| &*kept.report)).await;
                Arc::new(roll.report(&layout, Err(cause.to_string())))
            }
        };
        self.0.history.lock().record(Instant::now(), &report);
        *shown = Some(Kept { report: report.clone(), began, until: Instant::now() + FRESH });
        report
    }
}

/// The leader's report, or what the nodes at `addresses` can tell without one. It fails only if the site
/// refuses the caller, which says nothing about the data.
pub async fn ask(client: &CatalogClient, addresses: &[String]) -> Result<Report, CatalogError> {
    let of_leader = async || client.with_patience(PATIENCE).call(&GetReport { anew: true }).await;
    let cause = match of_leader().await {
        Ok(report) => return Ok(Arc::unwrap_or_clone(report)),
        Err(cause) => cause,
    };
    let layouts = join_all(addresses.iter().map(|address| client.dialer().call(address, &GetLayout))).await;
    let layout = match layouts.into_iter().flatten().max_by_key(|layout| (layout.nodes.len(), layout.volumes.len())) {
        Some(layout) => layout,
        None if cause.is_transient() => return Ok(silence(addresses, &cause)),
        None => return Err(cause),
    };
    let own = RollCall::take(client.dialer(), &layout, None).await.report(&layout, Err(cause.to_string()));
    if 2 * own.nodes_online() <= own.nodes.len() {
        return Ok(own);
    }
    // So many may have ended a slow election meanwhile.
    client.learn(layout.nodes.into_iter().map(|node| node.address));
    Ok(of_leader().await.map_or(own, Arc::unwrap_or_clone))
}

fn silence(addresses: &[String], cause: &CatalogError) -> Report {
    verdict::judge(Report {
        time: words::time(Timestamp::now()),
        catalog_fault: Some(cause.to_string()),
        nodes: addresses.iter().map(|address| NodeReport { name: node_name(address), online: false }).collect(),
        ..Report::default()
    })
}
