//! Counts the shards that name each brick, in any cut. A brick may be forgotten only at none.

use std::collections::BTreeSet;

use shardvol_format::BrickId;
use shardvol_format::catalog::Shard;
use shardvol_format::stored::rows::Lineage;

use crate::Outcome;
use crate::store::{Store, own};
use crate::tree::parse;

own! {
    USES: BrickId => u64;
}

fn bricks_of(lineage: &Lineage) -> Outcome<BTreeSet<BrickId>> {
    let rows: Outcome<Vec<Shard>> = lineage.iter().filter_map(|(_, value)| value.as_ref()).map(parse).collect();
    Ok(rows?.into_iter().flat_map(|row| row.bricks).collect())
}

/// Keeps the count of the rows that name each brick.
pub(crate) async fn count_uses(store: &mut Store, old: &Lineage, new: &Lineage) -> Outcome {
    let (before, after) = (bricks_of(old)?, bricks_of(new)?);
    for brick in before.symmetric_difference(&after) {
        let change = if after.contains(brick) { 1 } else { -1 };
        match store.get(USES, brick).await?.unwrap_or(0).saturating_add_signed(change) {
            0 => store.delete(USES, brick),
            count => store.put(USES, brick, &count),
        }
    }
    Ok(())
}

/// The shards on the fullest of these bricks.
pub(crate) async fn most_on(store: &mut Store, bricks: Vec<BrickId>) -> Outcome<u64> {
    let mut most = 0;
    for brick in bricks {
        most = most.max(store.get(USES, &brick).await?.unwrap_or(0));
    }
    Ok(most)
}
