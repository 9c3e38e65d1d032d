//! `volume status` and `volume heal`: how the bricks are, and what they lack.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use shardvol_wire::brick::Space;
use shardvol_wire::catalog::{BrickHealth, GetHealth, Inspect, Volume};

use crate::cli::{Globals, Usage, keyword};
use crate::output;

/// The brick's room, or why it is offline.
fn condition(health: &BrickHealth) -> Result<Space, String> {
    health.pulse.as_ref().ok_or("its node does not answer")?.space.clone().map_err(|cause| cause.to_string())
}

fn as_json(health: &BrickHealth) -> Value {
    let condition = condition(health);
    json!({
        "brick": health.brick.to_string(),
        "online": condition.is_ok(),
        "fault": condition.as_ref().err(),
        "pid": health.pulse.as_ref().map(|pulse| pulse.pid),
        "bytes_total": condition.as_ref().ok().map(|space| space.total),
        "bytes_free": condition.as_ref().ok().map(|space| space.free),
        "full": health.brick.full,
        "to_heal": health.to_heal,
        "entries": health.entries.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "scrubbing": health.scrub.bookmark.is_some(),
    })
}

pub async fn status(globals: &Globals, volumes: &[Volume], detail: bool) -> Result<String> {
    let (site, mut texts, mut values) = (globals.site()?, Vec::new(), Vec::new());
    for Volume { name, .. } in volumes {
        let bricks = site.call(&GetHealth { name: name.clone() }).await?;
        values.push(json!({ "name": name, "bricks": bricks.iter().map(as_json).collect::<Vec<_>>() }));
        let headings = &["Process", "UDP Port", "Online", "Pid", "To Heal", "Disk Space Free", "Total Disk Space"];
        let table = output::table(&headings[..if detail { 7 } else { 5 }], &bricks.iter().map(row).collect::<Vec<_>>());
        let fault = |health: &BrickHealth| Some(format!("\n{} is offline: {}", health.brick, condition(health).err()?));
        texts.push(format!(
            "Status of volume: {name}\n{table}\n{}",
            bricks.iter().filter_map(fault).collect::<String>()
        ));
    }
    Ok(match (globals.json, texts.is_empty()) {
        (true, _) => output::json(values),
        (false, true) => "No volumes present".to_owned(),
        (false, false) => texts.join("\n"),
    })
}

fn row(health: &BrickHealth) -> Vec<String> {
    let (space, unknown) = (condition(health).ok(), || "N/A".to_owned());
    vec![
        format!("Brick {}", health.brick),
        health.brick.node.rsplit(':').next().unwrap_or_default().to_owned(),
        if space.is_some() { "Y" } else { "N" }.to_owned(),
        health.pulse.as_ref().map_or_else(unknown, |pulse| pulse.pid.to_string()),
        health.to_heal.to_string(),
        space.map_or_else(unknown, |space| HumanBytes(space.free).to_string()),
        space.map_or_else(unknown, |space| HumanBytes(space.total).to_string()),
    ]
}

pub async fn heal(globals: &Globals, name: String, words: &[String]) -> Result<String> {
    let action = words.first().map(|word| keyword(word, &["full", "info"], "a heal command")).transpose()?;
    let is_summary = match (action, words.get(1..).unwrap_or_default()) {
        (_, []) => false,
        (Some("info"), [word]) => keyword(word, &["summary"], "a word for `info`").map(|_| true)?,
        _ => return Err(Usage("write `volume heal VOL`, and then `full`, `info` or `info summary`".to_owned()).into()),
    };
    let site = globals.site()?;
    let bricks = site.call(&GetHealth { name: name.clone() }).await?;
    if action == Some("info") {
        let texts: Vec<_> = bricks.iter().map(|health| describe(health, is_summary)).collect();
        return Ok(if globals.json { output::json(bricks.iter().map(as_json)) } else { texts.join("\n\n") });
    }
    // What is known to lag is healed every second, with no command.
    if action == Some("full") {
        site.propose(Inspect { name: name.clone(), scrub: false }).await?;
    }
    let kind = action.unwrap_or("index");
    Ok(format!(
        "Launching heal operation to perform {kind} self heal on volume {name} has been successful\nUse heal info commands to check status."
    ))
}

fn describe(health: &BrickHealth, is_summary: bool) -> String {
    let status = condition(health)
        .map_or_else(|cause| format!("Transport endpoint is not connected ({cause})"), |_| "Connected".to_owned());
    let (brick, count) = (&health.brick, health.to_heal);
    if is_summary {
        return format!(
            "Brick {brick}\nStatus: {status}\nTotal Number of entries: {count}\nNumber of entries in heal pending: {count}\nNumber of entries in split-brain: 0"
        );
    }
    let entries: String = health.entries.iter().map(|shard| format!("/.shard/{shard}\n")).collect();
    format!("Brick {brick}\n{entries}Status: {status}\nNumber of entries: {count}")
}
