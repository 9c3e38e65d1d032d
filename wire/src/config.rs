//! The folder with a site's addresses and one client's credentials, and how addresses are spelled.

mod reading;

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use self::reading::read_pem;
pub use self::reading::read_toml;
use crate::catalog::CatalogClient;
use crate::{Authority, Credentials, Dialer, IdentityError, Network, files};

/// The version of the TOML files, which each states as `format`.
const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path} is not valid: {cause}")]
    Invalid { path: PathBuf, cause: String },
    #[error("{path} is not valid at line {line}: {cause}")]
    Line { path: PathBuf, line: usize, cause: String },
    #[error("{path} has format {found}, and this release reads format {FORMAT}; upgrade shardvol")]
    Format { path: PathBuf, found: i64 },
    #[error("'{text}' is not an address: write HOST or HOST:PORT")]
    Address { text: String },
    #[error(transparent)]
    Identity(#[from] IdentityError),
}

fn invalid(path: &Path, cause: impl ToString) -> ConfigError {
    ConfigError::Invalid { path: path.to_owned(), cause: cause.to_string() }
}

fn write(path: &Path, text: &str) -> Result<(), ConfigError> {
    files::replace(path, text.as_bytes()).map_err(|cause| ConfigError::Write { path: path.to_owned(), cause })
}

pub fn write_toml<T: Serialize>(path: &Path, value: &T) -> Result<(), ConfigError> {
    let body = toml::to_string(value).map_err(|cause| invalid(path, cause))?;
    write(path, &format!("format = {FORMAT}\n{body}"))
}

fn read_certificate(path: &Path) -> Result<Vec<u8>, ConfigError> {
    Ok(read_pem::<CertificateDer>(path)?.to_vec())
}

fn read_key(path: &Path) -> Result<Vec<u8>, ConfigError> {
    Ok(read_pem::<PrivatePkcs8KeyDer>(path)?.secret_pkcs8_der().to_vec())
}

fn write_pem(path: &Path, label: &str, der: &[u8]) -> Result<(), ConfigError> {
    let lines: String = der.chunks(48).map(|line| BASE64.encode(line) + "\n").collect();
    write(path, &format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n"))
}

/// Keeps a key and a certificate from being seen out of step, where the file system has locks.
fn lock(folder: &Path, how: fn(&std::fs::File) -> io::Result<()>) -> Option<std::fs::File> {
    std::fs::File::open(folder).ok().filter(|folder| how(folder).is_ok())
}

impl Credentials {
    pub fn load(folder: &Path) -> Result<Self, ConfigError> {
        let _lock = lock(folder, std::fs::File::lock_shared);
        Ok(Self {
            authority: read_certificate(&folder.join("authority.pem"))?,
            certificate: read_certificate(&folder.join("certificate.pem"))?,
            key: read_key(&folder.join("key.pem"))?,
        })
    }

    /// Stores the certificate, unless the folder has been given another key meanwhile.
    pub fn save_renewed(&self, folder: &Path) -> Result<(), ConfigError> {
        let _lock = lock(folder, std::fs::File::lock);
        if read_key(&folder.join("key.pem"))? != self.key {
            return Ok(());
        }
        write_pem(&folder.join("certificate.pem"), "CERTIFICATE", &self.certificate)
    }

    pub fn save(&self, folder: &Path) -> Result<(), ConfigError> {
        let _lock = lock(folder, std::fs::File::lock);
        write_pem(&folder.join("authority.pem"), "CERTIFICATE", &self.authority)?;
        write_pem(&folder.join("certificate.pem"), "CERTIFICATE", &self.certificate)?;
        write_pem(&folder.join("key.pem"), "PRIVATE KEY", &self.key)
    }
}

impl Authority {
    /// Reads it from a folder that also holds credentials of its site.
    pub fn load(folder: &Path) -> Result<Self, ConfigError> {
        Ok(Self {
            certificate: read_certificate(&folder.join("authority.pem"))?,
            key: read_key(&folder.join("authority-key.pem"))?,
        })
    }

    pub fn save_key(&self, folder: &Path) -> Result<(), ConfigError> {
        write_pem(&folder.join("authority-key.pem"), "PRIVATE KEY", &self.key)
    }
}

/// `site.toml`: nodes to ask first. One that answers is enough to find the others.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SiteFile {
    #[serde(deserialize_with = "site_addresses")]
    pub nodes: Vec<String>,
}

