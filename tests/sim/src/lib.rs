//! Runs shardvol's production code for two sites and their clients against simulated networks,
//! disks and clocks. A seed decides everything, so a run replays exactly.
//!
//! What is not production code: QUIC, SQLite, the file system, FUSE, and Raft, which is a model of
//! one log with elections.

mod catalogs;
mod checkers;
mod chores;
mod consensus;
mod disk;
mod driver;
mod faults;
mod history;
mod layouts;
mod network;
mod node;
mod operator;
mod roles;
mod scenarios;
mod snapshots;
mod workload;
mod world;

pub use driver::{Report, run};
pub use scenarios::{SCENARIOS, Scenario};
