//! `peer` and `pool`: the nodes of a site.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future;
use serde_json::json;
use shardvol_format::address::{parse_address, short_address};
use shardvol_format::catalog::{
    Admission, CatalogError, DetachNode, GetSite, HasLeft, Identify, LabelNode, MakeToken, Node, Probe,
};
use shardvol_format::sent::catalog::checks::{CatalogHealth, GetCatalogHealth};
use shardvol_format::sent::releases::Release;
use shardvol_format::{Network, NodeId, RpcError};
use shardvol_monitor::upkeep;
use shardvol_node::{NodeFolder, domains};
use shardvol_site::CatalogClient;
use shardvol_site::releases::{ask_site, release_at};

use crate::cli::{Globals, PeerCommand};
use crate::output::{self, or_na, plain, xml::Element};
use crate::volume::bricks::in_pool;

/// Gluster's number for the state "Peer in Cluster".
const IN_CLUSTER: u8 = 3;

/// A node, and what it says of itself.
struct Peer {
    node: Node,
    is_connected: bool,
    release: Option<Release>,
    catalog: Option<CatalogHealth>,
}

impl Peer {
    fn state(&self) -> &'static str {
        if self.is_connected { "Connected" } else { "Disconnected" }
    }

    fn describe(&self) -> String {
        let (host, id, state) = (host(&self.node), self.node.id, self.state());
        let mut text = format!("\n\nHostname: {host}\nUuid: {id}\nState: Peer in Cluster ({state})");
        text.extend(
            self.release.map(|release| format!("\nRelease: {release} (op-versions up to {})", release.highest)),
        );
        text.extend(
            self.catalog.iter().map(|health| format!("\nCatalog: {}", plain(&upkeep::describe_catalog(health)))),
        );
        text
    }
}

pub async fn run(globals: &Globals, command: PeerCommand) -> Result<String> {
    match command {
        PeerCommand::Token => Ok(globals.site()?.call(&MakeToken { grant: Admission::Node }).await?.to_string()),
        PeerCommand::Probe { address } => probe(globals, &address).await.context("peer probe: failed"),
        PeerCommand::Detach { address, force } => {
            detach(globals, &address, force.is_some()).await.context("peer detach: failed")
        }
        PeerCommand::Label { address, name, .. } => label(globals, &address, name).await.context("peer label: failed"),
        PeerCommand::Status if globals.json => list(globals).await,
        PeerCommand::Status => status(globals).await,
    }
}

async fn status(globals: &Globals) -> Result<String> {
    // As in Gluster, a node is not its own peer.
    let own = NodeFolder::node_of(&globals.config);
    let others = async {
        let mut peers = peers(globals).await?;
        peers.retain(|peer| own.as_ref().is_none_or(|own| own.id != peer.node.id));
        anyhow::Ok(peers)
    };
    if globals.xml {
        return Ok(as_xml(&others.await?));
    }
    let (peers, releases) = future::join(others, ask_site(&globals.site()?)).await;
    let peers = peers?;
    let mut text = format!("Number of Peers: {}", peers.len());
    text.extend(peers.iter().map(Peer::describe));
    text.extend(releases.ok().as_ref().and_then(upkeep::raise_note).map(|note| format!("\n\nNote: {}", plain(&note))));
    Ok(text)
}

async fn probe(globals: &Globals, host: &str) -> Result<String> {
    match globals.site()?.call(&Probe { address: parse_address(host, Network::Site)? }).await? {
        Ok(true) => Ok("peer probe: success".to_owned()),
        Ok(false) => Ok(format!("peer probe: success: Host {host} already in peer list")),
        Err(error @ CatalogError::Rpc(RpcError::Untrusted { .. })) => {
            Err(error).context("a node joins with `shardvol node init FOLDER --join TOKEN`, from `shardvol peer token`")
        }
        Err(CatalogError::Rpc(RpcError::Incompatible { .. })) => {
            bail!("{host} runs a release that does not support the site's op-version; upgrade it, and probe it again")
        }
        Err(error) => Err(error.into()),
    }
}

