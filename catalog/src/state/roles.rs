//! Commands that make a secondary a primary, or a primary a secondary.
//!
//! In a switchover the primary gives its role up before the secondary takes it, so there are never
//! two. A volume that becomes a secondary keeps its last state in a snapshot.

use std::time::Duration;

use shardvol_format::catalog::*;
use shardvol_format::stored::state::Inbound;
use shardvol_format::{SessionId, Timestamp, VolumeId};

use super::tables::WANTED;
use super::{Outcome, PAGE, State, Work};

/// How long a volume's last state of its own is kept, if its new primary once had that too.
const SYNCED_LIFE: Duration = Duration::from_hours(7 * 24);

impl State {
    /// Makes a session's volume its secondary. With `keep`, its present state becomes a snapshot of that name and life.
    pub(super) async fn follow(
        &mut self,
        id: SessionId,
        keep: Option<(&str, Option<Duration>)>,
    ) -> Outcome<Option<String>> {
        let (state, session) = self.site.session(id)?;
        state.check_idle()?;
        state.check_may_follow()?;
        let (volume, primary, shown) = (state.volume.id, session.peer.named.volume.clone(), state.shown());
        let cut = match state.inbound {
            Some(inbound) => Cut { id: shown, time: inbound.taken.unwrap_or(self.now) },
            None => self.cut_at_rest(volume).await?,
        };
        self.forget_arrivals(volume).await?;
        let (_, session) = self.session_mut(id)?;
        (session.is_sending, session.checkpoint) = (false, None);
        let state = self.volume_mut(volume)?;
        (state.volume.primary, state.volume.is_frozen) = (Some(primary), false);
        state.inbound = Some(Inbound { session: id, taken: Some(cut.time), ..Inbound::default() });
        match keep {
            Some((name, life)) => Ok(Some(self.keep_cut(volume, name, cut, life).await?)),
            None => Ok(None),
        }
    }

    /// Checks that a session's volume is writable, that nothing has changed its role since `term`, and that it may.
    fn check_primary(&self, session: SessionId, term: u64) -> Outcome {
        let (state, session) = self.site.session(session)?;
        if !session.is_sending || session.term != term {
            return Err(CatalogError::Superseded);
        }
        if state.inbound.is_some() {
            return Err(CatalogError::IsSecondary { name: state.volume.name.clone() });
        }
        state.check_may_follow()?;
        state.check_idle()
    }

    pub(super) async fn demote(&mut self, Demote { session: id, term, peer }: Demote) -> Outcome<String> {
        self.check_primary(id, term)?;
        if self.site.session(id)?.0.sessions.values().any(|session| session.handing != Handing::No) {
            return Err(CatalogError::SwitchingOver);
        }
        // If this end was the last to receive, it is the other one that is out of date.
        self.meet(id, peer, false).await?;
        let (state, session) = self.site.session(id)?;
        let keep = if state.has_changed_since(session.position.id) {
            ("unsynced", None)
        } else {
            ("before-failback", Some(SYNCED_LIFE))
        };
        self.follow(id, Some(keep)).await.map(Option::unwrap_or_default)
    }

    pub(super) async fn set_handing(&mut self, SetHanding { session: id, term, handing }: SetHanding) -> Outcome {
        let site = self.site.clone();
        let (state, session) = site.session(id)?;
        let volume = state.volume.id;
        match (session.handing, handing) {
            _ if session.term != term => return Err(CatalogError::Superseded),
            (Handing::Asked | Handing::Frozen, Handing::Asked) => return Ok(()),
            (Handing::No, Handing::Asked) => {
                self.check_primary(id, term)?;
                if session.state != SessionState::Started {
                    return Err(CatalogError::SessionNotStarted);
                }
                if state.sessions.values().any(|other| other.handing != Handing::No) {
                    return Err(CatalogError::SwitchingOver);
                }
            }
            (Handing::Asked, Handing::Frozen) => {
                self.check_primary(id, term)?;
                self.check_no_writers(volume).await?;
                self.volume_mut(volume)?.volume.is_frozen = true;
            }
            (Handing::Frozen, Handing::Given)
                if session.target.is_none() && !state.has_changed_since(session.position.id) =>
            {
                self.follow(id, None).await?;
                self.session_mut(id)?.1.term = term.saturating_add(1);
            }
            (Handing::Frozen, Handing::No) => self.volume_mut(volume)?.volume.is_frozen = false,
            (_, Handing::No) => {}
            _ => return Err(CatalogError::Busy),
        }
        self.session_mut(id)?.1.handing = handing;
        Ok(())
    }

    pub(super) async fn promote(&mut self, Promote { volume }: Promote) -> Outcome<Option<Timestamp>> {
        let state = self.site.volume(volume)?;
        let inbound = state.inbound.ok_or(CatalogError::NotSecondary { name: state.volume.name.clone() })?;
        let is_common =
            |session: &&Session| session.position.id == state.shown() || !state.has_changed_since(session.position.id);
        let taken = state
            .feeder()
            .map_or(inbound.taken, |session| Some(session).filter(is_common).map(|session| session.position.time));
        self.begin_promotion(volume, state.feeder().map_or(0, |session| session.term.saturating_add(1)))
            .await
            .map(|()| taken)
    }

    pub(super) async fn take_over(&mut self, TakeOver { session, term }: TakeOver) -> Outcome {
        let (state, session) = self.site.session(session)?;
        if session.is_sending || session.term >= term {
            return Ok(());
        }
        self.begin_promotion(state.volume.id, term).await
    }

    async fn begin_promotion(&mut self, volume: VolumeId, term: u64) -> Outcome {
        let state = self.volume_mut(volume)?;
        if !matches!(state.work, Some(Work::Promote { .. })) {
            state.check_idle()?;
            state.work = Some(Work::Promote { term });
        }
        self.advance_work(Advance { volume }).await.map(drop)
    }

    /// Drops some of what is staged, and once that is all, makes the volume writable.
    pub(super) async fn go_on_promoting(&mut self, volume: VolumeId, term: u64) -> Outcome<Option<Work>> {
        let wanted = self.store.scan(WANTED.under(&volume), PAGE).await?;
        wanted.iter().for_each(|(key, ())| self.store.delete(WANTED, key));
        if !self.unstage(volume).await? || wanted.len() == PAGE {
            return Ok(Some(Work::Promote { term }));
        }
        self.forget_arrivals(volume).await?;
        let state = self.volume_mut(volume)?;
        let (shown, feeder) = (state.shown(), state.inbound.take().map(|inbound| inbound.session));
        (state.volume.primary, state.changed) = (None, state.changed.min(shown));
        state.snapshots.values_mut().for_each(|snapshot| snapshot.is_mirrored = false);
        if let Some(session) = feeder.and_then(|feeder| state.sessions.get_mut(&feeder)) {
            (session.is_sending, session.term, session.state, session.handing) =
                (true, term, SessionState::Started, Handing::No);
        }
        self.forget_cut(volume, shown).await.map(|()| None)
    }
}
