//! A session's status, in Gluster's table with a row for each brick, or as JSON or XML.

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{Value, json};
use shardvol_format::address::short_address;
use shardvol_format::catalog::{CatalogError, GetSite, Node};
use shardvol_format::{Network, NodeId, Timestamp, VolumeId};
use shardvol_georep::admin::{FindSessions, ListSessions, Selection, SessionStatus};

use crate::cli::Globals;
use crate::output::{self, xml::Element};
use crate::peer;

/// A session that is further behind than this is working through a backlog.
const BACKLOG_S: f64 = 10.0;
const HEADINGS: &[&str] = &[
    "PRIMARY NODE",
    "PRIMARY VOL",
    "PRIMARY BRICK",
    "SECONDARY",
    "STATUS",
    "CRAWL STATUS",
    "LAST_SYNCED",
    "LAG",
    "BEHIND",
    "RATE",
];
const DETAILS: &[&str] = &[
    "ENTRY",
    "DATA",
    "META",
    "FAILURES",
    "CHECKPOINT TIME",
    "CHECKPOINT COMPLETED",
    "CHECKPOINT COMPLETION TIME",
    "SENT",
];

pub async fn show(globals: &Globals, selection: Selection, detail: bool) -> Result<String> {
    let site = globals.site()?;
    let sessions = site.call(&ListSessions(selection.clone())).await?;
    if sessions.is_empty() && selection.remote.is_some() {
        return Err(CatalogError::NoSession.into());
    }
    if globals.json {
        return Ok(output::json(sessions.iter().map(as_json)));
    }
    if globals.xml {
        let (nodes, records) = (site.call(&GetSite {}).await?.nodes, site.call(&FindSessions(selection)).await?);
        let session = |status: &SessionStatus| {
            let record =
                records.iter().find(|(volume, found)| *volume == status.volume && found.peer.named == status.remote);
            as_xml(status, &nodes, record.map(|(_, found)| found.peer.volume).unwrap_or_default())
        };
        let volumes = sessions.chunk_by(|a, b| a.volume == b.volume).map(|own| {
            let sessions = Element::new("sessions").children(own.iter().map(session));
            Element::new("volume").field("name", &own[0].volume).child(sessions)
        });
        return Ok(Element::new("geoRep").children(volumes).document());
    }
    if sessions.is_empty() {
        return Ok("No active geo-replication sessions".to_owned());
    }
    let table = output::table(
        &[HEADINGS, if detail { DETAILS } else { &[] }].concat(),
        &sessions.iter().flat_map(rows).collect::<Vec<_>>(),
    );
    let fault = |session: &SessionStatus| {
        let [primary, secondary] = ends(session);
        Some(format!("\n\n{primary} to {secondary} is Faulty: {}", session.fault.as_ref()?))
    };
    let switching = |session: &SessionStatus| {
        session
            .is_switching_over
            .then(|| format!("\n\n{} is switching over; `pause` at the primary calls that off", ends(session)[0]))
    };
    Ok(table + &sessions.iter().flat_map(|session| [fault(session), switching(session)]).flatten().collect::<String>())
}

/// The primary and the secondary.
fn ends(session: &SessionStatus) -> [String; 2] {
    let (here, there) = (session.volume.clone(), session.remote.to_string());
    if session.is_sending { [here, there] } else { [there, here] }
}

fn crawl(session: &SessionStatus) -> &'static str {
    match session.synced {
        _ if session.condition() != "Active" => "N/A",
        None => "Hybrid Crawl",
        Some(_) if session.lag_seconds > BACKLOG_S => "History Crawl",
        Some(_) => "Changelog Crawl",
    }
}

