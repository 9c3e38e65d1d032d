//! Makes a node's folder: with a new site's authority, or with that of the site that it joins.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};

use anyhow::{Context, Result, bail, ensure};
use shardvol_catalog::Member;
use shardvol_config::{InFolder, files};
use shardvol_format::catalog::{Join, Node};
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Authority, Network, NodeId, RequestId, Role, Token};
use shardvol_net::{Dialer, Issuing};
use shardvol_site::CatalogClient;

use crate::server::socket_for;
use crate::{NodeFolder, keys};

/// Checks that a node could listen on these addresses, and be reached there.
pub async fn check_addresses(address: &str, link: &str) -> Result<()> {
    ensure!(address != link, "the address and the link need a port each");
    for address in [address, link] {
        let socket = socket_for(address).await?;
        let is_named = address.parse::<std::net::SocketAddr>().is_err();
        ensure!(
            socket.port() != 0 && (is_named || !socket.ip().is_unspecified()),
            "others cannot reach a node at {address}"
        );
        std::net::UdpSocket::bind(socket).with_context(|| format!("cannot listen on {address}"))?;
    }
    Ok(())
}

/// With a token, it joins that token's site. The folder must be new or empty, and is so again after a failure.
pub async fn create(folder: &NodeFolder, address: String, link: String, token: Option<Token>) -> Result<()> {
    let path = folder.path();
    let existed = path.exists();
    DirBuilder::new().recursive(true).create(path).with_context(|| format!("cannot create {}", path.display()))?;
    if let Some(entry) = entries(folder)?.first() {
        bail!("{} is not empty: it holds {}", path.display(), entry.file_name().display());
    }
    if let Err(error) = fill(folder, Node { id: NodeId::random(), address, link }, token).await {
        for entry in entries(folder)? {
            let _as_far_as_possible = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
        let _as_far_as_possible = (!existed).then(|| fs::remove_dir(path));
        return Err(error);
    }
    Ok(())
}

fn entries(folder: &NodeFolder) -> Result<Vec<fs::DirEntry>> {
    let entries = fs::read_dir(folder.path()).with_context(|| format!("cannot read {}", folder.path().display()))?;
    Ok(entries.flatten().filter(|entry| entry.file_name() != "lost+found").collect())
}

async fn fill(folder: &NodeFolder, node: Node, token: Option<Token>) -> Result<()> {
    // Whether the folder can be written is found out before the token is spent.
    DirBuilder::new()
        .mode(0o700)
        .create(folder.client())
        .with_context(|| format!("cannot write to {}", folder.path().display()))?;
    let (authority, nodes) = match &token {
        None => (Authority::create()?, vec![node.address.clone()]),
        Some(Token { nodes, credentials }) => {
            let site = CatalogClient::new(Dialer::new(Network::Site, credentials)?, nodes.clone());
            let joined = site.call(&Join { request: RequestId::random() }).await;
            (joined.context("cannot join with this token, which must come from `shardvol peer token`")?, nodes.clone())
        }
    };
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o700))?;
    let credentials = authority.issue(Role::Node)?;
    credentials.save(folder.path())?;
    authority.save(folder.path())?;
    keys::issue_admin(&authority, folder)?;
    SiteFile { nodes }.save(&folder.client())?;
    let dialer = Dialer::new(Network::Site, &credentials)?;
    Member::create(&folder.catalog(), node.clone(), authority, dialer, token.is_none()).await?;
    folder.save(node)?;
    Ok(files::sync_parent(folder.path())?)
}
