//! Where a shard belongs once it is cold, or its volume's layout or its policy has changed. One that may stay where
//! it is has no target.
//!
//! Every choice goes by the piece, so clones and snapshots that share one end up sharing it again.

use shardvol_format::catalog::{Brick, Shard, Volume};
use shardvol_format::stored::state::Shares;
use shardvol_format::{BrickId, Code, Generation, ShardId, ShardIndex};

use super::choice::{Rule, choose, in_turn, pick, weight};

/// `counts` are the shards that each set has.
pub(super) fn shares(volume: &Volume, counts: &[u64], since: Generation) -> Shares {
    let pool = |set: &[Brick]| volume.pool_of(set[0].id).0;
    let compare = |(set, &count): (&[Brick], &u64)| {
        let peers = volume.replica_sets().zip(counts).filter(|(other, _)| pool(other) == pool(set));
        let (all, total) = peers.fold((0, 0), |(all, total), (set, count)| (all + count, total + weight(set)));
        let share = (u128::from(all) * weight(set)).div_ceil(total) as u64;
        let excess = u128::from(count.saturating_sub(share)) << 32;
        ((excess / u128::from(count.max(1))) as u64, share.saturating_sub(count))
    };
    let (gives, takes) = volume.replica_sets().zip(counts).map(compare).unzip();
    Shares { since, gives, takes }
}

fn taker<'a>(shares: &Shares, rule: Rule<'a>, giver: usize, piece: ShardId, row: &Shard) -> Option<&'a [Brick]> {
    let (point, is_old) = (salted(piece, shares.since.0), row.lender.is_some() || row.origin < shares.since);
    let is_given = is_old && point >> 32 < *shares.gives.get(giver)?;
    let sets: Vec<_> = is_given.then(|| rule.sets())?.collect();
    let takes = sets.iter().map(|(at, _)| shares.takes.get(*at).map_or(0, |take| u128::from(*take)));
    pick(takes, point as u32).map(|at| sets[at].1)
}

/// A number that says nothing of where earlier choices have put the piece.
fn salted(piece: ShardId, salt: u64) -> u64 {
    ShardId { index: ShardIndex(piece.index.0 ^ (!salt).rotate_left(32)), ..piece }.spread()
}

/// Where a value of a shard's row should move to, and in which form.
#[derive(Debug, PartialEq)]
pub(super) struct Target<'a> {
    pub bricks: Vec<&'a Brick>,
    pub code: Option<Code>,
}

impl Target<'_> {
    /// The bricks that must prove that they hold a version before it leaves any other: the new ones, or all if it is to
    /// have fewer replicas or another form.
    pub fn witnesses(&self, row: &Shard) -> Vec<&Brick> {
        let is_anew = self.code != row.code || self.bricks.len() < row.bricks.len();
        self.bricks.iter().copied().filter(|brick| is_anew || !row.bricks.contains(&brick.id)).collect()
    }
}

/// How many of these bricks are of a set, or have left it.
fn overlap(volume: &Volume, bricks: &[BrickId], set: &[Brick]) -> usize {
    let heir = |id: &BrickId| volume.retirement(*id).and_then(|retired| retired.heir).unwrap_or(*id);
    bricks.iter().filter(|id| set.iter().any(|brick| brick.id == heir(id))).count()
}

/// The set that has most of these bricks, of those that the rule allows, with its number.
pub(super) fn home<'a>(rule: Rule<'a>, bricks: &[BrickId]) -> Option<(usize, &'a [Brick])> {
    let overlap = |set: &[Brick]| overlap(rule.volume, bricks, set);
    rule.sets().filter(|(_, set)| overlap(set) > 0).max_by_key(|(_, set)| overlap(set))
}

