//! Commands on a primary's cuts and on the sessions that carry them.

use shardvol_wire::catalog::{
    AddSession, BeginCut, CatalogError, CompleteCut, Cut, DropCut, MoveSession, Session, SetSessionState, Unpin,
};
use shardvol_wire::{CutId, SessionId, VolumeId};

use super::{Outcome, State};

impl State {
    pub(super) async fn begin_cut(&mut self, command: BeginCut) -> Outcome<Option<Cut>> {
        let BeginCut { volume, since, paused, notes } = command;
        if self.writers(volume).await?.iter().any(|(_, writer)| writer.abandoned || !paused.contains(&writer.client)) {
            return Err(CatalogError::CutDropped);
        }
        for note in notes {
            // A lease that has ended since the pause has left its rows as they should be.
            let lease = note.file;
            if self.writer(volume, lease.gfid).await?.is_some_and(|writer| writer.lease == lease.lease) {
                self.advance(note, false).await?;
            }
        }
        if self.site.volume(volume)?.changed <= since {
            return Ok(None);
        }
        let time = self.now;
        let state = self.volume_mut(volume)?;
        let id = state.epoch;
        state.epoch = CutId(id.0 + 1);
        if let Some(unfinished) = state.pending.replace(id) {
            self.forget_cut(volume, unfinished).await?;
        }
        Ok(Some(Cut { id, time }))
    }

    pub(super) async fn complete_cut(&mut self, CompleteCut { volume, cut, session }: CompleteCut) -> Outcome {
        self.volume_mut(volume)?.pending.take().filter(|pending| *pending == cut.id).ok_or(CatalogError::CutDropped)?;
        let (_, session) = self.session_mut(session)?;
        session.pinned = true;
        if session.target.replace(cut).is_some() { Err(CatalogError::Superseded) } else { Ok(()) }
    }

    pub(super) async fn drop_cut(&mut self, DropCut { volume, cut }: DropCut) -> Outcome {
        match self.volume_mut(volume)?.pending.take_if(|pending| *pending == cut) {
            Some(cut) => self.forget_cut(volume, cut).await,
            None => Ok(()),
        }
    }

    fn session_mut(&mut self, id: SessionId) -> Outcome<(VolumeId, &mut Session)> {
        let volume = self.site.session(id)?.0.volume.id;
        Ok((volume, self.volume_mut(volume)?.sessions.get_mut(&id).ok_or(CatalogError::NoSession)?))
    }

    pub(super) async fn add_session(&mut self, AddSession { volume, session }: AddSession) -> Outcome {
        let state = self.volume_mut(volume)?;
        state.check_new_session(&session.secondary)?;
        state.sessions.insert(session.id, session);
        Ok(())
    }

    pub(super) async fn set_session_state(&mut self, SetSessionState { session, state }: SetSessionState) -> Outcome {
        self.session_mut(session)?.1.state = state;
        Ok(())
    }

    pub(super) async fn move_session(&mut self, command: MoveSession) -> Outcome {
        let MoveSession { session, position, keep, links, traffic } = command;
        let (volume, session) = self.session_mut(session)?;
        session.links = links;
        session.traffic.add(&traffic);
        let forgotten = match session.target.take() {
            Some(target) if target.id == position => Some(std::mem::replace(&mut session.position, target)),
            _ if session.position.id != position => return Err(CatalogError::UnknownPosition),
            target if keep => {
                session.target = target;
                None
            }
            target => target,
        };
        match forgotten {
            Some(cut) => self.forget_cut(volume, cut.id).await,
            None => Ok(()),
        }
    }

    pub(super) async fn unpin(&mut self, Unpin { session }: Unpin) -> Outcome {
        self.session_mut(session)?.1.pinned = false;
        Ok(())
    }
}