/// A secondary knows none of its primary's bricks, and has one row.
fn rows(session: &SessionStatus) -> Vec<Vec<String>> {
    let ([_, secondary], checkpoint, behind) = (ends(session), session.checkpoint, session.behind);
    let time = |time: Option<Timestamp>| output::or_na(time.map(output::local_time));
    let row = |node: &str, volume: &str, path: &str, sent: u64| {
        let mut row = [node, volume, path, &secondary, session.condition(), crawl(session)].map(str::to_owned).to_vec();
        row.extend([time(session.synced.map(|(_, time)| time)), format!("{:.1} s", session.lag_seconds)]);
        row.extend([HumanBytes(behind.bytes).to_string(), format!("{}/s", HumanBytes(session.bytes_per_second))]);
        row.extend([behind.names, behind.shards, behind.attributes, session.failures].map(|count| count.to_string()));
        let completed = checkpoint.map_or("N/A", |checkpoint| if checkpoint.reached.is_some() { "Yes" } else { "No" });
        row.extend([
            time(checkpoint.map(|checkpoint| checkpoint.time)),
            completed.to_owned(),
            time(checkpoint.and_then(|checkpoint| checkpoint.reached)),
        ]);
        row.push(HumanBytes(sent).to_string());
        row
    };
    if !session.is_sending {
        return vec![row(
            short_address(&session.remote.address, Network::Link),
            &session.remote.volume,
            "N/A",
            session.bytes_sent,
        )];
    }
    session
        .bricks
        .iter()
        .map(|(brick, sent)| row(short_address(&brick.node, Network::Site), &session.volume, &brick.path, *sent))
        .collect()
}

/// A `pair` for each row of the table. `other` is the id of the volume at the other end.
fn as_xml(session: &SessionStatus, nodes: &[Node], other: VolumeId) -> Element {
    let own = session.bricks.iter().filter(|_| session.is_sending);
    let ids: Vec<NodeId> = own.map(|(brick, _)| peer::id_at(nodes, &brick.node)).collect();
    let pair = |(at, row): (usize, Vec<String>)| {
        let column = |heading: &str| {
            HEADINGS
                .iter()
                .chain(DETAILS)
                .zip(&row)
                .find(|(found, _)| **found == heading)
                .map_or("", |(_, cell)| cell.as_str())
        };
        let far = session.is_sending.then(|| short_address(&session.remote.address, Network::Link));
        Element::new("pair")
            .field("primary_node", column("PRIMARY NODE"))
            .field("primary_brick", column("PRIMARY BRICK"))
            .field("secondary_user", "N/A")
            .field("secondary", column("SECONDARY"))
            .field("secondary_node", output::or_na(far))
            .field("status", column("STATUS"))
            .field("crawl_status", column("CRAWL STATUS"))
            .field("entry", column("ENTRY"))
            .field("data", column("DATA"))
            .field("meta", column("META"))
            .field("failures", column("FAILURES"))
            .field("checkpoint_completed", column("CHECKPOINT COMPLETED"))
            .field("primary_node_uuid", output::or_na(ids.get(at)))
            .field("last_synced", column("LAST_SYNCED"))
            .field("checkpoint_time", column("CHECKPOINT TIME"))
            .field("checkpoint_completion_time", column("CHECKPOINT COMPLETION TIME"))
    };
    let first = ids.first().copied().unwrap_or_default();
    Element::new("session")
        .field("session_secondary", format!("{first}:{}:{other}", session.remote))
        .children(rows(session).into_iter().enumerate().map(pair))
        .field("lag_seconds", format!("{:.3}", session.lag_seconds))
        .field("bytes_behind", session.behind.bytes)
        .children(session.fault.iter().map(|fault| Element::leaf("fault", fault)))
}

fn as_json(session: &SessionStatus) -> Value {
    let bricks = session.bricks.iter().map(|(brick, sent)| json!({ "brick": brick.to_string(), "bytes_sent": sent }));
    let ([primary, secondary], checkpoint) = (ends(session), session.checkpoint);
    json!({
        "primary": primary,
        "secondary": secondary,
        "role": if session.is_sending { "primary" } else { "secondary" },
        "status": session.condition(),
        "switching_over": session.is_switching_over,
        "crawl_status": crawl(session),
        "fault": session.fault.as_ref().map(ToString::to_string),
        "cut": session.synced.map(|(cut, _)| cut),
        "last_synced": session.synced.and_then(|(_, time)| output::json_time(time)),
        "lag_seconds": session.lag_seconds,
        "bytes_behind": session.behind.bytes,
        "entry": session.behind.names,
        "data": session.behind.shards,
        "meta": session.behind.attributes,
        "failures": session.failures,
        "checkpoint_time": checkpoint.and_then(|checkpoint| output::json_time(checkpoint.time)),
        "checkpoint_completed": checkpoint.map(|checkpoint| checkpoint.reached.is_some()),
        "checkpoint_completion_time": checkpoint.and_then(|checkpoint| output::json_time(checkpoint.reached?)),
        "bytes_per_second": session.bytes_per_second,
        "bytes_sent": session.bytes_sent,
        "bricks": bricks.collect::<Vec<_>>(),
    })
}
