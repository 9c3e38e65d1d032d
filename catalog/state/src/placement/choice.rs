//! Chooses a new shard's set in its pool, by a hash that is weighted by the sets' capacities. Where a set has
//! more bricks than a shard has replicas, they take turns.

use shardvol_format::catalog::{Brick, DEFAULT_POOL, Policy, Redundancy, Volume, quorum};
use shardvol_format::{BrickId, ShardId};

/// Where in a volume a file's shards belong, and how they are kept.
#[derive(Clone, Copy)]
pub(crate) struct Rule<'a> {
    pub volume: &'a Volume,
    pool: &'a str,
    pub redundancy: Redundancy,
}

impl<'a> Rule<'a> {
    /// That of a file under no policy.
    pub fn of(volume: &'a Volume) -> Self {
        Self { volume, pool: DEFAULT_POOL, redundancy: volume.redundancy() }
    }

    pub fn under(volume: &'a Volume, policy: &Policy) -> Self {
        let pool = volume.pool_names().find(|name| *name == policy.pool);
        pool.map_or(Self::of(volume), |pool| Self { volume, pool, redundancy: volume.redundancy_under(policy) })
    }

    /// Whether its shards may be put on a brick.
    pub(super) fn admits(self, brick: BrickId) -> bool {
        self.volume.is_staying(brick) && self.volume.pool_of(brick).0 == self.pool
    }

    /// Whether a shard may stay on these bricks.
    pub fn fits(self, bricks: &[BrickId]) -> bool {
        let counts = [self.redundancy.replica, self.redundancy.width()];
        counts.contains(&bricks.len()) && bricks.iter().all(|brick| self.admits(*brick))
    }

    /// The sets of its pool that stay, each with its number in the volume.
    pub(super) fn sets(self) -> impl Iterator<Item = (usize, &'a [Brick])> {
        let is_own = move |id| !self.volume.draining.contains(&id) && self.volume.pool_of(id).0 == self.pool;
        self.volume.replica_sets().enumerate().filter(move |(_, set)| is_own(set[0].id))
    }

    /// Whether a set lacks a quorum, is crowded and is full, and how many of its bricks are down.
    fn faults(self, set: &[Brick], crowded: &[BrickId]) -> (bool, bool, bool, usize) {
        let down = set.iter().filter(|brick| brick.down).count();
        let is_crowded = set.iter().any(|brick| crowded.contains(&brick.id));
        (set.len() - down < quorum(self.redundancy.replica), is_crowded, set.iter().any(|brick| brick.full), down)
    }

    /// Only the healthiest sets are chosen from: first by having a quorum, then by having room, and then by being
    /// whole.
    pub(super) fn healthiest(self, crowded: &[BrickId], point: u32) -> Option<&'a [Brick]> {
        let (faults, staying) = (|set: &[Brick]| self.faults(set, crowded), || self.sets().map(|(_, set)| set));
        let least = staying().map(faults).min();
        let sets: Vec<_> = staying().filter(|set| Some(faults(set)) == least).collect();
        pick(sets.iter().map(|set| weight(set)), point).map(|at| sets[at])
    }
}

pub(crate) fn place(rule: Rule, shard: ShardId, crowded: &[BrickId]) -> Vec<BrickId> {
    let set = rule.healthiest(crowded, shard.spread() as u32).unwrap_or_default();
    ids(&choose(set, rule.redundancy.replica, shard, &[], crowded))
}

/// The replicas of a coded shard that is to be written. They stay with the set of its fragments if that can take them.
pub(crate) fn thaw(rule: Rule, shard: ShardId, coded: &[BrickId], crowded: &[BrickId]) -> Vec<BrickId> {
    match super::targets::home(rule, coded)
        .filter(|(_, set)| matches!(rule.faults(set, crowded), (false, false, false, _)))
    {
        Some((_, set)) => ids(&choose(set, rule.redundancy.replica, shard, &[], crowded)),
        None => place(rule, shard, crowded),
    }
}

pub(super) fn ids(bricks: &[&Brick]) -> Vec<BrickId> {
    bricks.iter().map(|brick| brick.id).collect()
}

/// A set's bricks, from a first one that differs from piece to piece.
pub(super) fn in_turn(set: &[Brick], piece: ShardId) -> Vec<&Brick> {
    let mut bricks = Vec::from_iter(set);
    bricks.rotate_left((piece.spread() >> 32) as usize % set.len().max(1));
    bricks
}

/// `count` bricks of a set for replicas: those that are `kept`, and then the healthiest.
pub(super) fn choose<'a>(
    set: &'a [Brick],
    count: usize,
    piece: ShardId,
    kept: &[BrickId],
    crowded: &[BrickId],
) -> Vec<&'a Brick> {
    if count >= set.len() {
        return set.iter().collect();
    }
    let mut bricks = in_turn(set, piece);
    bricks.sort_by_key(|brick| (!kept.contains(&brick.id), brick.down, crowded.contains(&brick.id), brick.full));
    bricks.truncate(count);
    bricks
}

pub(super) fn weight(set: &[Brick]) -> u128 {
    u128::from(set.iter().map(|brick| brick.capacity).min().unwrap_or(0).max(1))
}

/// The place of the weight that `point` falls on, when all of them together span the range of a `u32`.
pub(super) fn pick(mut weights: impl Iterator<Item = u128> + Clone, point: u32) -> Option<usize> {
    let mut point = (u128::from(point) * weights.clone().sum::<u128>()) >> 32;
    weights.position(|weight| point.checked_sub(weight).map(|rest| point = rest).is_none())
}

#[cfg(test)]
mod tests {
    use shardvol_format::{Gfid, ShardIndex};

    use super::*;
    use crate::tests::volume;

    fn share_of_first_set(volume: &Volume) -> usize {
        let shards = (0..1000).map(|index| ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) });
        shards.filter(|shard| place(Rule::of(volume), *shard, &[]) == [BrickId(0), BrickId(1)]).count()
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
            assert_eq!(place(Rule::of(&volume), shard, &[])[0], BrickId(first));
            assert_eq!(place(Rule::of(&volume), shard, &[BrickId(first)])[0], BrickId(3 - first));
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
