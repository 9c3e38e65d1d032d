//! A connection to a volume, and its calls on paths.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use shardvol_format::catalog::{Kind, Renaming};
use shardvol_site::site_client;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Appender, Durability, File, Freshness, Metadata};
use crate::client::Client;
use crate::client::paths::{Draft, Paths, Reading};

/// A connection to one volume. Clones share it.
///
/// Paths start at the volume's root, with or without a leading `/`. They may not hold `..`, and
/// symbolic links are not followed. Permissions are not checked: credentials grant the whole volume.
///
/// Any call may be cancelled, and may then still take effect.
#[derive(Clone)]
pub struct Volume {
    paths: Paths,
    durability: Durability,
}

impl Volume {
    pub(crate) fn over(client: Client) -> Self {
        let durability = Durability::default();
        Self { paths: Paths::new(client, durability.least_copies(), Freshness::default().view()), durability }
    }

    pub(crate) fn paths(&self) -> &Paths {
        &self.paths
    }

    /// Connects to the started volume `name`. `config` is the folder with the site's addresses
    /// and this client's credentials. For a volume with client keys it also has `volume.key`, unless
    /// `SHARDVOL_KEY_FILE` or `SHARDVOL_KEY_COMMAND` is set.
    pub async fn connect(config: impl AsRef<Path>, name: &str) -> io::Result<Self> {
        let site = site_client(config.as_ref(), &[]).map_err(io::Error::other)?;
        Ok(Self::over(Client::attach(site, name).await?))
    }

    /// Commits all writes and disconnects, for all clones and open files.
    ///
    /// Without it, writes that were not synced may be lost, and other clients wait about ten
    /// seconds for the files that were open.
    pub async fn close(self) -> io::Result<()> {
        Ok(self.paths.client().detach().await?)
    }

    /// The same connection, with this choice for all that is written or opened through the result.
    ///
    /// It fails with `InvalidInput` if the volume has too few replicas, and with `NotConnected` if too many
    /// bricks are down. So does a later write that cannot have its copies.
    pub async fn with_durability(&self, durability: Durability) -> io::Result<Self> {
        Ok(Self { paths: self.paths.with_copies(durability.least_copies()).await?, durability })
    }

    /// The same connection, with this choice for all that is read or opened through the result.
    pub fn with_freshness(&self, freshness: Freshness) -> Self {
        Self { paths: self.paths.with_view(freshness.view()), durability: self.durability }
    }

    /// Creates an empty file. It fails if the name exists.
    pub async fn create_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        Ok(File(self.paths.create_file(path.as_ref()).await?))
    }

    /// Opens a file that exists, for reading and writing.
    pub async fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.paths.open_file(path.as_ref()).await.map(File)
    }

    /// Opens a file for appending, and creates it if it is missing.
    pub async fn appender(&self, path: impl AsRef<Path>) -> io::Result<Appender> {
        let path = path.as_ref();
        let file = match self.create_file(path).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => self.open_file(path).await?,
            created => created?,
        };
        Ok(Appender::new(file, self.durability))
    }

    pub async fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.paths.make(path.as_ref(), Kind::Directory, 0o755, Path::new("")).await?)
    }

    /// The names in a directory, in the order of their bytes.
    pub async fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let entries = self.paths.walk(path.as_ref(), false).await?;
        Ok(entries.into_iter().map(|entry| OsString::from_vec(entry.place.name)).collect())
    }

    pub async fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        Ok(self.paths.resolve(path.as_ref()).await?.1.into())
    }

    /// Moves a file or directory in one step, replacing what has the new name. No data moves.
    pub async fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let from = self.paths.name(from.as_ref()).await?;
        let to = self.paths.name(to.as_ref()).await?;
        Ok(self.paths.client().rename(from, to, Renaming::Replace).await.map(drop)?)
    }

    pub async fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.paths.client().remove(self.paths.name(path.as_ref()).await?, false).await?)
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.paths.client().remove(self.paths.name(path.as_ref()).await?, true).await?)
    }

    /// Removes a directory and all that is below it, name by name. The volume's root is refused.
    pub async fn remove_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.paths.remove_tree(path.as_ref(), || ()).await
    }

    /// Stores all of `source`, and returns its length. Long runs of zeros become holes.
    ///
    /// The file appears whole and durable, or not at all. It replaces one that has the name, and takes that one's
    /// mode and owner.
    pub async fn put(&self, path: impl AsRef<Path>, source: impl AsyncRead + Unpin) -> io::Result<u64> {
        let draft = Draft::begin(&self.paths, path.as_ref(), 0o644).await?;
        let size = draft.fill(source, drop).await?;
        draft.publish(size).await.map(|()| size)
    }

    /// Writes a whole file to `out`, and returns its length. It fails if the file is written meanwhile.
    pub async fn get(&self, path: impl AsRef<Path>, out: impl AsyncWrite + Unpin) -> io::Result<u64> {
        let file = self.paths.open_file(path.as_ref()).await?;
        let mut reading = Reading::begin(&file).await?;
        reading.stream(out, drop).await?;
        reading.check_unchanged().await
    }

    /// Copies the file `from` to `to` in `target`, which may be `self`, as [`put`](Self::put) would.
    ///
    /// Within one volume, no data moves: the copy is the file at one instant, even while it is being written.
    /// Between two, it is read as by [`get`](Self::get).
    pub async fn copy(&self, from: impl AsRef<Path>, target: &Self, to: impl AsRef<Path>) -> io::Result<u64> {
        self.paths.copy(from.as_ref(), &target.paths, to.as_ref(), drop).await
    }
}
