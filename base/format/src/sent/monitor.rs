//! The calls behind `status`, and what they answer.

mod layout;
mod report;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::layout::*;
pub use self::report::*;
use crate::sent::catalog::CatalogError;

/// Asks the leader.
#[derive(Serialize, Deserialize)]
pub struct GetReport {
    /// The report must have been begun after this call, so that it shows what has just happened.
    pub anew: bool,
}

/// Asks any node.
#[derive(Serialize, Deserialize)]
pub struct GetLayout;

crate::calls! { CatalogError;
    GetReport => Arc<Report>, 12;
    GetLayout => Layout, 3;
}
