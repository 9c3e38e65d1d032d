//! What a secondary builds each arriving shard on, so that as little as possible has to travel.
//!
//! In order: what arrived for an earlier try, the shard as it is shown, the shard that it is a
//! clone of, and nothing. A new shard still gets a basis for deltas, by the path of its file.

use shardvol_format::catalog::{
    CatalogError, Child, Have, Inode, Intake, Kind, Kinship, Label, MAX_FILE_SIZE, Offer, OpenStaged, Part, Shard,
    StageShard, Staging, Stretch,
};
use shardvol_format::stored::state::NOW;
use shardvol_format::{BLOCK, CutId, Gfid, ShardId, ShardIndex, Version, VolumeId};

use super::{staging, wanted};
use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::shard_key;
use crate::{Outcome, files, generations, replicas, tree, writers};

own! {
    ARRIVED: (VolumeId, ShardId) => (Have, Shard);
    ARRIVALS: VolumeId => u64;
}

fn stretch(shard: ShardId, row: Shard, first: i64, shard_size: u64) -> Stretch {
    Stretch { shard, row, blocks: first..first + (shard_size / BLOCK as u64) as i64 }
}

async fn staged_row(cx: &mut Context, volume: VolumeId, shard: ShardId) -> Outcome<Option<Shard>> {
    let (key, epoch) = (shard_key(volume, shard), cx.site.volume(volume)?.epoch);
    let is_staged = tree::lineage(&mut cx.store, &key).await?.last().is_some_and(|(born, _)| *born == epoch);
    Ok(tree::row_at(&mut cx.store, &key, NOW).await?.filter(|_| is_staged))
}

/// A shard as it is shown and its version at the common cut, if it descends from that and is sound.
async fn common(
    cx: &mut Context,
    volume: VolumeId,
    shard: ShardId,
    position: CutId,
) -> Outcome<Option<(Shard, Version)>> {
    let key = shard_key(volume, shard);
    let is_sound = !wanted::is_wanted(&mut cx.store, &key).await?;
    let both = tree::row::<Shard>(cx, &key).await?.zip(tree::row_at::<Shard>(&mut cx.store, &key, position).await?);
    Ok(both
        .filter(|(shown, then)| is_sound && shown.origin == then.origin && !shown.is_lost())
        .map(|(shown, then)| (shown, then.version)))
}

/// A clone of the offered shard's source, and the primary's version that this is.
async fn clone_kin(
    cx: &mut Context,
    volume: VolumeId,
    offer: &Offer,
    position: CutId,
) -> Outcome<Option<(Shard, Version)>> {
    let (source, row, version) = match offer.kin {
        _ if wanted::is_wanted(&mut cx.store, &shard_key(volume, offer.shard)).await? => return Ok(None),
        Some((source, Kinship::Staged(version))) => (source, staged_row(cx, volume, source).await?, version),
        Some((source, Kinship::Common(version))) => {
            let unchanged = common(cx, volume, source, position).await?.filter(|(shown, then)| shown.version == *then);
            (source, unchanged.map(|(shown, _)| shown), version)
        }
        _ => return Ok(None),
    };
    let Some(row) = row else { return Ok(None) };
    let (lender, cloned) = (Some(row.piece(source)).filter(|piece| *piece != offer.shard), Some((source, row.label())));
    Ok(Some((Shard { origin: generations::next_generation(&mut cx.store).await?, lender, cloned, ..row }, version)))
}

/// What may be like a shard that is built on nothing.
async fn likeness(
    cx: &mut Context,
    volume: VolumeId,
    Offer { shard, shard_size, kin, path, .. }: &Offer,
) -> Outcome<Vec<Stretch>> {
    for shard in kin.iter().map(|(source, _)| *source).chain([*shard]) {
        if let Some(row) = tree::row_at(&mut cx.store, &shard_key(volume, shard), NOW).await? {
            return Ok(vec![stretch(shard, row, 0, *shard_size)]);
        }
    }
    let mut found = (!path.is_empty()).then_some(Child { gfid: Gfid::ROOT, kind: Kind::Directory });
    for name in path {
        let Some(parent) = found else { break };
        found = tree::row(cx, &(volume, parent.gfid, Part::Entry(name.clone()))).await?;
    }
    let Some(Child { gfid, kind: Kind::File }) = found else { return Ok(Vec::new()) };
    let Inode { kind: Kind::File, shard_size: size, .. } = tree::inode(cx, volume, gfid).await? else {
        return Ok(Vec::new());
    };
    let start = shard.index.0.saturating_mul(*shard_size).min(MAX_FILE_SIZE);
    let rows = tree::shards(cx, volume, gfid, start / size..(start + shard_size).div_ceil(size)).await?;
    let first = |index: ShardIndex| (index.0 * size / BLOCK as u64) as i64 - (start / BLOCK as u64) as i64;
    Ok(rows.into_iter().map(|(index, row)| stretch(ShardId { gfid, index }, row, first(index), size)).collect())
}

