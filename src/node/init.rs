//! Makes a node's folder: with a new site's authority, or with that of the site that it joins.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};

use anyhow::{Context, Result, bail, ensure};
use shardvol_catalog::Member;
use shardvol_config::{InFolder, files};
use shardvol_format::address::parse_address;
use shardvol_format::catalog::{Join, Node};
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Authority, Network, NodeId, RequestId, Role, Token};
use shardvol_net::{Dialer, Issuing};
use shardvol_site::CatalogClient;

use super::folder::NodeFolder;
use crate::cli::read_token;
use crate::service;

pub async fn init(
    folder: &NodeFolder,
    address: Option<String>,
    link: Option<String>,
    join: Option<String>,
) -> Result<String> {
    let (path, existed) = (folder.path(), folder.path().exists());
    if folder.settings().exists() {
        bail!("{} is a node's folder already; start it with `{}`", path.display(), service::start_command(path));
    }
    let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
    let address = parse_address(&address.unwrap_or_else(host_name), Network::Site)?;
    let host = address.rsplit_once(':').map_or("", |(host, _)| host);
    let link = parse_address(link.as_deref().unwrap_or(host), Network::Link)?;
    ensure!(address != link, "the address and the link need a port each");
    for address in [&address, &link] {
        let socket = super::server::socket_for(address).await?;
        let is_named = address.parse::<std::net::SocketAddr>().is_err();
        ensure!(
            socket.port() != 0 && (is_named || !socket.ip().is_unspecified()),
            "others cannot reach a node at {address}"
        );
        std::net::UdpSocket::bind(socket).with_context(|| format!("cannot listen on {address}"))?;
    }
    let token = join.as_deref().map(read_token).transpose()?;

    DirBuilder::new().recursive(true).create(path).with_context(|| format!("cannot create {}", path.display()))?;
    if let Some(entry) = entries(folder)?.first() {
        bail!("{} is not empty: it holds {}", path.display(), entry.file_name().display());
    }
    let next = match token {
        Some(_) => format!("Then add it to the site with `shardvol peer probe {address}`."),
        None => format!("Clients reach the site with SHARDVOL_CONFIG={}.", folder.client().display()),
    };
    if let Err(error) = fill(folder, Node { id: NodeId::random(), address, link }, token).await {
        for entry in entries(folder)? {
            let _as_far_as_possible = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
        let _as_far_as_possible = (!existed).then(|| fs::remove_dir(path));
        return Err(error);
    }
    Ok(format!("node init: success: start it with `{}`.\n{next}", service::start_command(path)))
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
    super::trust::issue_admin(&authority, folder)?;
    SiteFile { nodes }.save(&folder.client())?;
    let dialer = Dialer::new(Network::Site, &credentials)?;
    Member::create(&folder.catalog(), node.clone(), authority, dialer, token.is_none()).await?;
    folder.save(node)?;
    Ok(files::sync_parent(folder.path())?)
}
