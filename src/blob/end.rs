//! One end of a copy: a local path or one in a volume, with the same few operations on names.

use std::ffi::OsStr;
use std::fmt;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::catalog::{Inode, Kind};
use shardvol_format::{Gfid, Timestamp};
use shardvol_shard::Volume;
use tokio::task::spawn_blocking;

use super::url::{Url, printable};
use super::{AT_ONCE, local};

#[derive(Clone)]
pub enum End {
    Local(PathBuf),
    Remote(Volume, Url),
}

/// What a name stands for.
#[derive(PartialEq)]
pub struct Item {
    pub kind: Kind,
    pub mode: u16,
    pub size: u64,
    /// What a symbolic link points to.
    pub link: PathBuf,
    /// In a volume: which file it is, and when it was last written.
    pub stamp: Option<(Gfid, Timestamp)>,
    /// In a volume: its ctime, which shows a write whose mtime was set back.
    pub changed: Option<Timestamp>,
}

impl From<(Gfid, Inode)> for Item {
    fn from((gfid, Inode { kind, mode, size, target, mtime, ctime, .. }): (Gfid, Inode)) -> Self {
        let link = OsStr::from_bytes(&target).into();
        Self { kind, mode: mode & 0o777, size, link, stamp: Some((gfid, mtime)), changed: Some(ctime) }
    }
}

/// Whether it can only mean a directory.
pub fn ends_in_slash(path: &Path) -> bool {
    [&b"/"[..], b"/."].iter().any(|end| path.as_os_str().as_bytes().ends_with(end))
}

/// What a URL leads to.
pub async fn resolve(volume: &Volume, url: &Url) -> io::Result<(Gfid, Inode)> {
    let (gfid, inode) = volume.resolve(&url.path).await?;
    if ends_in_slash(&url.path) && inode.kind != Kind::Directory {
        return Err(ErrorKind::NotADirectory.into());
    }
    Ok((gfid, inode))
}

impl End {
    pub fn path(&self) -> &Path {
        match self {
            Self::Local(path) | Self::Remote(_, Url { path, .. }) => path,
        }
    }

    pub fn at(&self, path: &Path) -> Self {
        match self {
            Self::Local(_) => Self::Local(path.to_owned()),
            Self::Remote(volume, url) => Self::Remote(volume.clone(), url.at(path)),
        }
    }

    pub fn join(&self, path: impl AsRef<Path>) -> Self {
        self.at(&self.path().join(path))
    }

    /// The name that it gets in another directory. A root and `DIR/.` have none, and stand for what they hold.
    pub fn name(&self) -> Option<&OsStr> {
        self.path().file_name().filter(|_| !self.path().as_os_str().as_bytes().ends_with(b"/."))
    }

    /// With `follow`, a local symbolic link stands for what it points to.
    pub async fn item(&self, follow: bool) -> io::Result<Item> {
        match self.clone() {
            Self::Local(path) => spawn_blocking(move || local::item(&path, follow)).await?,
            Self::Remote(volume, url) => resolve(&volume, &url).await.map(Item::from),
        }
    }

