//! Writes a shard's row, and does all that follows from that. The tables that are derived from shards' rows are
//! true after each call.

use shardvol_format::catalog::Shard;
use shardvol_format::stored::rows::Lineage;
use shardvol_format::stored::state::NOW;
use shardvol_format::{ShardId, VolumeId, encode};

use super::inodes;
use crate::context::Context;
use crate::tree::{Saved, parse, shard_key};
use crate::{Outcome, placement, replicas, tree};

/// What any change to a shard's row sets off.
pub(super) async fn follow_saved_shard(
    cx: &mut Context,
    volume: VolumeId,
    shard: ShardId,
    saved: Option<Saved>,
) -> Outcome {
    let Some(Saved { old, new }) = &saved else { return Ok(()) };
    placement::count_uses(&mut cx.store, old, new).await?;
    placement::note_warmth(cx, volume, shard, old, new)?;
    replicas::index_lagging(cx, volume, shard, old, new)?;
    replicas::release_replaced(cx, shard, old, new)?;
    replicas::index_loans(&mut cx.store, volume, shard, old, new)
}

/// Gives a shard's row a value or ends it, and leaves its inode as it is.
pub(crate) async fn set_shard_row(cx: &mut Context, volume: VolumeId, shard: ShardId, row: Option<Shard>) -> Outcome {
    let saved = tree::set(cx, &shard_key(volume, shard), row.map(|row| encode(&row).into())).await?;
    follow_saved_shard(cx, volume, shard, saved).await
}

/// Replaces the values of a shard's row in place, so that no cut sees a change.
pub(crate) async fn save_shard(
    cx: &mut Context,
    volume: VolumeId,
    shard: ShardId,
    old: Lineage,
    new: &Lineage,
) -> Outcome {
    let saved = tree::save(cx, &shard_key(volume, shard), old, new)?;
    follow_saved_shard(cx, volume, shard, saved).await
}

/// Changes every value of a shard's row.
pub(crate) async fn amend(cx: &mut Context, volume: VolumeId, shard: ShardId, change: impl Fn(&mut Shard)) -> Outcome {
    let old = tree::lineage(&mut cx.store, &shard_key(volume, shard)).await?;
    let mut new = old.clone();
    for value in new.iter_mut().filter_map(|(_, value)| value.as_mut()) {
        let mut row: Shard = parse(value)?;
        change(&mut row);
        *value = encode(&row).into();
    }
    save_shard(cx, volume, shard, old, &new).await
}

/// Gives a shard a row, or none, and keeps the count of its file's blocks. A secondary is sent that.
pub(crate) async fn put_shard(cx: &mut Context, volume: VolumeId, shard: ShardId, row: Option<Shard>) -> Outcome {
    let (key, blocks) =
        (shard_key(volume, shard), |row: &Option<Shard>| row.as_ref().map_or(0, |row| u64::from(row.blocks)));
    let (before, after) = (blocks(&tree::row_at(&mut cx.store, &key, NOW).await?), blocks(&row));
    if before != after && cx.site.volume(volume)?.inbound.is_none() {
        let mut inode = tree::inode(cx, volume, shard.gfid).await?;
        inode.blocks = (inode.blocks + after).saturating_sub(before);
        inodes::set_inode(cx, volume, shard.gfid, Some(&inode)).await?;
    }
    set_shard_row(cx, volume, shard, row).await
}
