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

mod api;
mod client;
mod error;
mod replicas;

pub use api::{Appender, Durability, File, Freshness, Metadata, Volume};

/// For shardvol's own crates. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::api::{Draft, Entry, Reading};
    pub use crate::client::{Cache, Client, Handle, LockRequest};
    pub use crate::error::ClientError;
    pub use crate::replicas::{BrickMap, Pipeline, Preferences, Replicas, Source, Stream};
}
