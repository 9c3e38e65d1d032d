//! A node: what it is made of, and the folder that it lives in.
//!
//! [`Assembly`] is all that a node does given a catalog, disks and a router, and the binary and the simulation both run
//! it. [`Server`] gives it real ones: Raft, folders and QUIC ports. Nothing here prints, or reads a command line.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

mod assembly;
mod disks;
pub mod domains;
mod folder;
pub mod init;
mod keys;
pub mod rescue;
mod revocation;
mod schedules;
mod server;

pub use assembly::{Assembly, Parts};
pub use folder::NodeFolder;
pub use server::{Server, status_page};
pub use shardvol_janitor::Disks;

/// An error and its causes, on one line and each said once.
pub fn explain(error: &anyhow::Error) -> String {
    error
        .chain()
        .skip(1)
        .map(ToString::to_string)
        .fold(error.to_string(), |text, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") })
}
