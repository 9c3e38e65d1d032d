//! Commands on snapshots and their schedules. A snapshot is a name for a cut, so taking one copies nothing.

use std::time::Duration;

use shardvol_format::catalog::*;
use shardvol_format::stored::state::SNAPSHOT_SIGNS;
use shardvol_format::{SessionId, VolumeId};

use super::{Outcome, State};

impl State {
    pub(super) fn add_snapshot(&mut self, volume: VolumeId, snapshot: Snapshot) -> Outcome {
        let state = self.volume_mut(volume)?;
        state.check_new_snapshot(&snapshot.name)?;
        state.snapshots.insert(snapshot.id, snapshot);
        Ok(())
    }

    /// Keeps a cut as a snapshot of this site alone, whatever the limit. Returns its name.
    pub(super) async fn keep_cut(
        &mut self,
        volume: VolumeId,
        prefix: &str,
        cut: Cut,
        life: Option<Duration>,
    ) -> Outcome<String> {
        let (id, expires) = (volume.snapshot(self.next_generation().await?), life.map(|life| self.now.plus(life)));
        let state = self.volume_mut(volume)?;
        let name = state.free_name(&stamped(prefix, cut.time));
        state.snapshots.insert(id, Snapshot { id, name: name.clone(), cut, expires, ..Snapshot::default() });
        Ok(name)
    }

    /// Keeps the cut that a secondary shows, if a period of its `retention` has ended since it last looked.
    /// The first cut that arrives counts as having been shown for ever.
    pub(super) async fn retain_shown(&mut self, session: SessionId) -> Outcome {
        let (now, (state, session)) = (self.now, self.site.session(session)?);
        let (volume, cut, since) =
            (state.volume.id, session.position, state.inbound.and_then(|inbound| inbound.shown_since));
        let settings = session.settings_at(self.site.op_version);
        let life = settings.keeps(since.unwrap_or_default(), now).filter(|_| cut.id == state.shown());
        if life.is_some() {
            self.keep_cut(volume, "retained", cut, life).await?;
            self.inbound_mut(volume)?.shown_since = Some(now);
        }
        Ok(())
    }

    pub(super) async fn delete_snapshot(&mut self, DeleteSnapshot { volume, snapshot: id }: DeleteSnapshot) -> Outcome {
        let snapshot = self.site.volume(volume)?.snapshot(id)?;
        if self.site.uses(volume, snapshot) {
            return Err(CatalogError::SnapshotInUse { name: snapshot.name.clone() });
        }
        let (cut, state) = (snapshot.cut.id, self.volume_mut(volume)?);
        state.snapshots.remove(&id);
        state.is_releasing = true;
        self.forget_cut(volume, cut).await
    }

    pub(super) async fn mirror(&mut self, Mirror { session: id, sender, mirrored }: Mirror) -> Outcome {
        let (state, session) = self.site.fed_by(id)?;
        state.inbound.filter(|inbound| inbound.sender == sender).ok_or(CatalogError::Superseded)?;
        let (shown, primarys) =
            (state.shown(), Some(session.peer_cut).filter(|_| session.position.id == state.shown()));
        if session.reconfigured != mirrored.reconfigured {
            self.retain_shown(id).await?;
        }
        let (volume, session) = self.session_mut(id)?;
        (session.reconfigured, session.peer.links) = (mirrored.reconfigured, mirrored.links);
        self.take_key(volume, mirrored.encryption).await?;
        let state = self.volume_mut(volume)?;
        let is_gone =
            |own: &&mut Snapshot| own.is_mirrored && !mirrored.snapshots.iter().any(|other| other.id == own.id);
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

    pub(super) async fn set_schedule(&mut self, SetSchedule { volume, name, schedule }: SetSchedule) -> Outcome {
        let schedules = &mut self.volume_mut(volume)?.schedules;
        let earlier = schedules.remove(&name);
        let Some(schedule) = schedule else { return earlier.map(drop).ok_or(CatalogError::NoSchedule { name }) };
        let (longest, hooks) = (stamped(&name, Default::default()), [&schedule.before, &schedule.after]);
        if let Some(name) =
            hooks.into_iter().flatten().chain([&name, &longest]).find(|name| !is_name(name, SNAPSHOT_SIGNS))
        {
            return Err(CatalogError::BadName { name: name.clone() });
        }
        let Schedule { last_run, is_running, .. } = earlier.unwrap_or_default();
        schedules.insert(name, Schedule { last_run, is_running, failure: None, ..schedule });
        Ok(())
    }

    pub(super) async fn run_schedule(
        &mut self,
        RunSchedule { volume, name, is_running, failure }: RunSchedule,
    ) -> Outcome {
        let (now, state) = (self.now, self.volume_mut(volume)?);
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
}
