//! `volume info` and `volume list`.

use anyhow::Result;
use serde_json::{Value, json};
use shardvol_format::Code;
use shardvol_format::catalog::{Album, Brick, DEFAULT_POOL, GetSite, Node, Redundancy, Volume};

use super::NO_VOLUMES;
use crate::cli::Globals;
use crate::output::{self, xml::Element};
use crate::{peer, snapshot};

pub async fn show(globals: &Globals, name: Option<&str>) -> Result<String> {
    let site = globals.site()?;
    let albums = snapshot::albums(&site, name).await?;
    if globals.xml {
        let nodes = site.call(&GetSite {}).await?.nodes;
        let volumes = Element::new("volumes").children(albums.iter().map(|album| as_xml(album, &nodes)));
        return Ok(Element::new("volInfo").child(volumes.field("count", albums.len())).document());
    }
    Ok(if globals.json {
        output::json(albums.iter().map(as_json))
    } else {
        lines(albums.iter().map(describe).collect())
    })
}

pub async fn list(globals: &Globals) -> Result<String> {
    let albums = snapshot::albums(&globals.site()?, None).await?;
    let names = albums.into_iter().map(|album| album.volume.name);
    Ok(if globals.xml {
        let list = Element::new("volList").field("count", names.len());
        list.children(names.map(|name| Element::leaf("volume", name))).document()
    } else if globals.json {
        output::json(names.map(Value::from))
    } else {
        lines(names.collect())
    })
}

fn lines(volumes: Vec<String>) -> String {
    if volumes.is_empty() { NO_VOLUMES.to_owned() } else { volumes.join("\n") }
}

/// With Gluster's number for it.
fn kind(volume: &Volume) -> (&'static str, u8) {
    match (volume.replica, volume.sets_of(DEFAULT_POOL).count()) {
        (_, 1) if volume.code.is_some() => ("Disperse", 4),
        _ if volume.code.is_some() => ("Distributed-Disperse", 9),
        (1, _) => ("Distribute", 0),
        (_, 1) => ("Replicate", 2),
        _ => ("Distributed-Replicate", 7),
    }
}

/// With Gluster's number for it.
fn status(volume: &Volume) -> (&'static str, u8) {
    match (volume.started, volume.was_started) {
        (true, _) => ("Started", 1),
        (false, true) => ("Stopped", 2),
        (false, false) => ("Created", 0),
    }
}

fn describe(Album { volume, snapshots, .. }: &Album) -> String {
    let count = |pool: &str| {
        let (sets, bricks) = (volume.sets_of(pool).count(), volume.sets_of(pool).flatten().count());
        match volume.pool(pool).unwrap_or(volume.redundancy()) {
            Redundancy { code: Some(code), .. } => format!("{sets} x {code} = {bricks}"),
            Redundancy { replica: 1, .. } => bricks.to_string(),
            Redundancy { replica, .. } => format!("{sets} x {replica} = {bricks}"),
        }
    };
    let in_pool = |brick: &Brick| match volume.pool_of(brick.id).0 {
        DEFAULT_POOL => brick.to_string(),
        pool => format!("{brick} (pool {pool})"),
    };
    let mut lines = vec![
        format!(
            "\nVolume Name: {}\nType: {}\nVolume ID: {}\nStatus: {}",
            volume.name,
            kind(volume).0,
            volume.id,
            status(volume).0
        ),
        format!("Snapshot Count: {}\nNumber of Bricks: {}\nTransport-type: quic", snapshots.len(), count(DEFAULT_POOL)),
    ];
    lines.extend(volume.code.map(|_| format!("Replicas Until Cold: {}", volume.replica)));
    lines.extend(volume.pools.keys().map(|pool| format!("Bricks in Pool {pool}: {}", count(pool))));
    lines.extend(volume.primary.iter().map(|primary| format!("Secondary of: {primary}")));
    lines.extend(volume.encryption.iter().map(|it| format!("Encryption: {}", super::encryption::mode(it))));
    lines.push("Bricks:".to_owned());
    lines.extend(volume.bricks.iter().zip(1..).map(|(brick, number)| format!("Brick{number}: {}", in_pool(brick))));
    lines.extend(volume.retired.iter().map(|retired| format!("Leaving: {}", retired.brick)));
    lines.push("Options Reconfigured:".to_owned());
    lines.extend(volume.reconfigured.iter().map(|(key, value)| format!("{key}: {value}")));
    lines.join("\n")
}

fn as_json(Album { volume, snapshots, .. }: &Album) -> Value {
    json!({
        "name": volume.name,
        "id": volume.id.to_string(),
        "type": kind(volume).0,
        "status": status(volume).0,
        "replica": volume.replica,
        "disperse": volume.code.map(Code::width),
        "redundancy": volume.code.map(Code::redundancy),
        "bricks": volume.bricks.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "leaving": volume.retired.iter().map(|retired| retired.brick.to_string()).collect::<Vec<_>>(),
        "options": volume.reconfigured,
        "encryption": volume.encryption.as_ref().map(super::encryption::mode),
        "secondary_of": volume.primary,
        "snapshots": snapshots.len(),
    })
}

fn as_xml(Album { volume, snapshots, .. }: &Album, nodes: &[Node]) -> Element {
    let brick = |brick: &Brick| {
        let node = peer::id_at(nodes, &brick.node);
        Element::leaf("brick", brick)
            .attribute("uuid", node)
            .field("name", brick)
            .field("hostUuid", node)
            .field("isArbiter", 0)
    };
    let option = |(key, value)| Element::new("option").field("name", key).field("value", value);
    Element::new("volume")
        .field("name", &volume.name)
        .field("id", volume.id)
        .field("status", status(volume).1)
        .field("statusStr", status(volume).0)
        .field("snapshotCount", snapshots.len())
        .field("brickCount", volume.bricks.len())
        .field("distCount", volume.replica_sets().count())
        .field("replicaCount", volume.code.map_or(volume.replica, |_| 1))
        .field("arbiterCount", 0)
        .field("disperseCount", volume.code.map_or(0, Code::width))
        .field("redundancyCount", volume.code.map_or(0, Code::redundancy))
        .field("type", kind(volume).1)
        .field("typeStr", kind(volume).0)
        // Gluster's number for a transport that is not RDMA.
        .field("transport", 0)
        .child(Element::new("bricks").children(volume.bricks.iter().map(brick)))
        .field("optCount", volume.reconfigured.len())
        .child(Element::new("options").children(volume.reconfigured.iter().map(option)))
}
