//! How work is run: off the thread that serves the network, and at a rate.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

mod pace;
mod threads;

pub use pace::Pacer;
pub use threads::{blocking, process_name, unhurried};
