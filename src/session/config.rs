//! A session's `config`.

use anyhow::{Context, Result};
use shardvol_wire::catalog::ConfigureSession;
use shardvol_wire::settings;

use super::End;
use crate::cli::Globals;

const UPDATED: &str = "geo-replication config updated successfully";

pub(super) async fn run(globals: &Globals, End { site, session, .. }: &End, words: &[&str]) -> Result<String> {
    let mut stored = session.reconfigured.clone();
    stored.extend(
        session.checkpoint.map(|checkpoint| (settings::CHECKPOINT.to_owned(), checkpoint.time.seconds.to_string())),
    );
    let all = settings::all(&stored);
    let (key, value) = match words {
        [] if globals.json => return Ok(serde_json::to_string_pretty(&all)?),
        [] => return Ok(all.iter().map(|(key, value)| format!("{key}:{value}\n")).collect()),
        [key, rest @ ..] if settings::is_needless(key.trim_start_matches('!')) => {
            eprintln!("{key} is not needed: shardvol uses no ssh, rsync program or meta volume.");
            return Ok(if rest.is_empty() && !key.starts_with('!') { String::new() } else { UPDATED.to_owned() });
        }
        [key] => match key.strip_prefix('!') {
            Some(key) => (key, None),
            None => return Ok(all[settings::check(key, None)?].to_owned()),
        },
        [key, value @ ..] => (*key, Some(value.join(" "))),
    };
    site.propose(ConfigureSession { session: session.id, key: key.to_owned(), value })
        .await
        .context("geo-replication config: failed")?;
    Ok(UPDATED.to_owned())
}
