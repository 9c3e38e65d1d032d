//! Which bricks hold each shard, and which of them lag. Rows are amended in place, since this is
//! no change that a cut needs to see.

mod retention;

use std::collections::BTreeSet;

use shardvol_format::catalog::{Bookmark, CatalogError, Healed, Holding, Lacks, Laggard, MoveReplica, Part, Shard};
use shardvol_format::stored::rows::{Lineage, OpenShardState, set_lagging};
use shardvol_format::stored::state::NOW;
use shardvol_format::{BrickId, CutId, Gfid, ShardId, Version, VolumeId};

pub(crate) use self::retention::{
    collected, dropped, forget_dropped, is_dropped, note_dropped, note_released, release_replaced, retention,
};
use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::{PAGE, parse, shard_key, value_at};
use crate::{Outcome, files, placement, sessions, tree, writers};

own! {
    LAGGING: (VolumeId, ShardId) => ();
    LOANS: (ShardId, VolumeId, ShardId) => ();
}

/// A shard that has a laggard.
pub struct Lagging {
    pub shard: ShardId,
    pub row: Shard,
    /// While it is open, its writer heals it.
    pub open: Option<OpenShardState>,
}

/// A shard as these cuts see it, with each value once.
fn rows_at(lineage: &Lineage, cuts: impl IntoIterator<Item = CutId>) -> Outcome<Vec<Shard>> {
    let mut values: Vec<_> = cuts.into_iter().filter_map(|cut| value_at(lineage, cut)).collect();
    values.dedup();
    values.into_iter().map(parse).collect()
}

/// A shard as snapshots have it, and as it is now unless the last of them has that and it is closed.
fn lasting_rows(lineage: &Lineage, cuts: &[CutId], is_open: bool) -> Outcome<(Vec<Shard>, Option<Shard>)> {
    let kept = rows_at(lineage, cuts.iter().copied().filter(|cut| *cut != NOW))?;
    let newest = rows_at(lineage, [NOW])?.pop().filter(|row| is_open || kept.last() != Some(row));
    Ok((kept, newest))
}

/// Keeps the index of the shards that have a laggard true.
pub(crate) fn index_lagging(
    cx: &mut Context,
    volume: VolumeId,
    shard: ShardId,
    old: &Lineage,
    new: &Lineage,
) -> Outcome {
    let state = cx.site.volume(volume)?;
    let cuts: BTreeSet<_> = state.lasting().into_iter().chain(state.pinned()).collect();
    let lags = |rows: Vec<Shard>| rows.iter().any(|row| !row.laggards.is_empty());
    if lags(rows_at(new, cuts)?) {
        cx.store.put(LAGGING, &(volume, shard), &());
    } else if lags(rows_at(old, old.iter().map(|(born, _)| *born))?) {
        cx.store.delete(LAGGING, &(volume, shard));
    }
    Ok(())
}

/// Keeps the index of the pieces that a shard borrows true.
pub(crate) fn index_loans(
    store: &mut Store,
    volume: VolumeId,
    shard: ShardId,
    old: &Lineage,
    new: &Lineage,
) -> Outcome {
    let lenders = |lineage: &Lineage| -> Outcome<BTreeSet<ShardId>> {
        let values = lineage.iter().filter_map(|(_, value)| value.as_ref());
        values.filter_map(|value| parse::<Shard>(value).map(|row| row.lender).transpose()).collect()
    };
    let (before, after) = (lenders(old)?, lenders(new)?);
    before.difference(&after).for_each(|piece| store.delete(LOANS, &(*piece, volume, shard)));
    after.difference(&before).for_each(|piece| store.put(LOANS, &(*piece, volume, shard), &()));
    Ok(())
}

/// The rows that may read from a piece: the shard's own, and those of its clones.
async fn users_of(cx: &mut Context, volume: VolumeId, piece: ShardId) -> Outcome<Vec<(VolumeId, ShardId)>> {
    let piece = piece.whole();
    let loans = cx.store.scan(LOANS.under(&piece), usize::MAX).await?;
    Ok(loans
        .into_iter()
        .map(|((_, volume, shard), ())| (volume, shard))
        .chain(cx.site.family(volume)?.into_iter().map(|volume| (volume, piece)))
        .collect())
}

