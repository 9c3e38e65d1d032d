//! Who makes a report, and for how long one is used again.
//!
//! However many people and scrapers ask at however many nodes, the leader makes one report at a time.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use shardvol_brick::Bricks;
use shardvol_catalog::Catalog;
use shardvol_format::catalog::{CatalogError, GetSite};
use shardvol_format::sent::monitor::{GetLayout, GetOverview, GetReport, Layout};
use shardvol_format::{Role, Timestamp};
use shardvol_net::Router;
use shardvol_site::CatalogClient;
use shardvol_site::releases::if_known;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::metrics::Latency;
use crate::page::History;
use crate::survey::{Counts, RollCall, complete, node_name};
use crate::{NodeReport, Overview, Report, verdict, words};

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
    overview: Arc<Overview>,
    began: Instant,
    until: Instant,
}

impl Monitor {
    /// Adds its calls to those of the site's port, and times all of them.
    pub fn start(catalog: &Catalog, bricks: &Bricks, site: &mut Router) -> Self {
        let (latency, (history, made, shown)) = (Latency::of(site), Default::default());
        let (catalog, client, bricks) = (catalog.clone(), catalog.client().with_patience(PATIENCE), bricks.clone());
        let monitor = Self(Arc::new(Shared { catalog, client, bricks, latency, history, made, shown }));
        site.on(Role::is_admin, &monitor, |monitor, _, GetOverview { anew }| async move { monitor.make(anew).await });
        site.on(Role::is_admin, &monitor, |monitor, _, GetReport { anew }| async move {
            Ok(Arc::new(monitor.make(anew).await?.report.clone()))
        });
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

    async fn make(&self, anew: bool) -> Result<Arc<Overview>, CatalogError> {
        let (catalog, asked) = (&self.0.catalog, Instant::now());
        catalog.leader().await?;
        let mut made = self.0.made.lock().await;
        if let Some(kept) = made.as_ref().filter(|kept| if anew { asked <= kept.began } else { asked < kept.until }) {
            return Ok(kept.overview.clone());
        }
        let (began, leader) = (Instant::now(), catalog.leader().await?);
        let (layout, last) = (Layout::of(&leader.site()), made.as_ref().map(|kept| &kept.overview.report));
        let (roll, counts) =
            join(RollCall::take(catalog.dialer(), &layout, last), Counts::take(catalog, &leader, &layout)).await;
        // If it has been deposed meanwhile, its counts have failed and the next leader's will not.
        catalog.leader().await?;
        let until = Instant::now() + FRESH.max(REST * counts.took);
        let overview = Arc::new(roll.report(&layout, Ok(counts)));
        *made = Some(Kept { overview: overview.clone(), began, until });
        Ok(overview)
    }

    /// The leader's report, or what this node can find out without one. It is safe to cancel.
    pub(crate) async fn overview(&self) -> Arc<Overview> {
        let (client, mut shown) = (&self.0.client, self.0.shown.lock().await);
        if let Some(kept) = shown.as_ref().filter(|kept| Instant::now() < kept.until) {
            return kept.overview.clone();
        }
        let (began, layout) = (Instant::now(), self.layout());
        client.learn(layout.nodes.iter().map(|node| node.address.clone()));
        let overview = match of_leader(client, GetOverview { anew: false }).await {
            Ok(overview) => overview,
            Err(cause) => {
                let last = shown.as_ref().map(|kept| &kept.overview.report);
                let roll = RollCall::take(client.dialer(), &layout, last).await;
                Arc::new(roll.report(&layout, Err(cause.to_string())))
            }
        };
        self.0.history.lock().record(Instant::now(), &overview.report);
        *shown = Some(Kept { overview: overview.clone(), began, until: Instant::now() + FRESH });
        overview
    }
}

/// From a leader of any release.
async fn of_leader(client: &CatalogClient, call: GetOverview) -> Result<Arc<Overview>, CatalogError> {
    // This call finds the leader. An old follower could not even redirect the next.
    let nodes = client.call(&GetSite {}).await?.nodes;
    if let Some(overview) = if_known(client.call(&call).await)? {
        return Ok(overview);
    }
    let report = client.call(&GetReport { anew: call.anew }).await?;
    Ok(Arc::new(complete(client.dialer(), Arc::unwrap_or_clone(report), nodes).await))
}

/// The leader's report, or what the nodes at `addresses` can tell without one. It fails only if the site
/// refuses the caller, which says nothing about the data.
pub async fn ask(client: &CatalogClient, addresses: &[String]) -> Result<Overview, CatalogError> {
    let of_leader = async || of_leader(&client.with_patience(PATIENCE), GetOverview { anew: true }).await;
    let cause = match of_leader().await {
        Ok(overview) => return Ok(Arc::unwrap_or_clone(overview)),
        Err(cause) => cause,
    };
    let layouts = join_all(addresses.iter().map(|address| client.dialer().call(address, &GetLayout))).await;
    let layout = match layouts.into_iter().flatten().max_by_key(|layout| (layout.nodes.len(), layout.volumes.len())) {
        Some(layout) => layout,
        None if cause.is_transient() => {
            return Ok(Overview { report: silence(addresses, &cause), ..Overview::default() });
        }
        None => return Err(cause),
    };
    let own = RollCall::take(client.dialer(), &layout, None).await.report(&layout, Err(cause.to_string()));
    if 2 * own.report.nodes_online() <= own.report.nodes.len() {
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
