//! Moves shards to the bricks where they belong, and into the form that they should have.
//!
//! A row changes its bricks in one commit, while its shard is closed, and only once the new bricks have proved that
//! they hold its version. From before the copy until then they are told to keep all of the piece, so a proof lasts.

use std::collections::BTreeSet;

use shardvol_format::catalog::*;
use shardvol_format::{BLOCK, BrickId, CutId, Gfid, ShardId, Version, VolumeId, encode};

use super::tables::{ARRIVED, Lineage, OPEN, TREE, USES};
use super::tree::{NOW, PAGE, parse, shard_key, value_at};
use super::{Outcome, State};
use crate::placement::ids;
use crate::placement::moves::target;

/// A shard that is not where it belongs.
pub struct Stray {
    pub shard: ShardId,
    /// A writer has it open, so its row may name a version that will never be durable.
    pub is_written: bool,
    pub is_retiring: bool,
    /// Its values, oldest first, less those that wait for a brick that is down or full.
    pub errands: Vec<Errand>,
}

/// A value of a shard's row, and the bricks that must hold it before it can move.
pub struct Errand {
    pub row: Shard,
    pub witnesses: Vec<Proof>,
    /// An ancestor that they may hold in the same pieces.
    pub base: Version,
    /// Later values of the same origin are sure to descend from it. A staged one, or that of an unfinished cut, may
    /// yet be dropped.
    pub is_final: bool,
}

/// A value of a lineage that has a target.
struct Misplaced {
    at: usize,
    row: Shard,
    /// The row as it is to be.
    moved: Shard,
    /// There are none if no cut needs its data.
    witnesses: Vec<Proof>,
    base: Version,
    is_final: bool,
}

fn bricks_of(lineage: &Lineage) -> Outcome<BTreeSet<BrickId>> {
    let rows: Outcome<Vec<Shard>> = lineage.iter().filter_map(|(_, value)| value.as_ref()).map(parse).collect();
    Ok(rows?.into_iter().flat_map(|row| row.bricks).collect())
}

impl State {
    /// Keeps the count of the rows that name each brick.
    pub(super) async fn count_uses(&mut self, old: &Lineage, new: &Lineage) -> Outcome {
        let (before, after) = (bricks_of(old)?, bricks_of(new)?);
        for brick in before.symmetric_difference(&after) {
            let change = if after.contains(brick) { 1 } else { -1 };
            match self.store.get(USES, brick).await?.unwrap_or(0).saturating_add_signed(change) {
                0 => self.store.delete(USES, brick),
                count => self.store.put(USES, brick, &count),
            }
        }
        Ok(())
    }

    /// The shards on the fullest of these bricks.
    pub(crate) async fn most_on(&mut self, bricks: Vec<BrickId>) -> Outcome<u64> {
        let mut most = 0;
        for brick in bricks {
            most = most.max(self.store.get(USES, &brick).await?.unwrap_or(0));
        }
        Ok(most)
    }

