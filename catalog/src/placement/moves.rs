//! Where a shard belongs once its volume's layout has changed. One that may stay where it is has no target.
//!
//! Every choice goes by the piece, so clones and snapshots that share one end up sharing it again.

use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::{Brick, Shard, Volume};
use shardvol_wire::{BrickId, Generation, ShardId, ShardIndex};

use super::{healthiest, pick, weight};

/// A rebalance: each set that has more than its share gives the excess to those that have less.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shares {
    /// Shards from this generation on were placed on the present layout.
    since: Generation,
    /// For each set: the part of its shards that it gives, out of 2^32, and how many it takes.
    gives: Vec<u64>,
    takes: Vec<u64>,
}

impl Shares {
    /// `counts` are the shards that each set has.
    pub fn new(volume: &Volume, counts: &[u64], since: Generation) -> Self {
        let (all, total): (u64, u128) = (counts.iter().sum(), volume.replica_sets().map(weight).sum());
        let compare = |(set, &count): (&[Brick], &u64)| {
            let share = (u128::from(all) * weight(set)).div_ceil(total) as u64;
            let excess = u128::from(count.saturating_sub(share)) << 32;
            ((excess / u128::from(count.max(1))) as u64, share.saturating_sub(count))
        };
        let (gives, takes) = volume.replica_sets().zip(counts).map(compare).unzip();
        Self { since, gives, takes }
    }

    fn taker(&self, giver: usize, piece: ShardId, row: &Shard) -> Option<usize> {
        let (point, is_old) = (salted(piece, self.since.0), row.lender.is_some() || row.origin < self.since);
        let is_given = is_old && point >> 32 < *self.gives.get(giver)?;
        pick(self.takes.iter().map(|take| u128::from(*take)), point as u32).filter(|_| is_given)
    }
}

/// A number that says nothing of where earlier choices have put the piece.
fn salted(piece: ShardId, salt: u64) -> u64 {
    ShardId { index: ShardIndex(piece.index.0 ^ (!salt).rotate_left(32)), ..piece }.spread()
}

/// The replica set that a value of a shard's row should move to.
pub(crate) fn target<'a>(
    volume: &'a Volume,
    shares: Option<&Shares>,
    piece: ShardId,
    row: &Shard,
) -> Option<&'a [Brick]> {
    let heir = |id: &BrickId| volume.retirement(*id).and_then(|retired| retired.heir).unwrap_or(*id);
    let overlap = |set: &[Brick]| row.bricks.iter().filter(|id| set.iter().any(|brick| brick.id == heir(id))).count();
    let sets = volume.replica_sets().enumerate().filter(|(_, set)| overlap(set) > 0 && volume.is_staying(set[0].id));
    let Some((place, home)) = sets.max_by_key(|(_, set)| overlap(set)) else {
        return healthiest(volume, &[], salted(piece, row.bricks.iter().min().map_or(0, |brick| brick.0)) as u32);
    };
    if !volume.fits(&row.bricks) {
        return Some(home);
    }
    let has_room = |set: &&[Brick]| set.iter().all(|brick| !brick.full);
    let taker = shares.and_then(|shares| volume.replica_sets().nth(shares.taker(place, piece, row)?));
    // A replica that stands in for a dead brick goes back once that is up.
    let is_astray = overlap(home) < volume.replica && home.iter().all(|brick| !brick.down);
    taker.filter(has_room).or(is_astray.then_some(home).filter(has_room))
}

/// The bricks of `target` that must prove that they hold a version before it leaves any other: the new ones, or all if
/// it is to have fewer replicas.
pub(crate) fn witnesses<'a>(row: &Shard, target: &'a [Brick]) -> Vec<&'a Brick> {
    target.iter().filter(|brick| target.len() < row.bricks.len() || !row.bricks.contains(&brick.id)).collect()
}

#[cfg(test)]
mod tests {
    use shardvol_wire::catalog::Retired;
    use shardvol_wire::{Gfid, Version};

    use super::*;
    use crate::placement::place;
    use crate::state::tests::volume;

    fn row(bricks: Vec<BrickId>) -> Shard {
        let (version, origin) = (Version::EMPTY, Generation(1));
        Shard { bricks, version, origin, laggards: Vec::new(), blocks: 1, lender: None, cloned: None }
    }

    fn shard(index: u64) -> ShardId {
        ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) }
    }

    /// Of 6,000 shards that were placed `before`: how many move, and how many each brick has then, to the nearest 200.
    fn outcome(before: &Volume, after: &Volume, rebalances: bool) -> (u64, Vec<u64>) {
        let rows: Vec<_> = (0..6000).map(|index| (shard(index), row(place(before, shard(index), &[])))).collect();
        let count = |brick: &Brick| rows.iter().filter(|(_, row)| row.bricks == [brick.id]).count() as u64;
        let shares = Shares::new(after, &Vec::from_iter(after.bricks.iter().map(count)), Generation(2));
        let (shares, mut moved, mut counts) = (rebalances.then_some(&shares), 0, vec![0; after.bricks.len()]);
        for (piece, old) in &rows {
            let brick = target(after, shares, *piece, old).map_or(old.bricks[0], |set| set[0].id);
            assert_eq!(target(after, shares, *piece, &row(vec![brick])), None, "a shard moves once");
            moved += u64::from(brick != old.bricks[0]);
            counts[brick.0 as usize] += 1;
        }
        let round = |count: u64| (count + 100) / 200 * 200;
        (round(moved), counts.into_iter().map(round).collect())
    }

    #[test]
    fn only_the_shards_that_must_move_do() {
        let [one, two, three] = [1, 2, 3].map(|sets| volume(1, &vec![1; sets]));
        assert_eq!(outcome(&one, &two, false), (0, vec![6000, 0]));
        assert_eq!(outcome(&one, &two, true), (3000, vec![3000, 3000]));
        assert_eq!(outcome(&two, &three, true), (2000, vec![2000, 2000, 2000]));
        assert_eq!(outcome(&three, &three, true), (0, vec![2000, 2000, 2000]));
        assert_eq!(outcome(&one, &volume(1, &[1, 2]), true), (4000, vec![2000, 4000]));
        let draining = Volume { draining: vec![BrickId(0)], ..three.clone() };
        assert_eq!(outcome(&three, &draining, false), (2000, vec![0, 3000, 3000]));
    }

    #[test]
    fn a_shard_stays_with_its_set_when_that_gains_loses_or_swaps_bricks() {
        let mut volume = volume(2, &[1; 5]);
        let brick = volume.bricks.pop().unwrap();
        volume.retired.push(Retired { brick, heir: Some(BrickId(3)), is_given_up: false });
        let asked = |volume: &Volume, bricks: &[u64]| {
            let row = row(bricks.iter().copied().map(BrickId).collect());
            let set = target(volume, None, shard(0), &row)?;
            Some(Vec::from_iter(witnesses(&row, set).iter().map(|brick| brick.id.0)))
        };
        assert_eq!(asked(&volume, &[3, 2]), None);
        assert_eq!(asked(&volume, &[2, 4]), Some(vec![3]));
        assert_eq!(asked(&volume, &[0]), Some(vec![1]));
        assert_eq!(asked(&volume, &[2, 3, 4]), Some(vec![2, 3]));
        assert_eq!(asked(&volume, &[0, 2]), Some(vec![3]));
        volume.bricks[3].down = true;
        assert_eq!(asked(&volume, &[0, 2]), None);
    }
}
