//! `volume bitrot`: the scrub's settings and progress. Checksums themselves are always on.

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use serde_json::json;
use shardvol_format::catalog::{BrickHealth, GetHealth, Inspect, SetOptions, Volume};

use super::find;
use crate::cli::{Globals, Usage, keyword};
use crate::output;

const ACTIONS: &[&str] = &["scrub", "scrub-throttle", "scrub-frequency", "enable", "disable"];
const SCRUB: &str = "features.scrub";
const THROTTLE: &str = "features.scrub-throttle";
const FREQUENCY: &str = "features.scrub-freq";

pub async fn run(globals: &Globals, name: String, words: &[String]) -> Result<String> {
    let (key, value) = match (keyword(&words[0], ACTIONS, "a bitrot command")?, &words[1..]) {
        ("enable", []) => (SCRUB, "on"),
        ("disable", []) => (SCRUB, "off"),
        ("scrub-throttle", [value]) => (THROTTLE, value.as_str()),
        ("scrub-frequency", [value]) => (FREQUENCY, value.as_str()),
        ("scrub", [word]) => match keyword(word, &["ondemand", "status", "pause", "resume"], "a scrub command")? {
            "pause" => (SCRUB, "off"),
            "resume" => (SCRUB, "on"),
            "status" => return status(globals, &find(&globals.site()?, &name).await?).await,
            _ => return start(globals, &find(&globals.site()?, &name).await?).await.context("volume bitrot: failed"),
        },
        (action, _) => {
            return Err(Usage(format!("`{action}` takes other words; see `shardvol volume bitrot --help`")).into());
        }
    };
    let pairs = vec![(key.to_owned(), value.to_owned())];
    globals.site()?.propose(SetOptions { name, pairs }).await.context("volume bitrot: failed")?;
    Ok("volume bitrot: success".to_owned())
}

async fn start(globals: &Globals, volume: &Volume) -> Result<String> {
    ensure!(volume.options().scrub, "scrubbing is paused; run `shardvol volume bitrot {} scrub resume`", volume.name);
    globals.site()?.propose(Inspect { name: volume.name.clone(), scrub: true }).await?;
    Ok("volume bitrot: success".to_owned())
}

async fn status(globals: &Globals, volume: &Volume) -> Result<String> {
    let bricks = globals.site()?.call(&GetHealth { name: volume.name.clone() }).await?;
    let state = |is_running: bool| match (volume.options().scrub, is_running) {
        (false, _) => "Pause",
        (true, true) => "Active (In Progress)",
        (true, false) => "Active (Idle)",
    };
    if globals.json {
        return Ok(output::json(bricks.iter().map(|BrickHealth { brick, scrub, .. }| {
            json!({
                "brick": brick.to_string(),
                "state": state(scrub.bookmark.is_some()),
                "shards": scrub.shards,
                "bytes": scrub.bytes,
                "repaired_blocks": scrub.repaired_blocks,
                "failed_shards": scrub.failed_shards,
                "last_completed": scrub.finished.and_then(output::json_time),
            })
        })));
    }
    let setting = |key| volume.option(key).unwrap_or_default();
    let head = format!(
        "Volume name : {}\nState of scrub: {}\nScrub impact: {}\nScrub frequency: {}",
        volume.name,
        state(bricks.iter().any(|health| health.scrub.bookmark.is_some())),
        setting(THROTTLE),
        setting(FREQUENCY),
    );
    let describe = |BrickHealth { brick, scrub, .. }: &BrickHealth| {
        format!(
            "\n\nBrick: {brick}\nNumber of Scrubbed shards: {} ({})\nRepaired blocks: {}\nLast completed scrub time: {}\nError count: {}",
            scrub.shards,
            HumanBytes(scrub.bytes),
            scrub.repaired_blocks,
            scrub.finished.map_or("Scrubber pending to complete.".to_owned(), output::local_time),
            scrub.failed_shards,
        )
    };
    Ok(head + &bricks.iter().map(describe).collect::<String>())
}
