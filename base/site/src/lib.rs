//! How a process reaches a site: it finds the catalog's leader, keeps its certificate fresh, and asks for releases.
//!
//! This crate is internal to shardvol. Programs use `shardvol-shard`.

mod client;
mod folder;
pub mod releases;
mod renewal;

pub use client::CatalogClient;
pub use folder::{FolderError, site_client};
