//! The session's choices that need no memory. Each is a function of the catalog's record and of what the other end says.

use std::time::Duration;

use shardvol_catalog::{Site, VolumeState};
use shardvol_format::catalog::{CatalogError, Handing, Mirrored, Session, SessionState, Standing};
use shardvol_format::{CutId, Generation, SessionId};
use tokio::time::Instant;

use super::Action;
use crate::SessionError;
use crate::error::Outcome;

/// What an end of a session is there for, by its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// A primary whose session is started.
    Sending,
    /// A primary whose session is new, paused or stopped.
    Resting,
    /// A secondary.
    Receiving,
    /// It has given its role up, and has yet to hear that the other end has taken it.
    Yielding,
}

impl Mode {
    pub fn of(session: &Session) -> Self {
        match session {
            Session { handing: Handing::Given, .. } => Self::Yielding,
            Session { is_sending: false, .. } => Self::Receiving,
            Session { state: SessionState::Started, .. } => Self::Sending,
            _ => Self::Resting,
        }
    }

    /// Whether the session is gone, or in another mode.
    pub fn is_over(self, site: &Site, id: SessionId) -> bool {
        site.session(id).ok().is_none_or(|(_, session)| Self::of(session) != self)
    }
}

/// How a session that has no target gets one. It stops at each shared snapshot, so that the secondary can take it too.
pub(super) fn aim(volume: &VolumeState, position: CutId, peer: &Standing) -> Action {
    if volume.next_shared(position).is_some() {
        return Action::AimAtSnapshot;
    }
    // The data of the common cut may be gone, so what the secondary asks for takes a new one.
    let asks_for_rows = peer.is_diverged || peer.wants_repairs;
    Action::Cut { since: if asks_for_rows { CutId(0) } else { position } }
}

/// From one cut to the next. Each costs both sites some commits for every shard that it touches, so costly cuts
/// are spread out, as far as the secondary stays within a second.
pub(super) fn period(interval: Duration, took: Duration) -> Duration {
    (4 * took).min(interval.saturating_mul(5)).min(Duration::from_millis(500)).max(interval)
}

/// Fails if the secondary no longer takes stages from `sender`.
pub(super) fn check_sender(sender: Generation, peer: &Standing) -> Outcome {
    if peer.sender == sender { Ok(()) } else { Err(SessionError::There(CatalogError::Superseded)) }
}

/// What a secondary is told to mirror. It is told again whenever any of this changes.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Told {
    pub mirrored: Mirrored,
    /// The snapshot that it stands at, which it can take only then.
    at_snapshot: Option<CutId>,
}

impl Told {
    pub fn of(site: &Site, id: SessionId) -> Outcome<Self> {
        let (state, session) = site.session(id)?;
        let snapshots: Vec<_> =
            state.live_snapshots().into_iter().filter(|snapshot| snapshot.is_shared).cloned().collect();
        let at_snapshot = snapshots.iter().map(|snapshot| snapshot.cut.id).find(|cut| *cut == session.position.id);
        let mirrored = Mirrored {
            encryption: state.volume.encryption.clone(),
            reconfigured: session.reconfigured.clone(),
            links: site.links(),
            snapshots,
        };
        Ok(Self { mirrored, at_snapshot })
    }
}

/// What ends the wait between two rounds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Idle {
    /// A change since this cut does, but not before `due`.
    pub position: CutId,
    pub due: Instant,
    /// A later ticket does at once.
    pub ticket: u64,
    pub(super) sender: Generation,
    pub(super) told: Option<Told>,
}

impl Idle {
    /// Whether the catalog asks for a round at once, though the volume may not have changed.
    pub fn has_errand(&self, site: &Site, id: SessionId) -> bool {
        site.session(id).is_ok_and(|(state, session)| {
            session.handing != Handing::No
                || session.checkpoint.is_some_and(|checkpoint| checkpoint.reached.is_none())
                || state.next_shared(self.position).is_some()
                || Told::of(site, id).ok() != self.told
        })
    }

    /// Fails unless the secondary is as it was.
    pub fn check(&self, peer: &Standing) -> Outcome {
        check_sender(self.sender, peer)
    }
}
