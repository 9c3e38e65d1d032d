//! Makes a client from a folder with a site's addresses and one client's credentials.

use std::path::Path;

use shardvol_config::{ConfigError, InFolder};
use shardvol_crypt::Keyring;
use shardvol_format::address::{AddressError, parse_address};
use shardvol_format::stored::files::SiteFile;
use shardvol_format::{Credentials, Network};
use shardvol_net::{Dialer, IdentityError};

use crate::CatalogClient;

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error(transparent)]
    Identity(#[from] IdentityError),
}

/// A client for the site of this folder. `nodes`, if there are any, stand in for the folder's.
pub fn site_client(folder: &Path, nodes: &[String]) -> Result<CatalogClient, FolderError> {
    let nodes = match (nodes, SiteFile::load(folder)) {
        ([], file) | (_, file @ Err(ConfigError::Format { .. })) => file?.nodes,
        (given, _) => given.iter().map(|node| parse_address(node, Network::Site)).collect::<Result<_, _>>()?,
    };
    let credentials = Credentials::load(folder)?;
    let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.to_owned());
    let site = CatalogClient::new(Dialer::new(Network::Site, &credentials)?, nodes);
    Ok(site.with_keys(Keyring::of_client(&folder)).renewing(folder, credentials))
}
