//! `volume pool`: names sets of bricks, and says which of them a directory's files lie on, and how.

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use shardvol_format::Gfid;
use shardvol_format::catalog::{
    BrickHealth, ChangeLayout, FsError, GetHealth, GetPolicy, LayoutChange, ListPolicies, Policy, SetPolicy, Volume,
};
use shardvol_shard::internal::{Client, ClientError};
use shardvol_site::CatalogClient;

use super::bricks::{Words, own_brick, site_and_volume};
use super::health::condition;
use super::paths::{resolve, with_client};
use crate::cli::{Globals, Usage, keyword};
use crate::output::{self, or_na};

const SUCCESS: &str = "volume pool: success";
const COUNTS: [&str; 5] = ["pool", "replica", "disperse", "disperse-data", "redundancy"];
/// More names than this do not fit into a path of Linux.
const MAX_DEPTH: usize = 2048;

pub async fn run(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let action = keyword(&words[0], &["list", "assign", "set", "unset", "get"], "a pool command")?;
    let site = globals.site()?;
    let (info, volume) = site_and_volume(&site, name).await?;
    match (action, &words[1..]) {
        ("list", []) => list(globals, &site, &volume).await,
        ("assign", [pool, bricks @ ..]) if !bricks.is_empty() => {
            let named = Words::parse(bricks, &[])?.bricks(&info.nodes).await;
            let bricks = named.iter().map(|named| Ok(own_brick(&volume, named)?.id)).collect::<Result<_>>()?;
            let change = LayoutChange::Assign { pool: pool.clone(), bricks };
            site.propose(ChangeLayout { name: name.to_owned(), change, dry_run: false }).await?;
            Ok(SUCCESS.to_owned())
        }
        ("set", [path, rest @ ..]) if !rest.is_empty() => {
            set(globals, &site, &volume, path, Words::parse(rest, &COUNTS)?).await
        }
        ("unset", [path]) => set(globals, &site, &volume, path, Words::default()).await,
        ("get", [path]) => {
            let get = async |client: &Client| {
                let (from, policy) =
                    site.call(&GetPolicy { name: name.to_owned(), gfid: resolve(client, path).await?.0 }).await?;
                Ok([(path_of(client, from.unwrap_or(Gfid::ROOT)).await?.unwrap_or_default(), policy)])
            };
            let found = with_client(&site, name, get).await?;
            Ok(if globals.json { format!("{:#}", as_json(&volume, &found[0])) } else { as_table(&volume, &found) })
        }
        _ => bail!(Usage(format!("`{action}` takes other words; see `shardvol volume pool --help`"))),
    }
}

/// Nothing, if the directory is left only in snapshots.
async fn path_of(client: &Client, mut directory: Gfid) -> Result<Option<String>> {
    let mut names = Vec::new();
    while directory != Gfid::ROOT && names.len() < MAX_DEPTH {
        let inode = match client.attributes(directory).await {
            Err(error) if error == ClientError::from(FsError::NotFound) => return Ok(None),
            outcome => outcome?,
        };
        names.insert(0, String::from_utf8_lossy(&inode.name).into_owned());
        directory = inode.parent;
    }
    Ok(Some(format!("/{}", names.join("/"))))
}

/// With no words, it takes the directory's policy away.
async fn set(globals: &Globals, site: &CatalogClient, volume: &Volume, path: &str, words: Words) -> Result<String> {
    if !words.bricks.is_empty() {
        bail!(Usage("a directory takes a pool and counts, and no bricks".to_owned()));
    }
    let name = || volume.name.clone();
    let (directory, _) = with_client(site, &volume.name, async |client| resolve(client, path).await).await?;
    let (_, present) = site.call(&GetPolicy { name: name(), gfid: directory }).await?;
    let width = volume.pool(words.pool.as_ref().unwrap_or(&present.pool)).unwrap_or(volume.redundancy()).width();
    let redundancy = words.redundancy(width)?;
    if redundancy.is_some_and(|wanted| wanted.width() == 1 && volume.redundancy_under(&present).width() > 1) {
        globals.confirm(&format!("The files in {path}, and their snapshots, will have a single copy."))?;
    }
    site.propose(SetPolicy { name: name(), directory, pool: words.pool, redundancy })
        .await
        .with_context(|| path.to_owned())?;
    Ok(SUCCESS.to_owned())
}

