//! An open file, and what is known of one.

use std::io;
use std::time::SystemTime;

use shardvol_format::catalog::{Inode, Kind};

use crate::client::paths::OpenFile;

/// An open file. It stays usable after it has been removed.
pub struct File(pub(super) OpenFile);

/// What is known of a file or directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Metadata {
    /// In bytes.
    pub size: u64,
    pub is_file: bool,
    pub is_dir: bool,
    /// When its contents, and when anything about it, last changed.
    pub modified: SystemTime,
    pub changed: SystemTime,
}

impl From<Inode> for Metadata {
    fn from(inode: Inode) -> Self {
        Self {
            size: inode.size,
            is_file: inode.kind == Kind::File,
            is_dir: inode.kind == Kind::Directory,
            modified: inode.mtime.into(),
            changed: inode.ctime.into(),
        }
    }
}

impl File {
    pub(crate) fn inner(&self) -> &OpenFile {
        &self.0
    }

    /// Reads `length` bytes, or fewer where the file ends. Every block's checksum is verified.
    pub async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        Ok(self.0.read(offset, length).await?)
    }

    /// Writes all of `data`. Any client's next strong read sees it, and `sync` makes it durable.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        Ok(self.0.write(Some(offset), data).await.map(drop)?)
    }

    /// Waits until a majority of each shard's replicas have all earlier writes on disk, or more of them if the
    /// [`Durability`](super::Durability) asks for more. A lazy one does not shorten the wait.
    ///
    /// If a write was lost after `write_at` returned, this and every later call to it fail.
    pub async fn sync(&self) -> io::Result<()> {
        Ok(self.0.sync().await?)
    }

    /// Cuts the file short, or extends it with a hole.
    pub async fn set_len(&self, size: u64) -> io::Result<()> {
        Ok(self.0.handle().truncate(size).await?)
    }

    pub async fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.0.inode().await?.into())
    }
}
