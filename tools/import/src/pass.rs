//! One pass over the source. A walk decides which inode of the volume each name stands for, and copies run beside it.
//!
//! Names are removed only once the walk has ended, so a file that has moved keeps its copy.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::Gfid;
use shardvol_format::catalog::{Child, Inode, Kind, Place};
use shardvol_task::blocking;
use tokio::sync::mpsc;

use crate::copy::Job;
use crate::error::{Attempt, Failure, ImportError, Outcome, Problem, is_gone};
use crate::journal::Record;
use crate::removal::Name;
use crate::source::{Found, Tree};
use crate::{Import, Notice};

/// Enough for the catalog to commit many small files at once.
pub(crate) const AT_ONCE: usize = 16;
/// How many files the walk may be ahead of the copies. Their size is what progress is measured against.
const AHEAD: usize = 50_000;

/// What a pass looks at.
#[derive(Default)]
pub(crate) struct Scope {
    /// These, and all below them. A file among them is compared whatever its stamp says.
    pub changed: BTreeSet<PathBuf>,
    pub is_whole: bool,
    /// No later pass will catch up with what changes meanwhile.
    pub is_last: bool,
}

impl Scope {
    pub fn whole() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    /// The names in a directory that lead to a change.
    fn names_in(&self, directory: &Path) -> BTreeSet<OsString> {
        let below = self.changed.range(directory.to_owned()..).map_while(|path| path.strip_prefix(directory).ok());
        below.filter_map(|rest| rest.iter().next()).map(OsStr::to_owned).collect()
    }
}

struct Directory {
    path: PathBuf,
    gfid: Gfid,
    is_whole: bool,
}

pub(crate) struct Pass<'a> {
    pub import: &'a Import,
    pub scope: &'a Scope,
    pub number: u64,
    /// They get their attributes once their entries are done.
    directories: RefCell<Vec<Job>>,
    gone: RefCell<Vec<Name>>,
}

impl Import {
    pub(crate) async fn pass(&self, scope: &Scope) -> Outcome {
        self.passes.set(self.passes.get() + 1);
        self.count(|tally| (tally.entries, tally.problems, tally.size, tally.done, tally.kept) = (0, 0, 0, 0, 0));
        let (directories, gone) = Default::default();
        let outcome = Pass { import: self, scope, number: self.passes.get(), directories, gone }.run().await;
        outcome.and(self.journal.sync().await)?;
        self.journal.compact()
    }

    pub(crate) async fn on_tree<T: Send + 'static, E: From<io::Error> + Send + 'static>(
        &self,
        path: &Path,
        work: impl FnOnce(&Tree, &Path) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let (tree, path) = (self.tree.clone(), path.to_owned());
        blocking(move || work(&tree, &path)).await
    }

    /// All names of a directory of the volume.
    pub(crate) async fn entries(&self, gfid: Gfid) -> Attempt<BTreeMap<Vec<u8>, Child>> {
        let (mut entries, mut after) = (BTreeMap::new(), Vec::new());
        loop {
            let page = self.client.list(gfid, after).await?;
            let Some((last, _)) = page.last() else { return Ok(entries) };
            after = last.clone();
            entries.extend(page);
        }
    }
}

