//! A site's truth under Raft: names, attributes, placement, leases, cuts and settings.
//!
//! Every node applies the same log to its own SQLite state, by the rules in `shardvol-catalog-state`. What needs a
//! clock or a conversation with clients, such as read leases and the pause of a cut, lives in the [`Leader`]'s memory.

mod admission;
mod agreement;
mod alarm;
mod catalog;
mod copy;
mod database;
mod keys;
mod leader;
mod log;
mod member;
mod pool;
mod raft;
mod releases;
pub mod rescue;
mod rights;
mod service;
mod shared;
mod simulation;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod watches;

pub use alarm::Fault;
pub use catalog::Catalog;
pub use copy::fetch;
pub use leader::Leader;
pub use log::{Batch, Consensus, Peer, Proposal};
pub use member::{Member, StartError, record_mend};
pub use state::{
    Abandoned, Cursor, Difference, Errand, Lagging, NOW, OpenShardState, Site, Stray, VolumeState, Warmth, Work,
};
pub use store::{Backing, Memory};
