//! Commands on volumes, their options and their attached clients.

use std::sync::Arc;

use shardvol_format::catalog::{
    Attach, CatalogError, CreateVolume, Detach, FsError, Kind, Leased, NewInode, Part, Place, SetOptions, StartVolume,
    StopVolume, Volume,
};
use shardvol_format::{CutId, Gfid, VolumeId};

use super::tables::WRITERS;
use super::{Outcome, State, VolumeState};
use crate::Work;

/// Room for a host name and a process id.
const MAX_PROCESS: usize = 80;

impl State {
    pub(super) async fn create_volume(&mut self, CreateVolume { volume }: CreateVolume) -> Outcome {
        self.site.info().check_new(&volume)?;
        let Volume { id, name, replica, code, bricks, .. } = volume;
        self.add_volume(Volume { id, name, replica, code, bricks, ..Volume::default() }, None);
        let root =
            self.new_inode(id, NewInode::new(Kind::Directory, 0o755), Place { parent: Gfid::ROOT, name: Vec::new() })?;
        self.put_row(&(id, Gfid::ROOT, Part::Inode), &root).await
    }

    pub(super) fn add_volume(&mut self, volume: Volume, work: Option<Work>) {
        let state = VolumeState {
            volume,
            work,
            epoch: CutId(1),
            changed: CutId(1),
            created: self.now,
            ..VolumeState::default()
        };
        self.site_mut().volumes.insert(state.volume.id, Arc::new(state));
    }

    pub(super) async fn start_volume(&mut self, StartVolume { name }: StartVolume) -> Outcome {
        let state = self.volume_mut(self.site.named(&name)?.volume.id)?;
        if state.volume.started {
            return Err(CatalogError::AlreadyStarted { name });
        }
        (state.volume.started, state.volume.was_started) = (true, true);
        state.check_idle()
    }

    /// Its clients detach by themselves when they hear of it.
    pub(super) async fn stop_volume(&mut self, StopVolume { name }: StopVolume) -> Outcome {
        let state = self.site.named(&name)?;
        state.check_started()?;
        let volume = state.volume.id;
        self.check_no_writers(volume).await?;
        self.volume_mut(volume)?.volume.started = false;
        Ok(())
    }

    pub(super) async fn check_no_writers(&mut self, volume: VolumeId) -> Outcome {
        if self.store.scan(WRITERS.under(&volume), 1).await?.is_empty() { Ok(()) } else { Err(CatalogError::Busy) }
    }

    pub(super) async fn set_options(&mut self, SetOptions { name, pairs }: SetOptions) -> Outcome {
        let id = self.site.named(&name)?.volume.id;
        // Only what this command sets has a value here.
        let mut given = shardvol_format::options::Options::default();
        for (key, value) in pairs {
            let key = given.set(self.site.op_version, &key, &value)?;
            let reconfigured = &mut self.volume_mut(id)?.volume.reconfigured;
            match value.trim() {
                "" => reconfigured.remove(key),
                value => reconfigured.insert(key.to_owned(), value.to_owned()),
            };
        }
        let volume = &self.site.volume(id)?.volume;
        volume.options().multi_write.check(volume.replica)?;
        if given.owner_uid.or(given.owner_gid).is_some() {
            if self.site.volume(id)?.inbound.is_some() {
                return Err(FsError::ReadOnly.into());
            }
            let root = self.change_inode(id, Gfid::ROOT, |root| {
                root.uid = given.owner_uid.unwrap_or(root.uid);
                root.gid = given.owner_gid.unwrap_or(root.gid);
            });
            root.await?;
        }
        Ok(())
    }

    pub(super) async fn attach(&mut self, Attach { client, volume: name, process }: Attach) -> Outcome<Volume> {
        let volume = match name.split_once('@') {
            Some((volume, snapshot)) => {
                let state = self.site.named(volume)?;
                let found = state.live_snapshots().into_iter().find(|found| found.name == snapshot);
                self.site.describe(
                    state.volume.id.view(found.ok_or(CatalogError::NoSnapshot { name: snapshot.to_owned() })?.id),
                )?
            }
            None => self.site.named(&name)?.volume.clone(),
        };
        if !volume.started {
            return Err(CatalogError::NotStarted { name });
        }
        self.site_mut().clients.insert(client, volume.id);
        let process = process.chars().filter(char::is_ascii_graphic).take(MAX_PROCESS).collect();
        self.site_mut().processes.insert(client, process);
        Ok(volume)
    }

    pub(super) async fn detach(&mut self, Detach { client }: Detach) -> Outcome {
        let Some(volume) = self.site_mut().clients.remove(&client) else { return Ok(()) };
        self.site_mut().processes.remove(&client);
        for ((_, gfid), writer) in self.store.scan(WRITERS.under(&volume), usize::MAX).await? {
            if writer.client == client {
                self.give_up(Leased { volume, gfid, lease: writer.lease }).await?;
            }
        }
        self.free_locks(volume, client).await
    }
}
