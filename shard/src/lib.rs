//! Reads and writes the files of a shardvol volume, with no mount.
//!
//! ```no_run
//! # async fn example() -> std::io::Result<()> {
//! let volume = shardvol_shard::Volume::connect("/var/lib/shardvol/client", "images").await?;
//! let file = volume.create_file("hello.txt").await?;
//! file.write_at(0, b"hello").await?;
//! file.sync().await?;
//! volume.close().await
//! # }
//! ```
//!
//! [`Volume::put`], [`Volume::get`] and [`Volume::copy`] move whole files, and an [`Appender`] writes a log.
//! [`Durability`] and [`Freshness`] tune their consistency.
//!
//! It needs a tokio runtime. An error's kind is the one that a local file system would give, and
//! its message names the cause.

// The crate has three modules, and each uses only those after it:
//
// - `api` is what is released, and nothing else.
// - `client` is the file client: names, leases, caches, reads and writes.
// - `replicas` is the driver of replicas, which reads and writes shards on their bricks.
mod api;
mod client;
mod replicas;

mod error;
#[doc(hidden)]
pub mod internal;

pub use api::{Appender, Durability, File, Freshness, Metadata, Volume};