/// The set that a value must move to or change within, if it is to have this code.
fn set_for<'a>(
    rule: Rule<'a>,
    shares: Option<&Shares>,
    piece: ShardId,
    row: &Shard,
    code: Option<Code>,
) -> Option<&'a [Brick]> {
    let Some((place, home)) = home(rule, &row.bricks) else {
        return rule.healthiest(&[], salted(piece, row.bricks.iter().min().map_or(0, |brick| brick.0)) as u32);
    };
    let count = code.map_or(rule.redundancy.replica, Code::width);
    if (row.code, row.bricks.len()) != (code, count) || !row.bricks.iter().all(|brick| rule.admits(*brick)) {
        return Some(home);
    }
    let has_room = |set: &&[Brick]| set.iter().all(|brick| !brick.full);
    let taker = shares.and_then(|shares| taker(shares, rule, place, piece, row));
    // A replica that stands in for a dead brick goes back once that is up.
    let is_astray = overlap(rule.volume, &row.bricks, home) < count && home.iter().all(|brick| !brick.down);
    taker.filter(has_room).or(is_astray.then_some(home).filter(has_room))
}

/// A brick of `set` for each fragment. One that has a fragment of this code keeps it.
fn positions<'a>(set: &'a [Brick], code: Code, piece: ShardId, row: &Shard) -> Vec<&'a Brick> {
    let held = if row.code == Some(code) { &row.bricks[..] } else { &[] };
    let mut free = in_turn(set, piece).into_iter().filter(|brick| !held.contains(&brick.id));
    let holder = |position: usize| set.iter().find(|brick| Some(&brick.id) == held.get(position));
    (0..code.width()).filter_map(|position| holder(position).or_else(|| free.next())).collect()
}