fn site_addresses<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    struct Listed(#[serde(deserialize_with = "site_address")] String);
    let nodes: Vec<_> = Vec::deserialize(from)?.into_iter().map(|Listed(address)| address).collect();
    if nodes.is_empty() { Err(D::Error::custom("`nodes` names no node")) } else { Ok(nodes) }
}

/// Checks an address while its file is read, so that an error can name the line.
pub fn site_address<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    parse_address(&String::deserialize(from)?, Network::Site).map_err(D::Error::custom)
}

pub fn link_address<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    parse_address(&String::deserialize(from)?, Network::Link).map_err(D::Error::custom)
}

impl SiteFile {
    pub fn load(folder: &Path) -> Result<Self, ConfigError> {
        read_toml(&folder.join("site.toml"))
    }

    pub fn save(&self, folder: &Path) -> Result<(), ConfigError> {
        write_toml(&folder.join("site.toml"), self)
    }
}

/// A client for the site of this folder. `nodes`, if there are any, stand in for the folder's.
pub fn site_client(folder: &Path, nodes: &[String]) -> Result<CatalogClient, ConfigError> {
    let nodes = match (nodes, SiteFile::load(folder)) {
        ([], file) | (_, file @ Err(ConfigError::Format { .. })) => file?.nodes,
        (given, _) => given.iter().map(|node| parse_address(node, Network::Site)).collect::<Result<_, _>>()?,
    };
    let credentials = Credentials::load(folder)?;
    let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.to_owned());
    let site = CatalogClient::new(Dialer::new(Network::Site, &credentials)?, nodes);
    Ok(site.with_keys(crate::keys::Keyring::of_client(&folder)).renewing(folder, credentials))
}

/// Spells an address as `host:port` or `[ipv6]:port`, with the network's port if it names none.
pub fn parse_address(text: &str, network: Network) -> Result<String, ConfigError> {
    let text = text.trim();
    if let Ok(address) = text.parse::<SocketAddr>() {
        return Ok(address.to_string());
    }
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        return Ok(SocketAddr::from((ip, network.default_port())).to_string());
    }
    let (host, port) = match text.split_once(':') {
        Some((host, port)) => (host, port.parse().ok()),
        None => (text, Some(network.default_port())),
    };
    let is_name = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c));
    match port {
        Some(port) if is_name => Ok(format!("{}:{port}", host.to_ascii_lowercase())),
        _ => Err(ConfigError::Address { text: text.to_owned() }),
    }
}

/// An address as people write it: without the network's default port.
pub fn short_address(address: &str, network: Network) -> &str {
    address.strip_suffix(&format!(":{}", network.default_port())).unwrap_or(address)
}

/// The socket address of `host:port`. IPv4 comes first, so that both ends choose alike.
pub async fn resolve(address: &str) -> io::Result<SocketAddr> {
    let found = tokio::net::lookup_host(address).await?.min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| io::Error::other("the name has no address"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_get_one_spelling() {
        for (text, address) in
            [("Node1", "node1:24007"), ("a.b:5", "a.b:5"), ("::1", "[::1]:24007"), ("[::1]:9", "[::1]:9")]
        {
            assert_eq!(parse_address(text, Network::Site).unwrap(), address);
        }
        for text in ["", "a:b", "a:70000", "a b", ":1"] {
            assert!(parse_address(text, Network::Site).is_err(), "{text}");
        }
    }
}