impl Pass<'_> {
    async fn run(&self) -> Outcome {
        let (sender, mut receiver) = mpsc::channel(AHEAD);
        let copy = |job: Job| async move { self.settle(&job.path, self.copy(&job).await).map(drop) };
        let jobs = stream::poll_fn(|context| receiver.poll_recv(context));
        tokio::try_join!(self.walk(sender), jobs.map(Ok).try_for_each_concurrent(AT_ONCE, copy))?;
        self.check_source().await?;
        self.remove(self.gone.take()).await?;
        stream::iter(self.directories.take()).map(Ok).try_for_each_concurrent(AT_ONCE, copy).await?;
        self.check_source().await.map(drop)
    }

    async fn check_source(&self) -> Outcome<Found> {
        if self.import.is_stopping() {
            return Err(ImportError::Stopped);
        }
        self.import.on_tree(Path::new(""), |tree, _| tree.check()).await
    }

    /// Reports what went wrong with one entry, so that the pass can go on.
    pub fn settle<T>(&self, path: &Path, attempt: Attempt<T>) -> Outcome<Option<T>> {
        match attempt {
            Ok(value) => return Ok(Some(value)),
            Err(Failure::Fatal(error)) => return Err(error),
            Err(Failure::Entry(Problem::Changing)) if !self.scope.is_last => {}
            Err(Failure::Entry(problem)) => {
                self.import.count(|tally| tally.problems += 1);
                (self.import.tell)(Notice::Problem(path, &problem));
            }
        }
        Ok(None)
    }

    async fn walk(&self, jobs: mpsc::Sender<Job>) -> Outcome {
        let root = Job::of(PathBuf::new(), self.import.target, self.check_source().await?);
        let mut stack = vec![self.enter(root, self.scope.is_whole)];
        while let Some(directory) = stack.pop().filter(|_| !self.import.is_stopping()) {
            self.settle(&directory.path, self.visit(&directory, &mut stack, &jobs).await)?;
        }
        Ok(())
    }

    fn enter(&self, job: Job, is_whole: bool) -> Directory {
        let is_whole = is_whole || self.scope.changed.contains(&job.path);
        let directory = Directory { path: job.path.clone(), gfid: job.gfid, is_whole };
        self.directories.borrow_mut().push(job);
        directory
    }

    async fn visit(&self, directory: &Directory, stack: &mut Vec<Directory>, jobs: &mpsc::Sender<Job>) -> Attempt {
        let (Import { journal, .. }, parent) = (self.import, directory.gfid);
        let names = (!directory.is_whole).then(|| self.scope.names_in(&directory.path));
        let mut present = self.present(parent, names.as_ref()).await?;
        let mut listed = self.import.on_tree(&directory.path, |tree, path| tree.list(path, names)).await?;
        // A file that has been renamed takes its copy along before a new one can claim it under the old name.
        listed.sort_by_cached_key(|(_, found)| !found.as_ref().is_ok_and(|it| journal.copy_of(&it.identity).is_some()));
        for (name, found) in listed {
            if self.import.is_stopping() {
                return Ok(());
            }
            self.import.count(|tally| tally.entries += 1);
            let (path, at) = (directory.path.join(&name), Place { parent, name: name.as_bytes().to_vec() });
            let existing = present.remove(&at.name);
            let Some(found) = self.settle(&path, found.map_err(Failure::from))? else { continue };
            if found.inode.kind == Kind::Directory {
                let gfid = self.settle(&path, self.place_directory(&path, at, &found, existing).await)?;
                let is_whole = directory.is_whole || gfid != existing.map(|child| child.gfid);
                stack.extend(gfid.map(|gfid| self.enter(Job::of(path, gfid, found), is_whole)));
            } else if let Some(Some(job)) = self.settle(&path, self.place(&path, at, found, existing).await)? {
                self.import.count(|tally| tally.size = tally.size.saturating_add(job.found.stamp.size));
                let _the_pass_has_failed = jobs.send(job).await;
            }
        }
        let gone = present.into_iter().filter(|(_, child)| journal.get(child.gfid).is_some());
        self.gone.borrow_mut().extend(gone.map(|(name, child)| Name::within(&directory.path, parent, name, child)));
        Ok(())
    }

    /// What a directory of the volume has: under these names, or under all.
    async fn present(&self, parent: Gfid, names: Option<&BTreeSet<OsString>>) -> Attempt<BTreeMap<Vec<u8>, Child>> {
        let Some(names) = names else { return self.import.entries(parent).await };
        let mut present = BTreeMap::new();
        for name in names.iter().map(|name| name.as_bytes().to_vec()) {
            match self.import.client.lookup(Place { parent, name: name.clone() }).await {
                Ok((gfid, inode)) => drop(present.insert(name, Child { gfid, kind: inode.kind })),
                Err(error) if is_gone(&error) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(present)
    }

    /// Directories go by their names alone.
    async fn place_directory(&self, path: &Path, at: Place, found: &Found, existing: Option<Child>) -> Attempt<Gfid> {
        let (Import { journal, settings, .. }, identity) = (self.import, found.identity);
        let mounted = self.import.on_tree(path, |tree, path| io::Result::Ok(tree.gfid(path))).await?;
        if mounted.is_some_and(|gfid| gfid != Gfid::ROOT && journal.get(gfid).is_some()) {
            return Err(Problem::IsCopy.into());
        }
        if let Some(Child { gfid, kind: Kind::Directory }) = existing {
            let record = journal.get(gfid).unwrap_or_else(Record::foreign);
            if record.identity.device != 0 && identity.device == 0 && !settings.overwrite {
                return Err(Problem::Unmounted.into());
            }
            journal.put(gfid, Record { identity, ..record })?;
            return Ok(gfid);
        }
        self.clear(path, &at, existing).await?;
        let gfid = self.claim(path, found)?;
        self.create(gfid, at, found).await.map(|()| gfid)
    }

    /// Finds the copy of anything but a directory, and says what is left to do for it.
    async fn place(&self, path: &Path, at: Place, found: Found, mut existing: Option<Child>) -> Attempt<Option<Job>> {
        let Import { journal, client, settings, .. } = self.import;
        let own = existing.filter(|child| journal.has_path(child.gfid, path));
        let own = own.and_then(|child| Some((child.gfid, journal.get(child.gfid)?)));
        // Some file systems give two files one number, or give a new one that of an old one.
        let fits =
            |record: &Record| record.identity == found.identity && (record.pass != self.number || found.links > 1);
        let is_known = |record: &Record| {
            let is_alike = (record.stamp.size, record.stamp.mtime) == (found.stamp.size, found.stamp.mtime);
            found.identity.born.is_some() || record.pass == self.number || is_alike
        };
        let twin = journal.copy_of(&found.identity).filter(|(_, record)| fits(record) && is_known(record));
        if let Some((gfid, record)) = own.filter(|(_, record)| fits(record))
            && (found.links == 1 || twin.is_none_or(|(twin, _)| twin == gfid))
        {
            return self.meet(path, gfid, record, found);
        }
        if let Some((gfid, Record { pass, .. })) = twin {
            match client.attributes(gfid).await {
                Err(error) if is_gone(&error) => journal.forget(gfid)?,
                Ok(inode) if pass != self.number && !self.is_where_left(gfid, &inode).await? => {}
                inode => {
                    let has_same_name = inode?.name == at.name;
                    self.clear(path, &at, existing.take()).await?;
                    journal.set_path(gfid, path, true)?;
                    match client.link(at.clone(), gfid).await {
                        Err(error) if is_gone(&error) => journal.forget(gfid)?,
                        linked => {
                            linked?;
                            self.import.count(|tally| tally.changed += 1);
                            let mut record = journal.get(gfid).unwrap_or_else(Record::foreign);
                            record.is_sure &= has_same_name || record.pass == self.number;
                            return self.meet(path, gfid, record, found);
                        }
                    }
                }
            }
        }
        // What had the name may well have most of the blocks.
        if let (Some(Child { gfid, kind: Kind::File }), Kind::File) = (existing, found.inode.kind)
            && own.map_or(settings.overwrite, |(_, record)| record.pass != self.number)
            && client.attributes(gfid).await?.links == 1
        {
            let record = own.map_or_else(Record::foreign, |(_, record)| record);
            journal.set_path(gfid, path, true)?;
            return self.meet(path, gfid, Record { identity: found.identity, is_sure: false, ..record }, found);
        }
        self.clear(path, &at, existing).await?;
        let mut job = Job::of(path.to_owned(), self.claim(path, &found)?, found);
        if job.found.links > 1 {
            // Its other names will need it.
            self.create(job.gfid, at, &job.found).await?;
        } else {
            job.place = Some(at);
        }
        Ok(Some(job))
    }

    /// Whether nobody else has moved a copy, or given it another name.
    async fn is_where_left(&self, gfid: Gfid, inode: &Inode) -> Attempt<bool> {
        let Import { journal, client, target, .. } = self.import;
        let (mut path, mut parent) = (PathBuf::from(OsStr::from_bytes(&inode.name)), inode.parent);
        while parent != *target {
            let directory = match client.attributes(parent).await {
                Err(error) if is_gone(&error) => return Ok(false),
                _ if parent == Gfid::ROOT => return Ok(false),
                found => found?,
            };
            (path, parent) = (Path::new(OsStr::from_bytes(&directory.name)).join(path), directory.parent);
        }
        Ok(journal.has_path(gfid, &path) && inode.links as usize <= journal.count_paths(gfid))
    }

    /// A GFID for a new copy.
    fn claim(&self, path: &Path, found: &Found) -> Outcome<Gfid> {
        let (gfid, identity, stamp) = (Gfid::random(), found.identity, found.stamp);
        self.import.journal.put(gfid, Record { identity, stamp, pass: self.number, ..Record::default() })?;
        self.import.journal.set_path(gfid, path, true).map(|()| gfid)
    }

    /// Notes that the source still has a file, whose copy needs a look unless it is known to be up to date.
    fn meet(&self, path: &Path, gfid: Gfid, record: Record, found: Found) -> Attempt<Option<Job>> {
        if record.pass == self.number {
            return Ok(None);
        }
        let is_doubted = self.scope.changed.contains(path) || self.import.settings.verify && self.scope.is_last;
        let is_sure = record.is_sure && !is_doubted;
        self.import.journal.put(gfid, Record { is_sure, pass: self.number, ..record })?;
        // The last pass vouches for the copy, so it sees whether that has been changed.
        let is_current = is_sure && record.is_whole && record.stamp == found.stamp && !self.scope.is_last;
        Ok((!is_current).then(|| Job::of(path.to_owned(), gfid, found)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_names_that_lead_to_a_change_are_looked_at() {
        let changed = ["a", "a/b/c", "a/b/d", "a/e", "a.f/g", "h"].map(PathBuf::from).into();
        let scope = Scope { changed, ..Scope::default() };
        let names = |directory| Vec::from_iter(scope.names_in(Path::new(directory)));
        assert_eq!(names(""), ["a", "a.f", "h"]);
        assert_eq!(names("a"), ["b", "e"]);
        assert!(names("h").is_empty());
    }
}
