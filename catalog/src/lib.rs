//! A site's truth under Raft: names, attributes, placement, leases, cuts and settings.
//!
//! Every node applies the same log to its own SQLite state. What needs a clock or a conversation
//! with clients, such as read leases and the pause of a cut, lives in the [`Leader`]'s memory.

mod admission;
mod catalog;
mod database;
mod keys;
mod leader;
mod log;
mod member;
mod placement;
mod pool;
mod raft;
pub mod rescue;
mod rights;
mod service;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod watches;

pub use catalog::Catalog;
pub use leader::Leader;
pub use log::{Batch, Consensus, Proposal};
pub use member::{Member, StartError};
pub use state::{
    Abandoned, Cursor, Difference, Errand, Lagging, NOW, OpenShardState, Site, Stray, VolumeState, Warmth, Work,
};
