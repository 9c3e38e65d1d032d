//! `volume`: starting, describing and configuring volumes.

mod bitrot;
mod create;
mod health;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use shardvol_wire::catalog::{CatalogError, GetSite, SetOptions, StartVolume, Volume};

use crate::cli::{Globals, Usage, VolumeCommand};
use crate::{output, session};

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
        VolumeCommand::Info { name } => {
            let volumes = volumes(globals, name.filter(|name| name != "all")).await?;
            Ok(if globals.json { output::json(volumes.iter().map(as_json)) } else { lines(&volumes, describe) })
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
    let mut volumes = globals.site()?.call(&GetSite {}).await?.volumes;
    volumes.retain(|volume| name.as_ref().is_none_or(|name| *name == volume.name));
    match name {
        Some(name) if volumes.is_empty() => Err(CatalogError::NoVolume { name }.into()),
        _ => Ok(volumes),
    }
}

fn lines(volumes: &[Volume], line: impl Fn(&Volume) -> String) -> String {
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
    if volume.started { "Started" } else { "Created" }
}

fn describe(volume: &Volume) -> String {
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
        format!("Snapshot Count: 0\nNumber of Bricks: {count}\nTransport-type: quic"),
    ];
    lines.extend(volume.primary.iter().map(|primary| format!("Secondary of: {}", primary.name)));
    lines.push("Bricks:".to_owned());
    lines.extend(volume.bricks.iter().zip(1..).map(|(brick, number)| format!("Brick{number}: {brick}")));
    lines.push("Options Reconfigured:".to_owned());
    lines.extend(volume.reconfigured.iter().map(|(key, value)| format!("{key}: {value}")));
    lines.join("\n")
}

fn as_json(volume: &Volume) -> Value {
    json!({
        "name": volume.name,
        "id": volume.id.to_string(),
        "type": kind(volume),
        "status": status(volume),
        "replica": volume.replica,
        "bricks": volume.bricks.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "options": volume.reconfigured,
        "secondary_of": volume.primary.as_ref().map(|primary| &primary.name),
    })
}
