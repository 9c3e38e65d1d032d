//! A session's status, in Gluster's table with a row for each brick, or as JSON.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use shardvol_georep::admin::{ListSessions, SessionStatus};
use shardvol_wire::Network;
use shardvol_wire::catalog::{CatalogError, GetSite, SessionState, Volume};
use shardvol_wire::config::short_address;

use crate::cli::Globals;
use crate::output;

/// A session that is further behind than this is working through a backlog.
const BACKLOG_S: f64 = 10.0;
const HEADINGS: [&str; 10] = [
    "PRIMARY NODE",
    "PRIMARY VOL",
    "PRIMARY BRICK",
    "SECONDARY",
    "STATUS",
    "CRAWL STATUS",
    "LAST_SYNCED",
    "LAG",
    "BEHIND",
    "SENT",
];

pub async fn show(globals: &Globals, list: ListSessions, detail: bool) -> Result<String> {
    let sessions = globals.site()?.call(&list).await?;
    if sessions.is_empty() && list.secondary.is_some() {
        return Err(CatalogError::NoSession.into());
    }
    if globals.json {
        return Ok(output::json(sessions.iter().map(as_json)));
    }
    if sessions.is_empty() {
        let volumes = globals.site()?.call(&GetSite {}).await?.volumes;
        let fed = |volume: &Volume| {
            Some(format!(
                "\n{} is a secondary of {}; its session's status is at that site",
                volume.name,
                volume.primary.as_ref()?.name
            ))
        };
        return Ok(format!("No active geo-replication sessions{}", volumes.iter().filter_map(fed).collect::<String>()));
    }
    let table = output::table(
        &HEADINGS[..HEADINGS.len() - usize::from(!detail)],
        &sessions.iter().flat_map(rows).collect::<Vec<_>>(),
    );
    let fault = |session: &SessionStatus| {
        Some(format!("\n\n{} to {} is Faulty: {}", session.volume, session.secondary, session.fault.as_ref()?))
    };
    Ok(table + &sessions.iter().filter_map(fault).collect::<String>())
}

fn status(session: &SessionStatus) -> &'static str {
    match session.state {
        SessionState::Created => "Created",
        SessionState::Stopped => "Stopped",
        SessionState::Started if session.fault.is_some() => "Faulty",
        SessionState::Started if session.is_connected => "Active",
        SessionState::Started => "Initializing...",
    }
}

fn crawl(session: &SessionStatus) -> &'static str {
    match session.synced {
        _ if status(session) != "Active" => "N/A",
        None => "Hybrid Crawl",
        Some(_) if session.lag_seconds > BACKLOG_S => "History Crawl",
        Some(_) => "Changelog Crawl",
    }
}

fn rows(session: &SessionStatus) -> impl Iterator<Item = Vec<String>> {
    session.bricks.iter().map(move |(brick, sent)| {
        vec![
            short_address(&brick.node, Network::Site).to_owned(),
            session.volume.clone(),
            brick.path.clone(),
            session.secondary.to_string(),
            status(session).to_owned(),
            crawl(session).to_owned(),
            session.synced.map_or("N/A".to_owned(), |(_, time)| output::local_time(time)),
            format!("{:.1} s", session.lag_seconds),
            HumanBytes(session.bytes_behind).to_string(),
            HumanBytes(*sent).to_string(),
        ]
    })
}

fn as_json(session: &SessionStatus) -> Value {
    let bricks = session.bricks.iter().map(|(brick, sent)| json!({ "brick": brick.to_string(), "bytes_sent": sent }));
    json!({
        "primary": session.volume,
        "secondary": session.secondary.to_string(),
        "status": status(session),
        "crawl_status": crawl(session),
        "fault": session.fault.as_ref().map(ToString::to_string),
        "cut": session.synced.map(|(cut, _)| cut),
        "last_synced": session.synced.and_then(|(_, time)| output::json_time(time)),
        "lag_seconds": session.lag_seconds,
        "bytes_behind": session.bytes_behind,
        "bytes_sent": session.bytes_sent,
        "bricks": bricks.collect::<Vec<_>>(),
    })
}
