//! `node init`: works out a new node's addresses, and says what to do next.

use anyhow::{Result, bail};
use shardvol_format::Network;
use shardvol_format::address::parse_address;
use shardvol_node::{NodeFolder, init};

use crate::cli::read_token;
use crate::service;

pub async fn run(
    folder: &NodeFolder,
    address: Option<String>,
    link: Option<String>,
    join: Option<String>,
) -> Result<String> {
    let path = folder.path();
    if folder.settings().exists() {
        bail!("{} is a node's folder already; start it with `{}`", path.display(), service::start_command(path));
    }
    let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
    let address = parse_address(&address.unwrap_or_else(host_name), Network::Site)?;
    let host = address.rsplit_once(':').map_or("", |(host, _)| host);
    let link = parse_address(link.as_deref().unwrap_or(host), Network::Link)?;
    init::check_addresses(&address, &link).await?;
    let token = join.as_deref().map(read_token).transpose()?;
    let next = match token {
        Some(_) => format!("Then add it to the site with `shardvol peer probe {address}`."),
        None => format!("Clients reach the site with SHARDVOL_CONFIG={}.", folder.client().display()),
    };
    init::create(folder, address, link, token).await?;
    Ok(format!("node init: success: start it with `{}`.\n{next}", service::start_command(path)))
}
