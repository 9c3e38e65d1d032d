//! Writes an inode's row, and does all that follows from that: reserved blocks, policies and quotas.
//!
//! `change_inode` also ends the watches on it. `set_inode` leaves them as they are.

use shardvol_format::catalog::{Inode, Part};
use shardvol_format::stored::rows::Lineage;
use shardvol_format::stored::state::NOW;
use shardvol_format::{Gfid, VolumeId, encode};

use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::{Saved, parse, value_at};
use crate::{Outcome, placement, quotas, tree};

own! {
    RESERVED: VolumeId => u64;
}

/// Gives an inode's row a value or ends it, for a command that changes the inode and does not just copy its row.
pub(crate) async fn set_inode(cx: &mut Context, volume: VolumeId, gfid: Gfid, inode: Option<&Inode>) -> Outcome {
    let key = (volume, gfid, Part::Inode);
    let has_quotas = quotas::has_quotas(&cx.site, volume);
    let before = if has_quotas { tree::row::<Inode>(cx, &key).await? } else { None };
    let saved = tree::set(cx, &key, inode.map(|inode| encode(inode).into())).await?;
    follow_saved_inode(cx, volume, gfid, saved).await?;
    if has_quotas {
        Box::pin(quotas::recount(cx, volume, gfid, before.as_ref(), inode)).await?;
    }
    Ok(())
}

/// What any change to an inode's row sets off, a copy included.
pub(super) async fn follow_saved_inode(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    saved: Option<Saved>,
) -> Outcome {
    let Some(Saved { old, new }) = &saved else { return Ok(()) };
    sum_reserved(&mut cx.store, volume, old, new).await?;
    placement::follow_inode(cx, volume, gfid, old, new).await
}

/// Changes an inode, and with it its ctime.
pub(crate) async fn change_inode(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    change: impl FnOnce(&mut Inode),
) -> Outcome<Inode> {
    let mut inode = Inode { ctime: cx.now, ..tree::inode(cx, volume, gfid).await? };
    change(&mut inode);
    cx.end_watches(volume, gfid);
    set_inode(cx, volume, gfid, Some(&inode)).await.map(|()| inode)
}

pub(crate) async fn reserved(store: &mut Store, volume: VolumeId) -> Outcome<u64> {
    Ok(store.get(RESERVED, &volume).await?.unwrap_or(0))
}

/// Keeps the sum of the reserved blocks of a volume's inodes true.
async fn sum_reserved(store: &mut Store, volume: VolumeId, old: &Lineage, new: &Lineage) -> Outcome {
    let reserved =
        |lineage| value_at(lineage, NOW).map_or(Ok(0), |value| parse::<Inode>(value).map(|inode| inode.reserved));
    let (before, after) = (reserved(old)?, reserved(new)?);
    if before != after {
        let sum = self::reserved(store, volume).await?.saturating_add(after).saturating_sub(before);
        store.put(RESERVED, &volume, &sum);
    }
    Ok(())
}

pub(crate) fn forget_reserved(store: &mut Store, volume: VolumeId) {
    store.delete(RESERVED, &volume);
}