/// Of the volumes on these bricks, the one that is writing a piece, if any is.
async fn writer_of(cx: &mut Context, volume: VolumeId, piece: ShardId) -> Outcome<VolumeId> {
    for other in cx.site.family(volume)?.into_iter().filter(|other| *other != volume) {
        if writers::find_open(&mut cx.store, other, piece).await?.is_some()
            || sessions::arrived(&mut cx.store, other, piece).await?.is_some()
        {
            return Ok(other);
        }
    }
    Ok(volume)
}

/// Only their writers know which bricks hold the versions at which open shards stand. Before those go
/// into a snapshot, each brick is made to prove it.
pub(crate) async fn doubt_open(cx: &mut Context, volume: VolumeId) -> Outcome {
    for OpenShardState { opened, .. } in writers::all_open(&mut cx.store, volume).await? {
        let Some(newest) = tree::row_at::<Shard>(&mut cx.store, &shard_key(volume, opened.shard), NOW).await? else {
            continue;
        };
        let doubt = |row: &mut Shard| {
            if row.version == newest.version && row.version.generation == opened.generation {
                row.laggards =
                    row.bricks.iter().map(|brick| Laggard { brick: *brick, holds: opened.base_on(*brick) }).collect();
            }
        };
        files::amend(cx, volume, opened.shard, doubt).await?;
    }
    Ok(())
}

pub(crate) async fn healed(cx: &mut Context, Healed { volume, shard, piece, brick, version }: Healed) -> Outcome {
    let heal = |row: &mut Shard| {
        if (row.piece_on(shard, brick), row.version) == (piece, version) {
            row.laggards.retain(|laggard| laggard.brick != brick)
        }
    };
    files::amend(cx, volume, shard, heal).await
}

pub(crate) async fn lacks(cx: &mut Context, Lacks { volume, shard: piece, brick, version }: Lacks) -> Outcome {
    placement::doubt_copies(cx, volume, brick, Some(piece))?;
    let volume = writer_of(cx, volume, piece).await?;
    if version.is_none() {
        writers::doubt_brick(&mut cx.store, volume, piece, brick).await?;
    }
    for (volume, shard) in users_of(cx, volume, piece).await? {
        sessions::forget_arrival(cx, volume, shard).await?;
        let mark = |row: &mut Shard| {
            let is_news =
                |version| row.version == version && !row.laggards.iter().any(|laggard| laggard.brick == brick);
            if row.piece_on(shard, brick) == piece && row.bricks.contains(&brick) && version.is_none_or(is_news) {
                set_lagging(&mut row.laggards, brick, Version::EMPTY);
            }
        };
        files::amend(cx, volume, shard, mark).await?;
        sessions::want_if_lost(cx, volume, shard).await?;
    }
    Ok(())
}

