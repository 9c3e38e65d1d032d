//! A brick's folder: its label, its changelog, and the pieces under `.shard`.
//!
//! Only a claim creates folders, so a brick whose disk is not mounted fails instead of filling
//! the disk below.

mod index;
mod opened;

use std::fs;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};

use shardvol_config::{files, read_toml, write_toml};
use shardvol_format::brick::{BrickError, Ownership, Space};
use shardvol_format::{BrickId, ShardId};

pub(crate) const STATE: &str = ".shardvol";
pub(crate) const PIECES: &str = ".shard";
/// Room for compacting the largest piece, for the changelog, and for truncation.
const MAX_RESERVE: u64 = 2 << 30;

#[derive(Clone)]
pub(crate) struct Folder(PathBuf);

impl Folder {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    fn draft(&self) -> PathBuf {
        self.0.join(STATE).join("compacting")
    }

    pub fn piece(&self, shard: ShardId) -> PathBuf {
        self.bucket(shard.gfid.as_bytes()[0]).join(shard.to_string())
    }

    pub fn bucket(&self, bucket: u8) -> PathBuf {
        self.0.join(PIECES).join(format!("{bucket:02x}"))
    }

    /// The pieces whose GFID starts with this byte.
    pub fn list(&self, bucket: u8) -> io::Result<Vec<ShardId>> {
        let names = fs::read_dir(self.bucket(bucket))?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        Ok(names.iter().filter_map(|name| ShardId::parse(name.to_str()?)).collect())
    }

    pub fn space(&self) -> io::Result<Space> {
        let existing = self.0.ancestors().find(|path| path.exists()).unwrap_or(&self.0);
        let disk = rustix::fs::statvfs(existing)?;
        let (total, free) = (disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize);
        let reserve = (total / 10).min(MAX_RESERVE);
        Ok(Space { total: total - reserve, free: free.saturating_sub(reserve) })
    }

    pub fn label(&self) -> Result<Ownership, BrickError> {
        if !label_path(&self.0).try_exists()? {
            return Err(
                self.unfit("it has no label; mount its disk, or give it an empty one with `volume reset-brick`")
            );
        }
        read_toml(&label_path(&self.0)).map_err(|cause| self.unfit(cause))
    }

    /// Checks that the folder is this very brick.
    pub fn check_is(&self, brick: BrickId) -> Result<(), BrickError> {
        let label = self.label()?;
        if label.brick != brick {
            return Err(self.unfit(format!("it holds another brick, of volume {}", label.volume_name)));
        }
        Ok(())
    }

    /// Checks that the folder is new or empty, and not within another brick.
    pub fn check_unclaimed(&self) -> Result<(), BrickError> {
        if !self.0.is_absolute() || self.0.components().any(|part| part == Component::ParentDir) {
            return Err(self.unfit("give an absolute path, without '..'"));
        }
        let existing = self.0.ancestors().find_map(|path| path.canonicalize().ok()).unwrap_or_default();
        if let Some(claimed) = existing.ancestors().find(|path| label_path(path).exists()) {
            let volume = Self::new(claimed).label()?.volume_name;
            return Err(BrickError::Claimed { path: claimed.display().to_string(), volume });
        }
        match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(self.unfit(error)),
            Ok(entries) => match entries.flatten().find(|entry| entry.file_name() != "lost+found") {
                Some(entry) => Err(self.unfit(format!("it is not empty: it holds {}", entry.file_name().display()))),
                None => Ok(()),
            },
        }
    }

    pub fn claim(&self, label: &Ownership) -> Result<(), BrickError> {
        self.check_unclaimed()?;
        let lay_out = || -> io::Result<()> {
            fs::create_dir_all(&self.0)?;
            fs::DirBuilder::new().mode(0o700).create(self.0.join(STATE))?;
            self.make_buckets()?;
            self.bucket(0).ancestors().filter(|path| path.parent().is_some()).try_for_each(files::sync_parent)
        };
        lay_out().map_err(|cause| self.unfit(cause))?;
        write_toml(&label_path(&self.0), label).map_err(|cause| self.unfit(cause))
    }

    /// Creates those that are missing, but never the brick's own folder.
    fn make_buckets(&self) -> io::Result<()> {
        let folders = [self.0.join(PIECES)].into_iter().chain((0..=u8::MAX).map(|bucket| self.bucket(bucket)));
        let missing: Vec<_> = folders.filter(|folder| !folder.is_dir()).collect();
        missing.iter().try_for_each(|folder| fs::DirBuilder::new().mode(0o700).create(folder))?;
        missing.first().into_iter().chain(missing.last()).try_for_each(|folder| files::sync_parent(folder))
    }

    /// Undoes the claim of this brick. It fails, and keeps them, if there are any pieces.
    pub fn unclaim(&self, brick: BrickId) -> Result<(), BrickError> {
        if self.label()?.brick != brick {
            return Ok(());
        }
        let is_empty = (0..=u8::MAX).all(|bucket| self.list(bucket).is_ok_and(|pieces| pieces.is_empty()));
        if !is_empty || self.has_kept()? {
            return Err(self.unfit("it holds data"));
        }
        Ok([PIECES, STATE].into_iter().try_for_each(|private| fs::remove_dir_all(self.0.join(private)))?)
    }

    pub fn unfit(&self, cause: impl ToString) -> BrickError {
        BrickError::Unfit { path: self.0.display().to_string(), cause: cause.to_string() }
    }
}

pub(crate) fn label_path(brick: &Path) -> PathBuf {
    brick.join(STATE).join("brick.toml")
}
