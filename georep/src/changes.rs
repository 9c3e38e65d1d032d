//! Sorts what differs between two cuts into rows and shards. It does no I/O.

use shardvol_catalog::Difference;
use shardvol_format::catalog::{CatalogError, Label, Part, Row, Shard};
use shardvol_format::{ShardId, Version, decode};

/// A shard whose data the secondary may lack.
pub(crate) struct Changed {
    pub shard: ShardId,
    pub row: Shard,
    /// Its version at the last common cut, if `row` descends from that.
    pub from: Option<Version>,
}

impl Changed {
    pub fn is_new(&self) -> bool {
        self.from != Some(self.row.version)
    }

    /// The shard that it is a new clone of.
    pub fn source(&self) -> Option<(ShardId, Label)> {
        self.row.cloned.filter(|_| self.from.is_none())
    }
}

/// Splits differences into rows that go as they are, and shards for the workers.
pub(crate) fn sort(differences: Vec<Difference>) -> Result<(Vec<Row>, Vec<Changed>), CatalogError> {
    let (mut rows, mut shards) = (Vec::new(), Vec::new());
    for Difference { gfid, part, old, new } in differences {
        match (part, new) {
            (Part::Shard(index), Some(new)) => {
                let (row, old): (Shard, Option<Shard>) = (decode(&new)?, old.map(|old| decode(&old)).transpose()?);
                let from = old.filter(|old| old.origin == row.origin).map(|old| old.version);
                shards.push(Changed { shard: ShardId { gfid, index }, row, from });
            }
            (part, value) => rows.push(Row { gfid, part, value }),
        }
    }
    Ok((rows, shards))
}
