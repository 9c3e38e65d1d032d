//! What is known of a site at one moment. Its fields are the keys of `status --json`.
//!
//! A figure that could not be had is `None`, and never zero.

use serde::{Deserialize, Serialize};

use crate::stored::code::Code;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    #[default]
    Safe,
    /// The data has less protection or room than it should.
    Warning,
    /// Some data cannot be read or written, or is lost.
    Danger,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The level of the worst problem.
    pub verdict: Level,
    pub summary: String,
    /// The worst come first.
    pub problems: Vec<Problem>,
    /// What may be intended, and so does not count against the site.
    pub notes: Vec<String>,
    pub time: String,
    /// The node that leads the catalog, or else why none could be asked.
    pub leader: Option<String>,
    pub catalog_fault: Option<String>,
    pub nodes: Vec<NodeReport>,
    pub volumes: Vec<VolumeReport>,
    pub sessions: Vec<SessionReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub level: Level,
    pub what: String,
    /// Commands in it stand between backticks.
    pub advice: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    pub name: String,
    pub online: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct VolumeReport {
    pub name: String,
    pub started: bool,
    pub is_secondary: bool,
    /// A clone lies on the bricks of this volume, and lists none of its own.
    pub clone_of: Option<String>,
    pub replica: usize,
    /// The bricks of a dispersed set, and how many of them may be lost.
    pub disperse: Option<Code>,
    /// The two above are of its default pool. These are of its other pools, and of its directories.
    pub other_counts: Vec<CountsReport>,
    /// For data, with neither replicas nor parity counted, as far as its bricks are online.
    pub bytes_total: Option<u64>,
    pub bytes_free: Option<u64>,
    /// The replicas that bricks lack, or may lack.
    pub to_heal: Option<u64>,
    /// The shards of which the bricks that are online have only outdated replicas, or none.
    pub shards_without_copy: Option<u64>,
    /// The files that cannot be opened until what their dead writers left has been recovered.
    pub files_recovering: Option<u64>,
    pub bricks: Vec<BrickReport>,
    /// The bricks that have been replaced or removed, and still hold shards. They are in no set.
    pub leaving: Vec<BrickReport>,
}

/// One way in which a pool keeps shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CountsReport {
    pub pool: Option<String>,
    pub replica: usize,
    pub disperse: Option<Code>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BrickReport {
    pub name: String,
    pub node: String,
    /// The number of its replica set, from 0.
    pub set: usize,
    /// Nothing stands for the default pool.
    pub pool: Option<String>,
    pub online: bool,
    pub fault: Option<String>,
    pub bytes_total: Option<u64>,
    pub bytes_free: Option<u64>,
    /// It is under `cluster.min-free-disk`.
    pub full: bool,
    pub to_heal: Option<u64>,
    /// The shards that its present or last scrub could not repair.
    pub scrub_errors: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SessionReport {
    /// This site's volume, and the other end.
    pub volume: String,
    pub remote: String,
    pub is_sending: bool,
    /// As in the session's own status, or `Unknown`.
    pub status: String,
    pub fault: Option<String>,
    pub both_writable: bool,
    pub last_synced: Option<String>,
    pub sync_interval_seconds: f64,
    pub lag_seconds: Option<f64>,
    pub bytes_behind: Option<u64>,
    pub bytes_per_second: Option<u64>,
    pub bytes_sent: Option<u64>,
}

impl Level {
    pub fn word(self) -> &'static str {
        match self {
            Self::Safe => "safe",
            Self::Warning => "warning",
            Self::Danger => "danger",
        }
    }
}

impl Report {
    pub fn bricks(&self) -> impl Iterator<Item = (&VolumeReport, &BrickReport)> {
        self.volumes.iter().flat_map(|volume| volume.bricks.iter().map(move |brick| (volume, brick)))
    }

    pub fn nodes_online(&self) -> usize {
        self.nodes.iter().filter(|node| node.online).count()
    }
}

impl VolumeReport {
    pub fn sets(&self) -> impl Iterator<Item = &[BrickReport]> {
        self.bricks.chunk_by(|a, b| a.set == b.set)
    }

    /// The replica counts and codes that the shards on a set may have.
    pub fn counts_on(&self, set: &[BrickReport]) -> impl Iterator<Item = (usize, Option<Code>)> {
        let pool = set.first().and_then(|brick| brick.pool.as_ref());
        let others = self.other_counts.iter().filter(move |counts| counts.pool.as_ref() == pool);
        others
            .map(|counts| (counts.replica, counts.disperse))
            .chain(pool.is_none().then_some((self.replica, self.disperse)))
    }

    pub fn bricks_online(&self) -> usize {
        self.bricks.iter().filter(|brick| brick.online).count()
    }

    /// As in `volume info`.
    pub fn layout(&self) -> String {
        match (&self.clone_of, self.disperse) {
            (Some(host), _) => format!("clone of {host}"),
            _ if self.bricks.iter().any(|brick| brick.pool.is_some()) => {
                format!("{} sets in pools", self.sets().count())
            }
            (None, Some(code)) => format!("{} x {code}", self.sets().count()),
            (None, None) => format!("{} x {}", self.sets().count(), self.replica),
        }
    }

    pub fn state(&self) -> &'static str {
        match (self.started, self.is_secondary) {
            (false, _) => "Stopped",
            (true, false) => "Started",
            (true, true) => "Secondary",
        }
    }
}

impl SessionReport {
    /// The primary and the secondary.
    pub fn ends(&self) -> [&str; 2] {
        if self.is_sending { [&self.volume, &self.remote] } else { [&self.remote, &self.volume] }
    }

    pub fn is_working(&self) -> bool {
        matches!(self.status.as_str(), "Active" | "Passive")
    }
}
