//! A session's `config`.

use anyhow::{Context, Result};
use shardvol_format::catalog::ConfigureSession;
use shardvol_format::{OpVersion, settings};

use super::End;
use crate::cli::Globals;
use crate::output::xml::Element;

const UPDATED: &str = "geo-replication config updated successfully";

pub(super) async fn run(globals: &Globals, End { site, session, .. }: &End, words: &[&str]) -> Result<String> {
    let mut stored = session.reconfigured.clone();
    stored.extend(
        session.checkpoint.map(|checkpoint| (settings::CHECKPOINT.to_owned(), checkpoint.time.seconds.to_string())),
    );
    let all = settings::all(&stored);
    let (key, value) = match words {
        [] if globals.json => return Ok(serde_json::to_string_pretty(&all)?),
        [] if globals.xml => {
            return Ok(as_xml(all));
        }
        [] => return Ok(all.iter().map(|(key, value)| format!("{key}:{value}\n")).collect()),
        [key, rest @ ..] if settings::is_needless(key.trim_start_matches('!')) => {
            eprintln!("{key} is not needed: shardvol uses no ssh, rsync program, meta volume or worker processes.");
            if rest.iter().any(|value| value.contains("bwlimit")) {
                anyhow::bail!("geo-replication config: failed: that limit would not hold; set `bandwidth_limit`");
            }
            return Ok(if rest.is_empty() && !key.starts_with('!') { String::new() } else { updated(globals) });
        }
        [key] => match key.strip_prefix('!') {
            Some(key) => (key, None),
            None => {
                let key = settings::check(OpVersion::LATEST, key, None)?;
                return Ok(match all[key] {
                    value if globals.json => serde_json::to_string(value)?,
                    value if globals.xml => as_xml([(key, value)]),
                    value => value.to_owned(),
                });
            }
        },
        [key, value @ ..] => (*key, Some(value.join(" "))),
    };
    site.propose(ConfigureSession { session: session.id, key: key.to_owned(), value })
        .await
        .context("geo-replication config: failed")?;
    Ok(updated(globals))
}

fn updated(globals: &Globals) -> String {
    if globals.xml { as_xml([("message", UPDATED)]) } else { UPDATED.to_owned() }
}

fn as_xml<'a>(fields: impl IntoIterator<Item = (&'static str, &'a str)>) -> String {
    let config = Element::new("config").children(fields.into_iter().map(|(key, value)| Element::leaf(key, value)));
    Element::new("geoRep").child(config).document()
}
