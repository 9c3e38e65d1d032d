//! A running node: its member of the catalog, its bricks, and both ends of geo-replication.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use shardvol_brick::{Brick, Bricks};
use shardvol_catalog::{Catalog, Site};
use shardvol_georep::{Receiver, Sessions, Workers};
use shardvol_wire::catalog::Node;
use shardvol_wire::config::{SiteFile, resolve};
use shardvol_wire::{Authority, BrickId, Credentials, Dialer, Network, Router, listen};

use super::folder::NodeFolder;
use crate::output;
use crate::process::{self, Interrupts};

/// How often a brick that could not be opened is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Where to listen. A host name stands for all of the machine's addresses, since it often resolves
/// to a loopback one on the machine itself.
pub async fn socket_for(address: &str) -> Result<SocketAddr> {
    let socket = resolve(address).await.with_context(|| format!("cannot resolve {address}"))?;
    if address.parse::<SocketAddr>().is_ok() || address.starts_with("localhost:") {
        return Ok(socket);
    }
    Ok(SocketAddr::new(
        if socket.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() },
        socket.port(),
    ))
}

pub async fn serve(folder: &NodeFolder) -> Result<()> {
    let (node, mut interrupts) = (folder.load()?, Interrupts::catch()?);
    let _lock = folder.lock()?;
    process::start_logging("info", None);
    process::raise_file_limit()?;
    let (credentials, authority) = (Credentials::load(folder.path())?, Authority::load(folder.path())?);
    let open = async |address: &str, network| {
        listen(socket_for(address).await?, network, &credentials).with_context(|| format!("cannot listen on {address}"))
    };
    let (site_port, link_port) = (open(&node.address, Network::Site).await?, open(&node.link, Network::Link).await?);
    let dialer = Dialer::new(Network::Site, &credentials)?;
    let catalog = Catalog::start(&folder.catalog(), node.clone(), authority.clone(), dialer.clone()).await?;

    let (bricks, sessions) = (Bricks::new(dialer.clone()), Sessions::new(catalog.clone()));
    let (mut site, mut link) = (Router::default(), Router::default());
    catalog.serve(&mut site);
    bricks.serve(&mut site);
    sessions.serve(&mut site);
    Workers::new(catalog.clone(), bricks.clone()).serve(&mut site);
    Receiver::new(catalog.clone(), authority).serve(&mut link);
    tokio::spawn(site.serve(site_port.clone()));
    tokio::spawn(link.serve(link_port.clone()));
    output::print(&format!("The node listens on {}, and for other sites on {}.", node.address, node.link))?;

    let lead = async |leader: shardvol_catalog::Leader| {
        tokio::join!(sessions.run(leader.clone()), shardvol_janitor::tend(leader, dialer.clone()));
    };
    let mut follower =
        Follower { folder, node, catalog: &catalog, bricks, failures: HashMap::new(), addresses: Vec::new() };
    tokio::select! {
        () = catalog.while_leading(lead) => {}
        outcome = follower.follow() => outcome?,
        failure = catalog.run() => return Err(failure.into()),
        _ = interrupts.next() => {}
    }
    for port in [site_port, link_port] {
        port.close(0u32.into(), b"the node is stopping");
    }
    Ok(catalog.stop().await?)
}

/// Keeps the node in line with what the catalog says of it.
struct Follower<'a> {
    folder: &'a NodeFolder,
    node: Node,
    catalog: &'a Catalog,
    bricks: Bricks,
    /// Why each brick could not be opened, so that it is logged once.
    failures: HashMap<BrickId, String>,
    addresses: Vec<String>,
}

impl Follower<'_> {
    async fn follow(&mut self) -> Result<()> {
        let mut changes = self.catalog.site();
        loop {
            let site = changes.borrow_and_update().clone();
            if let Some(known) = site.nodes.get(&self.node.id).filter(|known| **known != self.node) {
                let (path, Node { address, link, .. }) = (self.folder.settings(), known);
                bail!(
                    "the site knows this node at {address}, with the link {link}; put those back in {}",
                    path.display()
                );
            }
            self.open_bricks(&site).await;
            self.update_client_folder(&site);
            let _changed_or_due = tokio::time::timeout(RETRY_PAUSE, changes.changed()).await;
        }
    }

    async fn open_bricks(&mut self, site: &Site) {
        let all =
            || site.volumes.values().flat_map(|state| state.volume.bricks.iter().map(|brick| (state.volume.id, brick)));
        self.bricks.set_addresses(all().map(|(_, brick)| (brick.id, brick.node.clone())).collect());
        for (volume, brick) in
            all().filter(|(_, brick)| brick.node == self.node.address && self.bricks.get(brick.id).is_err())
        {
            match Brick::open(brick.id, &brick.path).await {
                Ok(opened) => {
                    tracing::info!(path = brick.path, "serving a brick");
                    self.bricks.add(opened.clone());
                    tokio::spawn(shardvol_janitor::sweep(self.catalog.clone(), volume, opened));
                }
                Err(error) if self.failures.insert(brick.id, error.to_string()) != Some(error.to_string()) => {
                    tracing::error!(%error, "a brick is offline");
                }
                Err(_) => {}
            }
        }
    }

    /// Adds the site's nodes to `site.toml`, so that clients find the site with this node gone.
    fn update_client_folder(&mut self, site: &Site) {
        if std::mem::replace(&mut self.addresses, site.addresses()) == self.addresses {
            return;
        }
        let outcome = SiteFile::load(&self.folder.client()).and_then(|mut file| {
            let new: Vec<_> = self.addresses.iter().filter(|address| !file.nodes.contains(address)).cloned().collect();
            file.nodes.extend_from_slice(&new);
            if new.is_empty() { Ok(()) } else { file.save(&self.folder.client()) }
        });
        if let Err(error) = outcome {
            tracing::warn!(%error, "the client folder is not up to date");
        }
    }
}
