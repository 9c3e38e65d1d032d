//! Commands on a session's record: making it, configuring it, and moving it from cut to cut.

use shardvol_format::catalog::{
    AddSession, Admission, AimAtSnapshot, CatalogError, Checkpoint, ConfigureSession, Cut, Handing, MoveSession,
    ReachCheckpoint, RemoveSession, Session, SessionState, SetHanding, SetSessionState, Standing, Unpin,
};
use shardvol_format::{CutId, Gfid, SessionId, VolumeId, settings};

use super::{arrivals, roles, wanted};
use crate::context::Context;
use crate::{Outcome, cuts, tree, trust, volumes};

fn is_plain(word: &str) -> bool {
    !word.starts_with('-') && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]%".contains(c))
}

pub(crate) async fn add_session(cx: &mut Context, command: AddSession) -> Outcome<(VolumeId, Option<String>)> {
    let AddSession { name, session, token, encryption, force, dry_run } = command;
    if let Some(token) = token {
        let grant = Admission::Session { volume: name.clone(), is_sending: session.is_sending };
        let now = cx.now;
        trust::spend(cx.site_mut(), now, token, &grant)?;
    }
    let state = cx.site.named(&name)?;
    let (volume, Session { id, peer, is_sending, .. }) = (state.volume.id, *session);
    state.check_started()?;
    state.check_idle()?;
    // The other site chooses these words, and they are shown in commands to run.
    if let Some(name) = [&peer.named.address, &peer.named.volume].into_iter().find(|word| !is_plain(word)) {
        return Err(CatalogError::BadName { name: name.escape_default().to_string() });
    }
    if peer.volume == volume {
        return Err(CatalogError::OwnSecondary { name });
    }
    if state.volume.is_frozen {
        return Err(CatalogError::SwitchingOver);
    }
    if !is_sending {
        state.check_may_follow()?;
    }
    // Two volumes on the same bricks must never have a GFID in common.
    if !is_sending && cx.site.family(volume)?.len() > 1 {
        return Err(CatalogError::SharesBricks { name });
    }
    // A secondary's end is replaced, since its primary may be gone for good.
    let is_twin = |other: &Session| other.leads_to(&peer.named) || other.peer.volume == peer.volume;
    if cx.site.session(id).is_ok()
        || state.sessions.values().any(|other| is_twin(other) && (is_sending || other.is_sending))
    {
        return Err(CatalogError::SessionExists { primary: name, secondary: peer.named.to_string() });
    }
    let feeder = state
        .feeder()
        .filter(|_| !is_sending)
        .map(|feeder| (feeder.id, is_twin(feeder), feeder.peer.named.volume.clone()));
    if let Some((_, false, primary)) = feeder.clone().filter(|_| !force) {
        return Err(CatalogError::AlreadySecondary { name, primary });
    }
    let is_empty =
        tree::is_empty(cx, volume, Gfid::ROOT).await? && tree::xattrs(cx, volume, Gfid::ROOT).await?.is_empty();
    let has_data = !is_sending && !is_empty;
    if has_data && !force {
        return Err(CatalogError::SecondaryNotEmpty { name });
    }
    if dry_run {
        return Ok((volume, None));
    }
    if let Some((session, ..)) = feeder {
        remove_session(cx, RemoveSession { session }).await?;
    }
    if !is_sending {
        volumes::take_key(cx, volume, encryption).await?;
    }
    let position = Cut { id: CutId(0), time: cx.now };
    cx.volume_mut(volume)?.sessions.insert(id, Session { position, ..Session::new(id, peer, is_sending) });
    Ok((volume, if is_sending { None } else { roles::follow(cx, id, has_data.then_some(("adopted", None))).await? }))
}

pub(crate) async fn remove_session(cx: &mut Context, RemoveSession { session: id }: RemoveSession) -> Outcome {
    let (volume, session) = cx.session_mut(id)?;
    if session.is_sending && matches!(session.state, SessionState::Started | SessionState::Paused) {
        return Err(CatalogError::SessionRunning);
    }
    let (position, is_sending) = (session.position.id, session.is_sending);
    cx.volume_mut(volume)?.sessions.remove(&id);
    if !is_sending {
        arrivals::forget_arrivals(cx, volume).await?;
    }
    cuts::forget_cut(cx, volume, position).await
}

/// The end at which a session is run and configured.
fn sending_mut(cx: &mut Context, id: SessionId) -> Outcome<&mut Session> {
    let (state, session) = cx.site.session(id)?;
    if !session.is_sending {
        return Err(CatalogError::IsSecondary { name: state.volume.name.clone() });
    }
    Ok(cx.session_mut(id)?.1)
}

