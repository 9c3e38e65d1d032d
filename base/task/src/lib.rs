//! How work is run: as a background job, off the thread that serves the network, and at a rate.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

pub mod job;
mod pace;
mod threads;

pub use job::{Job, Jobs, Next, Progress};
pub use pace::Pacer;
pub use shardvol_format::sent::jobs::{JobState, JobStatus, Scope};
pub use threads::{blocking, process_name, unhurried};
