//! Chooses a new shard's replica set, by a hash that is weighted by the sets' capacities.

use shardvol_wire::catalog::{Brick, Volume};
use shardvol_wire::{BrickId, ShardId};

/// Full sets are skipped while another has room.
pub(crate) fn place(volume: &Volume, shard: ShardId) -> Vec<BrickId> {
    let has_room = |set: &[Brick]| !set.iter().any(|brick| brick.full);
    let any_room = volume.replica_sets().any(has_room);
    let sets: Vec<_> = volume.replica_sets().filter(|set| has_room(set) || !any_room).collect();
    let weight = |set: &[Brick]| u128::from(set.iter().map(|brick| brick.capacity).min().unwrap_or(0).max(1));
    let total: u128 = sets.iter().map(|set| weight(set)).sum();
    let mut point = (u128::from(shard.spread() as u32) * total) >> 32;
    let chosen = sets.into_iter().find(|set| point.checked_sub(weight(set)).map(|rest| point = rest).is_none());
    chosen.unwrap_or_default().iter().map(|brick| brick.id).collect()
}

#[cfg(test)]
mod tests {
    use shardvol_wire::{Gfid, ShardIndex};

    use super::*;
    use crate::state::tests::volume;

    fn share_of_first_set(volume: &Volume) -> usize {
        let shards = (0..1000).map(|index| ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) });
        shards.filter(|shard| place(volume, *shard) == [BrickId(0), BrickId(1)]).count()
    }

    #[test]
    fn sets_get_shards_by_capacity_and_full_ones_get_none() {
        let mut volume = volume(2, &[100, 500, 300, 300]);
        assert!((200..300).contains(&share_of_first_set(&volume)));
        volume.bricks[3].full = true;
        assert_eq!(share_of_first_set(&volume), 1000);
        volume.bricks[0].full = true;
        assert!((200..300).contains(&share_of_first_set(&volume)));
    }
}
