//! A running node: its member of the catalog, its bricks, and both ends of geo-replication.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, bail};
use shardvol_brick::{Brick, Bricks};
use shardvol_catalog::{Catalog, Member, Site, StartError};
use shardvol_config::{ConfigError, InFolder};
use shardvol_crypt::Keyring;
use shardvol_format::Network;
use shardvol_format::catalog::Node;
use shardvol_format::stored::files::SiteFile;
use shardvol_georep::Replication;
use shardvol_net::{Dialer, Router, listen, resolve};

use super::folder::NodeFolder;
use super::watching::Watching;
use crate::output;
use crate::process::{self, Interrupts};

/// Where to listen. A host name stands for all of the machine's addresses, since it often resolves
/// to a loopback one on the machine itself.
pub async fn socket_for(address: &str) -> Result<SocketAddr> {
    let socket = resolve(address).await.with_context(|| format!("cannot resolve {address}"))?;
    if address.parse::<SocketAddr>().is_ok() || address.starts_with("localhost:") {
        return Ok(socket);
    }
    // A loopback address says nothing of the family by which others come, and an IPv6 socket may take both.
    let takes_both = || std::fs::read("/proc/sys/net/ipv6/bindv6only").is_ok_and(|only| only.starts_with(b"0"));
    let is_ipv6 = socket.is_ipv6() || (socket.ip().is_loopback() && takes_both());
    Ok(SocketAddr::new(
        if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() },
        socket.port(),
    ))
}

pub async fn serve(folder: &NodeFolder, watching: Watching, keys: Option<Keyring>) -> Result<()> {
    let (node, mut interrupts) = (folder.load()?, Interrupts::catch()?);
    let _lock = folder.lock()?;
    watching.start_logging();
    process::raise_file_limit()?;
    let keys = keys.or_else(|| Keyring::of_variables("SHARDVOL_NODE_KEY")).unwrap_or_default();
    if keys.is_named() {
        keys.first().await?;
    }
    let (credentials, authority) = super::keys::load(folder, &node.address).await?;
    let open = async |address: &str, network| {
        listen(socket_for(address).await?, network, &credentials).with_context(|| format!("cannot listen on {address}"))
    };
    let (site_port, link_port) = (open(&node.address, Network::Site).await?, open(&node.link, Network::Link).await?);
    let dialer = Dialer::new(Network::Site, &credentials)?;
    let peers = SiteFile::load(&folder.client()).map(|site| site.nodes).unwrap_or_default();
    let member = Member::start(&folder.catalog(), node.clone(), authority.clone(), dialer.clone(), peers).await?;
    let catalog = &member.catalog;

    let (bricks, mut site) = (Bricks::new(dialer.clone()), Router::default());
    member.serve(&mut site);
    catalog.serve_keys(keys, &mut site);
    bricks.serve(&mut site);
    super::trust::guard(catalog, &bricks, site.gate.clone());
    tokio::spawn(super::trust::keep_client_folder(catalog.clone(), authority.clone(), folder.clone(), node.clone()));
    crate::disk::serve(catalog, &mut site);
    let replication = Replication::start(catalog, &bricks, authority, &mut site);
    watching.serve(catalog, &bricks, &mut site).await;
    tokio::spawn(site.serve(site_port.clone()));
    tokio::spawn(replication.link.clone().accept(link_port.clone()));
    output::print(&format!("The node listens on {}, and for other sites on {}.", node.address, node.link))?;
    crate::service::announce_ready();

    let lead = async |leader: shardvol_catalog::Leader| {
        tokio::join!(
            replication.lead(leader.clone()),
            super::schedules::keep(&leader, folder.hooks()),
            shardvol_janitor::tend(leader.clone(), dialer.clone())
        );
    };
    let open_brick = |brick: shardvol_format::catalog::Brick| Brick::open(brick.id, brick.path);
    tokio::spawn(shardvol_janitor::keep_bricks(catalog.clone(), bricks, open_brick));
    tokio::select! {
        () = catalog.while_leading(lead) => {}
        outcome = follow_site(catalog, folder, &node) => outcome?,
        failure = member.run() => match failure {
            StartError::Detached { .. } => tracing::warn!("{failure}"),
            _ => return Err(failure.into()),
        },
        _ = interrupts.next() => {}
    }
    for port in [site_port, link_port] {
        port.close(0u32.into(), b"the node is stopping");
    }
    Ok(member.stop().await?)
}

/// Keeps the node's folder in line with what the catalog says of the site.
async fn follow_site(catalog: &Catalog, folder: &NodeFolder, node: &Node) -> Result<()> {
    let mut changes = catalog.site();
    loop {
        let site = changes.borrow_and_update().clone();
        if let Some(Node { address, link, .. }) = site.nodes.get(&node.id).filter(|known| *known != node) {
            bail!(
                "the site knows this node at {address}, with the link {link}; put those back in {}",
                folder.settings().display()
            );
        }
        if let Err(error) = update_client_folder(folder, &site) {
            tracing::warn!(%error, "the client folder is not up to date");
        }
        changes.wait_for(|now| now.nodes != site.nodes).await?;
    }
}

/// Adds the site's nodes to `site.toml`, so that clients find the site with this node gone, and drops detached ones.
fn update_client_folder(folder: &NodeFolder, site: &Site) -> Result<(), ConfigError> {
    let (before, addresses) = (SiteFile::load(&folder.client())?.nodes, site.addresses());
    let stays = |node: &&String| addresses.contains(node) || !site.detached.values().any(|gone| gone == *node);
    let new = addresses.iter().filter(|address| !before.contains(address));
    let nodes: Vec<_> = before.iter().filter(stays).chain(new).cloned().collect();
    if nodes == before { Ok(()) } else { SiteFile { nodes }.save(&folder.client()) }
}
