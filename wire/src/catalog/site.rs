//! A site's layout: its nodes, volumes, bricks and sessions.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::CatalogError;
use crate::options::Options;
use crate::{BrickId, Credentials, CutId, NodeId, SessionId, Timestamp, VolumeId};

/// As in Gluster's largest tested layouts; it also bounds the length of a chain.
pub const MAX_REPLICAS: usize = 7;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub address: String,
    /// Where other sites reach it.
    pub link: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Brick {
    pub id: BrickId,
    /// The address of its node.
    pub node: String,
    pub path: String,
    /// In bytes. It weights placement.
    pub capacity: u64,
    /// Under `cluster.min-free-disk`, so new shards go elsewhere if they can.
    pub full: bool,
    /// It has not been heard from for some seconds, so new shards go elsewhere if they can.
    pub down: bool,
}

/// What clients know of a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub id: VolumeId,
    pub name: String,
    pub replica: usize,
    /// Each `replica` bricks in a row are one replica set.
    pub bricks: Vec<Brick>,
    pub started: bool,
    pub reconfigured: BTreeMap<String, String>,
    /// The volume that this one is a secondary of.
    pub primary: Option<Primary>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Primary {
    pub session: SessionId,
    pub volume: VolumeId,
    pub name: String,
}

impl Volume {
    pub fn options(&self) -> Options {
        Options::of(&self.reconfigured)
    }

    pub fn is_read_only(&self) -> bool {
        self.primary.is_some() || self.options().read_only
    }

    pub fn replica_sets(&self) -> impl Iterator<Item = &[Brick]> {
        self.bricks.chunks(self.replica.max(1))
    }

    pub fn brick(&self, id: BrickId) -> Option<&Brick> {
        self.bricks.iter().find(|brick| brick.id == id)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SiteInfo {
    pub nodes: Vec<Node>,
    /// In the order of their names.
    pub volumes: Vec<Volume>,
}

impl SiteInfo {
    /// Checks that a volume could be added to the site.
    pub fn check_new(&self, volume: &Volume) -> Result<(), CatalogError> {
        let (name, bricks, replica) = (volume.name.clone(), volume.bricks.len(), volume.replica);
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        if !is_plain || !(1..=128).contains(&name.len()) || name.starts_with('-') {
            return Err(CatalogError::BadVolumeName { name });
        }
        if self.volumes.iter().any(|other| other.name == name || other.id == volume.id) {
            return Err(CatalogError::VolumeExists { name });
        }
        if !(1..=MAX_REPLICAS).contains(&replica) || bricks == 0 || !bricks.is_multiple_of(replica) {
            return Err(CatalogError::BadLayout { bricks, replica });
        }
        for (at, brick) in volume.bricks.iter().enumerate() {
            if !self.nodes.iter().any(|node| node.address == brick.node) {
                return Err(CatalogError::NotInPool { address: brick.node.clone() });
            }
            let mut taken =
                self.volumes.iter().map(|other| (other, &other.bricks[..])).chain([(volume, &volume.bricks[..at])]);
            if let Some((owner, _)) = taken.find(|(_, bricks)| bricks.iter().any(|other| other.overlaps(brick))) {
                return Err(CatalogError::BrickInUse { brick: brick.to_string(), volume: owner.name.clone() });
            }
        }
        Ok(())
    }
}

impl Brick {
    fn overlaps(&self, other: &Self) -> bool {
        let (own, others) = (Path::new(&self.path), Path::new(&other.path));
        self.node == other.node && (own.starts_with(others) || others.starts_with(own))
    }
}

/// As on the command line, where the default port is left out.
impl std::fmt::Display for Brick {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", crate::config::short_address(&self.node, crate::Network::Site), self.path)
    }
}

/// How many of a shard's replicas must commit: a majority.
pub fn quorum(replicas: usize) -> usize {
    replicas / 2 + 1
}

/// A cut and when it was taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub id: CutId,
    pub time: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SessionState {
    Created,
    Started,
    Stopped,
}

/// A geo-replication session, as its primary keeps it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    pub secondary: Secondary,
    /// The link addresses of all of the secondary's nodes.
    pub links: Vec<String>,
    pub credentials: Credentials,
    pub state: SessionState,
    /// The cut that the secondary shows. Its rows are kept, and its data is not.
    pub position: Cut,
    /// The complete cut that is on its way.
    pub target: Option<Cut>,
    /// Whether bricks must keep the target's data.
    pub pinned: bool,
    pub traffic: Traffic,
}

impl Session {
    /// Whether this is its secondary, by the address of any of that site's nodes.
    pub fn leads_to(&self, secondary: &Secondary) -> bool {
        self.secondary.volume == secondary.volume
            && (self.secondary.address == secondary.address || self.links.contains(&secondary.address))
    }
}

/// The far end of a session, as its creator named it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secondary {
    pub address: String,
    pub volume: String,
}

impl std::fmt::Display for Secondary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}::{}", crate::config::short_address(&self.address, crate::Network::Link), self.volume)
    }
}

/// The bytes of a session's messages in both directions, without QUIC's own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub metadata: u64,
    pub bricks: BTreeMap<BrickId, u64>,
}

impl Traffic {
    pub fn add(&mut self, more: &Self) {
        self.metadata += more.metadata;
        for (brick, bytes) in &more.bricks {
            *self.bricks.entry(*brick).or_default() += bytes;
        }
    }

    pub fn total(&self) -> u64 {
        self.metadata + self.bricks.values().sum::<u64>()
    }
}
