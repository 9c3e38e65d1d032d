//! `volume set`, `get` and `reset`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use shardvol_format::OpVersion;
use shardvol_format::catalog::{CatalogError, SetOptions};
use shardvol_format::options::{self, GROUPS, Options, full_name, is_needless};

use super::find;
use super::op_version::{self, MAX_OP_VERSION, OP_VERSION};
use crate::cli::{Globals, Usage, unknown};
use crate::output::{self, xml::Element};

const ALL: &str = "all";

pub async fn set(globals: &Globals, name: String, words: &[String]) -> Result<String> {
    if name == "help" && words.is_empty() {
        let rows: Vec<_> = options::help().map(|row| row.map(str::to_owned).to_vec()).collect();
        return Ok(output::table(&["Option", "Default", "Takes"], &rows));
    }
    let pairs = expand(words)?;
    let (mut given, mut needless, mut raise) = (Options::default(), Vec::new(), None);
    for (key, value) in &pairs {
        match op_version::full_name(key) {
            Some(MAX_OP_VERSION) => bail!(Usage(format!("{MAX_OP_VERSION} can only be read; set {OP_VERSION}"))),
            Some(_) if name == ALL => raise = op_version::parse(value)?,
            _ => {}
        }
        needless.extend(Some(given.set(OpVersion::LATEST, key, value)?).filter(|key| is_needless(key)));
    }
    // Of Gluster's options for the whole pool, only the op-version is needed.
    if name != ALL || needless.len() < pairs.len() {
        let site = globals.site()?;
        given.check_quorum(find(&site, &name).await?.replica)?;
        site.propose(SetOptions { name, pairs }).await?;
    }
    if let Some(to) = raise {
        op_version::set(globals, to).await?;
        needless.retain(|key| *key != OP_VERSION);
    }
    needless.into_iter().for_each(note);
    Ok("volume set: success".to_owned())
}

fn note(key: &str) {
    match key {
        OP_VERSION => eprintln!(
            "{key} changes nothing for one volume, or with one of Gluster's numbers; \
             `shardvol volume get all {MAX_OP_VERSION}` gives the number for `volume set all`."
        ),
        _ => eprintln!("{key} is not needed, and changes nothing in shardvol."),
    }
}

/// The keys and values, with each group replaced by its options.
fn expand(words: &[String]) -> Result<Vec<(String, String)>, Usage> {
    if words.is_empty() {
        return Err(Usage("write `volume set VOL KEY VALUE`; `volume set help` lists the keys".to_owned()));
    }
    let mut pairs = Vec::new();
    for pair in words.chunks(2) {
        match (pair[0].as_str(), pair.get(1).map_or("", |value| value.trim())) {
            (key, "") => return Err(Usage(format!("{key} needs a value; `volume reset` gives it its default"))),
            ("group", group) => {
                let names: Vec<_> = GROUPS.iter().map(|(name, _)| *name).collect();
                let (_, members) =
                    GROUPS.iter().find(|(name, _)| *name == group).ok_or_else(|| unknown(group, &names, "a group"))?;
                if members.is_empty() {
                    note(group);
                }
                pairs.extend(members.iter().map(|(key, value)| (key.to_string(), value.to_string())));
            }
            (key, value) => pairs.push((key.to_owned(), value.to_owned())),
        }
    }
    Ok(pairs)
}

async fn values(globals: &Globals, name: &str, key: &str) -> Result<Vec<(String, Option<String>)>> {
    let found = find(&globals.site()?, name).await;
    let is_site = name == ALL
        && found.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(CatalogError::NoVolume { .. })));
    let volume = match op_version::full_name(key) {
        Some(key) if is_site || (key == MAX_OP_VERSION && found.is_ok()) => {
            return op_version::get(globals, &[key]).await;
        }
        None if is_site && key == ALL => return op_version::get(globals, &[MAX_OP_VERSION, OP_VERSION]).await,
        None if is_site => bail!(Usage(format!("the site has only {OP_VERSION} and {MAX_OP_VERSION}; name a volume"))),
        _ => found?,
    };
    let keys: BTreeSet<_> = match key {
        ALL => options::help().map(|[key, ..]| key).chain(volume.reconfigured.keys().map(String::as_str)).collect(),
        key => [full_name(OpVersion::LATEST, key)?].into(),
    };
    keys.iter().filter(|found| key != ALL && is_needless(found)).for_each(|key| note(key));
    Ok(keys.into_iter().map(|key| (key.to_owned(), volume.option(key))).collect())
}

pub async fn get(globals: &Globals, name: &str, key: &str) -> Result<String> {
    let values = BTreeMap::from_iter(values(globals, name, key).await?);
    if globals.json {
        return Ok(serde_json::to_string_pretty(&values)?);
    }
    let rows = values.iter().map(|(key, value)| (key.as_str(), value.as_deref().unwrap_or("(null)")));
    if globals.xml {
        let options = rows.map(|(key, value)| Element::new("Opt").field("Option", key).field("Value", value));
        return Ok(Element::new("volGetopts").field("count", values.len()).children(options).document());
    }
    let headings = [("Option", "Value"), ("------", "-----")];
    Ok(headings.into_iter().chain(rows).map(|(key, value)| format!("{key:40} {value}\n")).collect())
}

pub async fn reset(globals: &Globals, name: String, words: &[String]) -> Result<String> {
    let site = globals.site()?;
    let keys = match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["force"] | [ALL] | [ALL, "force"] => find(&site, &name).await?.reconfigured.into_keys().collect(),
        [key] | [key, "force"] => vec![(*key).to_owned()],
        _ => bail!(Usage("write `volume reset VOL`, and then at most one key".to_owned())),
    };
    site.propose(SetOptions { name, pairs: keys.into_iter().map(|key| (key, String::new())).collect() }).await?;
    Ok("volume reset: success: reset volume successful".to_owned())
}
