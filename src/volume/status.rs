//! `volume status`, in Gluster's columns and elements.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use futures::future;
use serde_json::{Value, json};
use shardvol_format::Network;
use shardvol_format::address::short_address;
use shardvol_format::brick::{DescribeDisk, Disk};
use shardvol_format::catalog::{BrickHealth, CatalogError, GetHealth, GetSite, ListClients, Node, Volume};
use shardvol_site::CatalogClient;

use super::NO_VOLUMES;
use super::grammar::View;
use super::health::{self, condition};
use super::task::Progress;
use crate::cli::Globals;
use crate::output::{self, or_na, size, xml::Element};
use crate::{peer, snapshot};

/// The line between two bricks.
const RULE: &str = "------------------------------------------------------------------------------";

struct Status {
    volume: Volume,
    view: Option<View>,
    /// Disks are there for `detail`, and clients for `clients`.
    bricks: Vec<(BrickHealth, Option<Disk>)>,
    clients: Vec<String>,
    task: Option<Progress>,
}

pub async fn show(globals: &Globals, name: Option<&str>, view: Option<View>) -> Result<String> {
    let (site, mut all) = (globals.site()?, Vec::new());
    for album in snapshot::albums(&site, name).await? {
        let stopped = CatalogError::NotStarted { name: album.volume.name.clone() };
        match (album.volume.started, name) {
            (true, _) => all.push(Status::gather(&site, album.volume, view).await?),
            (false, Some(_)) => bail!(stopped),
            (false, None) => eprintln!("{stopped}"),
        }
    }
    if globals.xml {
        let nodes = site.call(&GetSite {}).await?.nodes;
        let volumes = Element::new("volumes").children(all.iter().map(|status| status.as_xml(&nodes)));
        return Ok(Element::new("volStatus").child(volumes).document());
    }
    Ok(match &all[..] {
        _ if globals.json => output::json(all.iter().map(Status::as_json)),
        [] if site.call(&GetSite {}).await?.volumes.is_empty() => NO_VOLUMES.to_owned(),
        _ => all.iter().map(Status::describe).collect::<Vec<_>>().join("\n\n"),
    })
}

fn port(health: &BrickHealth) -> String {
    or_na(health.brick.node.rsplit(':').next().filter(|_| condition(health).is_ok()))
}

fn pid(health: &BrickHealth) -> Option<u32> {
    health.pulse.as_ref().map(|pulse| pulse.pid)
}

fn yes_or_no(is_online: bool) -> String {
    if is_online { "Y" } else { "N" }.to_owned()
}

impl Status {
    async fn gather(site: &CatalogClient, volume: Volume, view: Option<View>) -> Result<Self> {
        let with_disk = async |health: BrickHealth| {
            let disk = if view == Some(View::Detail) && condition(&health).is_ok() {
                site.dialer().call(&health.brick.node, &DescribeDisk { brick: health.brick.id }).await.ok()
            } else {
                None
            };
            (health, disk)
        };
        let name = volume.name.clone();
        let bricks =
            future::join_all(site.call(&GetHealth { name: name.clone() }).await?.into_iter().map(with_disk)).await;
        let clients = if view == Some(View::Clients) { site.call(&ListClients { name }).await? } else { Vec::new() };
        let task = Progress::of(site, &volume).await?;
        Ok(Self { volume, view, bricks, clients, task })
    }

    /// Scripts look for Gluster's self-heal daemon on each node. Here the node's one process heals.
    fn healers(&self) -> BTreeMap<&str, Option<u32>> {
        let bricks =
            self.bricks.iter().filter(|_| self.view.is_none() && self.volume.replica_sets().any(|set| set.len() > 1));
        bricks.map(|(health, _)| (health.brick.node.as_str(), pid(health))).collect()
    }

    fn describe(&self) -> String {
        let (name, bricks) = (&self.volume.name, self.bricks.iter());
        let task = self.task.as_ref().map_or("There are no active volume tasks".to_owned(), Progress::summary);
        let tasks = format!("Task Status of Volume {name}\n{RULE}\n{task}");
        let text = match self.view {
            // `jobs` has a listing of its own, and does not come here.
            None | Some(View::Jobs) => format!("Status of volume: {name}\n{}\n\n{tasks}", self.table()),
            Some(View::Tasks) => tasks,
            Some(View::Detail) => format!("Status of volume: {name}{}", bricks.map(detail).collect::<String>()),
            // Every client uses every brick.
            Some(View::Clients) => {
                let rows: Vec<_> = self.clients.iter().map(|client| vec![client.clone()]).collect();
                let (count, table) = (rows.len(), output::table(&["Hostname:Pid"], &rows));
                let each = bricks.map(|(health, _)| {
                    format!("\n{RULE}\nBrick : {}\nClients connected : {count}\n{table}", health.brick)
                });
                format!("Client connections for volume {name}{}", each.collect::<String>())
            }
        };
        let fault = |(health, _): &(BrickHealth, _)| {
            Some(format!("\n{} is offline: {}", health.brick, condition(health).err()?))
        };
        let faults: String = self.bricks.iter().filter_map(fault).collect();
        if faults.is_empty() { text } else { format!("{text}\n{faults}") }
    }

