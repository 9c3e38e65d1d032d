//! Commands on volumes, their options and their attached clients.

mod bricks;
mod encryption;
mod work;

use std::sync::Arc;

use shardvol_format::catalog::{
    Attach, CatalogError, CreateVolume, Detach, FsError, Kind, Leased, NewInode, Place, SetOptions, StartVolume,
    StopVolume, Volume,
};
use shardvol_format::stored::state::{Site, VolumeState, Work};
use shardvol_format::{CutId, Gfid, VolumeId};

pub(crate) use self::bricks::{check_stamp, inspect, raise_stamp, scrubbed, set_condition};
pub(crate) use self::encryption::{set_encryption, take_key};
pub(crate) use self::work::{advance_work, clone_snapshot, delete_volume, restore_snapshot};
use crate::context::Context;
use crate::{Outcome, files, locks, refuse_if, writers};

/// Room for a host name and a process id.
const MAX_PROCESS: usize = 80;

pub(crate) async fn create_volume(cx: &mut Context, CreateVolume { volume }: CreateVolume) -> Outcome {
    cx.site.info().check_new(&volume)?;
    let Volume { id, name, replica, code, bricks, .. } = volume;
    add_volume(cx, Volume { id, name, replica, code, bricks, ..Volume::default() }, None);
    let root = files::new_inode(
        cx,
        id,
        NewInode::new(Kind::Directory, 0o755),
        Place { parent: Gfid::ROOT, name: Vec::new() },
    )?;
    files::set_inode(cx, id, Gfid::ROOT, Some(&root)).await
}

fn add_volume(cx: &mut Context, volume: Volume, work: Option<Work>) {
    let state =
        VolumeState { volume, work, epoch: CutId(1), changed: CutId(1), created: cx.now, ..VolumeState::default() };
    cx.site_mut().volumes.insert(state.volume.id, Arc::new(state));
}

pub(crate) async fn start_volume(cx: &mut Context, StartVolume { name }: StartVolume) -> Outcome {
    let state = cx.volume_mut(cx.site.named(&name)?.volume.id)?;
    if state.volume.started {
        return Err(CatalogError::AlreadyStarted { name });
    }
    (state.volume.started, state.volume.was_started) = (true, true);
    state.check_idle()
}

/// Its clients detach by themselves when they hear of it.
pub(crate) async fn stop_volume(cx: &mut Context, StopVolume { name }: StopVolume) -> Outcome {
    let state = cx.site.named(&name)?;
    state.check_started()?;
    let volume = state.volume.id;
    writers::check_no_writers(&mut cx.store, volume).await?;
    cx.volume_mut(volume)?.volume.started = false;
    Ok(())
}

pub(crate) async fn set_options(cx: &mut Context, SetOptions { name, pairs }: SetOptions) -> Outcome {
    let id = cx.site.named(&name)?.volume.id;
    // Only what this command sets has a value here.
    let mut given = shardvol_format::options::Options::default();
    for (key, value) in pairs {
        let key = given.set(cx.site.op_version, &key, &value)?;
        let reconfigured = &mut cx.volume_mut(id)?.volume.reconfigured;
        match value.trim() {
            "" => reconfigured.remove(key),
            value => reconfigured.insert(key.to_owned(), value.to_owned()),
        };
    }
    let volume = &cx.site.volume(id)?.volume;
    volume.options().multi_write.check(volume.replica)?;
    if given.owner_uid.or(given.owner_gid).is_some() {
        if cx.site.volume(id)?.inbound.is_some() {
            return Err(FsError::ReadOnly.into());
        }
        let root = files::change_inode(cx, id, Gfid::ROOT, |root| {
            root.uid = given.owner_uid.unwrap_or(root.uid);
            root.gid = given.owner_gid.unwrap_or(root.gid);
        });
        root.await?;
    }
    Ok(())
}

pub(crate) async fn attach(cx: &mut Context, Attach { client, volume: name, process }: Attach) -> Outcome<Volume> {
    let volume = match name.split_once('@') {
        Some((volume, snapshot)) => {
            let state = cx.site.named(volume)?;
            let found = state.live_snapshots().into_iter().find(|found| found.name == snapshot);
            cx.site.describe(
                state.volume.id.view(found.ok_or(CatalogError::NoSnapshot { name: snapshot.to_owned() })?.id),
            )?
        }
        None => cx.site.named(&name)?.volume.clone(),
    };
    if !volume.started {
        return Err(CatalogError::NotStarted { name });
    }
    cx.site_mut().clients.insert(client, volume.id);
    let process = process.chars().filter(char::is_ascii_graphic).take(MAX_PROCESS).collect();
    cx.site_mut().processes.insert(client, process);
    Ok(volume)
}

pub(crate) async fn detach(cx: &mut Context, Detach { client }: Detach) -> Outcome {
    let Some(volume) = cx.site_mut().clients.remove(&client) else { return Ok(()) };
    cx.site_mut().processes.remove(&client);
    for (gfid, writer) in writers::writers(&mut cx.store, volume).await? {
        if writer.client == client {
            writers::give_up(cx, Leased { volume, gfid, lease: writer.lease }).await?;
        }
    }
    locks::free_locks(&mut cx.store, volume, client).await
}

pub(crate) fn check_writable(site: &Site, volume: VolumeId) -> Outcome {
    let (state, snapshot) = site.viewed(volume)?;
    refuse_if(snapshot.is_some() || state.volume.is_read_only(), FsError::ReadOnly)?;
    state.check_started()
}
