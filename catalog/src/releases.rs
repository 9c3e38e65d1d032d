//! Finds out who runs which release, and raises the op-version only when all of them support it.
//!
//! No node is below the site's op-version when it is added: a probe and a raise never overlap. A client may attach with
//! any release, since the calls of each op-version are answered for good.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use shardvol_format::catalog::{CatalogError, Command, ConfigureSession, RaiseOpVersion, Session, SetOptions};
use shardvol_format::sent::releases::{
    AskOtherSite, GetRelease, GetSiteRelease, ListReleases, Party, PartyKind, RaiseSite, Refusal, Release, Releases,
    SiteRelease,
};
use shardvol_format::{OpVersion, Role, options, settings};
use shardvol_net::Router;
use shardvol_site::releases::{PATIENCE, ask_nodes};
use tokio::sync::RwLock;
use tokio::time::timeout;

use crate::state::Outcome;
use crate::{Catalog, Leader};

/// Probes share it, and a raise has it alone. What either has logged in an earlier term, the leader has applied.
pub(crate) type Admissions = Arc<RwLock<()>>;

/// Refuses an option or a setting of a higher op-version, before it is logged.
pub(crate) fn check_options(op_version: OpVersion, command: &Command) -> Outcome {
    Ok(match command {
        Command::SetOptions(SetOptions { pairs, .. }) => {
            pairs.iter().try_for_each(|(key, value)| options::check_not_newer(op_version, key, value))
        }
        Command::ConfigureSession(ConfigureSession { key, value, .. }) => {
            settings::check_not_newer(op_version, key, value.as_deref())
        }
        _ => Ok(()),
    }?)
}

pub(crate) fn serve(catalog: &Catalog, admissions: &Admissions, router: &mut Router) {
    router.on(Role::is_member, &(), |(), _, GetRelease| async { Ok(Release::THIS) });
    router.on(Role::is_admin, catalog, |catalog, _, ListReleases| async move {
        Ok(releases(&catalog, &catalog.leader().await?).await)
    });
    router.on(Role::is_node, catalog, |catalog, _, GetSiteRelease { patience, .. }| async move {
        let site = catalog.leader().await?.site();
        let nodes = ask_nodes(catalog.dialer(), site.nodes.values(), patience.min(PATIENCE)).await;
        // A silent node is the least.
        let release = nodes.iter().map(|node| node.release).min().flatten();
        Ok(SiteRelease { op_version: site.op_version, release })
    });
    let state = &(catalog.clone(), admissions.clone());
    router.on(Role::is_admin, state, |(catalog, admissions), _, RaiseSite { to }| async move {
        let _no_probe = timeout(PATIENCE, admissions.write()).await.map_err(|_| CatalogError::Busy)?;
        raise(&catalog, to).await
    });
}

async fn raise(catalog: &Catalog, to: OpVersion) -> Outcome<Result<(), Refusal>> {
    let leader = catalog.leader().await?;
    let releases = releases(catalog, &leader).await;
    let verdict = releases.check(to);
    if verdict.is_ok() && releases.op_version != Some(to) {
        leader.propose(RaiseOpVersion { to }).await?;
        tracing::info!(%to, "the op-version has been raised");
    }
    Ok(verdict)
}

async fn releases(catalog: &Catalog, leader: &Leader) -> Releases {
    let site = leader.site();
    let nodes = ask_nodes(catalog.dialer(), site.nodes.values(), PATIENCE);
    let (nodes, others) = join(nodes, ask_clients_and_sites(catalog, leader, PATIENCE)).await;
    Releases { op_version: Some(site.op_version), parties: [nodes, others].concat(), has_all_parties: true }
}

/// The parties that are not the site's nodes.
pub(crate) async fn ask_clients_and_sites(catalog: &Catalog, leader: &Leader, patience: Duration) -> Vec<Party> {
    let site = leader.site();
    let sessions = site.volumes.values().flat_map(|state| state.sessions.values());
    let sites = join_all(sessions.map(|session| ask_other_site(catalog, session, patience)));
    let (clients, mut sites) = join(leader.clients().releases(patience), sites).await;
    sites.sort_by(|a, b| a.name.cmp(&b.name));
    sites.dedup();
    [clients, sites].concat()
}

/// This node's part in geo-replication has the link.
async fn ask_other_site(catalog: &Catalog, session: &Session, patience: Duration) -> Party {
    let call = AskOtherSite { session: session.id, patience };
    let found = catalog.dialer().call(catalog.address(), &call).await.ok().flatten();
    Party {
        kind: PartyKind::Site { op_version: found.map(|site| site.op_version) },
        name: session.peer.named.to_string(),
        release: found.and_then(|site| site.release),
    }
}
