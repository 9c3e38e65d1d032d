//! A real node: the [`Assembly`] with a member of the catalog under Raft, bricks in folders, and QUIC ports.
//!
//! No port is served before the node's keys and its copy of the catalog have been loaded.

mod addresses;
mod certificate;
pub mod status_page;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use quinn::Endpoint;
use shardvol_catalog::{Member, StartError};
use shardvol_config::InFolder;
use shardvol_crypt::Keyring;
use shardvol_format::Network;
use shardvol_format::catalog::Node;
use shardvol_format::stored::files::SiteFile;
use shardvol_monitor::Monitor;
use shardvol_net::{Dialer, Router, listen, resolve};

use self::addresses::Addresses;
use self::certificate::Certificate;
use crate::disks::Folders;
use crate::{Assembly, NodeFolder, Parts, keys};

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

/// A node that listens. Its bricks are opened when it is run.
pub struct Server {
    folder: NodeFolder,
    node: Node,
    member: Member,
    assembly: Assembly,
    /// The site's, and the link's.
    ports: [Endpoint; 2],
}

impl Server {
    /// The caller holds the folder's lock. `master_keys` are those of the volumes that have server keys.
    pub async fn start(
        folder: NodeFolder,
        node: Node,
        master_keys: Keyring,
        page: Option<status_page::Settings>,
    ) -> Result<Self> {
        if master_keys.is_named() {
            master_keys.first().await?;
        }
        let (credentials, site_key) = keys::load(&folder, &node.address).await?;
        let open = async |address: &str, network| {
            listen(socket_for(address).await?, network, &credentials)
                .with_context(|| format!("cannot listen on {address}"))
        };
        let site_port = open(&node.address, Network::Site).await?;
        let link_port = open(&node.link, Network::Link).await?;
        let dialer = Dialer::new(Network::Site, &credentials)?;
        let peers = SiteFile::load(&folder.client()).map(|site| site.nodes).unwrap_or_default();
        let member = Member::start(&folder.catalog(), node.clone(), site_key.clone(), dialer, peers).await?;
        let catalog = &member.catalog;

        let mut site = Router::default();
        member.serve(&mut site);
        catalog.serve_keys(master_keys, &mut site);
        let fetching =
            keys::Fetching { site_key: site_key.clone(), folder: folder.clone(), address: node.address.clone() };
        tokio::spawn(catalog.jobs().run(fetching));
        let certificate = Certificate::new(catalog.clone(), site_key.clone(), folder.clone(), node.clone());
        tokio::spawn(catalog.jobs().run(certificate));
        let parts = Parts { catalog: catalog.clone(), site_key, disks: Arc::new(Folders), hooks: folder.hooks() };
        let assembly = Assembly::new(parts, &mut site);
        let monitor = Monitor::start(catalog, assembly.bricks(), &mut site);
        if let Some(page) = page {
            status_page::serve(catalog, monitor, page).await;
        }
        tokio::spawn(site.serve(site_port.clone()));
        tokio::spawn(assembly.link().accept(link_port.clone()));
        Ok(Self { folder, node, member, assembly, ports: [site_port, link_port] })
    }

    /// Runs the node until `stop` ends, the node is detached from its site, or it cannot go on.
    pub async fn run_until(self, stop: impl Future) -> Result<()> {
        let Self { folder, node, member, assembly, ports } = self;
        let catalog = &member.catalog;
        assembly.open_bricks();
        tokio::select! {
            () = assembly.lead() => {}
            error = catalog.jobs().run(Addresses::new(catalog, &folder, &node)) => return Err(error),
            failure = member.run() => match failure {
                StartError::Detached { .. } => tracing::warn!("{failure}"),
                _ => return Err(failure.into()),
            },
            _ = stop => {}
        }
        for port in ports {
            port.close(0u32.into(), b"the node is stopping");
        }
        Ok(member.stop().await?)
    }
}
