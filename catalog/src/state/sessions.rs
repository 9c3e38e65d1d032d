//! Commands on a session's record: making it, configuring it, and moving it from cut to cut.

use shardvol_format::catalog::*;
use shardvol_format::{CutId, Gfid, SessionId, VolumeId, settings};

use super::tables::{ARRIVALS, WANTED};
use super::{Outcome, State};

fn is_plain(word: &str) -> bool {
    !word.starts_with('-') && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]%".contains(c))
}

impl State {
    pub(super) async fn add_session(&mut self, command: AddSession) -> Outcome<(VolumeId, Option<String>)> {
        let AddSession { name, session, token, encryption, force, dry_run } = command;
        if let Some(token) = token {
            self.spend(token, &Admission::Session { volume: name.clone(), is_sending: session.is_sending })?;
        }
        let state = self.site.named(&name)?;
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
        if !is_sending && self.site.family(volume)?.len() > 1 {
            return Err(CatalogError::SharesBricks { name });
        }
        // A secondary's end is replaced, since its primary may be gone for good.
        let is_twin = |other: &Session| other.leads_to(&peer.named) || other.peer.volume == peer.volume;
        if self.site.session(id).is_ok()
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
        let is_empty = self.is_empty(volume, Gfid::ROOT).await? && self.xattrs(volume, Gfid::ROOT).await?.is_empty();
        let has_data = !is_sending && !is_empty;
        if has_data && !force {
            return Err(CatalogError::SecondaryNotEmpty { name });
        }
        if dry_run {
            return Ok((volume, None));
        }
        if let Some((session, ..)) = feeder {
            self.remove_session(RemoveSession { session }).await?;
        }
        if !is_sending {
            self.take_key(volume, encryption).await?;
        }
        let position = Cut { id: CutId(0), time: self.now };
        self.volume_mut(volume)?.sessions.insert(id, Session { position, ..Session::new(id, peer, is_sending) });
        Ok((volume, if is_sending { None } else { self.follow(id, has_data.then_some(("adopted", None))).await? }))
    }

    pub(super) async fn remove_session(&mut self, RemoveSession { session: id }: RemoveSession) -> Outcome {
        let (volume, session) = self.session_mut(id)?;
        if session.is_sending && matches!(session.state, SessionState::Started | SessionState::Paused) {
            return Err(CatalogError::SessionRunning);
        }
        let (position, is_sending) = (session.position.id, session.is_sending);
        self.volume_mut(volume)?.sessions.remove(&id);
        if !is_sending {
            self.forget_arrivals(volume).await?;
        }
        self.forget_cut(volume, position).await
    }

    /// The end at which a session is run and configured.
    fn sending_mut(&mut self, id: SessionId) -> Outcome<&mut Session> {
        let (state, session) = self.site.session(id)?;
        if !session.is_sending {
            return Err(CatalogError::IsSecondary { name: state.volume.name.clone() });
        }
        Ok(self.session_mut(id)?.1)
    }

    pub(super) async fn set_session_state(&mut self, SetSessionState { session, state }: SetSessionState) -> Outcome {
        let term = self.sending_mut(session)?.term;
        if state != SessionState::Started {
            self.set_handing(SetHanding { session, term, handing: Handing::No }).await?;
        }
        let session = self.sending_mut(session)?;
        if state == SessionState::Paused && matches!(session.state, SessionState::Created | SessionState::Stopped) {
            return Err(CatalogError::SessionNotStarted);
        }
        session.state = state;
        Ok(())
    }

    pub(super) async fn configure_session(
        &mut self,
        ConfigureSession { session, key, value }: ConfigureSession,
    ) -> Outcome {
        let (key, time) = (settings::check(self.site.op_version, &key, value.as_deref())?, self.now);
        let session = self.sending_mut(session)?;
        match value.map(|value| value.trim().to_owned()) {
            value if key == settings::CHECKPOINT => {
                session.checkpoint = value.filter(|value| value != "0").map(|_| Checkpoint { time, reached: None })
            }
            Some(value) => drop(session.reconfigured.insert(key.to_owned(), value)),
            None => drop(session.reconfigured.remove(key)),
        }
        Ok(())
    }

    pub(super) async fn reach_checkpoint(&mut self, ReachCheckpoint { session, time }: ReachCheckpoint) -> Outcome {
        let now = self.now;
        if let Some(checkpoint) =
            self.session_mut(session)?.1.checkpoint.as_mut().filter(|checkpoint| checkpoint.time == time)
        {
            checkpoint.reached.get_or_insert(now);
        }
        Ok(())
    }

    pub(super) fn aim(&mut self, session: SessionId, cut: Cut) -> Outcome {
        let session = self.sending_mut(session)?;
        session.pinned = true;
        if session.target.replace(cut).is_some() { Err(CatalogError::Superseded) } else { Ok(()) }
    }

    pub(super) async fn aim_at_snapshot(&mut self, AimAtSnapshot { session }: AimAtSnapshot) -> Outcome<Option<Cut>> {
        let (state, Session { position, .. }) = self.site.session(session)?;
        state.next_shared(position.id).map(|cut| self.aim(session, cut).map(|()| cut)).transpose()
    }

    pub(super) async fn move_session(&mut self, MoveSession { session, peer, keep, traffic }: MoveSession) -> Outcome {
        self.sending_mut(session)?.traffic.add(&traffic);
        if self.meet(session, peer, keep).await? { Ok(()) } else { Err(CatalogError::UnknownPosition) }
    }

    /// Takes in where the other end stands. Says whether that is a cut which this one still has.
    pub(super) async fn meet(&mut self, session: SessionId, peer: Standing, keep: bool) -> Outcome<bool> {
        let (volume, session) = self.session_mut(session)?;
        (session.peer.links, session.term) = (peer.links, session.term.max(peer.term));
        let arrived = session.target.take_if(|target| target.id == peer.peer_cut);
        let forgotten = arrived
            .map(|target| std::mem::replace(&mut session.position, target))
            .or(session.target.take_if(|_| !keep));
        let is_known = session.position.id == peer.peer_cut;
        if is_known {
            session.peer_cut = peer.position;
        }
        if let Some(cut) = forgotten {
            self.forget_cut(volume, cut.id).await?;
        }
        Ok(is_known)
    }

    pub(super) async fn unpin(&mut self, Unpin { session }: Unpin) -> Outcome {
        self.session_mut(session)?.1.pinned = false;
        Ok(())
    }

    pub(crate) async fn standing(&mut self, session: SessionId) -> Outcome<Standing> {
        let site = self.site.clone();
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
            wants_repairs: !self.store.scan(WANTED.under(&volume), 1).await?.is_empty(),
            arrivals: self.store.get(ARRIVALS, &volume).await?.unwrap_or(0),
        })
    }
}
