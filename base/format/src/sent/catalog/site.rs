//! What the catalog tells of its site.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::CatalogError;
use crate::stored::catalog::{Brick, Node, Volume, is_name};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SiteInfo {
    pub nodes: Vec<Node>,
    /// The failure domains of the nodes that have one, by address.
    pub domains: BTreeMap<String, String>,
    /// In the order of their names.
    pub volumes: Vec<Volume>,
}

impl SiteInfo {
    /// Checks that a volume could be added to the site.
    pub fn check_new(&self, volume: &Volume) -> Result<(), CatalogError> {
        self.check_name(volume)?;
        volume.redundancy().check_sets(volume.bricks.len())?;
        self.check_bricks(&volume.name, &volume.bricks)
    }

    /// Checks that new bricks for the volume `name` are on nodes of the pool, and in folders of their own.
    pub fn check_bricks(&self, name: &str, bricks: &[Brick]) -> Result<(), CatalogError> {
        for (at, brick) in bricks.iter().enumerate() {
            if !self.nodes.iter().any(|node| node.address == brick.node) {
                return Err(CatalogError::NotInPool { address: brick.node.clone() });
            }
            let clashes = |other: &Brick| other.overlaps(brick) || other.id == brick.id;
            let owner = self.volumes.iter().find(|other| other.host.is_none() && other.all_bricks().any(clashes));
            if let Some(owner) = owner.map(|owner| &*owner.name).or(bricks[..at].iter().any(clashes).then_some(name)) {
                return Err(CatalogError::BrickInUse { brick: brick.to_string(), volume: owner.to_owned() });
            }
        }
        Ok(())
    }

    /// Checks that a volume's name is sound and free.
    pub fn check_name(&self, volume: &Volume) -> Result<(), CatalogError> {
        let name = volume.name.clone();
        if !is_name(&name, "-_") {
            Err(CatalogError::BadVolumeName { name })
        } else if self.volumes.iter().any(|other| other.name == name || other.id == volume.id) {
            Err(CatalogError::VolumeExists { name })
        } else {
            Ok(())
        }
    }
}
