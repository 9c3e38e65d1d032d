//! `volume heal`: how the bricks are, and what they lack.

use anyhow::Result;
use serde_json::{Value, json};
use shardvol_format::brick::Space;
use shardvol_format::catalog::{BrickHealth, GetHealth, GetSite, Inspect, Node};

use crate::cli::{Globals, Usage, keyword};
use crate::output::{self, xml::Element};
use crate::peer;

const USAGE: &str =
    "write `volume heal VOL`, and then `full`, `info [summary | split-brain]` or `statistics heal-count`";

/// What is said of each brick.
#[derive(Clone, Copy)]
enum Report {
    Entries,
    Summary,
    /// A write needs a majority, so there never is any.
    SplitBrain,
    Count,
}

/// The brick's room, or why it is offline.
pub(super) fn condition(health: &BrickHealth) -> Result<Space, String> {
    health.pulse.as_ref().ok_or("its node does not answer")?.space.clone().map_err(|cause| cause.to_string())
}

pub(super) fn as_json(health: &BrickHealth) -> Value {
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

pub async fn heal(globals: &Globals, name: String, words: &[String]) -> Result<String> {
    let actions = ["full", "info", "statistics", "enable", "granular-entry-heal"];
    let action = words.first().map(|word| keyword(word, &actions, "a heal command")).transpose()?;
    let report = match (action, words.get(1..).unwrap_or_default()) {
        (None | Some("full" | "enable"), []) | (Some("granular-entry-heal"), [_]) => None,
        (Some("info"), []) => Some(Report::Entries),
        (Some("info"), [word]) => match keyword(word, &["summary", "split-brain"], "a word for `info`")? {
            "summary" => Some(Report::Summary),
            _ => Some(Report::SplitBrain),
        },
        (Some("statistics"), [word]) if word == "heal-count" => Some(Report::Count),
        _ => return Err(Usage(USAGE.to_owned()).into()),
    };
    let site = globals.site()?;
    let bricks = site.call(&GetHealth { name: name.clone() }).await?;
    match (report, action) {
        (Some(_), _) if globals.json => Ok(output::json(bricks.iter().map(as_json))),
        (Some(report), _) if globals.xml => {
            let nodes = site.call(&GetSite {}).await?.nodes;
            let bricks = Element::new("bricks").children(bricks.iter().map(|health| as_xml(health, report, &nodes)));
            Ok(Element::new("healInfo").child(bricks).document())
        }
        (Some(report), _) => Ok(bricks.iter().map(|health| describe(health, report)).collect::<Vec<_>>().join("\n\n")),
        (None, None | Some("full")) => {
            // What is known to lag is healed every second, with no command.
            if action.is_some() {
                site.propose(Inspect { name: name.clone(), scrub: false }).await?;
            }
            let kind = action.unwrap_or("index");
            Ok(format!(
                "Launching heal operation to perform {kind} self heal on volume {name} has been successful\nUse heal info commands to check status."
            ))
        }
        (None, Some(action)) => {
            eprintln!("`{action}` is not needed: heal always runs, and fetches only what a brick lacks.");
            Ok(String::new())
        }
    }
}

fn connection(health: &BrickHealth) -> String {
    condition(health)
        .map_or_else(|cause| format!("Transport endpoint is not connected ({cause})"), |_| "Connected".to_owned())
}

fn describe(health: &BrickHealth, report: Report) -> String {
    let (brick, count, status) = (&health.brick, health.to_heal, connection(health));
    match report {
        Report::Entries => {
            let entries: String = health.entries.iter().map(|shard| format!("/.shard/{shard}\n")).collect();
            format!("Brick {brick}\n{entries}Status: {status}\nNumber of entries: {count}")
        }
        Report::Summary => format!(
            "Brick {brick}\nStatus: {status}\nTotal Number of entries: {count}\nNumber of entries in heal pending: {count}\nNumber of entries in split-brain: 0\nNumber of entries possibly healing: 0"
        ),
        Report::SplitBrain => format!("Brick {brick}\nStatus: {status}\nNumber of entries in split-brain: 0"),
        Report::Count => format!("Brick {brick}\nNumber of entries: {count}"),
    }
}

fn as_xml(health: &BrickHealth, report: Report, nodes: &[Node]) -> Element {
    let shards = health.entries.iter().filter(|_| matches!(report, Report::Entries));
    let brick = Element::new("brick")
        .attribute("hostUuid", peer::id_at(nodes, &health.brick.node))
        .field("name", &health.brick)
        .children(shards.map(|shard| Element::leaf("file", format!("/.shard/{shard}")).attribute("gfid", shard.gfid)))
        .field("status", connection(health));
    match report {
        Report::Entries | Report::Count => brick.field("numberOfEntries", health.to_heal),
        Report::SplitBrain => brick.field("numberOfEntries", 0),
        Report::Summary => brick
            .field("totalNumberOfEntries", health.to_heal)
            .field("numberOfEntriesInHealPending", health.to_heal)
            .field("numberOfEntriesInSplitBrain", 0)
            .field("numberOfEntriesPossiblyHealing", 0),
    }
}