async fn find(site: &CatalogClient, host: &str) -> Result<Node> {
    let nodes = site.call(&GetSite {}).await?.nodes;
    let address = in_pool(parse_address(host, Network::Site)?, &nodes).await;
    let node = nodes.into_iter().find(|node| node.address == address);
    node.with_context(|| format!("{host} is not in the pool; `shardvol pool list` names the nodes"))
}

async fn detach(globals: &Globals, host: &str, force: bool) -> Result<String> {
    let site = globals.site()?;
    let node = find(&site, host).await?.id;
    globals.confirm(&format!("{host} will leave the site, and stop."))?;
    site.call(&DetachNode { node, force }).await?;
    // Until its vote has passed on, the site could not bear the loss of another node.
    while !site.call(&HasLeft { node }).await.context("it is detached, but may still have its vote")? {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok("peer detach: success".to_owned())
}

async fn label(globals: &Globals, host: &str, domain: Option<String>) -> Result<String> {
    let site = globals.site()?;
    site.propose(LabelNode { address: find(&site, host).await?.address, domain }).await?;
    let info = site.call(&GetSite {}).await?;
    for remark in info.volumes.iter().filter_map(|volume| domains::remark(volume, &info.domains)) {
        eprintln!("Note: {remark}; `shardvol volume replace-brick` can move one.");
    }
    Ok("peer label: success".to_owned())
}

pub async fn list(globals: &Globals) -> Result<String> {
    let peers = peers(globals).await?;
    if globals.json {
        let domains = globals.site()?.call(&GetSite {}).await?.domains;
        let describe = |peer: &Peer| {
            let node = &peer.node;
            let mut value = json!({
                "id": node.id.to_string(),
                "address": node.address,
                "link": node.link,
                "state": peer.state(),
                "failure_domain": domains.get(&node.address),
            });
            upkeep::add_node_keys(&mut value, peer.release, peer.catalog.as_ref());
            value
        };
        return Ok(output::json(peers.iter().map(describe)));
    }
    if globals.xml {
        return Ok(as_xml(&peers));
    }
    let rows: Vec<_> = peers
        .iter()
        .map(|peer| vec![peer.node.id.to_string(), host(&peer.node).to_owned(), peer.state().to_owned()])
        .collect();
    Ok(output::table(&["UUID", "Hostname", "State"], &rows))
}

fn as_xml(peers: &[Peer]) -> String {
    let describe = |Peer { node, is_connected, release, .. }: &Peer| {
        Element::new("peer")
            .field("uuid", node.id)
            .field("hostname", host(node))
            .child(Element::new("hostnames").field("hostname", host(node)))
            .field("connected", u8::from(*is_connected))
            .field("state", IN_CLUSTER)
            .field("stateStr", "Peer in Cluster")
            .field("release", or_na(*release))
            .field("maxOpVersion", or_na(release.map(|release| release.highest)))
    };
    Element::new("peerStatus").children(peers.iter().map(describe)).document()
}

/// The id of the node at `address`.
pub fn id_at(nodes: &[Node], address: &str) -> NodeId {
    nodes.iter().find(|node| node.address == address).map(|node| node.id).unwrap_or_default()
}

fn host(node: &Node) -> &str {
    short_address(&node.address, Network::Site)
}

async fn peers(globals: &Globals) -> Result<Vec<Peer>> {
    let site = globals.site()?;
    let mut nodes = site.call(&GetSite {}).await?.nodes;
    nodes.sort_by(|a, b| a.address.cmp(&b.address));
    let ask = async |node: Node| {
        let (dialer, address) = (site.dialer(), &node.address);
        if !dialer.call(address, &Identify {}).await.is_ok_and(|found| found.id == node.id) {
            return Peer { node, is_connected: false, release: None, catalog: None };
        }
        let (release, catalog) =
            future::join(release_at(dialer, address), dialer.call(address, &GetCatalogHealth {})).await;
        Peer { node, is_connected: true, release: release.ok(), catalog: catalog.ok() }
    };
    Ok(future::join_all(nodes.into_iter().map(ask)).await)
}
