//! Commands that make a secondary a primary, or a primary a secondary.
//!
//! In a switchover the primary gives its role up before the secondary takes it, so there are never
//! two. A volume that becomes a secondary keeps its last state in a snapshot.

use std::time::Duration;

use shardvol_format::catalog::{
    Advance, CatalogError, Cut, Demote, Handing, Promote, Session, SessionState, SetHanding, TakeOver,
};
use shardvol_format::stored::state::{Inbound, Site, Work};
use shardvol_format::{SessionId, Timestamp, VolumeId};

use super::{arrivals, ends, staging, wanted};
use crate::context::Context;
use crate::tree::PAGE;
use crate::{Outcome, cuts, volumes, writers};

/// How long a volume's last state of its own is kept, if its new primary once had that too.
const SYNCED_LIFE: Duration = Duration::from_hours(7 * 24);

/// Makes a session's volume its secondary. With `keep`, its present state becomes a snapshot of that name and life.
pub(super) async fn follow(
    cx: &mut Context,
    id: SessionId,
    keep: Option<(&str, Option<Duration>)>,
) -> Outcome<Option<String>> {
    let (state, session) = cx.site.session(id)?;
    state.check_idle()?;
    state.check_may_follow()?;
    let (volume, primary, shown) = (state.volume.id, session.peer.named.volume.clone(), state.shown());
    let cut = match state.inbound {
        Some(inbound) => Cut { id: shown, time: inbound.taken.unwrap_or(cx.now) },
        None => cuts::cut_at_rest(cx, volume).await?,
    };
    arrivals::forget_arrivals(cx, volume).await?;
    let (_, session) = cx.session_mut(id)?;
    (session.is_sending, session.checkpoint) = (false, None);
    let state = cx.volume_mut(volume)?;
    (state.volume.primary, state.volume.is_frozen) = (Some(primary), false);
    state.inbound = Some(Inbound { session: id, taken: Some(cut.time), ..Inbound::default() });
    match keep {
        Some((name, life)) => Ok(Some(cuts::keep_cut(cx, volume, name, cut, life).await?)),
        None => Ok(None),
    }
}

/// Checks that a session's volume is writable, that nothing has changed its role since `term`, and that it may.
fn check_primary(site: &Site, session: SessionId, term: u64) -> Outcome {
    let (state, session) = site.session(session)?;
    if !session.is_sending || session.term != term {
        return Err(CatalogError::Superseded);
    }
    if state.inbound.is_some() {
        return Err(CatalogError::IsSecondary { name: state.volume.name.clone() });
    }
    state.check_may_follow()?;
    state.check_idle()
}

pub(crate) async fn demote(cx: &mut Context, Demote { session: id, term, peer }: Demote) -> Outcome<String> {
    check_primary(&cx.site, id, term)?;
    if cx.site.session(id)?.0.sessions.values().any(|session| session.handing != Handing::No) {
        return Err(CatalogError::SwitchingOver);
    }
    // If this end was the last to receive, it is the other one that is out of date.
    ends::meet(cx, id, peer, false).await?;
    let (state, session) = cx.site.session(id)?;
    let keep = if state.has_changed_since(session.position.id) {
        ("unsynced", None)
    } else {
        ("before-failback", Some(SYNCED_LIFE))
    };
    follow(cx, id, Some(keep)).await.map(Option::unwrap_or_default)
}

pub(crate) async fn set_handing(cx: &mut Context, SetHanding { session: id, term, handing }: SetHanding) -> Outcome {
    let site = cx.site.clone();
    let (state, session) = site.session(id)?;
    let volume = state.volume.id;
    match (session.handing, handing) {
        _ if session.term != term => return Err(CatalogError::Superseded),
        (Handing::Asked | Handing::Frozen, Handing::Asked) => return Ok(()),
        (Handing::No, Handing::Asked) => {
            check_primary(&cx.site, id, term)?;
            if session.state != SessionState::Started {
                return Err(CatalogError::SessionNotStarted);
            }
            if state.sessions.values().any(|other| other.handing != Handing::No) {
                return Err(CatalogError::SwitchingOver);
            }
        }
        (Handing::Asked, Handing::Frozen) => {
            check_primary(&cx.site, id, term)?;
            writers::check_no_writers(&mut cx.store, volume).await?;
            cx.volume_mut(volume)?.volume.is_frozen = true;
        }
        (Handing::Frozen, Handing::Given)
            if session.target.is_none() && !state.has_changed_since(session.position.id) =>
        {
            follow(cx, id, None).await?;
            cx.session_mut(id)?.1.term = term.saturating_add(1);
        }
        (Handing::Frozen, Handing::No) => cx.volume_mut(volume)?.volume.is_frozen = false,
        (_, Handing::No) => {}
        _ => return Err(CatalogError::Busy),
    }
    cx.session_mut(id)?.1.handing = handing;
    Ok(())
}

pub(crate) async fn promote(cx: &mut Context, Promote { volume }: Promote) -> Outcome<Option<Timestamp>> {
    let state = cx.site.volume(volume)?;
    let inbound = state.inbound.ok_or(CatalogError::NotSecondary { name: state.volume.name.clone() })?;
    let is_common =
        |session: &&Session| session.position.id == state.shown() || !state.has_changed_since(session.position.id);
    let taken = state
        .feeder()
        .map_or(inbound.taken, |session| Some(session).filter(is_common).map(|session| session.position.time));
    begin_promotion(cx, volume, state.feeder().map_or(0, |session| session.term.saturating_add(1)))
        .await
        .map(|()| taken)
}

pub(crate) async fn take_over(cx: &mut Context, TakeOver { session, term }: TakeOver) -> Outcome {
    let (state, session) = cx.site.session(session)?;
    if session.is_sending || session.term >= term {
        return Ok(());
    }
    begin_promotion(cx, state.volume.id, term).await
}

async fn begin_promotion(cx: &mut Context, volume: VolumeId, term: u64) -> Outcome {
    let state = cx.volume_mut(volume)?;
    if !matches!(state.work, Some(Work::Promote { .. })) {
        state.check_idle()?;
        state.work = Some(Work::Promote { term });
    }
    volumes::advance_work(cx, Advance { volume }).await.map(drop)
}

/// Drops some of what is staged, and once that is all, makes the volume writable.
pub(crate) async fn go_on_promoting(cx: &mut Context, volume: VolumeId, term: u64) -> Outcome<Option<Work>> {
    let forgotten = wanted::forget_wanted(&mut cx.store, volume, PAGE).await?;
    if !staging::unstage(cx, volume).await? || forgotten == PAGE {
        return Ok(Some(Work::Promote { term }));
    }
    arrivals::forget_arrivals(cx, volume).await?;
    let state = cx.volume_mut(volume)?;
    let (shown, feeder) = (state.shown(), state.inbound.take().map(|inbound| inbound.session));
    (state.volume.primary, state.changed) = (None, state.changed.min(shown));
    state.snapshots.values_mut().for_each(|snapshot| snapshot.is_mirrored = false);
    if let Some(session) = feeder.and_then(|feeder| state.sessions.get_mut(&feeder)) {
        (session.is_sending, session.term, session.state, session.handing) =
            (true, term, SessionState::Started, Handing::No);
    }
    cuts::forget_cut(cx, volume, shown).await.map(|()| None)
}
