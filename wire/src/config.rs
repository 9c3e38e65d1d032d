//! The folder with a site's addresses and one client's credentials, and how addresses are spelled.

use std::io::{self, Read};
use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use data_encoding::BASE64;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::catalog::CatalogClient;
use crate::{Authority, Credentials, Dialer, IdentityError, Network, files};

/// The version of the TOML files, which each states as `format`.
const FORMAT: u32 = 1;
/// Far more than any settings file or certificate needs.
const MAX_FILE: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path} is not valid: {cause}")]
    Invalid { path: PathBuf, cause: String },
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

/// Reads text as editors save it: UTF-8, or UTF-16 with a byte-order mark, with any line ends.
fn read_text(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::Read { path: path.to_owned(), cause })?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(invalid(path, "it is larger than 1 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok().filter(|text| !text.contains('\0')),
    };
    let text = text.ok_or_else(|| invalid(path, "save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn write(path: &Path, text: &str) -> Result<(), ConfigError> {
    files::replace(path, text.as_bytes()).map_err(|cause| ConfigError::Write { path: path.to_owned(), cause })
}

/// Reads a settings file, after checking its format.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let mut table: toml::Table = read_text(path)?.parse().map_err(|cause| invalid(path, cause))?;
    match table.remove("format").and_then(|format| format.as_integer()) {
        Some(found) if found == i64::from(FORMAT) => table.try_into().map_err(|cause| invalid(path, cause)),
        Some(found) => Err(ConfigError::Format { path: path.to_owned(), found }),
        None => Err(invalid(path, format!("it needs the line `format = {FORMAT}`"))),
    }
}

pub fn write_toml<T: Serialize>(path: &Path, value: &T) -> Result<(), ConfigError> {
    let body = toml::to_string(value).map_err(|cause| invalid(path, cause))?;
    write(path, &format!("format = {FORMAT}\n{body}"))
}

fn read_pem<T: PemObject>(path: &Path) -> Result<T, ConfigError> {
    T::from_pem_slice(read_text(path)?.as_bytes()).map_err(|cause| invalid(path, cause))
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

impl Credentials {
    pub fn load(folder: &Path) -> Result<Self, ConfigError> {
        Ok(Self {
            authority: read_certificate(&folder.join("authority.pem"))?,
            certificate: read_certificate(&folder.join("certificate.pem"))?,
            key: read_key(&folder.join("key.pem"))?,
        })
    }

    pub fn save(&self, folder: &Path) -> Result<(), ConfigError> {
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
    pub nodes: Vec<String>,
}

impl SiteFile {
    pub fn load(folder: &Path) -> Result<Self, ConfigError> {
        let path = folder.join("site.toml");
        let file: Self = read_toml(&path)?;
        if file.nodes.is_empty() {
            return Err(invalid(&path, "`nodes` names no node"));
        }
        let nodes = file.nodes.iter().map(|node| parse_address(node, Network::Site));
        Ok(Self { nodes: nodes.collect::<Result<_, _>>().map_err(|cause| invalid(&path, cause))? })
    }

    pub fn save(&self, folder: &Path) -> Result<(), ConfigError> {
        write_toml(&folder.join("site.toml"), self)
    }
}

/// A client for the site of this folder. `nodes`, if there are any, stand in for the folder's.
pub fn site_client(folder: &Path, nodes: &[String]) -> Result<CatalogClient, ConfigError> {
    let nodes = match nodes {
        [] => SiteFile::load(folder)?.nodes,
        given => given.iter().map(|node| parse_address(node, Network::Site)).collect::<Result<_, _>>()?,
    };
    Ok(CatalogClient::new(Dialer::new(Network::Site, &Credentials::load(folder)?)?, nodes))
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

    #[test]
    fn a_site_file_is_read_as_editors_save_it() {
        let folder = tempfile::tempdir().unwrap();
        let text = "\u{feff}format = 1\r\nnodes = [\"one\"]\r\n";
        let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes().to_vec(), utf16] {
            std::fs::write(folder.path().join("site.toml"), bytes).unwrap();
            assert_eq!(SiteFile::load(folder.path()).unwrap().nodes, ["one:24007"]);
        }
        std::fs::write(folder.path().join("site.toml"), "format = 2\nnodes = []").unwrap();
        assert!(matches!(SiteFile::load(folder.path()), Err(ConfigError::Format { found: 2, .. })));
    }
}
