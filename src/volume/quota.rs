//! `volume quota`: limits on what directories hold.

mod listing;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use shardvol_format::Gfid;
use shardvol_format::catalog::{AdvanceCensus, Kind, Limit, Measure, QuotaError, SetLimit, SwitchQuotas, Volume};
use shardvol_format::options::parse_size;
use shardvol_shard::internal::Client;
use shardvol_site::CatalogClient;

use super::find;
use super::paths::{resolve, with_client};
use crate::cli::{Globals, Usage, keyword};

const ACTIONS: &[&str] = &[
    "enable",
    "disable",
    "list",
    "list-objects",
    "limit-usage",
    "limit-objects",
    "remove",
    "remove-objects",
    "soft-timeout",
    "hard-timeout",
];
const SUCCESS: &str = "volume quota : success";
/// As in Gluster.
const SOFT_PERCENT: u8 = 80;

/// What is asked of a volume that has quotas.
enum Request<'a> {
    List(&'a [String]),
    Set(&'a str, Option<Limit>),
}

pub async fn run(globals: &Globals, name: &str, words: &[String]) -> Result<String> {
    let action = keyword(&words[0], ACTIONS, "a quota command")?;
    let measure = if action.ends_with("-objects") { Measure::Objects } else { Measure::Bytes };
    let request = match (action, &words[1..]) {
        ("enable" | "disable", []) => return switch(globals, name, action == "enable").await,
        ("soft-timeout" | "hard-timeout", [_]) => {
            find(&globals.site()?, name).await?;
            eprintln!("{action} is not needed, and changes nothing in shardvol.");
            return Ok(SUCCESS.to_owned());
        }
        ("list" | "list-objects", paths) => Request::List(paths),
        ("remove" | "remove-objects", [path]) => Request::Set(path, None),
        ("limit-usage" | "limit-objects", [path, limit @ ..]) => Request::Set(path, Some(read_limit(measure, limit)?)),
        _ => return Err(Usage(format!("`{action}` takes other words; see `shardvol volume quota --help`")).into()),
    };
    let site = globals.site()?;
    let Volume { id: volume, has_quotas, .. } = find(&site, name).await?;
    ensure!(has_quotas, QuotaError::Disabled { name: name.to_owned() });
    let carry_out = async |client: &Client| match request {
        Request::List(paths) => listing::show(globals, &site, client, measure, paths).await,
        Request::Set(path, limit) => {
            let directory = directory(client, path).await?;
            site.propose(SetLimit { volume, directory, measure, limit }).await.with_context(|| path.to_owned())?;
            Ok(SUCCESS.to_owned())
        }
    };
    with_client(&site, name, carry_out).await
}

async fn switch(globals: &Globals, name: &str, on: bool) -> Result<String> {
    let site = globals.patient_site()?;
    let Volume { id: volume, has_quotas, .. } = find(&site, name).await?;
    match (has_quotas, on) {
        (true, false) => globals.confirm("Disabling quota will delete all the quota configuration.")?,
        // The last `disable` may have been interrupted.
        (false, true) => finish(&site, AdvanceCensus { volume }).await?,
        _ => {}
    }
    site.propose(SwitchQuotas { volume, on }).await?;
    finish(&site, AdvanceCensus { volume }).await.map(|()| SUCCESS.to_owned())
}

/// Sees the walk over the volume through. The leader would also do so by itself.
async fn finish(site: &CatalogClient, step: AdvanceCensus) -> Result<()> {
    let spinner =
        ProgressBar::new_spinner().with_message("going through the files").with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(200));
    while !site.propose(step.clone()).await? {}
    Ok(())
}

async fn directory(client: &Client, path: &str) -> Result<Gfid> {
    let (gfid, inode) = resolve(client, path).await?;
    ensure!(inode.kind == Kind::Directory, "{path} is not a directory");
    Ok(gfid)
}

/// Reads a limit and perhaps a percentage. A size may have a fraction, and its unit may be a word of its own.
fn read_limit(measure: Measure, words: &[String]) -> Result<Limit, Usage> {
    let (words, percent) = match words {
        [limit @ .., last] if !limit.is_empty() && !last.starts_with(char::is_alphabetic) => (limit, Some(last)),
        _ => (words, None),
    };
    let text = words.join(" ");
    let (hard, expected) = match measure {
        Measure::Bytes => (read_size(&text), "a size above 0, such as 500MB or 1.5TB"),
        Measure::Objects => (text.parse().ok(), "a count above 0"),
    };
    let hard = hard.filter(|hard| *hard > 0).ok_or_else(|| Usage(format!("the limit '{text}' is not {expected}")))?;
    let read_percent = |text: &String| {
        let percent = text.trim_end_matches('%').parse().ok().filter(|percent| *percent <= 100);
        percent.ok_or_else(|| Usage(format!("the soft limit '{text}' is not a whole percentage from 0% to 100%")))
    };
    Ok(Limit { hard, soft_percent: percent.map_or(Ok(SOFT_PERCENT), read_percent)? })
}

fn read_size(text: &str) -> Option<u64> {
    let Some((whole, rest)) = text.trim().split_once('.') else { return parse_size(text.trim()) };
    let (digits, unit) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
    let fraction = format!("0.{digits}").parse::<f64>().ok()? * parse_size(&format!("1{unit}"))? as f64;
    parse_size(&format!("{whole}{unit}"))?.checked_add(fraction as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_is_read_as_people_type_it_or_is_refused() {
        let read = |measure, text: &str| {
            let limit = read_limit(measure, &Vec::from_iter(text.split_whitespace().map(str::to_owned)));
            limit.ok().map(|limit| (limit.hard, limit.soft_percent))
        };
        for text in ["1536MB", "1.5GB", "1.5 gib", "1536 M", "1610612736", "1.50G 80%", "1536 MB 80"] {
            assert_eq!(read(Measure::Bytes, text), Some((1536 << 20, 80)), "{text}");
        }
        for text in ["", "0", "0.0GB", "-1GB", "1.5", "1,5GB", "1.5.5GB", "1XB", "1GB 101%", "1GB 2GB", "99999999999TB"]
        {
            assert_eq!(read(Measure::Bytes, text), None, "{text}");
        }
        assert_eq!(["10 75%", "10KB", "0"].map(|text| read(Measure::Objects, text)), [Some((10, 75)), None, None]);
    }
}
