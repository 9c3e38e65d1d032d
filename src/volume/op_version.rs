//! `volume get all` and `volume set all`: the site's op-version.

use std::io::{self, IsTerminal};

use anyhow::Result;
use shardvol_format::OpVersion;
use shardvol_format::sent::releases::RaiseSite;
use shardvol_site::releases::ask_site;

use crate::cli::{Globals, Usage};

pub const OP_VERSION: &str = "cluster.op-version";
pub const MAX_OP_VERSION: &str = "cluster.max-op-version";
/// Gluster's op-versions begin with that of its release 3.0.
const GLUSTERS: u32 = 30_000;

/// The full name of one of the two keys, in any spelling that an option may have.
pub fn full_name(key: &str) -> Option<&'static str> {
    let key = key.trim().to_ascii_lowercase().replace('_', "-");
    [OP_VERSION, MAX_OP_VERSION].into_iter().find(|name| *name == key || name.strip_prefix("cluster.") == Some(&key))
}

/// Nothing, for one of Gluster's numbers.
pub fn parse(value: &str) -> Result<Option<OpVersion>, Usage> {
    match value.parse() {
        Ok(GLUSTERS..) => Ok(None),
        Ok(number @ 1..) => Ok(Some(OpVersion(number))),
        _ => Err(Usage(format!("'{value}' is no op-version; `volume get all {MAX_OP_VERSION}` gives the highest"))),
    }
}

/// The values of these keys. What holds the highest down is said on standard error.
pub async fn get(globals: &Globals, keys: &[&str]) -> Result<Vec<(String, Option<String>)>> {
    let releases = ask_site(&globals.site()?).await?;
    let is_held = keys.contains(&MAX_OP_VERSION) && releases.goal() > releases.max_op_version();
    if let Some(note) = shardvol_monitor::upkeep::raise_note(&releases).filter(|_| is_held) {
        eprintln!("Note: {note}");
    }
    let value = |key: &str| if key == OP_VERSION { releases.op_version } else { releases.max_op_version() };
    Ok(keys.iter().map(|key| (key.to_string(), value(key).map(|number| number.to_string()))).collect())
}

pub async fn set(globals: &Globals, to: OpVersion) -> Result<()> {
    let site = globals.patient_site()?;
    let releases = ask_site(&site).await?;
    releases.check(to)?;
    if releases.op_version == Some(to) {
        return Ok(());
    }
    // The first release took this command without a question, and scripts count on that.
    if io::stdin().is_terminal() {
        globals
            .confirm(&format!("At op-version {to}, no node of this site can go back to a release that lacks it."))?;
    }
    Ok(site.call(&RaiseSite { to }).await??)
}
