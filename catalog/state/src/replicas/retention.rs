//! What each brick must keep, and what it may drop.

use shardvol_format::catalog::{Collected, Retention, Shard};
use shardvol_format::stored::rows::Lineage;
use shardvol_format::stored::state::NOW;
use shardvol_format::{BrickId, Generation, ShardId, Version, VolumeId};

use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::{PAGE, parse, shard_key, value_at};
use crate::{Outcome, generations, sessions, tree, writers};

own! {
    DROPPED: (BrickId, ShardId) => u64;
}

/// The versions of a row of `shard` that `brick` may hold in `piece`, and must keep.
fn needed(shard: ShardId, row: &Shard, (piece, brick): (ShardId, BrickId)) -> impl Iterator<Item = Version> {
    let is_its = row.piece_on(shard, brick) == piece;
    let held = row.laggards.iter().filter(move |laggard| laggard.brick == brick).map(|laggard| laggard.holds);
    held.chain(row.bricks.contains(&brick).then_some(row.version)).filter(move |_| is_its)
}

pub(crate) async fn retention(
    cx: &mut Context,
    volume: VolumeId,
    brick: BrickId,
    shard: ShardId,
) -> Outcome<Retention> {
    let mut retention = Retention { horizon: generations::horizon(&mut cx.store).await?, ..Retention::default() };
    let mut passing = Vec::new();
    for (volume, user) in super::users_of(cx, volume, shard).await? {
        let lineage = tree::lineage(&mut cx.store, &shard_key(volume, user)).await?;
        let needed_at = |cut| -> Outcome<Vec<Version>> {
            let row = value_at(&lineage, cut).map(parse::<Shard>).transpose()?;
            Ok(row.iter().flat_map(|row| needed(user, row, (shard, brick))).collect())
        };
        for cut in cx.site.volume(volume)?.lasting() {
            retention.versions.extend(needed_at(cut)?);
        }
        for cut in cx.site.volume(volume)?.pinned() {
            passing.extend(needed_at(cut)?);
        }
    }
    retention.live = !retention.versions.is_empty();
    retention.pinned = passing.iter().any(|version| !retention.versions.contains(version));
    if cx.site.host(volume)?.moving.expected.contains(&(shard, brick)) {
        (retention.horizon, retention.live) = (Generation(0), true);
    }
    retention.versions.extend(passing);
    retention.versions.sort_unstable();
    retention.versions.dedup();
    let volume = super::writer_of(cx, volume, shard.whole()).await?;
    if let Some((_, arrived)) = sessions::arrived(&mut cx.store, volume, shard.whole()).await? {
        retention.versions.extend(needed(shard.whole(), &arrived, (shard, brick)));
    }
    if let Some(open) = writers::find_open(&mut cx.store, volume, shard).await?
        && open.opened.bricks.contains(&brick)
    {
        let generation = open.opened.generation;
        retention.open = Some(Version::new(generation, open.reported.sequence_in(generation)));
        // A brick that has none of the generation's records starts from its base.
        retention.base = Some(open.opened.base_on(brick));
        retention.versions.push(open.reported);
    }
    Ok(retention)
}

/// Tells bricks to look at what they hold of a shard.
pub(crate) fn note_dropped(cx: &mut Context, shard: ShardId, bricks: &[BrickId]) {
    for brick in bricks {
        cx.store.put(DROPPED, &(*brick, shard), &cx.index);
    }
}

/// The same for the bricks of a value of a shard's row, each with its own piece.
pub(crate) fn note_released(cx: &mut Context, shard: ShardId, row: &Shard) {
    row.bricks.iter().for_each(|brick| note_dropped(cx, row.piece_on(shard, *brick), &[*brick]));
}

pub(crate) async fn is_dropped(store: &mut Store, brick: BrickId, shard: ShardId) -> Outcome<bool> {
    Ok(store.get(DROPPED, &(brick, shard)).await?.is_some())
}

pub(crate) async fn dropped(store: &mut Store, brick: BrickId, after: Option<ShardId>) -> Outcome<Vec<(ShardId, u64)>> {
    let span = DROPPED.under(&brick).after(after.map(|shard| (brick, shard)).as_ref());
    Ok(store.scan(span, PAGE).await?.into_iter().map(|((_, shard), mark)| (shard, mark)).collect())
}

pub(crate) async fn collected(cx: &mut Context, Collected { brick, shards }: Collected) -> Outcome {
    for (shard, mark) in shards {
        if cx.store.get(DROPPED, &(brick, shard)).await? == Some(mark) {
            cx.store.delete(DROPPED, &(brick, shard));
        }
    }
    Ok(())
}

/// Tells bricks of the pieces that a shard's newest value has let go.
pub(crate) fn release_replaced(cx: &mut Context, shard: ShardId, old: &Lineage, new: &Lineage) -> Outcome {
    let newest = |lineage| value_at(lineage, NOW).map(parse::<Shard>).transpose();
    let (before, after) = (newest(old)?, newest(new)?);
    if let Some(before) = before
        && after
            .is_none_or(|after| (after.origin, after.lender, after.code) != (before.origin, before.lender, before.code))
    {
        note_released(cx, shard, &before);
    }
    Ok(())
}

/// Forgets up to `limit` of the pieces that a brick was to look at. Returns how many those were.
pub(crate) async fn forget_dropped(store: &mut Store, brick: BrickId, limit: usize) -> Outcome<usize> {
    let page = store.scan(DROPPED.under(&brick), limit).await?;
    page.iter().for_each(|(key, _)| store.delete(DROPPED, key));
    Ok(page.len())
}