    fn table(&self) -> String {
        let bricks = self.bricks.iter().map(|(health, _)| {
            let is_online = condition(health).is_ok();
            vec![
                format!("Brick {}", health.brick),
                port(health),
                or_na(is_online.then_some(0)),
                yes_or_no(is_online),
                or_na(pid(health)),
            ]
        });
        let healers = self.healers().into_iter().map(|(node, pid)| {
            let process = format!("Self-heal Daemon on {}", short_address(node, Network::Site));
            vec![process, "N/A".to_owned(), "N/A".to_owned(), yes_or_no(pid.is_some()), or_na(pid)]
        });
        output::table(
            &["Process", "UDP Port", "RDMA Port", "Online", "Pid"],
            &bricks.chain(healers).collect::<Vec<_>>(),
        )
    }

    fn as_json(&self) -> Value {
        let brick = |(health, disk): &(BrickHealth, Option<Disk>)| {
            let mut brick = health::as_json(health);
            if self.view == Some(View::Detail) {
                brick["disk"] = json!(disk);
            }
            brick
        };
        let mut value = json!({ "name": self.volume.name, "bricks": Value::from_iter(self.bricks.iter().map(brick)) });
        value["tasks"] = self.task.iter().map(Progress::as_json).collect();
        if self.view == Some(View::Clients) {
            value["clients"] = json!(self.clients);
        }
        value
    }

    fn as_xml(&self, nodes: &[Node]) -> Element {
        let process = |[hostname, path]: [&str; 2], node: &str, is_online: bool, port: &str, pid: Option<u32>| {
            Element::new("node")
                .field("hostname", hostname)
                .field("path", path)
                .field("peerid", peer::id_at(nodes, node))
                .field("status", u8::from(is_online))
                .field("port", port)
                .child(Element::new("ports").field("tcp", port).field("rdma", "N/A"))
                .field("pid", pid.map_or(-1, i64::from))
        };
        let bricks = self.bricks.iter().map(|(health, disk)| {
            let (brick, space) = (&health.brick, condition(health).ok());
            let names = [short_address(&brick.node, Network::Site), &brick.path];
            let node = process(names, &brick.node, space.is_some(), &port(health), pid(health));
            match (self.view, space) {
                (Some(View::Detail), Some(space)) => node
                    .field("sizeTotal", space.total)
                    .field("sizeFree", space.free)
                    .children(disk.iter().flat_map(disk_as_xml)),
                (Some(View::Clients), _) => node.child(self.clients_as_xml()),
                _ => node,
            }
        });
        let healers = self.healers().into_iter().map(|(node, pid)| {
            process(["Self-heal Daemon", short_address(node, Network::Site)], node, pid.is_some(), "N/A", pid)
        });
        let processes: Vec<_> = bricks.chain(healers).filter(|_| self.view != Some(View::Tasks)).collect();
        let tasks = Element::new("tasks").children(self.task.iter().map(Progress::summary_as_xml));
        Element::new("volume")
            .field("volName", &self.volume.name)
            .field("nodeCount", processes.len())
            .children(processes)
            .children(matches!(self.view, None | Some(View::Tasks)).then_some(tasks))
    }

    /// Bricks do not count bytes by client.
    fn clients_as_xml(&self) -> Element {
        let client = |client: &String| {
            let unknown = ["bytesRead", "bytesWrite", "opVersion"].map(|name| Element::leaf(name, "N/A"));
            Element::new("client").field("hostname", client).children(unknown)
        };
        Element::new("clientsStatus").field("clientCount", self.clients.len()).children(self.clients.iter().map(client))
    }
}

fn detail((health, disk): &(BrickHealth, Option<Disk>)) -> String {
    let (space, disk) = (condition(health).ok(), disk.as_ref());
    let fields = [
        ("Brick", format!("Brick {}", health.brick)),
        ("UDP Port", port(health)),
        ("Online", yes_or_no(space.is_some())),
        ("Pid", or_na(pid(health))),
        ("File System", or_na(disk.map(|disk| &disk.file_system))),
        ("Device", or_na(disk.map(|disk| &disk.device))),
        ("Mount Options", or_na(disk.map(|disk| &disk.mount_options))),
        ("Disk Space Free", or_na(space.map(|space| size(space.free)))),
        ("Total Disk Space", or_na(space.map(|space| size(space.total)))),
        ("Inode Count", or_na(disk.map(|disk| disk.inodes_total))),
        ("Free Inodes", or_na(disk.map(|disk| disk.inodes_free))),
        ("Shards To Heal", health.to_heal.to_string()),
    ];
    format!("\n{RULE}{}", fields.map(|(name, value)| format!("\n{name:20} : {value}")).concat())
}

fn disk_as_xml(disk: &Disk) -> [Element; 6] {
    [
        Element::leaf("device", &disk.device),
        Element::leaf("blockSize", disk.block_size),
        Element::leaf("mntOptions", &disk.mount_options),
        Element::leaf("fsName", &disk.file_system),
        Element::leaf("inodesTotal", disk.inodes_total),
        Element::leaf("inodesFree", disk.inodes_free),
    ]
}
