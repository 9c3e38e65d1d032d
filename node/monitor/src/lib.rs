//! Whether a site's data is safe: the verdict, metrics and the status page.
//!
//! All of them show one [`Overview`]. The catalog's leader makes it, or with no leader whoever asks.
//! Nothing here runs unless somebody is asking.

mod http;
mod metrics;
mod monitor;
mod page;
mod survey;
pub mod upkeep;
mod verdict;
pub mod words;

pub use monitor::{Monitor, ask};
pub use shardvol_format::sent::monitor::{
    BrickReport, CountsReport, Level, NodeReport, Overview, Problem, Report, SessionReport, VolumeReport,
};
