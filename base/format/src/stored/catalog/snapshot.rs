//! Snapshots, which are cuts with names, and the schedules that take them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Cut;
use crate::{SessionId, SnapshotId, Timestamp};

/// Of one volume. Each costs every change of a row a little time.
pub const MAX_SNAPSHOTS: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// A secondary's copy has the same one.
    pub id: SnapshotId,
    pub name: String,
    pub description: String,
    pub cut: Cut,
    /// Sessions carry it to their secondaries.
    pub is_shared: bool,
    /// The primary has it too, and it ends when it does there.
    pub is_mirrored: bool,
    /// From then on it is deleted, as soon as nothing uses it.
    pub expires: Option<Timestamp>,
    /// The schedule that took it.
    pub schedule: Option<String>,
}

impl Snapshot {
    pub fn new(name: String) -> Self {
        Self { id: SnapshotId::random(), name, is_shared: true, ..Self::default() }
    }

    /// Whether it has been deleted, and stays only while it is in use.
    pub fn is_doomed(&self) -> bool {
        self.expires == Some(Timestamp::default())
    }

    pub fn doom(&mut self) {
        self.expires = Some(Timestamp::default());
    }
}

/// A name with a time in it, in Gluster's form.
pub fn stamped(name: &str, time: Timestamp) -> String {
    let time = jiff::Timestamp::from_second(time.seconds).unwrap_or_default();
    format!("{name}_GMT-{}", time.strftime("%Y.%m.%d-%H.%M.%S"))
}

/// What a cut is taken for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Session(SessionId),
    Snapshot(Snapshot),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub every: Duration,
    /// How many of its snapshots stay.
    pub keep: usize,
    /// The names of programs in the nodes' `hooks` folders.
    pub before: Option<String>,
    pub after: Option<String>,
    pub last_run: Option<Timestamp>,
    /// `before` may have run, and `after` has not.
    pub is_running: bool,
    /// What went wrong in the last run.
    pub failure: Option<String>,
}