fn as_json(volume: &Volume, (path, policy): &(String, Policy)) -> Value {
    json!({ "directory": path, "pool": policy.pool, "redundancy": volume.redundancy_under(policy).to_string() })
}

fn as_table(volume: &Volume, policies: &[(String, Policy)]) -> String {
    let row = |(path, policy): &(String, Policy)| {
        vec![path.escape_debug().to_string(), policy.pool.clone(), volume.redundancy_under(policy).to_string()]
    };
    output::table(&["DIRECTORY", "POOL", "REDUNDANCY"], &Vec::from_iter(policies.iter().map(row)))
}

/// The size and the free room of a pool, for data with its own redundancy, as far as its bricks are online.
fn room(volume: &Volume, pool: &str, health: &[BrickHealth]) -> Option<(u64, u64)> {
    let room = |set: &[shardvol_format::catalog::Brick]| {
        let own = health.iter().filter(|it| set.iter().any(|brick| brick.id == it.brick.id));
        let spaces = own.filter_map(|it| condition(it).ok()).map(|space| (space.total, space.free));
        let (total, free) = spaces.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1)))?;
        let times = volume.pool(pool)?.yield_of();
        Some((total * times, free * times))
    };
    volume.sets_of(pool).filter_map(room).reduce(|a, b| (a.0 + b.0, a.1 + b.1))
}

async fn list(globals: &Globals, site: &CatalogClient, volume: &Volume) -> Result<String> {
    let name = || volume.name.clone();
    let (health, (found, is_moving)) =
        (site.call(&GetHealth { name: name() }).await?, site.call(&ListPolicies { name: name() }).await?);
    let mut policies = Vec::from_iter(found.iter().map(|(gfid, policy)| (format!("<gfid:{gfid}>"), policy.clone())));
    if volume.started && !found.is_empty() {
        let give_paths = async |client: &Client| {
            for ((gfid, _), (path, _)) in found.iter().zip(&mut policies) {
                *path = path_of(client, *gfid).await?.unwrap_or(format!("<gfid:{gfid}>, only in snapshots"));
            }
            Ok(())
        };
        with_client(site, &volume.name, give_paths).await?;
    }
    policies.sort();
    let pools = volume.pool_names().map(|pool| (pool, or_na(volume.pool(pool)), room(volume, pool, &health)));
    if globals.json {
        let pool = |(pool, redundancy, room): (&str, String, Option<(u64, u64)>)| {
            let bricks = Vec::from_iter(volume.sets_of(pool).flatten().map(ToString::to_string));
            let (total, free) = room.unzip();
            json!({ "name": pool, "redundancy": redundancy, "bricks": bricks, "bytes_total": total, "bytes_free": free })
        };
        let (pools, directories) =
            (Vec::from_iter(pools.map(pool)), Vec::from_iter(policies.iter().map(|it| as_json(volume, it))));
        return Ok(format!("{:#}", json!({ "pools": pools, "directories": directories, "moving": is_moving })));
    }
    let row = |(pool, redundancy, room): (&str, String, Option<(u64, u64)>)| {
        let (total, free) = room.map(|(total, free)| (output::size(total), output::size(free))).unzip();
        vec![pool.to_owned(), redundancy, volume.sets_of(pool).count().to_string(), or_na(total), or_na(free)]
    };
    let mut parts =
        vec![output::table(&["POOL", "REDUNDANCY", "SETS", "SIZE", "FREE"], &Vec::from_iter(pools.map(row)))];
    parts.extend((!policies.is_empty()).then(|| as_table(volume, &policies)));
    parts.extend(
        is_moving.then(|| "Shards are being moved. Keep all bricks running until this line has gone.".to_owned()),
    );
    Ok(parts.join("\n\n"))
}