/// The shard never has fewer copies than before: `to` has the version, or `from` has not. A fragment moves only
/// where `to` has it, since the others may not be enough to make it later.
pub(crate) async fn move_replica(
    cx: &mut Context,
    MoveReplica { volume, shard, from, to, copied }: MoveReplica,
) -> Outcome {
    let is_open = writers::find_open(&mut cx.store, volume, shard).await?.is_some();
    let rows =
        rows_at(&tree::lineage(&mut cx.store, &shard_key(volume, shard)).await?, cx.site.volume(volume)?.lasting())?;
    let fragment = |row: &Shard| row.code.map(|_| (row.piece_on(shard, from), row.version));
    let is_meant = |row: &Shard| row.bricks.contains(&from) && fragment(row) == fragment(&copied);
    let row = rows.iter().rfind(|row| is_meant(row)).filter(|row| {
        let loses_nothing = (row.version, row.lender) == (copied.version, copied.lender)
            || row.laggards.iter().any(|laggard| laggard.brick == from);
        !is_open && loses_nothing && !row.bricks.contains(&to)
    });
    let is_wanted = cx.site.volume(volume)?.volume.is_staying(to);
    row.filter(|_| is_wanted).ok_or(CatalogError::Superseded)?;
    sessions::forget_arrival(cx, volume, shard).await?;
    retention::note_dropped(cx, copied.piece_on(shard, from), &[from]);
    let replace = |row: &mut Shard| {
        if let Some(place) =
            row.bricks.iter().position(|brick| *brick == from).filter(|_| is_meant(row) && !row.bricks.contains(&to))
        {
            row.bricks[place] = to;
            row.laggards.retain(|laggard| laggard.brick != from);
            let descends = row.descends_from(&copied) || row.code.is_some();
            set_lagging(&mut row.laggards, to, if descends { copied.version } else { Version::EMPTY });
        }
    };
    files::amend(cx, volume, shard, replace).await
}

/// Snapshots come first, so that each catch-up can build on the one before.
pub(crate) async fn lagging(cx: &mut Context, volume: VolumeId, mut after: Option<ShardId>) -> Outcome<Vec<Lagging>> {
    let (cuts, mut found) = (cx.site.volume(volume)?.lasting(), Vec::new());
    loop {
        let page =
            cx.store.scan(LAGGING.under(&volume).after(after.map(|shard| (volume, shard)).as_ref()), PAGE).await?;
        for ((_, shard), ()) in page.iter().copied() {
            let lineage = tree::lineage(&mut cx.store, &shard_key(volume, shard)).await?;
            let open = writers::find_open(&mut cx.store, volume, shard).await?;
            let (kept, newest) = lasting_rows(&lineage, &cuts, open.is_some())?;
            // No writer touches fragments.
            let newest = newest.map(|row| Lagging { shard, open: open.filter(|_| row.code.is_none()), row });
            let all = kept.into_iter().map(|row| Lagging { shard, row, open: None }).chain(newest);
            found.extend(all.filter(|lagging| !lagging.row.laggards.is_empty()));
            after = Some(shard);
        }
        if !found.is_empty() || page.len() < PAGE {
            return Ok(found);
        }
    }
}

pub(crate) async fn holdings(
    cx: &mut Context,
    volume: VolumeId,
    brick: BrickId,
    after: Bookmark,
) -> Outcome<(Vec<Holding>, Option<Bookmark>)> {
    let mut rest = cx.site.family(volume)?.into_iter().filter(|volume| *volume >= after.0);
    let Some(volume) = rest.next() else { return Ok((Vec::new(), None)) };
    let (cuts, mut found) = (cx.site.volume(volume)?.lasting(), Vec::new());
    let page = tree::lineages(&mut cx.store, volume, Some(&after).filter(|after| after.0 == volume), PAGE).await?;
    for ((_, gfid, part), lineage) in &page {
        let Part::Shard(index) = *part else { continue };
        let shard = ShardId { gfid: *gfid, index };
        let open = writers::find_open(&mut cx.store, volume, shard).await?;
        let (mut rows, mut newest) = lasting_rows(lineage, &cuts, open.is_some())?;
        rows.retain(|row| row.bricks.contains(&brick));
        newest.take_if(|row| !row.bricks.contains(&brick));
        let is_open = newest.as_ref().is_some_and(|row| row.code.is_none()) && open.is_some();
        if let Some((row, open)) =
            newest.as_mut().zip(open).filter(|(row, open)| !open.staged && row.lender.is_none() && row.code.is_none())
        {
            row.version = open.reported;
        }
        rows.extend(newest);
        found.extend((!rows.is_empty()).then_some(Holding { volume, shard, rows, is_open }));
    }
    let next_volume = rest.next().map(|volume| (volume, Gfid::default(), Part::Inode));
    Ok((found, page.get(PAGE - 1).map(|(key, _)| key.clone()).or(next_volume)))
}
