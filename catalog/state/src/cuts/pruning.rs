//! Drops the values that only forgotten cuts could see, a page at a time.

use shardvol_format::catalog::{Part, Prune, Shard};
use shardvol_format::stored::state::Cursor;
use shardvol_format::{CutId, ShardId, VolumeId};

use crate::context::Context;
use crate::tree::parse;
use crate::{Outcome, files, replicas, tree};

/// Starts dropping the values that only `cut` could see. It must not be retained any more.
pub(crate) async fn forget_cut(cx: &mut Context, volume: VolumeId, cut: CutId) -> Outcome {
    let unpruned = &mut cx.volume_mut(volume)?.unpruned;
    if unpruned.as_ref().is_none_or(|cursor| cursor.0 > cut) {
        *unpruned = Some(Cursor::after(cut));
    }
    prune(cx, Prune { volume }).await
}

pub(crate) async fn prune(cx: &mut Context, Prune { volume }: Prune) -> Outcome {
    let Some(cursor) = cx.site.volume(volume)?.unpruned.clone() else { return Ok(()) };
    let (page, following) = tree::covering(&mut cx.store, volume, &cursor).await?;
    let state = cx.volume_mut(volume)?;
    state.unpruned = following;
    let is_releasing = state.is_releasing;
    state.is_releasing &= state.unpruned.is_some();
    for key in page {
        let lineage = tree::lineage(&mut cx.store, &key).await?;
        if let (true, Part::Shard(index)) = (is_releasing, &key.2) {
            for value in lineage.iter().rev().skip(1).filter_map(|(_, value)| value.as_ref()) {
                let row: Shard = parse(value)?;
                replicas::note_released(cx, ShardId { gfid: key.1, index: *index }, &row);
            }
        }
        files::trim_any_row(cx, &key, lineage).await?;
    }
    Ok(())
}
