//! Whole files: into a volume, out of it, and from one name to another.

use std::io;
use std::path::Path;

use shardvol_format::catalog::{Kind, NewInode};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{File, Volume, new_inode};

impl Volume {
    /// Stores all of `source`, and returns its length. Long runs of zeros become holes.
    ///
    /// The file appears whole and durable, or not at all. It replaces one that has the name, and takes that one's
    /// mode and owner.
    pub async fn put(&self, path: impl AsRef<Path>, source: impl AsyncRead + Unpin) -> io::Result<u64> {
        let draft = self.draft(path.as_ref(), 0o644).await?;
        let size = draft.fill(source, drop).await?;
        draft.publish(size).await.map(|()| size)
    }

    /// Writes a whole file to `out`, and returns its length. It fails if the file is written meanwhile.
    pub async fn get(&self, path: impl AsRef<Path>, out: impl AsyncWrite + Unpin) -> io::Result<u64> {
        let file = self.open_file(path).await?;
        let mut reading = file.reading().await?;
        reading.stream(out, drop).await?;
        reading.check_unchanged().await
    }

    /// Copies the file `from` to `to` in `target`, which may be `self`, as [`put`](Self::put) would.
    ///
    /// Within one volume, no data moves: the copy is the file at one instant, even while it is being written.
    /// Between two, it is read as by [`get`](Self::get).
    pub async fn copy(&self, from: impl AsRef<Path>, target: &Self, to: impl AsRef<Path>) -> io::Result<u64> {
        self.copy_showing(from.as_ref(), target, to.as_ref(), drop).await
    }

    /// `progress` is told the bytes so far.
    #[doc(hidden)]
    pub async fn copy_showing(
        &self,
        from: &Path,
        target: &Self,
        to: &Path,
        mut progress: impl FnMut(u64),
    ) -> io::Result<u64> {
        if self.client.volume().id == target.client.volume().id {
            return target.clone_file(&target.open_file(from).await?, to).await;
        }
        let source = self.open_file(from).await?;
        let mut reading = source.reading().await?;
        let draft = target.draft(to, reading.inode.mode).await?;
        while let Some((offset, data)) = reading.next().await? {
            draft.write_at(offset, &data).await?;
            progress(offset + data.len() as u64);
        }
        let size = reading.check_unchanged().await?;
        draft.publish(size).await.map(|()| size)
    }

    async fn clone_file(&self, source: &File, to: &Path) -> io::Result<u64> {
        let found = self.client.attributes(source.handle.gfid()).await?;
        let new = NewInode { shard_size: Some(found.shard_size), ..new_inode(Kind::File, found.mode & 0o777) };
        let draft = self.draft_as(to, new).await?;
        let size = draft.clone_from(source).await?;
        draft.publish(size).await.map(|()| size)
    }
}
