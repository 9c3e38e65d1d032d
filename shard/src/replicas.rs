//! The driver of replicas: reads and writes shards on their bricks.
//!
//! It knows nothing of files, names or leases, and uses nothing of `client`. So geo-replication and the janitor use it
//! just as the file client does.
//!
//! - [`Replicas`] calls the bricks, knows which are up, and reads a version from whichever can serve it.
//! - [`Pipeline`] is the write path, with a [`Stream`] for each open shard.
//! - [`Preferences`] say which bricks are tried first.

mod calls;
mod pipeline;
mod preference;

pub use shardvol_format::brick::Source;

pub use self::calls::Replicas;
pub use self::pipeline::{Pipeline, Stream};
pub use self::preference::{BrickMap, Preferences};
