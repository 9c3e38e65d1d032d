//! Which shards are still warm, and which are FINALIZED and so belong in fragments.
//!
//! A volume that codes or has policies notes each shard that changes, and keeps the note until the shard is cold and
//! where it belongs. So the work grows with what has been written, and any leader can go on with it.

use shardvol_format::catalog::{Finalize, Part, Shard};
use shardvol_format::stored::rows::{Lineage, Warmth};
use shardvol_format::stored::state::NOW;
use shardvol_format::{Gfid, ShardId, VolumeId};

use super::moves;
use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::{PAGE, parse, value_at};
use crate::{Outcome, tree};

own! {
    WARM: (VolumeId, ShardId) => Warmth;
}

pub(crate) fn note_warmth(cx: &mut Context, volume: VolumeId, shard: ShardId, old: &Lineage, new: &Lineage) -> Outcome {
    if !cx.site.volume(volume)?.notes_changes() {
        return Ok(());
    }
    let newest = |lineage| value_at(lineage, NOW).map(parse::<Shard>).transpose();
    let is_new = |row: &Shard, before: Shard| row.label() != before.label() || row.code < before.code;
    let before = newest(old)?;
    if new.is_empty() {
        cx.store.delete(WARM, &(volume, shard));
    } else if newest(new)?.is_some_and(|row| before.is_none_or(|before| is_new(&row, before))) {
        cx.store.put(WARM, &(volume, shard), &Warmth { changed: cx.now, is_finalized: false });
    }
    Ok(())
}

/// Has all shards of a file looked at. Those that are cold stay so.
pub(super) async fn note_file(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome {
    for ((_, _, part), _) in tree::lineages_of(&mut cx.store, volume, gfid).await? {
        let Part::Shard(index) = part else { continue };
        let key = (volume, ShardId { gfid, index });
        if cx.store.get(WARM, &key).await?.is_none() {
            cx.store.put(WARM, &key, &Warmth { changed: cx.now, is_finalized: true });
        }
    }
    Ok(())
}

pub(super) async fn is_cold(store: &mut Store, volume: VolumeId, shard: ShardId) -> Outcome<bool> {
    Ok(store.get(WARM, &(volume, shard)).await?.is_none_or(|warmth| warmth.is_finalized))
}

/// The next shards that have a note, and where to go on.
pub(crate) async fn warm_shards(
    store: &mut Store,
    volume: VolumeId,
    after: Option<ShardId>,
) -> Outcome<(Vec<(ShardId, Warmth)>, Option<ShardId>)> {
    let page = store.scan(WARM.under(&volume).after(after.map(|shard| (volume, shard)).as_ref()), PAGE).await?;
    let following = page.get(PAGE - 1).map(|((_, shard), _)| *shard);
    Ok((page.into_iter().map(|((_, shard), warmth)| (shard, warmth)).collect(), following))
}

pub(crate) async fn finalize(cx: &mut Context, Finalize { volume, shards }: Finalize) -> Outcome {
    for (shard, changed) in shards {
        let key = (volume, shard);
        if cx.store.get(WARM, &key).await?.is_some_and(|warmth| warmth.changed == changed) {
            cx.store.put(WARM, &key, &Warmth { changed, is_finalized: true });
            if moves::stray(cx, volume, shard).await?.is_none() {
                cx.store.delete(WARM, &key);
            }
        }
    }
    Ok(())
}
