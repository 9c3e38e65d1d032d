//! Commands that take cuts, for sessions and for snapshots.

mod pruning;
mod snapshots;

use shardvol_format::catalog::{
    BeginCut, CatalogError, CompleteCut, Cut, DropCut, Purpose, Session, Snapshot, UseShown,
};
use shardvol_format::{CutId, VolumeId};

pub(crate) use self::pruning::{forget_cut, prune};
pub(crate) use self::snapshots::{delete_snapshot, keep_cut, mirror, retain_shown, run_schedule, set_schedule};
use crate::context::Context;
use crate::{Outcome, replicas, sessions, writers};

pub(crate) async fn begin_cut(cx: &mut Context, command: BeginCut) -> Outcome<Option<Cut>> {
    let BeginCut { volume, since, paused, notes, is_lasting } = command;
    let state = cx.site.volume(volume)?;
    if state.inbound.is_some()
        || state.work.is_some()
        || writers::writers(&mut cx.store, volume)
            .await?
            .iter()
            .any(|(_, writer)| writer.abandoned || !paused.contains(&writer.client))
    {
        return Err(CatalogError::CutDropped);
    }
    for note in notes {
        // A lease that has ended since the pause has left its rows as they should be.
        let lease = note.file;
        if writers::writer(&mut cx.store, volume, lease.gfid).await?.is_some_and(|writer| writer.lease == lease.lease) {
            writers::advance(cx, note, false).await?;
        }
    }
    if cx.site.volume(volume)?.changed <= since {
        return Ok(None);
    }
    if is_lasting {
        replicas::doubt_open(cx, volume).await?;
    }
    let time = cx.now;
    let state = cx.volume_mut(volume)?;
    let id = state.epoch;
    state.epoch = CutId(id.0 + 1);
    if let Some(unfinished) = state.pending.replace(id) {
        pruning::forget_cut(cx, volume, unfinished).await?;
    }
    Ok(Some(Cut { id, time }))
}

pub(crate) async fn complete_cut(cx: &mut Context, CompleteCut { volume, cut, purpose }: CompleteCut) -> Outcome {
    cx.volume_mut(volume)?.pending.take().filter(|pending| *pending == cut.id).ok_or(CatalogError::CutDropped)?;
    put_to_use(cx, volume, cut, purpose)
}

pub(crate) async fn use_shown(cx: &mut Context, UseShown { volume, purpose }: UseShown) -> Outcome<Cut> {
    let state = cx.site.volume(volume)?;
    let cut = Cut { id: state.shown(), time: state.inbound.ok_or(CatalogError::CutDropped)?.taken.unwrap_or(cx.now) };
    put_to_use(cx, volume, cut, purpose).map(|()| cut)
}

fn put_to_use(cx: &mut Context, volume: VolumeId, cut: Cut, purpose: Purpose) -> Outcome {
    match purpose {
        Purpose::Snapshot(snapshot) => snapshots::add_snapshot(cx, volume, Snapshot { cut, ..snapshot }),
        Purpose::Session(session) => {
            let (state, Session { position, .. }) = cx.site.session(session)?;
            if state.next_shared(position.id).is_some_and(|snapshot| snapshot.id < cut.id) {
                return Err(CatalogError::CutDropped);
            }
            sessions::aim(cx, session, cut)
        }
    }
}

/// Takes a cut of a volume that nobody writes, and so needs no pause.
pub(crate) async fn cut_at_rest(cx: &mut Context, volume: VolumeId) -> Outcome<Cut> {
    writers::check_no_writers(&mut cx.store, volume).await?;
    if let Some(cut) = cx.site.volume(volume)?.pending {
        drop_cut(cx, DropCut { volume, cut }).await?;
    }
    let (time, state) = (cx.now, cx.volume_mut(volume)?);
    state.epoch.0 += 1;
    Ok(Cut { id: CutId(state.epoch.0 - 1), time })
}

pub(crate) async fn drop_cut(cx: &mut Context, DropCut { volume, cut }: DropCut) -> Outcome {
    match cx.volume_mut(volume)?.pending.take_if(|pending| *pending == cut) {
        Some(cut) => pruning::forget_cut(cx, volume, cut).await,
        None => Ok(()),
    }
}
