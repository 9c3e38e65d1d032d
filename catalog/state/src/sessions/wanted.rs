//! The rows that a secondary knows to be damaged. Each is wanted until a cut has brought it anew.

use shardvol_format::catalog::{Part, Shard, Want};
use shardvol_format::stored::rows::RowKey;
use shardvol_format::stored::state::NOW;
use shardvol_format::{Gfid, ShardId, VolumeId};

use super::{arrivals, staging};
use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::{PAGE, shard_key};
use crate::{Outcome, tree};

own! {
    WANTED: RowKey => ();
}

/// What was staged of these rows is undone. The sender has to resume, and so hears of them.
pub(crate) async fn want(cx: &mut Context, Want { session, rows }: Want) -> Outcome {
    let volume = cx.site.fed_by(session)?.0.volume.id;
    for (gfid, part) in rows {
        want_row(cx, (volume, gfid, part)).await?;
    }
    Ok(())
}

async fn want_row(cx: &mut Context, key: RowKey) -> Outcome {
    let (volume, gfid, _) = key;
    staging::fence_senders(cx, volume).await?;
    staging::unstage_row(cx, &key).await?;
    cx.store.put(WANTED, &key, &());
    match key.2 {
        Part::Shard(index) => arrivals::forget_arrival(cx, volume, ShardId { gfid, index }).await,
        _ => Ok(()),
    }
}

/// The primary is the last replica of a secondary's shards.
pub(crate) async fn want_if_lost(cx: &mut Context, volume: VolumeId, shard: ShardId) -> Outcome {
    let key = shard_key(volume, shard);
    let is_lost = cx.site.volume(volume)?.inbound.is_some()
        && tree::row_at::<Shard>(&mut cx.store, &key, NOW).await?.is_some_and(|row| row.is_lost());
    if is_lost { want_row(cx, key).await } else { Ok(()) }
}

/// The next rows that are wanted.
pub(crate) async fn wanted(
    store: &mut Store,
    volume: VolumeId,
    after: Option<(Gfid, Part)>,
) -> Outcome<Vec<(Gfid, Part)>> {
    let span = WANTED.under(&volume).after(after.map(|(gfid, part)| (volume, gfid, part)).as_ref());
    Ok(store.scan(span, PAGE).await?.into_iter().map(|((_, gfid, part), ())| (gfid, part)).collect())
}

pub(super) async fn is_wanted(store: &mut Store, key: &RowKey) -> Outcome<bool> {
    Ok(store.get(WANTED, key).await?.is_some())
}

pub(super) async fn wants_any(store: &mut Store, volume: VolumeId) -> Outcome<bool> {
    Ok(!store.scan(WANTED.under(&volume), 1).await?.is_empty())
}

/// Forgets up to `limit` of the wanted rows. Returns how many those were.
pub(crate) async fn forget_wanted(store: &mut Store, volume: VolumeId, limit: usize) -> Outcome<usize> {
    let page = store.scan(WANTED.under(&volume), limit).await?;
    page.iter().for_each(|(key, ())| store.delete(WANTED, key));
    Ok(page.len())
}
