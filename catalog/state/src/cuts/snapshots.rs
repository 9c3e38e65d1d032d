//! Commands on snapshots and their schedules. A snapshot is a name for a cut, so taking one copies nothing.

use std::time::Duration;

use shardvol_format::catalog::{
    CatalogError, Cut, DeleteSnapshot, MAX_SNAPSHOTS, Mirror, RunSchedule, Schedule, SetSchedule, Snapshot, is_name,
    stamped,
};
use shardvol_format::stored::state::SNAPSHOT_SIGNS;
use shardvol_format::{SessionId, VolumeId};

use super::pruning;
use crate::context::Context;
use crate::{Outcome, generations, sessions, volumes};

pub(super) fn add_snapshot(cx: &mut Context, volume: VolumeId, snapshot: Snapshot) -> Outcome {
    let state = cx.volume_mut(volume)?;
    state.check_new_snapshot(&snapshot.name)?;
    state.snapshots.insert(snapshot.id, snapshot);
    Ok(())
}

/// Keeps a cut as a snapshot of this site alone, whatever the limit. Returns its name.
pub(crate) async fn keep_cut(
    cx: &mut Context,
    volume: VolumeId,
    prefix: &str,
    cut: Cut,
    life: Option<Duration>,
) -> Outcome<String> {
    let (id, expires) =
        (volume.snapshot(generations::next_generation(&mut cx.store).await?), life.map(|life| cx.now.plus(life)));
    let state = cx.volume_mut(volume)?;
    let name = state.free_name(&stamped(prefix, cut.time));
    state.snapshots.insert(id, Snapshot { id, name: name.clone(), cut, expires, ..Snapshot::default() });
    Ok(name)
}

/// Keeps the cut that a secondary shows, if a period of its `retention` has ended since it last looked.
/// The first cut that arrives counts as having been shown for ever.
pub(crate) async fn retain_shown(cx: &mut Context, session: SessionId) -> Outcome {
    let (now, (state, session)) = (cx.now, cx.site.session(session)?);
    let (volume, cut, since) =
        (state.volume.id, session.position, state.inbound.and_then(|inbound| inbound.shown_since));
    let settings = session.settings_at(cx.site.op_version);
    let life = settings.keeps(since.unwrap_or_default(), now).filter(|_| cut.id == state.shown());
    if life.is_some() {
        keep_cut(cx, volume, "retained", cut, life).await?;
        sessions::inbound_mut(cx, volume)?.shown_since = Some(now);
    }
    Ok(())
}

pub(crate) async fn delete_snapshot(
    cx: &mut Context,
    DeleteSnapshot { volume, snapshot: id }: DeleteSnapshot,
) -> Outcome {
    let snapshot = cx.site.volume(volume)?.snapshot(id)?;
    if cx.site.uses(volume, snapshot) {
        return Err(CatalogError::SnapshotInUse { name: snapshot.name.clone() });
    }
    let (cut, state) = (snapshot.cut.id, cx.volume_mut(volume)?);
    state.snapshots.remove(&id);
    state.is_releasing = true;
    pruning::forget_cut(cx, volume, cut).await
}

pub(crate) async fn mirror(cx: &mut Context, Mirror { session: id, sender, mirrored }: Mirror) -> Outcome {
    let (state, session) = cx.site.fed_by(id)?;
    state.inbound.filter(|inbound| inbound.sender == sender).ok_or(CatalogError::Superseded)?;
    let (shown, primarys) = (state.shown(), Some(session.peer_cut).filter(|_| session.position.id == state.shown()));
    if session.reconfigured != mirrored.reconfigured {
        retain_shown(cx, id).await?;
    }
    let (volume, session) = cx.session_mut(id)?;
    (session.reconfigured, session.peer.links) = (mirrored.reconfigured, mirrored.links);
    volumes::take_key(cx, volume, mirrored.encryption).await?;
    let state = cx.volume_mut(volume)?;
    let is_gone = |own: &&mut Snapshot| own.is_mirrored && !mirrored.snapshots.iter().any(|other| other.id == own.id);
    state.snapshots.values_mut().filter(is_gone).for_each(Snapshot::doom);
    for snapshot in mirrored.snapshots.into_iter().take(MAX_SNAPSHOTS) {
        if let Some(own) = state.snapshots.get_mut(&snapshot.id) {
            own.is_mirrored = own.is_shared;
        } else if Some(snapshot.cut.id) == primarys && is_name(&snapshot.name, SNAPSHOT_SIGNS) {
            let (name, cut) = (state.free_name(&snapshot.name), Cut { id: shown, ..snapshot.cut });
            state.snapshots.insert(snapshot.id, Snapshot { name, cut, is_mirrored: true, ..snapshot });
        }
    }
    Ok(())
}

pub(crate) async fn set_schedule(cx: &mut Context, SetSchedule { volume, name, schedule }: SetSchedule) -> Outcome {
    let schedules = &mut cx.volume_mut(volume)?.schedules;
    let earlier = schedules.remove(&name);
    let Some(schedule) = schedule else { return earlier.map(drop).ok_or(CatalogError::NoSchedule { name }) };
    let (longest, hooks) = (stamped(&name, Default::default()), [&schedule.before, &schedule.after]);
    if let Some(name) = hooks.into_iter().flatten().chain([&name, &longest]).find(|name| !is_name(name, SNAPSHOT_SIGNS))
    {
        return Err(CatalogError::BadName { name: name.clone() });
    }
    let Schedule { last_run, is_running, .. } = earlier.unwrap_or_default();
    schedules.insert(name, Schedule { last_run, is_running, failure: None, ..schedule });
    Ok(())
}

pub(crate) async fn run_schedule(
    cx: &mut Context,
    RunSchedule { volume, name, is_running, failure }: RunSchedule,
) -> Outcome {
    let (now, state) = (cx.now, cx.volume_mut(volume)?);
    let schedule = state.schedules.get_mut(&name).ok_or(CatalogError::NoSchedule { name: name.clone() })?;
    if is_running {
        schedule.last_run = Some(now)
    } else {
        schedule.failure = failure
    }
    schedule.is_running = is_running;
    let keep = schedule.keep;
    let mut own: Vec<_> = state
        .snapshots
        .values_mut()
        .filter(|own| own.schedule.as_ref() == Some(&name) && !own.is_mirrored && !own.is_doomed())
        .collect();
    own.sort_by_key(|snapshot| std::cmp::Reverse(snapshot.cut.id));
    own.into_iter().skip(keep).for_each(Snapshot::doom);
    Ok(())
}
