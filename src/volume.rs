//! `volume`: starting, describing and configuring volumes.

mod bitrot;
pub mod bricks;
mod changelog;
mod create;
mod encryption;
mod grammar;
mod health;
mod info;
mod jobs;
mod layout;
mod op_version;
mod options;
mod paths;
mod pools;
mod quota;
mod status;
mod task;

use anyhow::{Context, Result};
use shardvol_format::VolumeId;
use shardvol_format::catalog::{Advance, CatalogError, DeleteVolume, StartVolume, StopVolume, Volume};
use shardvol_site::CatalogClient;

pub use self::grammar::{SessionArguments, VolumeCommand};
use self::grammar::{Spoken, View};
use crate::cli::Globals;
use crate::output::xml::Element;
use crate::{session, snapshot};

const NO_VOLUMES: &str = "No volumes present";

pub async fn run(globals: &Globals, command: VolumeCommand) -> Result<String> {
    match command {
        VolumeCommand::Create { name, words } => {
            let known = ["replica", "disperse", "disperse-data", "redundancy", "transport", "force"];
            let words = bricks::Words::parse(&words, &known)?;
            create::create(globals, &name, words).await.with_context(|| format!("volume create: {name}: failed"))?;
            let text = format!("volume create: {name}: success: please start the volume to access data");
            done(globals, "volCreate", &name, text).await
        }
        VolumeCommand::Start { name, force } => match globals.site()?.propose(StartVolume { name: name.clone() }).await
        {
            Err(error) if !(force.is_some() && matches!(error, CatalogError::AlreadyStarted { .. })) => {
                Err(error).context(format!("volume start: {name}: failed"))
            }
            _ => done(globals, "volStart", &name, format!("volume start: {name}: success")).await,
        },
        VolumeCommand::Stop { name, force } => {
            globals.confirm(&format!("Stopping volume {name} will make its data inaccessible."))?;
            match globals.patient_site()?.propose(StopVolume { name: name.clone() }).await {
                Err(error) if !(force.is_some() && matches!(error, CatalogError::NotStarted { .. })) => {
                    Err(error).context(format!("volume stop: {name}: failed"))
                }
                _ => done(globals, "volStop", &name, format!("volume stop: {name}: success")).await,
            }
        }
        VolumeCommand::Delete { name } => {
            globals.confirm(&format!("Deleting volume {name} will erase all information about it."))?;
            let site = globals.patient_site()?;
            let delete = async {
                let id = site.propose(DeleteVolume { name: name.clone() }).await?;
                finish(&site, id).await.map(|()| id)
            };
            let id = delete.await.with_context(|| format!("volume delete: {name}: failed"))?;
            Ok(if globals.xml { named("volDelete", &name, id) } else { format!("volume delete: {name}: success") })
        }
        VolumeCommand::Promote { name, force } => session::promote(globals, &name, force.is_some())
            .await
            .with_context(|| format!("volume promote: {name}: failed")),
        VolumeCommand::Drill { name, clone } => drill(&globals.patient_site()?, &name, &clone)
            .await
            .with_context(|| format!("volume drill: {name}: failed")),
        VolumeCommand::Info { name } => info::show(globals, name.as_deref().filter(|name| *name != "all")).await,
        VolumeCommand::List => info::list(globals).await,
        VolumeCommand::Set { name, words } => options::set(globals, name, &words).await.context("volume set: failed"),
        VolumeCommand::Get { name, key } => {
            options::get(globals, &name, &key).await.context("volume get option: failed")
        }
        VolumeCommand::Reset { name, words } => {
            options::reset(globals, name, &words).await.context("volume reset: failed")
        }
        VolumeCommand::Status { name, view } => {
            let name = name.as_deref().filter(|name| *name != "all");
            if view == Some(View::Jobs) {
                jobs::show(globals, name).await
            } else {
                status::show(globals, name, view).await
            }
        }
        VolumeCommand::Encryption(Spoken { name, words }) => {
            encryption::run(globals, &name, &words).await.with_context(|| format!("volume encryption: {name}: failed"))
        }
        VolumeCommand::Heal { name, words } => health::heal(globals, name, &words).await,
        VolumeCommand::Bitrot(Spoken { name, words }) => bitrot::run(globals, name, &words).await,
        VolumeCommand::Quota(Spoken { name, words }) => {
            quota::run(globals, &name, &words).await.context("quota command failed")
        }
        VolumeCommand::ResetBrick(Spoken { name, words }) => {
            create::reset_brick(globals, &name, &words).await.context("volume reset-brick: failed")?;
            Ok("volume reset-brick: success: reset-brick commit force operation successful".to_owned())
        }
        VolumeCommand::AddBrick(Spoken { name, words }) => {
            layout::add(globals, &name, &words).await.context("volume add-brick: failed")
        }
        VolumeCommand::RemoveBrick(Spoken { name, words }) => {
            layout::remove(globals, &name, &words).await.context("volume remove-brick: failed")
        }
        VolumeCommand::ReplaceBrick(Spoken { name, words }) => {
            layout::replace(globals, &name, &words).await.context("volume replace-brick: failed")
        }
        VolumeCommand::Rebalance(Spoken { name, words }) => {
            layout::rebalance(globals, &name, &words).await.with_context(|| format!("volume rebalance: {name}: failed"))
        }
        VolumeCommand::Pool(Spoken { name, words }) => {
            pools::run(globals, &name, &words).await.context("volume pool: failed")
        }
        VolumeCommand::Changelog(Spoken { name, words }) => {
            changelog::run(globals, &name, &words).await.context("volume changelog: failed")
        }
        VolumeCommand::GeoReplication(arguments) => session::run(globals, arguments).await,
    }
}

/// The report of a command on one volume: `text`, or in XML the volume's name and id.
async fn done(globals: &Globals, element: &'static str, name: &str, text: String) -> Result<String> {
    Ok(if globals.xml { named(element, name, find(&globals.site()?, name).await?.id) } else { text })
}

fn named(element: &'static str, name: &str, id: VolumeId) -> String {
    Element::new(element).child(Element::new("volume").field("name", name).field("id", id)).document()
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
