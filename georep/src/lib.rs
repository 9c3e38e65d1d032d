//! Geo-replication: moves a secondary from the cut that it shows to the primary's newest one.
//!
//! The node that leads the primary's catalog runs each session. It sends the rows that differ, and
//! has a worker on a brick of each changed shard send that shard. Any node of the secondary
//! receives, and one commit there makes the whole cut visible.

pub mod admin;
mod delivery;
mod delta;
mod error;
mod link;
mod receiver;
mod runner;
mod sessions;
mod status;
mod worker;

pub use error::SessionError;
pub use receiver::Receiver;
pub use sessions::Sessions;
pub use worker::Workers;
