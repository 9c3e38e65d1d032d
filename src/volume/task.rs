//! How far a rebalance or a removal of bricks has got, in Gluster's columns and elements. Its files are shards here.

use anyhow::Result;
use serde_json::{Value, json};
use shardvol_format::catalog::{GetTask, Task, TaskKind, TaskState, Volume};
use shardvol_format::{NodeId, Timestamp};
use shardvol_site::CatalogClient;

use crate::cli::Globals;
use crate::output::{self, xml::Element};

const HEADINGS: [&str; 8] =
    ["Node", "Rebalanced-files", "size", "scanned", "failures", "skipped", "status", "run time in h:m:s"];
/// The leader moves the shards for all nodes, so there is one row.
const NODE: &str = "localhost";

pub struct Progress {
    pub task: Task,
    /// The bricks that it removes, and the shards that are still on them.
    bricks: Vec<String>,
    left: u64,
}

impl Progress {
    pub async fn of(site: &CatalogClient, volume: &Volume) -> Result<Option<Self>> {
        let Some((task, left)) = site.call(&GetTask { name: volume.name.clone() }).await? else { return Ok(None) };
        let removes = |id| matches!(&task.kind, TaskKind::Removal(bricks) if bricks.contains(id));
        let bricks = volume.bricks.iter().filter(|brick| removes(&brick.id)).map(ToString::to_string).collect();
        Ok(Some(Self { task, bricks, left }))
    }

    fn kind(&self) -> &'static str {
        if matches!(self.task.kind, TaskKind::Removal(_)) { "Remove brick" } else { "Rebalance" }
    }

    /// With Gluster's number for it.
    fn state(&self) -> (&'static str, u8) {
        match (self.task.state, &self.task.kind) {
            (TaskState::Running, _) => ("in progress", 1),
            (TaskState::Stopped, _) => ("stopped", 2),
            (TaskState::Completed, TaskKind::FixLayout) => ("fix-layout completed", 7),
            (TaskState::Completed, _) => ("completed", 3),
        }
    }

    fn seconds(&self) -> i64 {
        (self.task.ended.unwrap_or_else(Timestamp::now).seconds - self.task.began.seconds).max(0)
    }

    pub fn as_json(&self) -> Value {
        json!({
            "id": self.task.id.to_string(),
            "type": self.kind(),
            "status": self.state().0,
            "shards_moved": self.task.moved,
            "bytes_moved": self.task.bytes,
            "shards_waiting": self.task.failures,
            "seconds": self.seconds(),
            "bricks": self.bricks,
            "shards_on_bricks": self.left,
        })
    }

    /// What `status` and `stop` print. In XML it goes into `element`.
    pub fn report(&self, globals: &Globals, element: Element) -> String {
        let (Task { id, moved, bytes, scanned, failures, .. }, (state, number)) = (&self.task, self.state());
        let (scanned, seconds) = (scanned.max(moved), self.seconds());
        if globals.json {
            return format!("{:#}", self.as_json());
        }
        if globals.xml {
            let counts =
                [("files", moved), ("size", bytes), ("lookups", scanned), ("failures", failures), ("skipped", &0)];
            let fill = |row: Element| {
                let row = row.children(counts.map(|(name, count)| Element::leaf(name, count)));
                row.field("status", number).field("statusStr", state).field("runtime", format!("{seconds}.00"))
            };
            let node = Element::new("node").field("nodeName", NODE).field("id", NodeId::default());
            let rows = [fill(node), fill(Element::new("aggregate"))];
            return element.field("task-id", id).field("nodeCount", 1).children(rows).document();
        }
        if *failures > 0 && self.task.state == TaskState::Running {
            eprintln!("{failures} shards could not move yet, and are tried again. Is a brick down or full?");
        }
        let time = format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
        let (moved, scanned, failures) = (moved.to_string(), scanned.to_string(), failures.to_string());
        let row = [NODE, &moved, &output::size(*bytes), &scanned, &failures, "0", state, &time];
        output::table(&HEADINGS, &[row.map(str::to_owned).to_vec()])
    }

    /// For `volume status`.
    pub fn summary(&self) -> String {
        let line = |name: &str, value: &str| format!("{name:20} : {value}");
        let mut lines = vec![line("Task", self.kind()), line("ID", &self.task.id.to_string())];
        lines.extend((!self.bricks.is_empty()).then(|| format!("Removed bricks:\n{}", self.bricks.join("\n"))));
        lines.push(line("Status", self.state().0));
        lines.join("\n")
    }

    pub fn summary_as_xml(&self) -> Element {
        let bricks = Element::new("params").children(self.bricks.iter().map(|brick| Element::leaf("brick", brick)));
        Element::new("task")
            .field("type", self.kind())
            .field("id", self.task.id)
            .field("status", self.state().1)
            .field("statusStr", self.state().0)
            .children((!self.bricks.is_empty()).then_some(bricks))
    }
}
