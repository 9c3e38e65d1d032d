//! Asks nodes which release they run. One that does not know the question runs the first, and is not down.

use std::time::Duration;

use futures::future::{join, join_all};
use shardvol_format::address::short_address;
use shardvol_format::catalog::{CatalogError, GetSite, Identify, Node};
use shardvol_format::sent::releases::{GetRelease, ListReleases, Party, PartyKind, Release, Releases};
use shardvol_format::{Network, OpVersion, RpcError};
use shardvol_net::Dialer;
use tokio::time::timeout;

use crate::CatalogClient;

/// As long as a handshake may take.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// Turns the answer of a peer that does not know a call into nothing.
pub fn if_known<T>(reply: Result<T, CatalogError>) -> Result<Option<T>, CatalogError> {
    match reply {
        Err(CatalogError::Rpc(RpcError::Incompatible { .. })) => Ok(None),
        reply => reply.map(Some),
    }
}

pub async fn release_at(dialer: &Dialer, address: &str) -> Result<Release, CatalogError> {
    Ok(if_known(dialer.call(address, &GetRelease).await)?.unwrap_or(Release::FIRST))
}

/// Asks all of them at once. They come back in the order of their addresses.
pub async fn ask_nodes(dialer: &Dialer, nodes: impl IntoIterator<Item = &Node>, patience: Duration) -> Vec<Party> {
    let mut nodes = Vec::from_iter(nodes);
    nodes.sort_by_key(|node| &node.address);
    join_all(nodes.into_iter().map(|node| ask_node(dialer, node, patience))).await
}

async fn ask_node(dialer: &Dialer, node: &Node, patience: Duration) -> Party {
    let replies = join(dialer.call(&node.address, &Identify {}), release_at(dialer, &node.address));
    let release = match timeout(patience, replies).await {
        // Another node may have come to have its address.
        Ok((Ok(found), Ok(release))) if found.id == node.id => Some(release),
        _ => None,
    };
    Party { kind: PartyKind::Node, name: short_address(&node.address, Network::Site).to_owned(), release }
}

/// What the leader finds, or only the nodes if it runs the first release.
pub async fn ask_site(site: &CatalogClient) -> Result<Releases, CatalogError> {
    // This call finds the leader. An old follower could not even redirect the next.
    let nodes = site.call(&GetSite {}).await?.nodes;
    Ok(match if_known(site.call(&ListReleases).await)? {
        Some(releases) => releases,
        None => {
            let parties = ask_nodes(site.dialer(), &nodes, PATIENCE).await;
            Releases { op_version: Some(OpVersion::FIRST), parties, has_all_parties: false }
        }
    })
}
