//! What a node says of its background jobs. `shardvol-task` has the jobs themselves.

use serde::{Deserialize, Serialize};

use crate::sent::catalog::CatalogError;
use crate::{BrickId, SessionId, VolumeId};

/// Asks any node about itself.
#[derive(Serialize, Deserialize)]
pub struct ListJobs;

crate::calls! { CatalogError;
    ListJobs => Vec<JobStatus>, 2;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobStatus {
    /// It is text, so that a later release can add a job and still be understood.
    pub name: String,
    pub scope: Scope,
    pub state: JobState,
    /// The units of work that it has ended since it began, those that failed among them.
    pub units: u64,
}

/// What a job is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Scope {
    /// The node itself, or all that it leads.
    Node,
    Volume(VolumeId),
    Brick(BrickId),
    Session(SessionId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JobState {
    Working,
    /// It rests, or waits for something to do.
    Idle,
    /// Its latest work met this error.
    HeldUp(String),
}