pub(crate) async fn open_staged(cx: &mut Context, OpenStaged { stage, offer }: OpenStaged) -> Outcome<Staging> {
    let (volume, Offer { shard, label, .. }) = (staging::staging(&cx.site, stage)?, offer.clone());
    if staged_row(cx, volume, shard).await?.is_some() {
        return Ok(Staging::Done);
    }
    let position = cx.site.session(stage.session)?.1.position.id;
    let (common, arrived) =
        (common(cx, volume, shard, position).await?, cx.store.get(ARRIVED, &(volume, shard)).await?);
    let leads_there = |(have, _): &(Have, Shard)| {
        have.origin == label.origin && have.below <= label.version && (common.is_some() || !have.is_diverged)
    };
    let at = |version| Have::all_of(Label { version, ..label });
    let (have, base) = match (arrived.filter(leads_there), offer.from.zip(common.clone())) {
        (Some((have, row)), _) => (have, Some(row)),
        (None, Some((from, (row, then)))) => (Have { is_diverged: row.version != then, ..at(from) }, Some(row)),
        (None, None) => clone_kin(cx, volume, &offer, position)
            .await?
            .map_or((at(Version::EMPTY), None), |(row, version)| (at(version), Some(row))),
    };
    let whole = base.clone().filter(|_| have.edge == 0);
    let (is_base, basis) = match whole {
        Some(row) if have == Have::all_of(label) => {
            return files::set_shard_row(cx, volume, shard, Some(row)).await.map(|()| Staging::Done);
        }
        Some(row) => (true, vec![stretch(shard, row, 0, offer.shard_size)]),
        None => (false, likeness(cx, volume, &offer).await?),
    };
    let (opened, diverged) =
        (writers::begin_generation(cx, volume, shard, base, true, &[]).await?, common.filter(|_| have.is_diverged));
    Ok(Staging::Open(Box::new(Intake {
        volume: cx.site.volume(volume)?.volume.clone(),
        opened,
        have,
        diverged,
        basis,
        is_base,
    })))
}

pub(crate) async fn stage_shard(cx: &mut Context, StageShard { stage, have, closed }: StageShard) -> Outcome {
    let key @ (volume, shard) = (staging::staging(&cx.site, stage)?, closed.shard);
    let open = writers::find_open(&mut cx.store, volume, shard)
        .await?
        .filter(|open| open.opened.generation == closed.generation);
    let row = open.ok_or(CatalogError::Superseded)?.row(closed);
    if have.edge == 0 {
        writers::forget_open(&mut cx.store, volume, shard);
        files::put_shard(cx, volume, shard, row.clone()).await?;
    }
    forget_arrival(cx, volume, shard).await?;
    row.inspect(|row| cx.store.put(ARRIVED, &key, &(have, row.clone())));
    let arrivals = count_arrivals(&mut cx.store, volume).await?;
    cx.store.put(ARRIVALS, &volume, &(arrivals + 1));
    Ok(())
}

/// Lets bricks drop what arrived of a shard, unless its row has come to name that.
pub(crate) async fn forget_arrival(cx: &mut Context, volume: VolumeId, shard: ShardId) -> Outcome {
    if let Some((_, arrived)) = cx.store.get(ARRIVED, &(volume, shard)).await? {
        cx.store.delete(ARRIVED, &(volume, shard));
        if tree::row_at::<Shard>(&mut cx.store, &shard_key(volume, shard), NOW)
            .await?
            .is_none_or(|row| row.version != arrived.version)
        {
            replicas::note_released(cx, shard, &arrived);
        }
    }
    Ok(())
}

/// A shard that is coded before its cut is whole has still arrived, should another cut take that one's place.
pub(crate) async fn move_arrival(cx: &mut Context, volume: VolumeId, shard: ShardId, moved: &[Shard]) -> Outcome {
    if let Some((have, arrived)) = cx.store.get(ARRIVED, &(volume, shard)).await?
        && let Some(row) = moved.iter().find(|row| (row.label(), row.lender) == (arrived.label(), None))
        && row.code.is_some()
    {
        replicas::note_released(cx, shard, &arrived);
        cx.store.put(ARRIVED, &(volume, shard), &(have, row.clone()));
        return Ok(());
    }
    forget_arrival(cx, volume, shard).await
}

pub(crate) async fn forget_arrivals(cx: &mut Context, volume: VolumeId) -> Outcome {
    for ((_, shard), _) in cx.store.scan(ARRIVED.under(&volume), usize::MAX).await? {
        forget_arrival(cx, volume, shard).await?;
    }
    Ok(())
}

/// What has arrived of a shard since the last cut.
pub(crate) async fn arrived(store: &mut Store, volume: VolumeId, shard: ShardId) -> Outcome<Option<(Have, Shard)>> {
    store.get(ARRIVED, &(volume, shard)).await
}

pub(crate) async fn all_arrived(store: &mut Store, volume: VolumeId) -> Outcome<Vec<(ShardId, Shard)>> {
    let all = store.scan(ARRIVED.under(&volume), usize::MAX).await?;
    Ok(all.into_iter().map(|((_, shard), (_, row))| (shard, row)).collect())
}

/// How often an arrival has been recorded, which tells the primary of progress.
pub(super) async fn count_arrivals(store: &mut Store, volume: VolumeId) -> Outcome<u64> {
    Ok(store.get(ARRIVALS, &volume).await?.unwrap_or(0))
}

pub(crate) fn forget_count_of_arrivals(store: &mut Store, volume: VolumeId) {
    store.delete(ARRIVALS, &volume);
}
