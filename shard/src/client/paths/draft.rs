//! A file that has no name until it is whole and durable.
//!
//! The catalog ends a nameless file that nobody has open, so a writer that fails or is killed leaves nothing behind.

use std::io;
use std::path::Path;

use shardvol_format::catalog::{AttributeChange, FsError, Inode, Kind, NewInode, Place, Renaming};
use shardvol_format::environment::random;
use shardvol_format::is_zeros;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{OpenFile, Paths, new_inode};
use crate::client::MAX_CALL;
use crate::error::Outcome;

pub struct Draft {
    file: OpenFile,
    target: Place,
}

impl Draft {
    /// Begins a file for `path`. It has the mode and owner of the file that it will replace, or else `mode`.
    pub(crate) async fn begin(paths: &Paths, path: &Path, mode: u16) -> Outcome<Self> {
        Self::begin_as(paths, path, new_inode(Kind::File, mode & 0o777)).await
    }

    pub(super) async fn begin_as(paths: &Paths, path: &Path, new: NewInode) -> Outcome<Self> {
        paths.client.check_copies(paths.copies).await?;
        let target = paths.name(path).await?;
        let kept = match paths.client.lookup_reported(target.clone()).await.map(|(_, inode)| inode) {
            Ok(Inode { kind: Kind::Directory, .. }) => return Err(FsError::IsDirectory.into()),
            Ok(Inode { kind: Kind::File, mode, uid, gid, .. }) => Some((mode & 0o777, uid, gid)),
            Err(error) if error != FsError::NotFound.into() => return Err(error),
            _ => None,
        };
        let nameless = Place { parent: target.parent, name: Vec::new() };
        let (handle, made) = paths.client.create_and_open(nameless, new).await?;
        if let Some((mode, uid, gid)) = kept.filter(|kept| *kept != (made.mode, made.uid, made.gid)) {
            let change = AttributeChange { mode: Some(mode), uid: Some(uid), gid: Some(gid), ..Default::default() };
            paths.client.set_attributes(handle.gfid(), change).await?;
        }
        Ok(Self { file: paths.file(handle), target })
    }

    /// Each byte is written once at most, so zeros can stay a hole.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        if !is_zeros(data) {
            self.file.write(Some(offset), data).await?;
        }
        Ok(())
    }

    /// Writes all of a stream, and returns its length. `progress` is told the bytes so far.
    pub async fn fill(&self, mut source: impl AsyncRead + Unpin, mut progress: impl FnMut(u64)) -> io::Result<u64> {
        let unreadable = |error: io::Error| io::Error::new(error.kind(), format!("cannot read the source: {error}"));
        let (mut offset, mut chunk) = (0, Vec::with_capacity(MAX_CALL));
        loop {
            let length = (&mut source).take(MAX_CALL as u64).read_to_end(&mut chunk).await.map_err(unreadable)?;
            self.write_at(offset, &chunk).await?;
            offset += length as u64;
            progress(offset);
            if length < MAX_CALL {
                return Ok(offset);
            }
            chunk.clear();
        }
    }

    /// Clones a file that has the same client and shard size, and returns its size.
    pub(super) async fn clone_from(&self, source: &OpenFile) -> Outcome<u64> {
        let size = self.file.handle().clone_whole(source.handle()).await?;
        self.file.note_written(&(0..size));
        Ok(size)
    }

    /// Makes it durable at this size, and then gives it its name in one step.
    pub async fn publish(self, size: u64) -> io::Result<()> {
        let Self { file, target } = self;
        let (client, gfid) = (file.handle().client(), file.handle().gfid());
        file.handle().extend(size).await?;
        file.sync().await?;
        // A reader that takes no lease goes by the catalog's size.
        file.handle().settle().await?;
        match client.link(target.clone(), gfid).await {
            Err(error) if error == FsError::Exists.into() => {}
            linked => return Ok(linked?),
        }
        // Only a rename replaces a name.
        let name = format!(".shardvol-put-{:016x}", random());
        let passing = Place { parent: target.parent, name: name.into_bytes() };
        client.link(passing.clone(), gfid).await?;
        let renamed = client.rename(passing.clone(), target, Renaming::Replace).await;
        if renamed.is_err() {
            let _may_fail_likewise = client.remove(passing, false).await;
        }
        Ok(renamed.map(drop)?)
    }
}
