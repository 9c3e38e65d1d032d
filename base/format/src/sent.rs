//! SENT types: these only travel between processes, and reach no disk. A released type never changes.
//!
//! The other end may run an older release, so a new fact gets a new call. No stored type holds one of these.

pub mod allocation;
pub mod brick;
pub mod catalog;
pub mod client;
pub mod georep;
pub mod jobs;
pub mod keys;
pub mod monitor;
pub mod options;
pub mod pace;
pub mod relay;
pub mod releases;
pub mod rpc;
pub mod token;
