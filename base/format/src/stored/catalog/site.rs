//! A site's layout: its nodes, volumes and bricks.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Pool, Retired};
use crate::options::Options;
use crate::stored::code::Code;
use crate::stored::keys::Encryption;
use crate::{BrickId, CutId, NodeId, Timestamp, VolumeId};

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
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub id: VolumeId,
    pub name: String,
    /// The redundancy of the default pool.
    pub replica: usize,
    pub code: Option<Code>,
    /// The other pools.
    pub pools: BTreeMap<String, Pool>,
    /// Set after set, each with as many bricks as its pool asks for.
    pub bricks: Vec<Brick>,
    /// Those of them that are being emptied, in the order of their ids.
    pub draining: Vec<BrickId>,
    pub retired: Vec<Retired>,
    pub started: bool,
    pub was_started: bool,
    pub reconfigured: BTreeMap<String, String>,
    /// The name of the volume that this one is a secondary of.
    pub primary: Option<String>,
    /// It is a snapshot, or is about to hand its role over.
    pub is_frozen: bool,
    pub has_quotas: bool,
    /// For a clone, the volume whose bricks it shares.
    pub host: Option<VolumeId>,
    pub encryption: Option<Encryption>,
    /// The last wrapping of its key that this site has made itself. No other site can take it away.
    pub own_wrapping: Option<Encryption>,
}

impl Volume {
    pub fn options(&self) -> Options {
        Options::of(&self.reconfigured)
    }

    pub fn wrappings(&self) -> Vec<Encryption> {
        let mut all: Vec<_> = self.encryption.iter().chain(&self.own_wrapping).cloned().collect();
        all.dedup();
        all
    }

    /// The room for a name, a target or a value of at most `limit` bytes. Encryption makes them longer.
    pub fn room_for(&self, limit: usize) -> usize {
        if self.encryption.is_some() { 2 * limit } else { limit }
    }

    pub fn is_read_only(&self) -> bool {
        self.primary.is_some() || self.is_frozen || self.options().read_only
    }

    pub fn replica_sets(&self) -> impl Iterator<Item = &[Brick]> {
        let mut rest = &self.bricks[..];
        std::iter::from_fn(move || {
            let width = self.pool_of(rest.first()?.id).1.width().clamp(1, rest.len());
            rest.split_off(..width)
        })
    }

    pub fn brick(&self, id: BrickId) -> Option<&Brick> {
        self.all_bricks().find(|brick| brick.id == id)
    }

    /// Those that may hold its shards, which retired ones do too.
    pub fn all_bricks(&self) -> impl Iterator<Item = &Brick> {
        self.bricks.iter().chain(self.retired.iter().map(|retired| &retired.brick))
    }

    pub fn retirement(&self, id: BrickId) -> Option<&Retired> {
        self.retired.iter().find(|retired| retired.brick.id == id)
    }

    /// Whether shards may be put on a brick.
    pub fn is_staying(&self, id: BrickId) -> bool {
        self.bricks.iter().any(|brick| brick.id == id) && !self.draining.contains(&id)
    }
}

/// Whether it has up to 128 letters, digits and `others`, and cannot be taken for a flag or a hidden file.
pub fn is_name(name: &str, others: &str) -> bool {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c));
    is_plain && (1..=128).contains(&name.len()) && !name.starts_with(['-', '.'])
}

impl Brick {
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (own, others) = (Path::new(&self.path), Path::new(&other.path));
        self.node == other.node && (own.starts_with(others) || others.starts_with(own))
    }
}

/// As on the command line, where the default port is left out.
impl std::fmt::Display for Brick {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", crate::address::short_address(&self.node, crate::address::Network::Site), self.path)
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
