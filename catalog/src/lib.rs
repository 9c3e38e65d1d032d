//! A site's truth under Raft: names, attributes, placement, leases, cuts and settings.
//!
//! Every node applies the same log to its own SQLite state. What needs a clock or a conversation
//! with clients, such as read leases and the pause of a cut, lives in the [`Leader`]'s memory.

mod catalog;
mod database;
mod leader;
mod placement;
mod pool;
mod raft;
mod service;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use catalog::{Catalog, StartError};
pub use leader::Leader;
pub use state::{Abandoned, Cursor, Difference, NOW, OpenShardState, Site, VolumeState};
