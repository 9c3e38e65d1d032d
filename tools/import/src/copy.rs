//! Brings one inode's copy up to date: first its data, and then its attributes, with the mtime last.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{AttributeChange, Inode, Kind, NewInode, Place};
use shardvol_format::{Gfid, encode};

use crate::data::Transfer;
use crate::error::{Attempt, Failure, Outcome, Problem};
use crate::journal::{Digest, Record, digest};
use crate::pass::Pass;
use crate::source::{Found, Tree, Xattrs, is_storable};
use crate::{Import, Notice};

/// A file that has changed more recently may change again and keep its times, which can be as coarse as this.
const GRAIN: Duration = Duration::from_secs(2);

pub(crate) struct Job {
    pub path: PathBuf,
    pub gfid: Gfid,
    pub found: Found,
    /// Where it has yet to be made.
    pub place: Option<Place>,
}

impl Job {
    pub fn of(path: PathBuf, gfid: Gfid, found: Found) -> Self {
        Self { path, gfid, found, place: None }
    }
}

/// An inode of the volume, as it is now.
pub(crate) struct Present {
    pub inode: Inode,
    xattrs: Xattrs,
}

impl Present {
    /// It leaves out what changes with names: the ctime, the links, and a directory's mtime.
    fn digest(&self) -> Digest {
        let Inode { kind, mode, uid, gid, size, mtime, .. } = self.inode;
        digest(&encode(&(mode, uid, gid, size, (kind != Kind::Directory).then_some(mtime), &self.xattrs)))
    }

    /// Whether nobody else has changed it.
    pub fn is_as_left(&self, record: &Record) -> bool {
        record.left.is_none_or(|left| left == self.digest())
    }
}

/// A copy that is being worked on.
pub(crate) struct Work<'a> {
    pub import: &'a Import,
    gfid: Gfid,
    pub record: Record,
    has_changed: bool,
}

impl Work<'_> {
    pub fn save(&self) -> Outcome {
        self.import.journal.put(self.gfid, self.record)
    }

    /// It must come before each change.
    pub fn begin_change(&mut self) -> Outcome {
        if !std::mem::replace(&mut self.has_changed, true) {
            self.import.count(|tally| tally.changed += 1);
            self.record.left = None;
            self.save()?;
        }
        Ok(())
    }

    /// From here on, a change is somebody else's.
    async fn leave(&mut self) -> Attempt {
        self.record.left = Some(self.import.present(self.gfid).await?.digest());
        Ok(self.save()?)
    }

    async fn set_attributes(&mut self, found: &Found, xattrs: Xattrs) -> Attempt {
        let (client, present) = (&self.import.client, self.import.present(self.gfid).await?);
        let (NewInode { mode, uid, gid, .. }, mtime) = (&found.inode, found.stamp.mtime);
        let inode = &present.inode;
        if (inode.mode, inode.uid, inode.gid, inode.mtime, &present.xattrs) == (*mode, *uid, *gid, mtime, &xattrs) {
            return Ok(());
        }
        self.begin_change()?;
        for name in present.xattrs.keys().filter(|name| !xattrs.contains_key(*name)) {
            client.set_xattr(self.gfid, name.clone(), None, None).await?;
        }
        for (name, value) in xattrs.into_iter().filter(|(name, value)| present.xattrs.get(name) != Some(value)) {
            client.set_xattr(self.gfid, name, Some(value), None).await?;
        }
        let (atime, mtime) = (Some(found.atime), Some(mtime));
        let change = AttributeChange { mode: Some(*mode), uid: Some(*uid), gid: Some(*gid), atime, mtime };
        Ok(client.set_attributes(self.gfid, change).await?)
    }
}

impl Import {
    pub(crate) async fn present(&self, gfid: Gfid) -> Attempt<Present> {
        let mut present = Present { inode: self.client.stat(gfid).await?, xattrs: Xattrs::new() };
        for name in self.client.xattrs(gfid).await? {
            present.xattrs.insert(name.clone(), self.client.xattr(gfid, name).await?);
        }
        Ok(present)
    }

    fn storable(&self, mut xattrs: Xattrs) -> Xattrs {
        for name in xattrs.keys().filter(|name| !is_storable(name)) {
            if self.left_out.borrow_mut().insert(name.clone()) {
                (self.tell)(Notice::XattrLeftOut(name));
            }
        }
        xattrs.retain(|name, _| is_storable(name));
        xattrs
    }
}

/// Only root can use a copy until it has its attributes.
fn unfinished(found: &Found) -> NewInode {
    let mode = match found.inode.kind {
        Kind::Directory => 0o700,
        Kind::Symlink => found.inode.mode,
        _ => 0o600,
    };
    NewInode { mode, uid: 0, gid: 0, ..found.inode.clone() }
}

impl Pass<'_> {
    pub async fn create(&self, gfid: Gfid, at: Place, found: &Found) -> Attempt {
        Ok(self.import.client.create_as(gfid, at, unfinished(found)).await.map(drop)?)
    }

    pub async fn copy(&self, job: &Job) -> Attempt {
        let (import, gfid, kind) = (self.import, job.gfid, job.found.inode.kind);
        if import.is_stopping() {
            return Ok(());
        }
        let is_file = kind == Kind::File;
        let open = move |tree: &Tree, path: &Path| {
            let file = is_file.then(|| tree.open_file(path)).transpose()?;
            let found = file.as_ref().map(|file| tree.stat_open(file)).transpose()?;
            io::Result::Ok((file.map(Arc::new), found, tree.xattrs(path)?))
        };
        let (file, found, xattrs) = import.on_tree(&job.path, open).await?;
        let (found, old) =
            (found.as_ref().unwrap_or(&job.found), import.journal.get(gfid).unwrap_or_else(Record::foreign));
        if found.identity != job.found.identity {
            return Err(Problem::Changing.into());
        }
        let is_sure = found.stamp.ctime.age() >= GRAIN;
        let (mut size, mut done) = (0, 0);
        if job.place.is_none() {
            let present = import.present(gfid).await?;
            if present.is_as_left(&old) {
                done = if old.is_sure && old.stamp == found.stamp { old.done } else { 0 };
            } else if !import.settings.overwrite {
                return if kind == Kind::Directory { Ok(()) } else { Err(Problem::Edited.into()) };
            }
            size = present.inode.size;
        }
        let record = Record { stamp: found.stamp, is_sure, done, is_whole: false, ..old };
        let mut work = Work { import, gfid, record, has_changed: false };
        let handle = match job.place.clone() {
            Some(at) if is_file => Some(import.client.create_and_open_as(gfid, at, unfinished(found)).await?.0),
            Some(at) => self.create(gfid, at, found).await.map(|()| None)?,
            None if is_file => Some(import.client.open(gfid).await?),
            None => None,
        };
        let fill = async {
            let mut is_steady = true;
            if let (Some(file), Some(handle)) = (file, &handle) {
                if !Transfer::new(&mut work, handle, size).run(&file).await? {
                    return Ok(());
                }
                is_steady = import.on_tree(&job.path, move |tree, _| tree.stat_open(&file)).await?.stamp == found.stamp;
            }
            work.set_attributes(found, import.storable(xattrs)).await?;
            (work.record.is_whole, work.record.is_sure) = (is_steady, is_steady && is_sure);
            if is_steady { Ok(()) } else { Err(Problem::Changing.into()) }
        };
        match fill.await {
            fatal @ Err(Failure::Fatal(_)) => fatal,
            filled => work.leave().await.and(filled),
        }
    }
}
