//! Commands on a volume's bricks: their condition, their stamps, and their scrubs.

use shardvol_format::catalog::{CheckStamp, Inspect, Lacks, RaiseStamp, Scrubbed, SetCondition, Volume};

use crate::context::Context;
use crate::{Outcome, placement, replicas, sessions, writers};

pub(crate) async fn set_condition(
    cx: &mut Context,
    SetCondition { volume, brick, full, down }: SetCondition,
) -> Outcome {
    if !down && cx.site.volume(volume)?.volume.brick(brick).is_some_and(|brick| brick.down) {
        writers::note_return(cx, volume, brick).await?;
        // Shards may have been waiting for it.
        let moving = &mut cx.volume_mut(volume)?.moving;
        moving.is_due |= moving.round > 0;
    }
    for volume in cx.site.family(volume)? {
        let Volume { bricks, retired, .. } = &mut cx.volume_mut(volume)?.volume;
        retired.iter_mut().filter(|it| it.brick.id == brick).for_each(|retired| retired.is_given_up &= down);
        let bricks = bricks.iter_mut().chain(retired.iter_mut().map(|retired| &mut retired.brick));
        bricks.filter(|other| other.id == brick).for_each(|brick| (brick.full, brick.down) = (full, down));
    }
    Ok(())
}

/// Closed shards need no mark: a brick serves only the exact version, and audits itself.
pub(crate) async fn check_stamp(cx: &mut Context, CheckStamp { volume, brick, stamp }: CheckStamp) -> Outcome<u64> {
    let known = cx.site.volume(volume)?.stamps.get(&brick).copied().unwrap_or(0);
    if known > 0 {
        writers::note_return(cx, volume, brick).await?;
    }
    for volume in cx.site.family(volume)?.into_iter().filter(|_| stamp < known) {
        placement::doubt_copies(cx, volume, brick, None)?;
        sessions::forget_arrivals(cx, volume).await?;
        for open in writers::all_open(&mut cx.store, volume).await? {
            replicas::lacks(cx, Lacks { volume, shard: open.opened.shard, brick, version: None }).await?;
        }
    }
    Ok(known)
}

pub(crate) async fn raise_stamp(cx: &mut Context, RaiseStamp { volume, brick, stamp }: RaiseStamp) -> Outcome {
    let known = cx.volume_mut(volume)?.stamps.entry(brick).or_default();
    *known = stamp.max(*known);
    Ok(())
}

pub(crate) async fn inspect(cx: &mut Context, Inspect { name, scrub }: Inspect) -> Outcome {
    let state = cx.volume_mut(cx.site.host(cx.site.named(&name)?.volume.id)?.volume.id)?;
    *if scrub { &mut state.scrubs_asked } else { &mut state.audits_asked } += 1;
    Ok(())
}

pub(crate) async fn scrubbed(cx: &mut Context, Scrubbed { volume, brick, progress }: Scrubbed) -> Outcome {
    cx.volume_mut(volume)?.scrubs.insert(brick, progress);
    Ok(())
}
