//! Takes names out of the volume. Without `overwrite`, only a copy that nobody else has changed loses one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::Gfid;
use shardvol_format::catalog::{Child, FsError, Kind, Place};

use crate::error::{Attempt, Failure, Outcome, Problem, is_gone};
use crate::pass::{AT_ONCE, Pass};

pub(crate) struct Name {
    path: PathBuf,
    at: Place,
    child: Child,
}

impl Name {
    pub fn within(directory: &Path, parent: Gfid, name: Vec<u8>, child: Child) -> Self {
        Self { path: directory.join(OsStr::from_bytes(&name)), at: Place { parent, name }, child }
    }
}

impl Pass<'_> {
    /// Frees a name that the source has for something else.
    pub async fn clear(&self, path: &Path, at: &Place, existing: Option<Child>) -> Attempt {
        let Some(child) = existing else { return Ok(()) };
        let (import, name) = (self.import, Name { path: path.to_owned(), at: at.clone(), child });
        if !import.settings.overwrite {
            let record = import.journal.get(child.gfid).ok_or(Problem::Foreign)?;
            if !import.journal.has_path(child.gfid, path) || !import.present(child.gfid).await?.is_as_left(&record) {
                return Err(Problem::Edited.into());
            }
        }
        if child.kind == Kind::Directory {
            self.remove(self.copies_in(&name).await?).await?;
        }
        if self.unlink(&name).await? { Ok(()) } else { Err(Problem::InTheWay.into()) }
    }

    /// Removes what may go of the copies that the source no longer has, and of all below them.
    pub async fn remove(&self, mut names: Vec<Name>) -> Outcome {
        let (mut files, mut directories) = (Vec::new(), Vec::new());
        while let Some(name) = names.pop() {
            if name.child.kind == Kind::Directory {
                names.extend(self.settle(&name.path, self.copies_in(&name).await)?.unwrap_or_default());
                directories.push(name);
            } else {
                files.push(name);
            }
        }
        let remove = |name: Name| async move { self.settle(&name.path, self.remove_copy(&name).await).map(drop) };
        stream::iter(files).map(Ok).try_for_each_concurrent(AT_ONCE, remove).await?;
        stream::iter(directories.into_iter().rev()).map(Ok).try_for_each(remove).await
    }

    async fn copies_in(&self, Name { path, child, .. }: &Name) -> Attempt<Vec<Name>> {
        let mut entries = self.import.entries(child.gfid).await?;
        entries.retain(|_, entry| self.import.journal.get(entry.gfid).is_some());
        Ok(entries.into_iter().map(|(name, entry)| Name::within(path, child.gfid, name, entry)).collect())
    }

    async fn remove_copy(&self, name: &Name) -> Attempt {
        let (import, gfid) = (self.import, name.child.gfid);
        let Some(record) = import.journal.get(gfid).filter(|_| !import.is_stopping()) else { return Ok(()) };
        // One that the pass has met has another name by now.
        let may_go =
            (import.settings.delete || record.pass == self.number) && import.journal.has_path(gfid, &name.path);
        let removal = async {
            Attempt::Ok(may_go && import.present(gfid).await?.is_as_left(&record) && self.unlink(name).await?)
        };
        match removal.await {
            Ok(true) => import.count(|tally| tally.removed += 1),
            Ok(false) => import.count(|tally| tally.kept += 1),
            Err(Failure::Entry(Problem::Refused(FsError::NotFound))) => {}
            Err(failure) => return Err(failure),
        }
        Ok(())
    }

    /// Says whether the name has gone. A directory's stays unless it is empty, and so does one that is another's now.
    async fn unlink(&self, Name { at, child, path }: &Name) -> Attempt<bool> {
        let (client, is_directory) = (&self.import.client, child.kind == Kind::Directory);
        let (gfid, inode) = match client.lookup(at.clone()).await {
            Err(error) if is_gone(&error) => return Ok(true),
            found => found?,
        };
        if gfid != child.gfid {
            return Ok(false);
        }
        match client.remove(at.clone(), is_directory).await {
            Err(error) if error == FsError::NotEmpty.into() => return Ok(false),
            removed => removed?,
        }
        self.import.journal.set_path(gfid, path, false)?;
        if is_directory || inode.links == 1 {
            self.import.journal.forget(gfid)?;
        }
        Ok(true)
    }
}