    /// Whether no row, no open shard and nothing that has half arrived at a secondary names these bricks.
    pub(super) async fn are_empty(&mut self, host: VolumeId, bricks: &[BrickId]) -> Outcome<bool> {
        if self.most_on(bricks.to_vec()).await? > 0 {
            return Ok(false);
        }
        let names_any = |named: &[BrickId]| named.iter().any(|brick| bricks.contains(brick));
        for volume in self.site.family(host)? {
            if self.unfinished(volume).await?.iter().any(|(_, named)| names_any(named)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The shards that are open or have arrived, with their bricks. They may have no row yet.
    pub(crate) async fn unfinished(&mut self, volume: VolumeId) -> Outcome<Vec<(ShardId, Vec<BrickId>)>> {
        let open = self.all_open(volume).await?.into_iter().map(|open| (open.opened.shard, open.opened.bricks));
        let arrived = self.store.scan(ARRIVED.under(&volume), usize::MAX).await?;
        Ok(open.chain(arrived.into_iter().map(|((_, shard), (_, row))| (shard, row.bricks))).collect())
    }

    /// Whether a shard may stay on these bricks.
    pub(crate) async fn fits(&mut self, volume: VolumeId, shard: ShardId, bricks: &[BrickId]) -> Outcome<bool> {
        let site = self.site.clone();
        Ok(self.rule(&site.volume(volume)?.volume, shard.gfid).await?.fits(bricks))
    }

    /// About how many shards each brick has yet to get, because its set has changed.
    pub(crate) async fn owed(&mut self, volume: VolumeId) -> Outcome<Vec<(BrickId, u64)>> {
        let (site, mut owed) = (self.site.clone(), Vec::new());
        let (state, volume) = (site.volume(volume)?, &site.volume(volume)?.volume);
        for set in volume.replica_sets().filter(|_| state.moving.is_due) {
            let most = self.most_on(set.iter().map(|brick| brick.id).collect()).await?;
            for brick in set {
                let left = volume.retired.iter().filter(|retired| retired.heir == Some(brick.id));
                let inherited = self.most_on(left.map(|retired| retired.brick.id).collect()).await?;
                // Bricks that take turns have different counts.
                let fewer = if state.notes_changes() || !volume.pools.is_empty() {
                    0
                } else {
                    most - self.most_on(vec![brick.id]).await?
                };
                owed.push((brick.id, inherited.max(fewer)));
            }
        }
        Ok(owed)
    }

    async fn misplaced(&mut self, volume: VolumeId, shard: ShardId, lineage: &Lineage) -> Outcome<Vec<Misplaced>> {
        let site = self.site.clone();
        let (state, host, mut found) = (site.volume(volume)?, site.host(volume)?, Vec::new());
        let rule = self.rule(&state.volume, shard.gfid).await?;
        let is_cold = rule.redundancy.code.is_some() && self.is_cold(volume, shard).await?;
        let needed: Vec<_> = state.lasting().into_iter().chain(state.pinned()).collect();
        let is_over = |cut: CutId| Some(cut) != state.pending && (cut != NOW || state.inbound.is_none());
        let mut coded = Vec::<Shard>::new();
        for (at, (_, value)) in lineage.iter().enumerate() {
            let Some(value) = value else { continue };
            let row: Shard = parse(value)?;
            let cuts = || needed.iter().copied().filter(|cut| value_at(lineage, *cut) == Some(value));
            let Some(target) = target(rule, host.moving.shares.as_ref(), row.piece(shard), &row, is_cold) else {
                coded.extend((row.code.is_some() && cuts().any(is_over)).then_some(row));
                continue;
            };
            let mut moved = Shard { bricks: ids(&target.bricks), code: target.code, ..row.clone() };
            let proving = if cuts().next().is_some() { ids(&target.witnesses(&row)) } else { Vec::new() };
            let newcomers = moved.bricks.iter().filter(|brick| !row.bricks.contains(brick));
            moved.laggards.extend(newcomers.map(|brick| Laggard { brick: *brick, holds: Version::EMPTY }));
            moved.laggards.retain(|it| moved.bricks.contains(&it.brick) && !proving.contains(&it.brick));
            let proof = |brick| Proof { piece: moved.piece_on(shard, brick), version: row.version, brick };
            let base = coded.iter().filter(|base| base.code == moved.code && row.descends_from(base));
            found.push(Misplaced {
                at,
                witnesses: proving.into_iter().map(proof).collect(),
                base: base.map(|base| base.version).max().unwrap_or_default(),
                is_final: cuts().any(is_over),
                row,
                moved,
            });
        }
        Ok(found)
    }

    pub(crate) async fn stray(&mut self, volume: VolumeId, shard: ShardId) -> Outcome<Option<Stray>> {
        let lineage = self.lineage(&shard_key(volume, shard)).await?;
        let misplaced = self.misplaced(volume, shard, &lineage).await?;
        if misplaced.is_empty() {
            return Ok(None);
        }
        let is_staged = self.store.get(OPEN, &(volume, shard)).await?.map(|open| open.staged);
        let is_written = is_staged == Some(false);
        let (layout, mut errands) = (&self.site.volume(volume)?.volume, Vec::new());
        let mut is_retiring = false;
        for Misplaced { row, moved, witnesses, base, is_final, .. } in misplaced {
            is_retiring |= row.bricks.iter().any(|brick| layout.retirement(*brick).is_some());
            let has_source = row.bricks.iter().any(|id| layout.brick(*id).is_some_and(|brick| !brick.down));
            // Coding gives a set more room than it takes.
            let is_coded_in_place = moved.code.is_some() && row.bricks.iter().any(|brick| moved.bricks.contains(brick));
            let frees_room = row.code.is_none() && is_coded_in_place;
            let has_room = |brick: &Brick| !brick.full || row.bricks.contains(&brick.id) || frees_room;
            let is_ready = |proof: &Proof| layout.brick(proof.brick).is_some_and(|it| !it.down && has_room(it));
            // A session may leave a shard open for days, and fragments would be made in vain all that time.
            let must_wait = is_staged == Some(true) && moved.code != row.code;
            if !must_wait && witnesses.iter().all(|proof| has_source && is_ready(proof)) {
                errands.push(Errand { row, witnesses, base, is_final });
            }
        }
        errands.sort_by_key(|errand| errand.row.version);
        Ok(Some(Stray { shard, is_written, is_retiring, errands }))
    }

    /// The next shards that any cut sees, and where to go on.
    pub(crate) async fn next_shards(
        &mut self,
        volume: VolumeId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)> {
        let span = TREE.under(&volume).after(after.map(|(gfid, part)| (volume, gfid, part)).as_ref());
        let page = self.store.scan(span, PAGE).await?;
        let shards = page.iter().filter_map(|((_, gfid, part), _)| match *part {
            Part::Shard(index) => Some(ShardId { gfid: *gfid, index }),
            _ => None,
        });
        Ok((shards.collect(), page.get(PAGE - 1).map(|((_, gfid, part), _)| (*gfid, part.clone()))))
    }

    pub(super) async fn expect_copies(&mut self, ExpectCopies { volume, shards }: ExpectCopies) -> Outcome {
        let mut expected = BTreeSet::new();
        for shard in shards {
            let lineage = self.lineage(&shard_key(volume, shard)).await?;
            for Misplaced { witnesses, .. } in self.misplaced(volume, shard, &lineage).await? {
                expected.extend(witnesses.iter().map(|proof| (proof.piece, proof.brick)));
            }
        }
        let moving = &mut self.volume_mut(self.site.host(volume)?.volume.id)?.moving;
        for (piece, brick) in std::mem::replace(&mut moving.expected, expected) {
            self.note_dropped(piece, &[brick]);
        }
        Ok(())
    }

    /// Voids the proofs of a brick that has lost this piece, or may have lost any.
    pub(super) fn doubt_copies(&mut self, volume: VolumeId, brick: BrickId, piece: Option<ShardId>) -> Outcome {
        let host = self.site.host(volume)?;
        let is_void = |(other, on): &(ShardId, BrickId)| *on == brick && piece.is_none_or(|piece| piece == *other);
        let (host, void): (_, Vec<_>) =
            (host.volume.id, host.moving.expected.iter().copied().filter(is_void).collect());
        for entry @ (piece, _) in void {
            self.volume_mut(host)?.moving.expected.remove(&entry);
            self.note_dropped(piece, &[brick]);
        }
        Ok(())
    }

    pub(super) async fn relocate(&mut self, Relocate { volume, shards, proofs }: Relocate) -> Outcome {
        let (site, proofs) = (self.site.clone(), BTreeSet::from_iter(proofs));
        let host = site.host(volume)?;
        for shard in shards {
            if self.store.get(OPEN, &(volume, shard)).await?.is_some() {
                continue;
            }
            let key = shard_key(volume, shard);
            let old = self.lineage(&key).await?;
            let (mut new, mut is_whole, mut blocks, mut rows) = (old.clone(), true, 0, Vec::new());
            for Misplaced { at, row, moved, witnesses, .. } in self.misplaced(volume, shard, &old).await? {
                let is_proved =
                    |it: &Proof| host.moving.expected.contains(&(it.piece, it.brick)) && proofs.contains(it);
                if !witnesses.iter().all(is_proved) {
                    is_whole = false;
                    continue;
                }
                for brick in row.bricks.iter().filter(|brick| row.code != moved.code || !moved.bricks.contains(brick)) {
                    self.note_dropped(row.piece_on(shard, *brick), &[*brick]);
                }
                // A task does not count what is only coded where it lies.
                is_whole &= row.code == moved.code || !row.bricks.iter().all(|brick| moved.bricks.contains(brick));
                (new[at].1, blocks) = (Some(encode(&moved).into()), blocks.max(row.blocks));
                rows.push(moved);
            }
            if new == old {
                continue;
            }
            self.move_arrival(volume, shard, &rows).await?;
            self.save(&key, &old, &new).await?;
            let task = self.volume_mut(host.volume.id)?.moving.task.as_mut();
            if let Some(task) = task.filter(|task| is_whole && task.state == TaskState::Running) {
                (task.moved, task.bytes) = (task.moved + 1, task.bytes + u64::from(blocks) * BLOCK as u64);
            }
        }
        Ok(())
    }

    pub(super) async fn end_walk(&mut self, EndWalk { volume, round, tally }: EndWalk) -> Outcome {
        self.expect_copies(ExpectCopies { volume, shards: Vec::new() }).await?;
        // A paused session would keep what has half arrived on an earlier layout for good.
        for ((_, shard), (_, arrived)) in self.store.scan(ARRIVED.under(&volume), usize::MAX).await? {
            if !self.fits(volume, shard, &arrived.bricks).await? {
                self.forget_arrival(volume, shard).await?;
            }
        }
        // Nor does it close the shard in which it stopped.
        for open in self.all_open(volume).await?.into_iter().filter(|open| open.staged && tally.moved == 0) {
            let is_fed = self.site.volume(volume)?.inbound.is_some();
            let fits = self.fits(volume, open.opened.shard, &open.opened.bricks).await?;
            if is_fed && (!fits || self.stray(volume, open.opened.shard).await?.is_some()) {
                self.fence_senders(volume).await?;
                break;
            }
        }
        self.forget_retired(volume).await?;
        let site = self.site.clone();
        let (state, failures) = (site.volume(volume)?, tally.left.saturating_sub(tally.retiring));
        if state.moving.round != round {
            return Ok(());
        }
        // A shard may have been cloned to behind the walk before it moved. So it takes a walk that moves nothing to
        // be done, and the counts say whether bricks are empty.
        let (draining, is_calm) = (&state.volume.draining, failures == 0 && tally.moved == 0);
        let is_done = if draining.is_empty() { is_calm } else { self.are_empty(volume, draining).await? };
        let moving = &mut self.volume_mut(volume)?.moving;
        moving.is_due = !is_done || tally.left + tally.moved > 0 || !state.volume.retired.is_empty();
        moving.is_due |= std::mem::take(&mut moving.walks_again);
        let Some(task) = moving.task.as_mut().filter(|task| task.state == TaskState::Running) else { return Ok(()) };
        (task.scanned, task.failures) = (tally.scanned, if is_done { 0 } else { failures });
        if is_done { self.end_task(volume, TaskState::Completed) } else { Ok(()) }
    }
}
