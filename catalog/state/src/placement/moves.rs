//! Moves shards to the bricks where they belong, and into the form that they should have.
//!
//! A row changes its bricks in one commit, while its shard is closed, and only once the new bricks have proved that
//! they hold its version. From before the copy until then they are told to keep all of the piece, so a proof lasts.

use std::collections::BTreeSet;

use shardvol_format::catalog::{Brick, EndWalk, ExpectCopies, Laggard, Part, Proof, Relocate, Shard, TaskState};
use shardvol_format::stored::rows::Lineage;
use shardvol_format::stored::state::NOW;
use shardvol_format::{BLOCK, BrickId, CutId, Gfid, ShardId, Version, VolumeId, encode};

use super::choice::ids;
use super::targets::target;
use super::{cooling, layout, pools, uses};
use crate::context::Context;
use crate::store::Store;
use crate::tree::{PAGE, parse, shard_key, value_at};
use crate::{Outcome, files, replicas, sessions, tree, writers};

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

/// Whether no row, no open shard and nothing that has half arrived at a secondary names these bricks.
pub(super) async fn are_empty(cx: &mut Context, host: VolumeId, bricks: &[BrickId]) -> Outcome<bool> {
    if uses::most_on(&mut cx.store, bricks.to_vec()).await? > 0 {
        return Ok(false);
    }
    let names_any = |named: &[BrickId]| named.iter().any(|brick| bricks.contains(brick));
    for volume in cx.site.family(host)? {
        if unfinished(&mut cx.store, volume).await?.iter().any(|(_, named)| names_any(named)) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The shards that are open or have arrived, with their bricks. They may have no row yet.
pub(crate) async fn unfinished(store: &mut Store, volume: VolumeId) -> Outcome<Vec<(ShardId, Vec<BrickId>)>> {
    let open = writers::all_open(store, volume).await?.into_iter().map(|open| (open.opened.shard, open.opened.bricks));
    let arrived = sessions::all_arrived(store, volume).await?;
    Ok(open.chain(arrived.into_iter().map(|(shard, row)| (shard, row.bricks))).collect())
}

/// Whether a shard may stay on these bricks.
pub(crate) async fn fits(cx: &mut Context, volume: VolumeId, shard: ShardId, bricks: &[BrickId]) -> Outcome<bool> {
    let site = cx.site.clone();
    Ok(pools::rule(cx, &site.volume(volume)?.volume, shard.gfid).await?.fits(bricks))
}

/// About how many shards each brick has yet to get, because its set has changed.
pub(crate) async fn owed(cx: &mut Context, volume: VolumeId) -> Outcome<Vec<(BrickId, u64)>> {
    let (site, mut owed) = (cx.site.clone(), Vec::new());
    let (state, volume) = (site.volume(volume)?, &site.volume(volume)?.volume);
    for set in volume.replica_sets().filter(|_| state.moving.is_due) {
        let most = uses::most_on(&mut cx.store, set.iter().map(|brick| brick.id).collect()).await?;
        for brick in set {
            let left = volume.retired.iter().filter(|retired| retired.heir == Some(brick.id));
            let inherited = uses::most_on(&mut cx.store, left.map(|retired| retired.brick.id).collect()).await?;
            // Bricks that take turns have different counts.
            let fewer = if state.notes_changes() || !volume.pools.is_empty() {
                0
            } else {
                most - uses::most_on(&mut cx.store, vec![brick.id]).await?
            };
            owed.push((brick.id, inherited.max(fewer)));
        }
    }
    Ok(owed)
}

async fn misplaced(cx: &mut Context, volume: VolumeId, shard: ShardId, lineage: &Lineage) -> Outcome<Vec<Misplaced>> {
    let site = cx.site.clone();
    let (state, host, mut found) = (site.volume(volume)?, site.host(volume)?, Vec::new());
    let rule = pools::rule(cx, &state.volume, shard.gfid).await?;
    let is_cold = rule.redundancy.code.is_some() && cooling::is_cold(&mut cx.store, volume, shard).await?;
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

pub(crate) async fn stray(cx: &mut Context, volume: VolumeId, shard: ShardId) -> Outcome<Option<Stray>> {
    let lineage = tree::lineage(&mut cx.store, &shard_key(volume, shard)).await?;
    let misplaced = misplaced(cx, volume, shard, &lineage).await?;
    if misplaced.is_empty() {
        return Ok(None);
    }
    let is_staged = writers::find_open(&mut cx.store, volume, shard).await?.map(|open| open.staged);
    let is_written = is_staged == Some(false);
    let (layout, mut errands) = (&cx.site.volume(volume)?.volume, Vec::new());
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
    store: &mut Store,
    volume: VolumeId,
    after: Option<(Gfid, Part)>,
) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)> {
    let after = after.map(|(gfid, part)| (volume, gfid, part));
    let page = tree::lineages(store, volume, after.as_ref(), PAGE).await?;
    let shards = page.iter().filter_map(|((_, gfid, part), _)| match *part {
        Part::Shard(index) => Some(ShardId { gfid: *gfid, index }),
        _ => None,
    });
    Ok((shards.collect(), page.get(PAGE - 1).map(|((_, gfid, part), _)| (*gfid, part.clone()))))
}

pub(crate) async fn expect_copies(cx: &mut Context, ExpectCopies { volume, shards }: ExpectCopies) -> Outcome {
    let mut expected = BTreeSet::new();
    for shard in shards {
        let lineage = tree::lineage(&mut cx.store, &shard_key(volume, shard)).await?;
        for Misplaced { witnesses, .. } in misplaced(cx, volume, shard, &lineage).await? {
            expected.extend(witnesses.iter().map(|proof| (proof.piece, proof.brick)));
        }
    }
    let moving = &mut cx.volume_mut(cx.site.host(volume)?.volume.id)?.moving;
    for (piece, brick) in std::mem::replace(&mut moving.expected, expected) {
        replicas::note_dropped(cx, piece, &[brick]);
    }
    Ok(())
}

/// Voids the proofs of a brick that has lost this piece, or may have lost any.
pub(crate) fn doubt_copies(cx: &mut Context, volume: VolumeId, brick: BrickId, piece: Option<ShardId>) -> Outcome {
    let host = cx.site.host(volume)?;
    let is_void = |(other, on): &(ShardId, BrickId)| *on == brick && piece.is_none_or(|piece| piece == *other);
    let (host, void): (_, Vec<_>) = (host.volume.id, host.moving.expected.iter().copied().filter(is_void).collect());
    for entry @ (piece, _) in void {
        cx.volume_mut(host)?.moving.expected.remove(&entry);
        replicas::note_dropped(cx, piece, &[brick]);
    }
    Ok(())
}

pub(crate) async fn relocate(cx: &mut Context, Relocate { volume, shards, proofs }: Relocate) -> Outcome {
    let (site, proofs) = (cx.site.clone(), BTreeSet::from_iter(proofs));
    let host = site.host(volume)?;
    for shard in shards {
        if writers::find_open(&mut cx.store, volume, shard).await?.is_some() {
            continue;
        }
        let old = tree::lineage(&mut cx.store, &shard_key(volume, shard)).await?;
        let (mut new, mut is_whole, mut blocks, mut rows) = (old.clone(), true, 0, Vec::new());
        for Misplaced { at, row, moved, witnesses, .. } in misplaced(cx, volume, shard, &old).await? {
            let is_proved = |it: &Proof| host.moving.expected.contains(&(it.piece, it.brick)) && proofs.contains(it);
            if !witnesses.iter().all(is_proved) {
                is_whole = false;
                continue;
            }
            for brick in row.bricks.iter().filter(|brick| row.code != moved.code || !moved.bricks.contains(brick)) {
                replicas::note_dropped(cx, row.piece_on(shard, *brick), &[*brick]);
            }
            // A task does not count what is only coded where it lies.
            is_whole &= row.code == moved.code || !row.bricks.iter().all(|brick| moved.bricks.contains(brick));
            (new[at].1, blocks) = (Some(encode(&moved).into()), blocks.max(row.blocks));
            rows.push(moved);
        }
        if new == old {
            continue;
        }
        sessions::move_arrival(cx, volume, shard, &rows).await?;
        files::save_shard(cx, volume, shard, old, &new).await?;
        let task = cx.volume_mut(host.volume.id)?.moving.task.as_mut();
        if let Some(task) = task.filter(|task| is_whole && task.state == TaskState::Running) {
            (task.moved, task.bytes) = (task.moved + 1, task.bytes + u64::from(blocks) * BLOCK as u64);
        }
    }
    Ok(())
}

pub(crate) async fn end_walk(cx: &mut Context, EndWalk { volume, round, tally }: EndWalk) -> Outcome {
    expect_copies(cx, ExpectCopies { volume, shards: Vec::new() }).await?;
    // A paused session would keep what has half arrived on an earlier layout for good.
    for (shard, arrived) in sessions::all_arrived(&mut cx.store, volume).await? {
        if !fits(cx, volume, shard, &arrived.bricks).await? {
            sessions::forget_arrival(cx, volume, shard).await?;
        }
    }
    // Nor does it close the shard in which it stopped.
    for open in
        writers::all_open(&mut cx.store, volume).await?.into_iter().filter(|open| open.staged && tally.moved == 0)
    {
        let is_fed = cx.site.volume(volume)?.inbound.is_some();
        let fits = fits(cx, volume, open.opened.shard, &open.opened.bricks).await?;
        if is_fed && (!fits || stray(cx, volume, open.opened.shard).await?.is_some()) {
            sessions::fence_senders(cx, volume).await?;
            break;
        }
    }
    layout::forget_retired(cx, volume).await?;
    let site = cx.site.clone();
    let (state, failures) = (site.volume(volume)?, tally.left.saturating_sub(tally.retiring));
    if state.moving.round != round {
        return Ok(());
    }
    // A shard may have been cloned to behind the walk before it moved. So it takes a walk that moves nothing to
    // be done, and the counts say whether bricks are empty.
    let (draining, is_calm) = (&state.volume.draining, failures == 0 && tally.moved == 0);
    let is_done = if draining.is_empty() { is_calm } else { are_empty(cx, volume, draining).await? };
    let moving = &mut cx.volume_mut(volume)?.moving;
    moving.is_due = !is_done || tally.left + tally.moved > 0 || !state.volume.retired.is_empty();
    moving.is_due |= std::mem::take(&mut moving.walks_again);
    let Some(task) = moving.task.as_mut().filter(|task| task.state == TaskState::Running) else { return Ok(()) };
    (task.scanned, task.failures) = (tally.scanned, if is_done { 0 } else { failures });
    if is_done { layout::end_task(cx, volume, TaskState::Completed) } else { Ok(()) }
}