pub(crate) async fn set_session_state(
    cx: &mut Context,
    SetSessionState { session, state }: SetSessionState,
) -> Outcome {
    let term = sending_mut(cx, session)?.term;
    if state != SessionState::Started {
        roles::set_handing(cx, SetHanding { session, term, handing: Handing::No }).await?;
    }
    let session = sending_mut(cx, session)?;
    if state == SessionState::Paused && matches!(session.state, SessionState::Created | SessionState::Stopped) {
        return Err(CatalogError::SessionNotStarted);
    }
    session.state = state;
    Ok(())
}

pub(crate) async fn configure_session(
    cx: &mut Context,
    ConfigureSession { session, key, value }: ConfigureSession,
) -> Outcome {
    let (key, time) = (settings::check(cx.site.op_version, &key, value.as_deref())?, cx.now);
    let session = sending_mut(cx, session)?;
    match value.map(|value| value.trim().to_owned()) {
        value if key == settings::CHECKPOINT => {
            session.checkpoint = value.filter(|value| value != "0").map(|_| Checkpoint { time, reached: None })
        }
        Some(value) => drop(session.reconfigured.insert(key.to_owned(), value)),
        None => drop(session.reconfigured.remove(key)),
    }
    Ok(())
}

pub(crate) async fn reach_checkpoint(cx: &mut Context, ReachCheckpoint { session, time }: ReachCheckpoint) -> Outcome {
    let now = cx.now;
    if let Some(checkpoint) =
        cx.session_mut(session)?.1.checkpoint.as_mut().filter(|checkpoint| checkpoint.time == time)
    {
        checkpoint.reached.get_or_insert(now);
    }
    Ok(())
}

pub(crate) fn aim(cx: &mut Context, session: SessionId, cut: Cut) -> Outcome {
    let session = sending_mut(cx, session)?;
    session.pinned = true;
    if session.target.replace(cut).is_some() { Err(CatalogError::Superseded) } else { Ok(()) }
}

pub(crate) async fn aim_at_snapshot(
    cx: &mut Context,
    AimAtSnapshot { session }: AimAtSnapshot,
) -> Outcome<Option<Cut>> {
    let (state, Session { position, .. }) = cx.site.session(session)?;
    state.next_shared(position.id).map(|cut| aim(cx, session, cut).map(|()| cut)).transpose()
}

pub(crate) async fn move_session(
    cx: &mut Context,
    MoveSession { session, peer, keep, traffic }: MoveSession,
) -> Outcome {
    sending_mut(cx, session)?.traffic.add(&traffic);
    if meet(cx, session, peer, keep).await? { Ok(()) } else { Err(CatalogError::UnknownPosition) }
}

/// Takes in where the other end stands. Says whether that is a cut which this one still has.
pub(super) async fn meet(cx: &mut Context, session: SessionId, peer: Standing, keep: bool) -> Outcome<bool> {
    let (volume, session) = cx.session_mut(session)?;
    (session.peer.links, session.term) = (peer.links, session.term.max(peer.term));
    let arrived = session.target.take_if(|target| target.id == peer.peer_cut);
    let forgotten =
        arrived.map(|target| std::mem::replace(&mut session.position, target)).or(session.target.take_if(|_| !keep));
    let is_known = session.position.id == peer.peer_cut;
    if is_known {
        session.peer_cut = peer.position;
    }
    if let Some(cut) = forgotten {
        cuts::forget_cut(cx, volume, cut.id).await?;
    }
    Ok(is_known)
}

pub(crate) async fn unpin(cx: &mut Context, Unpin { session }: Unpin) -> Outcome {
    cx.session_mut(session)?.1.pinned = false;
    Ok(())
}

pub(crate) async fn standing(cx: &mut Context, session: SessionId) -> Outcome<Standing> {
    let site = cx.site.clone();
    let (state, &Session { is_sending, term, handing, position, peer_cut, .. }) = site.session(session)?;
    let (volume, inbound) = (state.volume.id, state.inbound.filter(|_| !is_sending).unwrap_or_default());
    Ok(Standing {
        is_sending,
        term,
        handing,
        position: position.id,
        peer_cut,
        links: site.links(),
        sender: inbound.sender,
        staging: inbound.staging,
        could_write: state.volume.started && !state.volume.options().read_only,
        is_diverged: position.id != state.shown(),
        wants_repairs: wanted::wants_any(&mut cx.store, volume).await?,
        arrivals: arrivals::count_arrivals(&mut cx.store, volume).await?,
    })
}