pub(super) fn target<'a>(
    rule: Rule<'a>,
    shares: Option<&Shares>,
    piece: ShardId,
    row: &Shard,
    is_cold: bool,
) -> Option<Target<'a>> {
    let aim = |code: Option<Code>| {
        let set = set_for(rule, shares, piece, row, code)?;
        let replicas = || choose(set, rule.redundancy.replica, piece, &row.bricks, &[]);
        Some(Target { bricks: code.map_or_else(replicas, |code| positions(set, code, piece, row)), code })
    };
    let wanted = aim(rule.redundancy.code.filter(|_| is_cold || row.code.is_some()))?;
    // Coding waits for every brick of the set, and must not hold up a move that need not.
    let must_wait = row.code.is_none() && wanted.code.is_some() && wanted.bricks.iter().any(|brick| brick.down);
    must_wait.then(|| aim(None)).flatten().or(Some(wanted))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use shardvol_format::catalog::{Policy, Pool, Redundancy, Retired};
    use shardvol_format::{Gfid, Version};

    use super::*;
    use crate::placement::choice::{ids, place, thaw};
    use crate::tests::volume;

    fn row(bricks: Vec<BrickId>) -> Shard {
        let (version, origin) = (Version::EMPTY, Generation(1));
        Shard { bricks, version, origin, laggards: Vec::new(), blocks: 1, lender: None, cloned: None, code: None }
    }

    fn shard(index: u64) -> ShardId {
        ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) }
    }

    /// Of 6,000 shards that were placed `before`: how many move, and how many each brick has then, to the nearest 200.
    fn outcome(before: &Volume, after: &Volume, rebalances: bool) -> (u64, Vec<u64>) {
        let rows: Vec<_> =
            (0..6000).map(|index| (shard(index), row(place(Rule::of(before), shard(index), &[])))).collect();
        let count = |brick: &Brick| rows.iter().filter(|(_, row)| row.bricks == [brick.id]).count() as u64;
        let shares = shares(after, &Vec::from_iter(after.bricks.iter().map(count)), Generation(2));
        let (shares, mut moved, mut counts) = (rebalances.then_some(&shares), 0, vec![0; after.bricks.len()]);
        for (piece, old) in &rows {
            let brick = target(Rule::of(after), shares, *piece, old, true).map_or(old.bricks[0], |to| to.bricks[0].id);
            assert_eq!(target(Rule::of(after), shares, *piece, &row(vec![brick]), true), None, "a shard moves once");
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
            let target = target(Rule::of(volume), None, shard(0), &row, true)?;
            Some(Vec::from_iter(target.witnesses(&row).iter().map(|brick| brick.id.0)))
        };
        assert_eq!(asked(&volume, &[3, 2]), None);
        assert_eq!(asked(&volume, &[2, 4]), Some(vec![3]));
        assert_eq!(asked(&volume, &[0]), Some(vec![1]));
        assert_eq!(asked(&volume, &[2, 3, 4]), Some(vec![2, 3]));
        assert_eq!(asked(&volume, &[0, 2]), Some(vec![3]));
        volume.bricks[3].down = true;
        assert_eq!(asked(&volume, &[0, 2]), None);
    }

    #[test]
    fn a_cold_shard_is_coded_within_its_set_and_each_fragment_stays_where_it_is() {
        let mut volume = Volume { code: Code::new(4, 1).ok(), ..volume(3, &[1; 8]) };
        let warm = row(place(Rule::of(&volume), shard(0), &[]));
        assert_eq!((warm.bricks.len(), target(Rule::of(&volume), None, shard(0), &warm, false)), (3, None));
        let coded = target(Rule::of(&volume), None, shard(0), &warm, true).unwrap();
        assert_eq!(coded.witnesses(&warm).len(), 4);
        let cold = Shard { code: coded.code, ..row(ids(&coded.bricks)) };
        let thawed = thaw(Rule::of(&volume), shard(9), &cold.bricks, &[]);
        assert!(warm.bricks.iter().chain(&thawed).all(|brick| cold.bricks.contains(brick)));
        assert_eq!(
            target(Rule::of(&volume), None, shard(0), &cold, false),
            None,
            "a snapshot's stays coded under a writer"
        );

        let (old, mut bricks) = (&mut volume.bricks[cold.bricks[1].0 as usize], cold.bricks.clone());
        let brick = std::mem::replace(old, Brick { id: BrickId(8), ..old.clone() });
        volume.retired.push(Retired { brick, heir: Some(BrickId(8)), is_given_up: true });
        let replaced = target(Rule::of(&volume), None, shard(0), &cold, true).unwrap();
        bricks[1] = BrickId(8);
        assert_eq!((ids(&replaced.bricks), ids(&replaced.witnesses(&cold))), (bricks, vec![BrickId(8)]));
    }

    #[test]
    fn all_copies_of_a_shard_lie_in_one_set_of_its_pool_and_a_rebalance_keeps_to_that() {
        let (mut volume, policy) = (volume(3, &[1; 11]), Policy { pool: "wide".to_owned(), ..Policy::default() });
        let redundancy = Redundancy { replica: 3, code: Code::new(4, 1).ok() };
        volume.pools.insert(policy.pool.clone(), Pool { redundancy, bricks: (3..11).map(BrickId).collect() });
        let (rule, shares) = (Rule::under(&volume, &policy), shares(&volume, &[0, 1000, 0], Generation(2)));
        let sets_of = |bricks: Vec<BrickId>| BTreeSet::from_iter(bricks.iter().map(|brick| (brick.0 + 1) / 4));
        let (mut placed, mut given) = (BTreeSet::new(), BTreeSet::new());
        for piece in (0..200).map(shard) {
            placed.insert(sets_of(place(rule, piece, &[])));
            let moved = target(rule, Some(&shares), piece, &row([3, 4, 5].map(BrickId).into()), false);
            given.extend(moved.map(|target| sets_of(ids(&target.bricks))));
            let elsewhere = target(rule, None, piece, &row(place(Rule::of(&volume), piece, &[])), false).unwrap();
            assert!(rule.fits(&ids(&elsewhere.bricks)));
        }
        assert_eq!((placed, given), ([[1].into(), [2].into()].into(), [[2].into()].into()));
    }
}
