//! Chooses a new shard's replica set, by a hash that is weighted by the sets' capacities.

pub(crate) mod moves;

use shardvol_wire::catalog::{Brick, Volume, quorum};
use shardvol_wire::{BrickId, ShardId};

pub(crate) fn place(volume: &Volume, shard: ShardId, crowded: &[BrickId]) -> Vec<BrickId> {
    healthiest(volume, crowded, shard.spread() as u32).unwrap_or_default().iter().map(|brick| brick.id).collect()
}

/// Of the sets that stay, only the healthiest are chosen from: first by having a quorum, then by having room, and then
/// by being whole.
fn healthiest<'a>(volume: &'a Volume, crowded: &[BrickId], point: u32) -> Option<&'a [Brick]> {
    let faults = |set: &[Brick]| {
        let down = set.iter().filter(|brick| brick.down).count();
        let is_crowded = set.iter().any(|brick| crowded.contains(&brick.id));
        (set.len() - down < quorum(set.len()), is_crowded, set.iter().any(|brick| brick.full), down)
    };
    let staying = || volume.replica_sets().filter(|set| !volume.draining.contains(&set[0].id));
    let least = staying().map(faults).min();
    let sets: Vec<_> = staying().filter(|set| Some(faults(set)) == least).collect();
    pick(sets.iter().map(|set| weight(set)), point).map(|at| sets[at])
}

fn weight(set: &[Brick]) -> u128 {
    u128::from(set.iter().map(|brick| brick.capacity).min().unwrap_or(0).max(1))
}

/// The place of the weight that `point` falls on, when all of them together span the range of a `u32`.
fn pick(mut weights: impl Iterator<Item = u128> + Clone, point: u32) -> Option<usize> {
    let mut point = (u128::from(point) * weights.clone().sum::<u128>()) >> 32;
    weights.position(|weight| point.checked_sub(weight).map(|rest| point = rest).is_none())
}

#[cfg(test)]
mod tests {
    use shardvol_wire::{Gfid, ShardIndex};

    use super::*;
    use crate::state::tests::volume;

    fn share_of_first_set(volume: &Volume) -> usize {
        let shards = (0..1000).map(|index| ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) });
        shards.filter(|shard| place(volume, *shard, &[]) == [BrickId(0), BrickId(1)]).count()
    }

    #[test]
    fn a_degraded_set_is_avoided_and_one_without_a_quorum_even_more_than_a_full_one() {
        let mut volume = volume(2, &[1; 4]);
        volume.bricks[0].down = true;
        volume.bricks[2].full = true;
        assert_eq!(share_of_first_set(&volume), 0);
        let (mut volume, shard) = (self::volume(3, &[1; 6]), ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) });
        for (down, first) in [(0, 3), (4, 0)] {
            volume.bricks.iter_mut().for_each(|brick| brick.down = brick.id == BrickId(down));
            assert_eq!(place(&volume, shard, &[])[0], BrickId(first));
            assert_eq!(place(&volume, shard, &[BrickId(first)])[0], BrickId(3 - first));
        }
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
