//! The calls behind `status`, and what they answer.

mod layout;
mod report;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::layout::*;
pub use self::report::*;
use crate::sent::catalog::CatalogError;
use crate::sent::catalog::checks::CatalogHealth;
use crate::sent::releases::Releases;

/// Asks the leader.
#[derive(Serialize, Deserialize)]
pub struct GetReport {
    /// The report must have been begun after this call, so that it shows what has just happened.
    pub anew: bool,
}

/// The same, for more than a report can hold.
#[derive(Serialize, Deserialize)]
pub struct GetOverview {
    pub anew: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Overview {
    pub report: Report,
    pub releases: Releases,
    /// By the names of the nodes that have said.
    pub catalogs: BTreeMap<String, CatalogHealth>,
}

/// Asks any node.
#[derive(Serialize, Deserialize)]
pub struct GetLayout;

crate::calls! { CatalogError;
    GetReport => Arc<Report>, 12;
    GetOverview => Arc<Overview>, 12;
    GetLayout => Layout, 3;
}