    /// What is there, if anything. No writer is waited for.
    pub async fn kind(&self, follow: bool) -> Result<Option<Kind>> {
        let end = match self {
            Self::Remote(volume, url) => {
                Self::Remote(volume.with_freshness(shardvol_shard::Freshness::AnyReplica), url.clone())
            }
            local => local.clone(),
        };
        match end.item(follow).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            item => Ok(Some(item.with_context(|| format!("cannot reach {self}"))?.kind)),
        }
    }

    /// All that is below a directory, by its path from there. A directory comes before what it holds.
    pub async fn walk(&self) -> Result<Vec<(PathBuf, Item)>> {
        match self.clone() {
            Self::Local(path) => spawn_blocking(move || local::walk(&path)).await?,
            Self::Remote(volume, url) => {
                let entries = volume.walk(&url.path, true).await.with_context(|| format!("cannot list {self}"))?;
                let items = stream::iter(entries).map(async |entry| {
                    let found = volume.look_up(entry.place).await;
                    let found = found.with_context(|| format!("cannot read {}", self.join(&entry.path)))?;
                    Ok((entry.path, found.into()))
                });
                items.buffered(AT_ONCE).try_collect().await
            }
        }
    }

    /// Makes a directory that its owner can fill, or a symbolic link.
    pub async fn make(&self, Item { kind, mode, link, .. }: &Item) -> Result<()> {
        let made = match (self, kind) {
            (Self::Local(path), Kind::Symlink) => tokio::fs::symlink(link, path).await,
            (Self::Local(path), _) => tokio::fs::DirBuilder::new().mode((mode | 0o700).into()).create(path).await,
            (Self::Remote(volume, url), _) => {
                volume.make(&url.path, *kind, mode | 0o700, link).await.map_err(Into::into)
            }
        };
        made.with_context(|| format!("cannot create {self}"))
    }

    /// A hidden name in the same directory.
    pub fn hidden_sibling(&self) -> Self {
        let verb = if matches!(self, Self::Local(_)) { "get" } else { "put" };
        self.at(&self.path().with_file_name(format!(".shardvol-{verb}-{:016x}", rand::random::<u64>())))
    }

    pub async fn rename(&self, to: &Path) -> io::Result<()> {
        match self {
            Self::Local(path) => tokio::fs::rename(path, to).await,
            Self::Remote(volume, url) => volume.rename(&url.path, to).await,
        }
    }

    /// Removes a file, a symbolic link or an empty directory.
    pub async fn remove(&self, kind: Kind) -> Result<()> {
        let removed = match (self, kind) {
            (Self::Local(path), Kind::Directory) => tokio::fs::remove_dir(path).await,
            (Self::Local(path), _) => tokio::fs::remove_file(path).await,
            (Self::Remote(volume, url), Kind::Directory) => volume.remove_dir(&url.path).await,
            (Self::Remote(volume, url), _) => volume.remove_file(&url.path).await,
        };
        removed.with_context(|| format!("cannot remove {self}"))
    }

    /// The same, unless a file in a volume has been replaced or written since it was `item`.
    pub async fn remove_unchanged(&self, item: &Item) -> Result<()> {
        let Self::Remote(volume, url) = self else { return self.remove(item.kind).await };
        let is_directory = item.kind == Kind::Directory;
        let only = item.stamp.filter(|_| !is_directory);
        let removed = async { volume.client().remove_only(volume.name(&url.path).await?, is_directory, only).await };
        removed.await.with_context(|| format!("cannot remove {self}"))
    }

    /// Removes a tree that a command has begun, if it is there.
    pub async fn discard(&mut self) -> Result<()> {
        // The rename that would publish it may still be on its way. Of the two, only one finds the tree.
        let doomed = self.hidden_sibling();
        match self.rename(doomed.path()).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            renamed => renamed?,
        }
        *self = doomed;
        let remove = async || match &*self {
            Self::Local(path) => tokio::fs::remove_dir_all(path).await,
            Self::Remote(volume, url) => volume.remove_dir_all(&url.path).await,
        };
        Ok(match remove().await {
            // A call that was cancelled has still added its name.
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => remove().await,
            removed => removed,
        }?)
    }

    /// Where a source goes that is copied or moved to here: into a directory, or else to this very name.
    pub async fn target_for(&self, name: Option<&OsStr>) -> Result<Self> {
        if self.kind(true).await? == Some(Kind::Directory) {
            return Ok(name.map_or_else(|| self.clone(), |name| self.join(name)));
        }
        let parent = if ends_in_slash(self.path()) { Some(self.path()) } else { self.path().parent() };
        if let Some(parent) = parent.filter(|parent| *parent != Path::new("")).map(|parent| self.at(parent)) {
            let hint = if matches!(self, Self::Local(_)) { "" } else { "; --parents creates it" };
            ensure!(parent.kind(true).await?.is_some(), "{parent}: no such file or directory{hint}");
        }
        Ok(self.clone())
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => f.write_str(&printable(path)),
            Self::Remote(_, url) => url.fmt(f),
        }
    }
}
