//! `volume quota VOL list` and `list-objects`, in Gluster's columns.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};
use shardvol_format::Gfid;
use shardvol_format::catalog::{FsError, IsCounting, Kind, ListQuotas, Measure, Quota};
use shardvol_shard::internal::{Client, ClientError};
use shardvol_site::CatalogClient;

use crate::cli::Globals;
use crate::output::{self, or_na};

/// Shows these directories, or all that have a limit.
pub async fn show(
    globals: &Globals,
    site: &CatalogClient,
    client: &Client,
    measure: Measure,
    paths: &[String],
) -> Result<String> {
    if site.call(&IsCounting { volume: client.volume().id }).await? {
        eprintln!("The volume's files are still being counted, so the figures are too low.");
    }
    let mut rows = if paths.is_empty() { limited(site, client, measure).await? } else { Vec::new() };
    for path in paths {
        let quotas = client.quotas(super::directory(client, path).await?).await?;
        rows.extend(quotas.first().map(|quota| (path.clone(), *quota)));
    }
    if globals.json {
        return Ok(output::json(rows.iter().map(|(path, quota)| as_json(measure, path, quota))));
    }
    if rows.is_empty() {
        return Ok(format!("quota: No quota configured on volume {}", client.volume().name));
    }
    let used: &[&str] = if measure == Measure::Bytes { &["Used"] } else { &["Files", "Dirs"] };
    let (first, last) =
        (["Path", "Hard-limit", "Soft-limit"], ["Available", "Soft-limit exceeded?", "Hard-limit exceeded?"]);
    let rows: Vec<_> = rows.iter().map(|(path, quota)| cells(measure, path, quota)).collect();
    Ok(output::table(&[&first, used, &last].concat(), &rows))
}

/// In the order of their paths.
async fn limited(site: &CatalogClient, client: &Client, measure: Measure) -> Result<Vec<(String, Quota)>> {
    let (volume, mut after, mut names, mut rows) = (client.volume().id, Gfid::default(), Names::new(), Vec::new());
    while let page = site.call(&ListQuotas { volume, after }).await?
        && let Some(last) = page.last()
    {
        after = last.directory;
        for quota in page.into_iter().filter(|quota| quota.limit(measure).is_some()) {
            match path_of(client, &mut names, quota.directory).await {
                Err(removed) if removed == FsError::NotFound.into() => {}
                path => rows.push((path?, quota)),
            }
        }
    }
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(rows)
}

/// The directories that have been seen in a listing, each with its parent and its name.
type Names = BTreeMap<Gfid, (Gfid, Vec<u8>)>;

async fn path_of(client: &Client, names: &mut Names, directory: Gfid) -> Result<String, ClientError> {
    let (mut path, mut passed, mut at) = (String::new(), Vec::new(), directory);
    while at != Gfid::ROOT {
        if !names.contains_key(&at) {
            let (parent, mut after) = (client.attributes(at).await?.parent, Vec::new());
            while let page = client.list(parent, after).await?
                && let Some((last, _)) = page.last()
            {
                after = last.clone();
                let directories = page.into_iter().filter(|(_, child)| child.kind == Kind::Directory);
                names.extend(directories.map(|(name, child)| (child.gfid, (parent, name))));
            }
        }
        // It may have been moved meanwhile.
        let Some((parent, name)) = names.get(&at).filter(|_| !passed.contains(&at)) else {
            return Ok(format!("<gfid:{directory}>"));
        };
        path = format!("/{}{path}", String::from_utf8_lossy(name));
        passed.push(std::mem::replace(&mut at, *parent));
    }
    Ok(if path.is_empty() { "/".to_owned() } else { path })
}

/// Whether the soft limit, and the hard one, have been reached.
fn exceeded(measure: Measure, quota: &Quota) -> [Option<bool>; 2] {
    let (limit, used) = (quota.limit(measure), quota.used(measure));
    [limit.map(|limit| used >= limit.soft()), limit.map(|limit| used >= limit.hard)]
}

fn cells(measure: Measure, path: &str, quota: &Quota) -> Vec<String> {
    let amount = |amount: u64| match measure {
        Measure::Bytes if amount < 1024 => format!("{amount}Bytes"),
        Measure::Bytes => output::size(amount),
        Measure::Objects => amount.to_string(),
    };
    let used = match measure {
        Measure::Bytes => vec![quota.used(measure)],
        Measure::Objects => vec![quota.usage.files, quota.usage.directories],
    };
    let limit = quota.limit(measure);
    let mut cells = vec![
        path.replace(char::is_control, "?"),
        or_na(limit.map(|limit| amount(limit.hard))),
        or_na(limit.map(|limit| format!("{}%({})", limit.soft_percent, amount(limit.soft())))),
    ];
    cells.extend(used.into_iter().map(amount));
    cells.push(or_na(quota.room(measure).map(amount)));
    cells.extend(exceeded(measure, quota).map(|is| or_na(is.map(|is| if is { "Yes" } else { "No" }))));
    cells
}

fn as_json(measure: Measure, path: &str, quota: &Quota) -> Value {
    let (limit, [soft, hard]) = (quota.limit(measure), exceeded(measure, quota));
    json!({
        "path": path,
        "hard_limit": limit.map(|limit| limit.hard),
        "soft_limit": limit.map(|limit| limit.soft()),
        "soft_limit_percent": limit.map(|limit| limit.soft_percent),
        "used": quota.used(measure),
        "available": quota.room(measure),
        "files": quota.usage.files,
        "directories": quota.usage.directories,
        "soft_limit_exceeded": soft,
        "hard_limit_exceeded": hard,
    })
}
