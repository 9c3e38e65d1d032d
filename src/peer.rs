//! `peer` and `pool`: the nodes of a site.

use anyhow::{Context, Result};
use futures::future;
use serde_json::json;
use shardvol_wire::catalog::{Admission, CatalogError, GetSite, Identify, MakeToken, Node, Probe};
use shardvol_wire::config::{parse_address, short_address};
use shardvol_wire::{Network, RpcError};

use crate::cli::{Globals, PeerCommand};
use crate::output;

pub async fn run(globals: &Globals, command: PeerCommand) -> Result<String> {
    match command {
        PeerCommand::Token => Ok(globals.site()?.call(&MakeToken { grant: Admission::Node }).await?.to_string()),
        PeerCommand::Probe { address } => probe(globals, &address).await.context("peer probe: failed"),
        PeerCommand::Status if globals.json => list(globals).await,
        PeerCommand::Status => {
            let peers = peers(globals).await?;
            let describe = |(node, state): &(Node, &str)| {
                format!("\n\nHostname: {}\nUuid: {}\nState: Peer in Cluster ({state})", host(node), node.id)
            };
            Ok(format!("Number of Peers: {}{}", peers.len(), peers.iter().map(describe).collect::<String>()))
        }
    }
}

async fn probe(globals: &Globals, host: &str) -> Result<String> {
    match globals.site()?.call(&Probe { address: parse_address(host, Network::Site)? }).await? {
        Ok(true) => Ok("peer probe: success".to_owned()),
        Ok(false) => Ok(format!("peer probe: success: Host {host} already in peer list")),
        Err(error @ CatalogError::Rpc(RpcError::Untrusted { .. })) => {
            Err(error).context("a node joins with `shardvol node init FOLDER --join TOKEN`, from `shardvol peer token`")
        }
        Err(error) => Err(error.into()),
    }
}

pub async fn list(globals: &Globals) -> Result<String> {
    let peers = peers(globals).await?;
    if globals.json {
        let describe = |(node, state): &(Node, &str)| json!({ "id": node.id.to_string(), "address": node.address, "link": node.link, "state": state });
        return Ok(output::json(peers.iter().map(describe)));
    }
    let rows: Vec<_> =
        peers.iter().map(|(node, state)| vec![node.id.to_string(), host(node).to_owned(), state.to_string()]).collect();
    Ok(output::table(&["UUID", "Hostname", "State"], &rows))
}

fn host(node: &Node) -> &str {
    short_address(&node.address, Network::Site)
}

async fn peers(globals: &Globals) -> Result<Vec<(Node, &'static str)>> {
    let site = globals.site()?;
    let mut nodes = site.call(&GetSite {}).await?.nodes;
    nodes.sort_by(|a, b| a.address.cmp(&b.address));
    let ask = async |node: Node| {
        let answers = site.dialer().call(&node.address, &Identify {}).await.is_ok_and(|found| found.id == node.id);
        (node, if answers { "Connected" } else { "Disconnected" })
    };
    Ok(future::join_all(nodes.into_iter().map(ask)).await)
}
