//! What a session's status says, given the facts. It does no I/O.

use std::time::SystemTime;

use shardvol_format::catalog::{Brick, Handing, Session, SessionState, Volume};
use shardvol_format::{CutId, Timestamp};
use tokio::time::Instant;

use crate::admin::{Backlog, SessionStatus};
use crate::error::Outcome;
use crate::machine::Health;
use crate::meter::Meter;

/// What one end knows by itself.
pub(super) struct Facts<'a> {
    pub volume: &'a Volume,
    pub session: &'a Session,
    pub health: &'a Health,
    pub meter: &'a Meter,
    /// What a primary has changed since the cut that its secondary shows.
    pub since_position: Backlog,
    /// And since the target, once some of that has been sent.
    pub since_target: Option<Backlog>,
}

impl Facts<'_> {
    /// By itself, a secondary is as far behind as its cut is old.
    pub fn status(&self, now: Instant, wall_clock: Timestamp) -> SessionStatus {
        let Session { is_sending, position, peer_cut, checkpoint, .. } = *self.session;
        let mut traffic = self.session.traffic.clone();
        traffic.add(self.meter.unlogged());
        let sent_by = |brick: &Brick| (brick.clone(), traffic.bricks.get(&brick.id).copied().unwrap_or(0));
        let behind_since = if is_sending { self.health.behind_since() } else { Some(position.time) };
        let lag = behind_since.and_then(|since| SystemTime::from(wall_clock).duration_since(since.into()).ok());
        let primarys_cut = if is_sending { position.id } else { peer_cut };
        SessionStatus {
            volume: self.volume.name.clone(),
            remote: self.session.peer.named.clone(),
            is_sending,
            state: if is_sending { self.session.state } else { SessionState::Started },
            is_switching_over: self.session.handing != Handing::No,
            is_connected: self.health.is_connected(),
            fault: self.health.fault().cloned(),
            failures: self.health.failures(),
            synced: (position.id != CutId(0)).then_some((primarys_cut.0, position.time)),
            checkpoint,
            lag_seconds: lag.unwrap_or_default().as_secs_f64(),
            behind: self.behind(),
            bytes_sent: traffic.total(),
            bytes_per_second: self.meter.rate(now) as u64,
            bricks: self.volume.bricks.iter().map(sent_by).collect(),
        }
    }

    fn behind(&self) -> Backlog {
        let Some(since_target) = self.since_target else { return self.since_position };
        // What has been sent may have been written again since.
        let bytes = self.since_position.bytes.saturating_sub(self.meter.covered()).max(since_target.bytes);
        Backlog { bytes, ..self.since_position }
    }
}

/// A secondary's status, given what came of asking the other end for its own.
pub(super) fn with_primarys(own: SessionStatus, asked: Outcome<SessionStatus>) -> SessionStatus {
    match asked {
        Ok(primarys) if primarys.is_sending => {
            SessionStatus { volume: own.volume, remote: own.remote, is_sending: false, bricks: own.bricks, ..primarys }
        }
        Ok(_) => own,
        Err(error) => SessionStatus { fault: Some(error), ..own },
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::machine::tests::model::{World, link_failure};

    fn status_with(world: &World, meter: &Meter, bytes: u64, since_target: Option<u64>) -> SessionStatus {
        let backlog = |bytes| Backlog { bytes, ..Backlog::default() };
        let facts = Facts {
            volume: &world.volume().volume,
            session: world.session(),
            health: world.machine.health(),
            meter,
            since_position: backlog(bytes),
            since_target: since_target.map(backlog),
        };
        facts.status(world.now, world.wall_clock())
    }

    fn status(world: &World) -> SessionStatus {
        status_with(world, &Meter::default(), 0, None)
    }

    #[test]
    fn the_condition_follows_the_session() {
        let mut world = World::new();
        assert_eq!((status(&world).condition(), status(&world).synced), ("Initializing...", None));
        world.settle();
        assert_eq!((status(&world).condition(), status(&world).lag_seconds), ("Active", 0.0));
        world.is_link_up = false;
        world.write();
        world.run_for(Duration::from_secs(10));
        assert_eq!(status(&world).condition(), "Faulty");
        assert!((10.0..14.0).contains(&status(&world).lag_seconds));
        world.set_state(SessionState::Paused);
        assert_eq!(status(&world).condition(), "Paused");
    }

    #[test]
    fn what_has_been_sent_is_not_behind_unless_it_was_written_again() {
        let (world, mut meter) = (World::new(), Meter::default());
        meter.cover(700);
        for (changed, again, behind) in [(1000, 0, 300), (1000, 500, 500), (600, 0, 0)] {
            assert_eq!(status_with(&world, &meter, changed, Some(again)).behind.bytes, behind);
        }
    }

    #[test]
    fn a_secondary_shows_its_primarys_figures_or_else_the_age_of_its_cut() {
        let mut world = World::settled();
        let primarys = SessionStatus { volume: "other".to_owned(), failures: 3, ..status(&world) };
        world.ask_switchover();
        world.settle();
        world.now += Duration::from_secs(60);
        let own = status(&world);

        let told = with_primarys(own.clone(), Ok(primarys));
        assert_eq!((told.condition(), told.failures, told.lag_seconds), ("Passive", 3, 0.0));
        assert_eq!(told.volume, own.volume);
        let cut_off = with_primarys(own.clone(), Err(link_failure()));
        assert!(cut_off.condition() == "Faulty" && cut_off.lag_seconds >= 60.0);
        let other_secondary = SessionStatus { failures: 3, ..own.clone() };
        assert_eq!(with_primarys(own, Ok(other_secondary)).failures, 0);
    }
}
