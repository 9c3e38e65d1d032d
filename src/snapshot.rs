//! `snapshot`: taking, listing, restoring, cloning and deleting snapshots.

mod grammar;
mod schedule;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use shardvol_format::catalog::*;
use shardvol_format::{Timestamp, VolumeId};
use shardvol_site::CatalogClient;

pub use self::grammar::SnapshotCommand;
use crate::cli::{Globals, Usage, unknown};
use crate::{output, volume};

/// A command that is interrupted leaves its own snapshot behind for this long.
const SCRATCH_LIFE: Duration = Duration::from_hours(7 * 24);

type Found = (Volume, Snapshot);

pub async fn run(globals: &Globals, command: SnapshotCommand) -> Result<String> {
    let site = &globals.patient_site()?;
    match command {
        SnapshotCommand::Create { name, volume, words } => {
            create(site, name, &volume, &words).await.context("snapshot create: failed")
        }
        SnapshotCommand::List { volume } => {
            Ok(show(globals, &all(site, volume.as_deref()).await?, |(_, snapshot)| snapshot.name.clone()))
        }
        SnapshotCommand::Info { words } => Ok(show(globals, &select(site, &words).await?, describe)),
        SnapshotCommand::Restore { name } => restore(globals, site, &name).await.context("snapshot restore: failed"),
        SnapshotCommand::Clone { clone: name, snapshot } => {
            async { clone(site, &find(site, &snapshot).await?, &name).await }
                .await
                .context("snapshot clone: failed")?;
            Ok(format!("snapshot clone: success: Clone {name} created successfully"))
        }
        SnapshotCommand::Delete { words } => {
            delete(globals, site, &words).await.map(|()| String::new()).context("snapshot delete: failed")
        }
        SnapshotCommand::Activate { name, .. } => find(site, &name).await.map(|(volume, snapshot)| {
            format!(
                "Snapshot activate: {name}: Snap activated successfully\nA snapshot is always active: mount {}@{}",
                volume.name, snapshot.name
            )
        }),
        SnapshotCommand::Schedule(command) => schedule::run(globals, site, command).await,
    }
}

/// Of one volume, or of all.
pub async fn albums(site: &CatalogClient, volume: Option<&str>) -> Result<Vec<Album>> {
    let mut albums = site.call(&ListSnapshots {}).await?;
    albums.retain(|album| volume.is_none_or(|name| name == album.volume.name));
    match volume {
        Some(name) if albums.is_empty() => Err(CatalogError::NoVolume { name: name.to_owned() }.into()),
        _ => Ok(albums),
    }
}

async fn all(site: &CatalogClient, volume: Option<&str>) -> Result<Vec<Found>> {
    let each = |Album { volume, snapshots, .. }| snapshots.into_iter().map(move |snapshot| (volume.clone(), snapshot));
    Ok(albums(site, volume).await?.into_iter().flat_map(each).collect())
}

/// `SNAP` or `VOL@SNAP`.
async fn find(site: &CatalogClient, text: &str) -> Result<Found> {
    let (volume, name) = text.split_once('@').map_or((None, text), |(volume, name)| (Some(volume), name));
    let mut found = all(site, volume).await?;
    found.retain(|(_, snapshot)| snapshot.name == name);
    match &found[..] {
        [] => Err(CatalogError::NoSnapshot { name: name.to_owned() }.into()),
        [only] => Ok(only.clone()),
        [(first, _), ..] => bail!("several volumes have a snapshot {name}; say which, as in {}@{name}", first.name),
    }
}

async fn select(site: &CatalogClient, words: &[String]) -> Result<Vec<Found>> {
    match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["all"] => all(site, None).await,
        ["volume", name] => all(site, Some(name)).await,
        [name] => Ok(vec![find(site, name).await?]),
        _ => Err(Usage("write SNAP, `all` or `volume VOL`".to_owned()).into()),
    }
}

async fn create(site: &CatalogClient, name: String, volume: &str, words: &[String]) -> Result<String> {
    let (mut snapshot, mut words) = (Snapshot::new(stamped(&name, Timestamp::now())), words.iter());
    while let Some(word) = words.next() {
        match word.as_str() {
            "no-timestamp" => snapshot.name.clone_from(&name),
            "description" => {
                snapshot.description = words
                    .next()
                    .filter(|text| text.len() <= 1024)
                    .cloned()
                    .ok_or(Usage("`description` needs a text of up to 1,024 bytes".to_owned()))?
            }
            "force" => {}
            _ => bail!(unknown(word, &["no-timestamp", "description", "force"], "a word for `create`")),
        }
    }
    if snapshot.name == "all" {
        bail!(Usage("`snapshot delete all` would mean every snapshot; choose another name".to_owned()));
    }
    site.call(&TakeSnapshot { volume: volume::find(site, volume).await?.id, snapshot: snapshot.clone() }).await?;
    Ok(format!("snapshot create: success: Snap {} created successfully", snapshot.name))
}

