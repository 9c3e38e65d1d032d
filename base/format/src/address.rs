//! How the address of a node is spelled, in files, rows and messages.

use std::net::{Ipv6Addr, SocketAddr};

/// Which of a node's two UDP ports a connection uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    /// Between the nodes and clients of one site.
    Site,
    /// Between sites.
    Link,
}

impl Network {
    pub const fn default_port(self) -> u16 {
        match self {
            Self::Site => 24007,
            Self::Link => 24017,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("'{text}' is not an address: write HOST or HOST:PORT")]
pub struct AddressError {
    text: String,
}

/// Spells an address as `host:port` or `[ipv6]:port`, with the network's port if it names none.
pub fn parse_address(text: &str, network: Network) -> Result<String, AddressError> {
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
        _ => Err(AddressError { text: text.to_owned() }),
    }
}

/// An address as people write it: without the network's default port.
pub fn short_address(address: &str, network: Network) -> &str {
    address.strip_suffix(&format!(":{}", network.default_port())).unwrap_or(address)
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
