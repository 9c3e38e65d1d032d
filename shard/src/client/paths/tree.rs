//! Directories with all that is below them. A symbolic link is never followed.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use futures::{StreamExt, stream};
use shardvol_format::catalog::{FsError, Kind, NewInode, Place};

use super::{Paths, new_inode};
use crate::error::Outcome;

/// Removals that are on their way together share a commit of the catalog.
const AT_ONCE: usize = 64;

/// A name below a directory.
pub struct Entry {
    /// From that directory.
    pub path: PathBuf,
    pub place: Place,
    pub kind: Kind,
}

impl Paths {
    /// A directory's entries, and with `deep` all below them too, in the order of their paths.
    pub async fn walk(&self, path: &Path, deep: bool) -> Outcome<Vec<Entry>> {
        let (mut pending, mut entries) = (vec![(PathBuf::new(), self.resolve(path).await?.0)], Vec::new());
        while let Some((directory, parent)) = pending.pop() {
            let mut after = Vec::new();
            loop {
                let page = match self.client.list(parent, after).await {
                    Err(error) if error == FsError::NotFound.into() && directory != Path::new("") => break,
                    page => page?,
                };
                let Some((last, _)) = page.last() else { break };
                after = last.clone();
                for (name, child) in page {
                    let path = directory.join(OsStr::from_bytes(&name));
                    if deep && child.kind == Kind::Directory {
                        pending.push((path.clone(), child.gfid));
                    }
                    entries.push(Entry { path, place: Place { parent, name }, kind: child.kind });
                }
            }
        }
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(entries)
    }

    /// Makes a directory, or a symbolic link to `target`.
    pub async fn make(&self, path: &Path, kind: Kind, mode: u16, target: &Path) -> Outcome {
        let new = NewInode { target: target.as_os_str().as_bytes().to_vec(), ..new_inode(kind, mode) };
        self.client.create(self.name(path).await?, new).await.map(drop)
    }

    /// Removes a directory and all that is below it, name by name. The volume's root is refused.
    ///
    /// `progress` is told of each name.
    pub async fn remove_tree(&self, path: &Path, mut progress: impl FnMut()) -> io::Result<()> {
        let is_root = || io::Error::new(io::ErrorKind::InvalidInput, "a volume's root cannot be removed");
        let top = self.place(path).await?.ok_or_else(is_root)?;
        let (directories, others): (Vec<_>, Vec<_>) =
            self.walk(path, true).await?.into_iter().partition(|entry| entry.kind == Kind::Directory);
        let removals = stream::iter(others).map(|entry| self.remove_if_there(path, entry));
        let mut removals = removals.buffer_unordered(AT_ONCE);
        while removals.next().await.transpose()?.is_some() {
            progress();
        }
        for directory in directories.into_iter().rev() {
            self.remove_if_there(path, directory).await?;
            progress();
        }
        Ok(self.client.remove(top, true).await?)
    }

    /// An entry whose directory has been moved away since the walk is no longer in the tree.
    async fn remove_if_there(&self, top: &Path, Entry { path, place, kind }: Entry) -> Outcome {
        let removed = match self.name(&top.join(path)).await {
            Ok(now) if now == place => self.client.remove(place, kind == Kind::Directory).await,
            elsewhere => elsewhere.map(drop),
        };
        match removed {
            Err(error) if error == FsError::NotFound.into() => Ok(()),
            removed => removed,
        }
    }
}