/// Runs `work` on a snapshot of the present, which is then deleted.
pub async fn with_scratch<T>(
    site: &CatalogClient,
    volume: &str,
    purpose: &str,
    is_shared: bool,
    work: impl AsyncFnOnce(&Found) -> Result<T>,
) -> Result<T> {
    let (name, expires) =
        (format!("{purpose}-{:08x}", rand::random::<u32>()), Some(Timestamp::now().plus(SCRATCH_LIFE)));
    let (found, mut interrupts) = (
        (volume::find(site, volume).await?, Snapshot { is_shared, expires, ..Snapshot::new(name) }),
        crate::process::Interrupts::catch()?,
    );
    site.call(&TakeSnapshot { volume: found.0.id, snapshot: found.1.clone() }).await?;
    let outcome = interrupts.or(work(&found)).await;
    let deleted = site.propose(DeleteSnapshot { volume: found.0.id, snapshot: found.1.id }).await;
    outcome.and_then(|value| Ok(deleted.map(|()| value)?))
}

pub async fn clone(site: &CatalogClient, (volume, snapshot): &Found, name: &str) -> Result<()> {
    let clone = VolumeId::random();
    site.propose(CloneSnapshot { volume: volume.id, snapshot: snapshot.id, clone, name: name.to_owned() }).await?;
    volume::finish(site, clone).await
}

async fn restore(globals: &Globals, site: &CatalogClient, name: &str) -> Result<String> {
    let (volume, snapshot) = find(site, name).await?;
    globals.confirm(&format!(
        "Volume {} will be put back to {}.",
        volume.name,
        output::local_time(snapshot.cut.time)
    ))?;
    let kept = site.propose(RestoreSnapshot { volume: volume.id, snapshot: snapshot.id }).await?;
    volume::finish(site, volume.id).await?;
    Ok(format!(
        "Snapshot restore: {name}: Snap restored successfully\nWhat the volume held before is in snapshot {kept}"
    ))
}

async fn delete(globals: &Globals, site: &CatalogClient, words: &[String]) -> Result<()> {
    let found = select(site, words).await?;
    match &found[..] {
        [] => output::print("No snapshots present")?,
        [(_, only)] => globals.confirm(&format!("Snapshot {} will be gone for good.", only.name))?,
        several => globals.confirm(&format!("{} snapshots will be gone for good.", several.len()))?,
    }
    for (volume, Snapshot { id, name, .. }) in found {
        match site.propose(DeleteSnapshot { volume: volume.id, snapshot: id }).await {
            Ok(()) | Err(CatalogError::NoSnapshot { .. }) => {
                output::print(&format!("snapshot delete: {name}: snap removed successfully"))?
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn show(globals: &Globals, found: &[Found], line: impl Fn(&Found) -> String) -> String {
    match found {
        _ if globals.json => output::json(found.iter().map(as_json)),
        [] => "No snapshots present".to_owned(),
        _ => found.iter().map(line).collect::<Vec<_>>().join("\n"),
    }
}

fn describe((volume, snapshot): &Found) -> String {
    let fields = [
        ("Snapshot", Some(snapshot.name.clone())),
        ("Snap UUID", Some(snapshot.id.to_string())),
        ("Description", Some(snapshot.description.clone()).filter(|text| !text.is_empty())),
        ("Created", Some(output::local_time(snapshot.cut.time))),
        ("Expires", snapshot.expires.map(output::local_time)),
        ("Origin Volume name", Some(volume.name.clone())),
        ("Replicates", Some(if snapshot.is_shared { "Yes" } else { "No" }.to_owned())),
    ];
    fields.into_iter().filter_map(|(name, value)| Some(format!("{name:26}: {}\n", value?))).collect()
}

fn as_json((volume, snapshot): &Found) -> Value {
    json!({
        "name": snapshot.name,
        "id": snapshot.id.to_string(),
        "volume": volume.name,
        "description": snapshot.description,
        "created": output::json_time(snapshot.cut.time),
        "expires": snapshot.expires.and_then(output::json_time),
        "replicates": snapshot.is_shared,
        "schedule": snapshot.schedule,
    })
}
