//! `snapshot schedule`: what the nodes take by themselves.

use anyhow::{Context, Result};
use serde_json::json;
use shardvol_format::catalog::{Schedule, SetSchedule};
use shardvol_site::CatalogClient;

use super::grammar::ScheduleCommand;
use crate::cli::Globals;
use crate::{output, volume};

pub async fn run(globals: &Globals, site: &CatalogClient, command: ScheduleCommand) -> Result<String> {
    let (name, volume, schedule) = match command {
        ScheduleCommand::List { volume } => return list(globals, site, volume.as_deref()).await,
        ScheduleCommand::Add { name, volume, every, keep, before, after } => {
            (name, volume, Some(Schedule { every, keep: keep.into(), before, after, ..Schedule::default() }))
        }
        ScheduleCommand::Delete { name, volume } => (name, volume, None),
    };
    let set = async {
        anyhow::Ok(site.propose(SetSchedule { volume: volume::find(site, &volume).await?.id, name, schedule }).await?)
    };
    set.await.context("snapshot schedule: failed").map(|()| "snapshot schedule: success".to_owned())
}

async fn list(globals: &Globals, site: &CatalogClient, volume: Option<&str>) -> Result<String> {
    let albums = super::albums(site, volume).await?;
    let all = albums
        .iter()
        .flat_map(|album| album.schedules.iter().map(|(name, schedule)| (name, &album.volume.name, schedule)));
    if globals.json {
        return Ok(output::json(all.map(|(name, volume, Schedule { every, keep, before, after, last_run, failure, .. })| {
            json!({
                "name": name, "volume": volume, "every_seconds": every.as_secs(), "keep": keep, "before": before, "after": after,
                "last_run": last_run.and_then(output::json_time), "failure": failure,
            })
        })));
    }
    let rows: Vec<_> = all
        .map(|(name, volume, Schedule { every, keep, before, after, last_run, failure, .. })| {
            let rest = [before.clone(), after.clone(), last_run.map(output::local_time), failure.clone()]
                .map(|cell| cell.unwrap_or("-".to_owned()));
            [name.clone(), volume.clone(), format!("{} s", every.as_secs()), keep.to_string()]
                .into_iter()
                .chain(rest)
                .collect()
        })
        .collect();
    Ok(if rows.is_empty() {
        "No schedules present".to_owned()
    } else {
        output::table(&["NAME", "VOLUME", "EVERY", "KEEP", "BEFORE", "AFTER", "LAST RUN", "FAILURE"], &rows)
    })
}
