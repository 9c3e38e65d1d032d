//! `volume`: starting, describing and configuring volumes.

mod bitrot;
mod create;
mod grammar;
mod health;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use shardvol_wire::VolumeId;
use shardvol_wire::catalog::{
    Advance, Album, CatalogClient, CatalogError, DeleteVolume, SetOptions, StartVolume, StopVolume, Volume,
};

pub use self::grammar::{SessionArguments, VolumeCommand};
use crate::cli::{Globals, Usage};
use crate::{output, session, snapshot};

pub async fn run(globals: &Globals, command: VolumeCommand) -> Result<String> {
    match command {
        VolumeCommand::Create { name, words } => {
            let layout = create::Layout::parse(&words)?;
            create::create(globals, &name, layout).await.with_context(|| format!("volume create: {name}: failed"))?;
            Ok(format!("volume create: {name}: success: please start the volume to access data"))
        }
        VolumeCommand::Start { name, force } => match globals.site()?.propose(StartVolume { name: name.clone() }).await
        {
            Err(error) if !(force.is_some() && matches!(error, CatalogError::AlreadyStarted { .. })) => {
                Err(error).context(format!("volume start: {name}: failed"))
            }
            _ => Ok(format!("volume start: {name}: success")),
        },
        VolumeCommand::Stop { name, force } => {
            globals.confirm(&format!("Stopping volume {name} will make its data inaccessible."))?;
            match globals.patient_site()?.propose(StopVolume { name: name.clone() }).await {
                Err(error) if !(force.is_some() && matches!(error, CatalogError::NotStarted { .. })) => {
                    Err(error).context(format!("volume stop: {name}: failed"))
                }
                _ => Ok(format!("volume stop: {name}: success")),
            }
        }
        VolumeCommand::Delete { name } => {
            globals.confirm(&format!("Deleting volume {name} will erase all information about it."))?;
            let site = globals.patient_site()?;
            let delete = async { finish(&site, site.propose(DeleteVolume { name: name.clone() }).await?).await };
            delete
                .await
                .with_context(|| format!("volume delete: {name}: failed"))
                .map(|()| format!("volume delete: {name}: success"))
        }
        VolumeCommand::Promote { name, force } => session::promote(globals, &name, force.is_some())
            .await
            .with_context(|| format!("volume promote: {name}: failed")),
        VolumeCommand::Drill { name, clone } => drill(&globals.patient_site()?, &name, &clone)
            .await
            .with_context(|| format!("volume drill: {name}: failed")),
        VolumeCommand::Info { name } => {
            let albums = snapshot::albums(&globals.site()?, name.as_deref().filter(|name| *name != "all")).await?;
            Ok(if globals.json { output::json(albums.iter().map(as_json)) } else { lines(&albums, describe) })
        }
        VolumeCommand::List => {
            let volumes = volumes(globals, None).await?;
            let names = volumes.iter().map(|volume| json!(volume.name));
            Ok(if globals.json { output::json(names) } else { lines(&volumes, |volume| volume.name.clone()) })
        }
        VolumeCommand::Set { name, words } => {
            let (pairs, rest) = words.as_chunks();
            if let [key] = rest {
                return Err(Usage(format!("{key} needs a value")).into());
            }
            let pairs = pairs.iter().map(|[key, value]| (key.clone(), value.clone())).collect();
            globals.site()?.propose(SetOptions { name, pairs }).await.context("volume set: failed")?;
            Ok("volume set: success".to_owned())
        }
        VolumeCommand::Status { name, detail } => {
            let volumes = volumes(globals, name.filter(|name| name != "all")).await?;
            health::status(globals, &volumes, detail.is_some()).await
        }
        VolumeCommand::Heal { name, words } => health::heal(globals, name, &words).await,
        VolumeCommand::Bitrot { name, words } => bitrot::run(globals, name, &words).await,
        VolumeCommand::ResetBrick { name, words } => {
            create::reset_brick(globals, &name, &words).await.context("volume reset-brick: failed")?;
            Ok("volume reset-brick: success: reset-brick commit force operation successful".to_owned())
        }
        VolumeCommand::GeoReplication(arguments) => session::run(globals, arguments).await,
    }
}

async fn volumes(globals: &Globals, name: Option<String>) -> Result<Vec<Volume>> {
    Ok(snapshot::albums(&globals.site()?, name.as_deref()).await?.into_iter().map(|album| album.volume).collect())
}

pub async fn find(site: &CatalogClient, name: &str) -> Result<Volume> {
    Ok(snapshot::albums(site, Some(name)).await?.remove(0).volume)
}

/// Sees a promotion, a restore, a clone or a deletion through. The leader would also do so by itself.
pub async fn finish(site: &CatalogClient, volume: VolumeId) -> Result<()> {
    while !site.propose(Advance { volume }).await? {}
    Ok(())
}

async fn drill(site: &CatalogClient, name: &str, clone: &str) -> Result<String> {
    snapshot::with_scratch(site, name, "drill", false, async |found| snapshot::clone(site, found, clone).await).await?;
    site.propose(StartVolume { name: clone.to_owned() }).await?;
    Ok(format!(
        "volume drill: {name}: success: {clone} is started and writable; `volume stop` and `volume delete` end it"
    ))
}

fn lines<T>(volumes: &[T], line: impl Fn(&T) -> String) -> String {
    if volumes.is_empty() {
        "No volumes present".to_owned()
    } else {
        volumes.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}

fn kind(volume: &Volume) -> &'static str {
    match (volume.replica, volume.replica_sets().count()) {
        (1, _) => "Distribute",
        (_, 1) => "Replicate",
        _ => "Distributed-Replicate",
    }
}

fn status(volume: &Volume) -> &'static str {
    if volume.started {
        "Started"
    } else if volume.was_started {
        "Stopped"
    } else {
        "Created"
    }
}

fn describe(Album { volume, snapshots, .. }: &Album) -> String {
    let count = match (volume.replica, volume.bricks.len()) {
        (1, bricks) => bricks.to_string(),
        (replica, bricks) => format!("{} x {replica} = {bricks}", bricks / replica),
    };
    let mut lines = vec![
        format!(
            "\nVolume Name: {}\nType: {}\nVolume ID: {}\nStatus: {}",
            volume.name,
            kind(volume),
            volume.id,
            status(volume)
        ),
        format!("Snapshot Count: {}\nNumber of Bricks: {count}\nTransport-type: quic", snapshots.len()),
    ];
    lines.extend(volume.primary.iter().map(|primary| format!("Secondary of: {primary}")));
    lines.push("Bricks:".to_owned());
    lines.extend(volume.bricks.iter().zip(1..).map(|(brick, number)| format!("Brick{number}: {brick}")));
    lines.push("Options Reconfigured:".to_owned());
    lines.extend(volume.reconfigured.iter().map(|(key, value)| format!("{key}: {value}")));
    lines.join("\n")
}

fn as_json(Album { volume, snapshots, .. }: &Album) -> Value {
    json!({
        "name": volume.name,
        "id": volume.id.to_string(),
        "type": kind(volume),
        "status": status(volume),
        "replica": volume.replica,
        "bricks": volume.bricks.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "options": volume.reconfigured,
        "secondary_of": volume.primary,
        "snapshots": snapshots.len(),
    })
}
