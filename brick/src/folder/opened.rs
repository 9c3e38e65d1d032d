//! A brick's folder as the disk that it serves from.

use std::fs::{self, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
use rustix::io::ReadWriteFlags;
use shardvol_changelog::Changelog;
use shardvol_config::files;
use shardvol_format::brick::{BrickError, Space};
use shardvol_format::{BrickId, ShardId};
use shardvol_task::blocking;

use super::{Folder, PIECES, STATE, label_path};
use crate::medium::{File, Medium, Name};

const BALLAST: u64 = 4 << 20;

pub(crate) struct Opened {
    folder: Folder,
    /// The files and folders that must stay, with their device and inode numbers.
    landmarks: Vec<(PathBuf, (u64, u64))>,
}

fn identify(path: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|found| (found.dev(), found.ino()))
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

impl Folder {
    fn stamp(&self) -> PathBuf {
        self.0.join(STATE).join("stamp")
    }

    /// Gives up a file of dead weight when others have filled the disk, so that the changelog can
    /// still record removals, and takes it back when there is room.
    fn tend_ballast(&self) -> io::Result<()> {
        let (path, disk) = (self.0.join(STATE).join("ballast"), rustix::fs::statvfs(&self.0)?);
        let free = disk.f_bavail * disk.f_frsize;
        if free < BALLAST / 4 {
            unless_missing(fs::remove_file(path))?;
        } else if free > 2 * BALLAST && !path.exists() {
            let _not_on_every_file_system =
                fs::File::create(path).map(|file| fallocate(file, FallocateFlags::empty(), 0, BALLAST));
        }
        Ok(())
    }

    /// Without its changelog a brick cannot tell a piece that is gone from one that never was, nor
    /// rot from a torn tail. So the stamp goes first, and with it the vote on open shards.
    fn drop_changelog(&self) -> io::Result<()> {
        unless_missing(fs::remove_file(self.stamp()))?;
        files::sync_parent(&self.stamp())?;
        Changelog::remove(&self.changelog())
    }

    pub async fn open(self, id: BrickId) -> Result<(Opened, Changelog), BrickError> {
        let folder = self.clone();
        blocking(move || folder.check_is(id)).await?;
        self.move_changelog().await?;
        let folder = self.clone();
        blocking::<_, BrickError>(move || {
            folder.check_changelog_disk()?;
            folder.tend_ballast()?;
            folder.make_buckets()?;
            unless_missing(fs::remove_file(folder.draft()))?;
            if unless_missing(fs::metadata(folder.changelog()))?.is_none_or(|found| found.len() == 0) {
                folder.drop_changelog()?;
            }
            Ok(())
        })
        .await?;
        let changelog = match Changelog::open(&self.changelog()).await {
            Err(cause) if cause.is_damage() => {
                tracing::warn!(path = %self.changelog().display(), %cause, "rebuilding the changelog from the pieces");
                let folder = self.clone();
                blocking(move || folder.drop_changelog()).await?;
                Changelog::open(&self.changelog()).await
            }
            outcome => outcome,
        };
        let changelog = changelog.map_err(|cause| self.unfit(cause))?;
        let landmarks = [label_path(&self.0), self.changelog(), self.0.join(PIECES)]
            .map(|path| Ok((path.clone(), identify(&path)?)));
        Ok((Opened { landmarks: landmarks.into_iter().collect::<io::Result<_>>()?, folder: self }, changelog))
    }
}

impl Opened {
    fn path(&self, name: Name) -> PathBuf {
        match name {
            Name::Piece(shard) => self.folder.piece(shard),
            Name::Draft => self.folder.draft(),
            Name::Damaged(shard) => self.folder.0.join(STATE).join(format!("damaged.{shard}")),
        }
    }
}

impl Medium for Opened {
    fn open(&self, name: Name, writable: bool) -> io::Result<Option<Arc<dyn File>>> {
        match unless_missing(OpenOptions::new().read(true).write(writable).open(self.path(name)))? {
            Some(file) => Ok(Some(Arc::new(file))),
            // On a disk that has gone, no piece would be found.
            None => self.check().map(|()| None),
        }
    }

    fn create(&self, name: Name) -> io::Result<Arc<dyn File>> {
        let path = self.path(name);
        let create = || OpenOptions::new().read(true).write(true).create(true).truncate(true).mode(0o600).open(&path);
        match unless_missing(create())? {
            Some(file) => Ok(Arc::new(file)),
            None => Ok(Arc::new(self.check().and_then(|()| self.folder.make_buckets()).and_then(|()| create())?)),
        }
    }

    fn rename(&self, from: Name, to: Name) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        unless_missing(fs::remove_file(self.path(name))).map(drop)
    }

    fn sync_name(&self, name: Name) -> io::Result<()> {
        files::sync_parent(&self.path(name))
    }

    fn list(&self, bucket: u8) -> io::Result<Vec<ShardId>> {
        self.folder.list(bucket)
    }

    fn space(&self) -> io::Result<Space> {
        if self.folder.is_changelog_moving() {
            return Err(io::Error::other("it is closed while its changelog moves"));
        }
        self.folder.tend_ballast()?;
        self.folder.space()
    }

    /// It is stored twice in a row, so that a damaged one reads as none.
    fn stamp(&self) -> io::Result<u64> {
        let bytes = unless_missing(fs::read(self.folder.stamp()))?.unwrap_or_default();
        Ok(match bytes.as_chunks() {
            ([first, second], []) if first == second => u64::from_le_bytes(*first),
            _ => 0,
        })
    }

    fn set_stamp(&self, stamp: u64) -> io::Result<()> {
        self.folder.keep_if_rescued(self.stamp()?, stamp)?;
        let (path, bytes) = (self.folder.stamp(), stamp.to_le_bytes().repeat(2));
        // In place, it needs no room.
        match unless_missing(OpenOptions::new().write(true).open(&path))? {
            Some(file) => file
                .write_all_at(&bytes, 0)
                .and_then(|()| file.set_len(bytes.len() as u64))
                .and_then(|()| file.sync_data()),
            None => files::replace(&path, &bytes),
        }
    }

    fn check(&self) -> io::Result<()> {
        match self.landmarks.iter().find(|(path, identity)| identify(path).ok() != Some(*identity)) {
            Some((path, _)) => Err(io::Error::other(format!("{} has gone or has been replaced", path.display()))),
            None => Ok(()),
        }
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()> {
        self.read_exact_at(buffer, position)
    }

    fn read_cached(&self, buffer: &mut [u8], position: u64) -> usize {
        rustix::io::preadv2(self, &mut [IoSliceMut::new(buffer)], position, ReadWriteFlags::NOWAIT).unwrap_or(0)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.write_all_at(bytes, position)
    }

    /// A write that stops short is finished the plain way, which also finds its cause.
    fn write_parts(&self, parts: &[&[u8]], mut position: u64) -> io::Result<()> {
        let slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let mut written = rustix::io::retry_on_intr(|| rustix::io::pwritev(self, &slices, position))?;
        for part in parts {
            let done = written.min(part.len());
            self.write_all_at(&part[done..], position + done as u64)?;
            (written, position) = (written - done, position + part.len() as u64);
        }
        Ok(())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn uncache(&self, position: u64) -> io::Result<()> {
        // The kernel keeps a page that the range covers only in part.
        Ok(fadvise(self, position >> 21 << 21, None, Advice::DontNeed)?)
    }

    fn identity(&self) -> io::Result<u64> {
        Ok(self.metadata()?.ino())
    }
}
