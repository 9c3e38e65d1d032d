//! What a brick needs of its disk and of its changelog. A folder and SQLite provide it, or a
//! simulation that can tear, lose and rot what it is given.

use std::io;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use shardvol_changelog::{Changelog, ChangelogError, Indexed, Update};
use shardvol_format::ShardId;
use shardvol_format::brick::Space;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Piece(ShardId),
    /// Where a piece is rewritten. One compaction runs at a time.
    Draft,
    /// Where a piece that cannot be used is kept.
    Damaged(ShardId),
}

/// Its calls block. A change of names is durable only after `sync_name`.
pub trait Medium: Send + Sync {
    fn open(&self, name: Name, writable: bool) -> io::Result<Option<Arc<dyn File>>>;
    /// An empty file, in place of any that has the name.
    fn create(&self, name: Name) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: Name, to: Name) -> io::Result<()>;
    fn remove(&self, name: Name) -> io::Result<()>;
    fn sync_name(&self, name: Name) -> io::Result<()>;
    /// The pieces whose GFID starts with this byte.
    fn list(&self, bucket: u8) -> io::Result<Vec<ShardId>>;
    fn space(&self) -> io::Result<Space>;
    /// A number that shows how old the disk's contents are. It is 0 when nothing is known.
    fn stamp(&self) -> io::Result<u64>;
    /// Stores it durably.
    fn set_stamp(&self, stamp: u64) -> io::Result<()>;
    /// Fails if the disk that was opened is no longer there.
    fn check(&self) -> io::Result<()>;
}

pub trait File: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()>;
    /// Reads as much as it can without waiting for the disk.
    fn read_cached(&self, buffer: &mut [u8], position: u64) -> usize;
    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()>;
    /// Writes several parts, one after the other.
    fn write_parts(&self, parts: &[&[u8]], position: u64) -> io::Result<()> {
        self.write_at(&parts.concat(), position)
    }
    fn length(&self) -> io::Result<u64>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Makes the next reads from `position` on come from the disk itself, as far as it is synced.
    fn uncache(&self, position: u64) -> io::Result<()>;
    /// Tells it from every other file on its disk.
    fn identity(&self) -> io::Result<u64>;
}

/// As [`Changelog`].
pub trait Index: Send + Sync {
    fn load(&self, shard: ShardId, layout: u64) -> BoxFuture<'_, io::Result<Option<Indexed>>>;
    fn layout(&self, shard: ShardId) -> BoxFuture<'_, io::Result<Option<u64>>>;
    fn record<'a>(&'a self, updates: &'a [Update]) -> BoxFuture<'a, io::Result<()>>;
    fn forget(&self, shard: ShardId) -> BoxFuture<'_, io::Result<()>>;
}

impl Index for Changelog {
    fn load(&self, shard: ShardId, layout: u64) -> BoxFuture<'_, io::Result<Option<Indexed>>> {
        self.load(shard, layout).map_err(ChangelogError::into).boxed()
    }

    fn layout(&self, shard: ShardId) -> BoxFuture<'_, io::Result<Option<u64>>> {
        self.layout(shard).map_err(ChangelogError::into).boxed()
    }

    fn record<'a>(&'a self, updates: &'a [Update]) -> BoxFuture<'a, io::Result<()>> {
        self.record(updates).map_err(ChangelogError::into).boxed()
    }

    fn forget(&self, shard: ShardId) -> BoxFuture<'_, io::Result<()>> {
        self.forget(shard).map_err(ChangelogError::into).boxed()
    }
}
