//! The status page. The node draws all of it, and a small script fetches it again while it is in view.
//!
//! Every text of a report passes through [`escape`], since paths and errors come from users and other sites.

mod chart;

use shardvol_format::sent::releases::Releases;

pub(crate) use self::chart::History;
use crate::words::{bytes, count, duration, known, rate};
use crate::{BrickReport, Level, Overview, Problem, Report, SessionReport, VolumeReport};

const STYLE: &str = include_str!("page/style.css");
pub(crate) const SCRIPT: &str = include_str!("page/live.js");

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

pub(crate) fn render(Overview { report, releases, .. }: &Overview, node: &str, charts: &str) -> String {
    let (level, node, summary) = (report.verdict.word(), escape(node), escape(&report.summary));
    let problems: String = report.problems.iter().map(problem).collect();
    let notes: String = report.notes.iter().map(|note| format!(r#"<li class="quiet">{}</li>"#, escape(note))).collect();
    let (time, sites, volumes) = (time(&report.time), sites(report, releases), report.volumes.iter().map(volume));
    let (volumes, version) = (volumes.collect::<String>(), env!("CARGO_PKG_VERSION"));
    format!(
        r#"<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{level}: shardvol at {node}</title><link rel="icon" href="data:,"><style>{STYLE}</style>
<script src="live.js" defer></script><noscript><meta http-equiv="refresh" content="10"></noscript></head>
<body><header><b>shardvol</b><span>{node}</span><span class="end quiet">{time}</span></header>
<p id="stale" role="alert" hidden>This node does not answer, so what is shown may be out of date.</p>
<main><section id="verdict" class="{level}"><h1><span class="badge">{level}</span>{summary}</h1>
<ul>{problems}{notes}</ul></section>
<div id="charts">{charts}</div>
{sites}
{volumes}</main>
<footer class="quiet"><span>shardvol {version}</span><a href="status.json">JSON</a><a href="metrics">Metrics</a>
<a href="health">Health</a></footer></body></html>
"#
    )
}

fn time(rfc_3339: &str) -> String {
    escape(&rfc_3339.replace('T', " ").replace('Z', " UTC"))
}

fn problem(Problem { level, what, advice }: &Problem) -> String {
    let part =
        |(at, part): (usize, &str)| if at % 2 == 1 { format!("<code>{}</code>", escape(part)) } else { escape(part) };
    let advice: String = advice.split('`').enumerate().map(part).collect();
    format!(r#"<li class="{}"><b class="dot">{}</b><p>{advice}</p></li>"#, level.word(), escape(what))
}

fn state(level: Level, text: &str) -> String {
    format!(r#"<span class="dot {}">{}</span>"#, level.word(), escape(text))
}

/// Its cells are markup. The columns from `figures` on hold numbers.
fn table(headings: &[&str], figures: usize, rows: impl Iterator<Item = Vec<String>>) -> String {
    let cell = |tag: &str, at: usize, cell: &str| {
        format!("<{tag}{}>{cell}</{tag}>", if at >= figures { r#" class="figure""# } else { "" })
    };
    let head: String = headings.iter().enumerate().map(|(at, heading)| cell("th", at, heading)).collect();
    let row = |row: Vec<String>| row.iter().enumerate().map(|(at, text)| cell("td", at, text)).collect::<String>();
    let body: String = rows.map(|cells| format!("<tr>{}</tr>\n", row(cells))).collect();
    format!(r#"<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"#)
}

fn sites(report: &Report, releases: &Releases) -> String {
    let nodes = report.nodes.iter().map(|node| {
        let (level, remark) = match node.online {
            true if report.leader.as_ref() == Some(&node.name) => (Level::Safe, "leader"),
            true => (Level::Safe, "online"),
            false => (Level::Danger, "no answer"),
        };
        let release = releases.of_node(&node.name).map(|release| format!(" · {release}")).unwrap_or_default();
        format!(r#"<li>{} <span class="quiet">{remark}{release}</span></li>"#, state(level, &node.name))
    });
    let op_version = releases.op_version.map(|number| format!(" · op-version {number}")).unwrap_or_default();
    let sessions = match report.sessions.is_empty() {
        true => r#"<p class="quiet">No session leads to another site.</p>"#.to_owned(),
        false => {
            let headings = ["Primary", "Secondary", "Status", "Last synced", "Lag", "Behind", "Throughput"];
            table(&headings, 4, report.sessions.iter().map(session))
        }
    };
    format!(
        r#"<section id="sites"><h2>Sites <small>{} of {} online here{op_version}</small></h2>
<ul class="nodes">{}</ul>{sessions}</section>"#,
        report.nodes_online(),
        count(report.nodes.len() as u64, "node"),
        nodes.collect::<String>()
    )
}

fn session(session: &SessionReport) -> Vec<String> {
    let level = match session.fault {
        Some(_) => Level::Danger,
        None if session.is_working() => Level::Safe,
        None => Level::Warning,
    };
    let (here, there) =
        (format!(r#"{} <span class="quiet">this site</span>"#, escape(&session.volume)), escape(&session.remote));
    let mut cells = if session.is_sending { vec![here, there] } else { vec![there, here] };
    cells.extend([
        state(level, &session.status),
        known(session.last_synced.as_deref(), time),
        known(session.lag_seconds, duration),
        known(session.bytes_behind, bytes),
        known(session.bytes_per_second, rate),
    ]);
    cells
}

fn volume(volume: &VolumeReport) -> String {
    let room = volume.bytes_free.zip(volume.bytes_total);
    let room = room.map(|(free, total)| format!("{} free of {}", bytes(free), bytes(total)));
    let facts = [volume.state().to_owned(), volume.layout()].into_iter().chain(room).collect::<Vec<_>>().join(" · ");
    let bricks = match volume.bricks.is_empty() {
        true => String::new(),
        false => {
            table(&["Brick", "Set", "Status", "Used", "Free", "Size", "To heal"], 4, volume.bricks.iter().map(brick))
        }
    };
    let (name, facts) = (escape(&volume.name), escape(&facts));
    format!(r#"<section class="volume"><h2>Volume {name} <small>{facts}</small></h2>{bricks}</section>"#)
}

fn brick(brick: &BrickReport) -> Vec<String> {
    let (level, word) = match brick {
        BrickReport { online: false, .. } => (Level::Danger, "Offline"),
        BrickReport { scrub_errors: Some(1..), .. } => (Level::Danger, "Damaged"),
        BrickReport { to_heal: Some(1..), .. } => (Level::Warning, "Healing"),
        BrickReport { full: true, .. } => (Level::Warning, "Low on room"),
        _ => (Level::Safe, "Online"),
    };
    let used = known(brick.bytes_free.zip(brick.bytes_total), |(free, total)| {
        let percent = 100.0 * total.saturating_sub(free) as f64 / total.max(1) as f64;
        let class = if brick.full { "bar full" } else { "bar" };
        format!(r#"<span class="{class}"><i style="width:{percent:.1}%"></i></span>{percent:.0}%"#)
    });
    vec![
        escape(&brick.name),
        (brick.set + 1).to_string(),
        state(level, word),
        used,
        known(brick.bytes_free, bytes),
        known(brick.bytes_total, bytes),
        known(brick.to_heal, |shards| count(shards, "shard")),
    ]
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::verdict::judge;
    use crate::verdict::tests::sound_site;

    const MARKUP: &str = "<q a='\">&";

    fn spoil(value: &mut Value) {
        match value {
            Value::String(text) if !["safe", "warning", "danger"].contains(&text.as_str()) => {
                *text = format!("{MARKUP}`{MARKUP}`");
            }
            Value::Array(values) => values.iter_mut().for_each(spoil),
            Value::Object(fields) => fields.values_mut().for_each(spoil),
            _ => {}
        }
    }

    #[test]
    fn no_text_of_a_report_becomes_markup() {
        let mut report = sound_site();
        report.volumes.push(VolumeReport { clone_of: Some(String::new()), ..VolumeReport::default() });
        report.sessions[0].fault = Some(String::new());
        let mut fields = serde_json::to_value(judge(report)).unwrap();
        spoil(&mut fields);
        let report = serde_json::from_value(fields).unwrap();
        let page = render(&Overview { report, ..Overview::default() }, MARKUP, "");
        assert!(!page.contains("<q") && !page.contains("a='"), "{page}");
        assert!(page.contains("<code>&lt;q a=&#39;&quot;&gt;&amp;</code>"));
    }
}
