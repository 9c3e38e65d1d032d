//! `volume set`, `get` and `reset`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use shardvol_wire::OpVersion;
use shardvol_wire::catalog::SetOptions;
use shardvol_wire::options::{self, GROUPS, Options, full_name, is_needless};

use super::find;
use crate::cli::{Globals, Usage, unknown};
use crate::output::{self, xml::Element};

const ALL: &str = "all";

pub async fn set(globals: &Globals, name: String, words: &[String]) -> Result<String> {
    if name == "help" && words.is_empty() {
        let rows: Vec<_> = options::help().map(|row| row.map(str::to_owned).to_vec()).collect();
        return Ok(output::table(&["Option", "Default", "Takes"], &rows));
    }
    let (pairs, mut given, mut needless) = (expand(words)?, Options::default(), Vec::new());
    for (key, value) in &pairs {
        needless.extend(Some(given.set(OpVersion::LATEST, key, value)?).filter(|key| is_needless(key)));
    }
    // Gluster has options of the whole pool, of which none is needed.
    if name != ALL || needless.len() < pairs.len() {
        let site = globals.site()?;
        given.check_quorum(find(&site, &name).await?.replica)?;
        site.propose(SetOptions { name, pairs }).await?;
    }
    needless.into_iter().for_each(note);
    Ok("volume set: success".to_owned())
}

fn note(key: &str) {
    eprintln!("{key} is not needed, and changes nothing in shardvol.");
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

pub async fn get(globals: &Globals, name: &str, key: &str) -> Result<String> {
    let volume = find(&globals.site()?, name).await?;
    let keys: BTreeSet<_> = match key {
        ALL => options::help().map(|[key, ..]| key).chain(volume.reconfigured.keys().map(String::as_str)).collect(),
        key => [full_name(OpVersion::LATEST, key)?].into(),
    };
    let values: BTreeMap<_, _> = keys.into_iter().map(|key| (key, volume.option(key))).collect();
    values.keys().filter(|found| key != ALL && is_needless(found)).for_each(|key| note(key));
    if globals.json {
        return Ok(serde_json::to_string_pretty(&values)?);
    }
    let rows = values.iter().map(|(key, value)| (*key, value.as_deref().unwrap_or("(null)")));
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
