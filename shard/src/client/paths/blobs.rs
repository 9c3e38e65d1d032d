//! Copies a whole file to another name. The copy appears whole and durable, or not at all.

use std::io;
use std::path::Path;

use shardvol_format::catalog::{Kind, NewInode};

use super::{Draft, OpenFile, Paths, Reading, new_inode};

impl Paths {
    /// Within one volume it makes a clone. Between two, `progress` is told the bytes so far.
    pub async fn copy(&self, from: &Path, target: &Self, to: &Path, mut progress: impl FnMut(u64)) -> io::Result<u64> {
        if self.client.volume().id == target.client.volume().id {
            return target.clone_file(&target.open_file(from).await?, to).await;
        }
        let source = self.open_file(from).await?;
        let mut reading = Reading::begin(&source).await?;
        let draft = Draft::begin(target, to, reading.inode.mode).await?;
        while let Some((offset, data)) = reading.next().await? {
            draft.write_at(offset, &data).await?;
            progress(offset + data.len() as u64);
        }
        let size = reading.check_unchanged().await?;
        draft.publish(size).await.map(|()| size)
    }

    async fn clone_file(&self, source: &OpenFile, to: &Path) -> io::Result<u64> {
        let found = self.client.attributes(source.handle().gfid()).await?;
        let new = NewInode { shard_size: Some(found.shard_size), ..new_inode(Kind::File, found.mode & 0o777) };
        let draft = Draft::begin_as(self, to, new).await?;
        let size = draft.clone_from(source).await?;
        draft.publish(size).await.map(|()| size)
    }
}
