//! The settings files of a node and of a client. That of a brick holds its [`Ownership`](super::brick::Ownership).

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::NodeId;
use crate::address::{Network, parse_address};

/// The version of the TOML files, which each states as `format`.
pub const FORMAT: u32 = 1;

/// `node.toml`. It is written last, so a folder that has it is whole.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeFile {
    pub id: NodeId,
    #[serde(deserialize_with = "site_address")]
    pub address: String,
    #[serde(deserialize_with = "link_address")]
    pub link: String,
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
    if nodes.is_empty() { Err(de::Error::custom("`nodes` names no node")) } else { Ok(nodes) }
}

/// Checks an address while its file is read, so that an error can name the line.
pub fn site_address<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    parse_address(&String::deserialize(from)?, Network::Site).map_err(de::Error::custom)
}

pub fn link_address<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    parse_address(&String::deserialize(from)?, Network::Link).map_err(de::Error::custom)
}
