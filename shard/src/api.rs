//! The public interface: a volume's files by path.

mod appender;
mod blobs;
mod consistency;
mod draft;
mod reading;
mod tree;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path};
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::process::{getegid, geteuid};
use shardvol_format::Gfid;
use shardvol_format::catalog::{FsError, Inode, Kind, NewInode, Place, Renaming};
use shardvol_site::site_client;

pub use self::appender::Appender;
pub use self::consistency::{Durability, Freshness};
pub use self::draft::Draft;
pub use self::reading::Reading;
pub use self::tree::Entry;
use crate::client::{Client, Handle};
use crate::error::{ClientError, Outcome};

/// A connection to one volume. Clones share it.
///
/// Paths start at the volume's root, with or without a leading `/`. They may not hold `..`, and
/// symbolic links are not followed. Permissions are not checked: credentials grant the whole volume.
///
/// Any call may be cancelled, and may then still take effect.
#[derive(Clone)]
pub struct Volume {
    client: Client,
    durability: Durability,
    freshness: Freshness,
}

/// An open file. It stays usable after it has been removed.
pub struct File {
    handle: Handle,
    durability: Durability,
    freshness: Freshness,
    /// The number of writes, and a range around those whose copies have not been counted.
    written: Mutex<(u64, Option<Range<u64>>)>,
}

/// What is known of a file or directory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Metadata {
    /// In bytes.
    pub size: u64,
    pub is_file: bool,
    pub is_dir: bool,
    /// When its contents, and when anything about it, last changed.
    pub modified: SystemTime,
    pub changed: SystemTime,
}

impl From<Inode> for Metadata {
    fn from(inode: Inode) -> Self {
        let (is_file, is_dir) = (inode.kind == Kind::File, inode.kind == Kind::Directory);
        Self { size: inode.size, is_file, is_dir, modified: inode.mtime.into(), changed: inode.ctime.into() }
    }
}

fn new_inode(kind: Kind, mode: u16) -> NewInode {
    NewInode { uid: geteuid().as_raw(), gid: getegid().as_raw(), ..NewInode::new(kind, mode) }
}

#[doc(hidden)]
impl From<Client> for Volume {
    fn from(client: Client) -> Self {
        Self { client, durability: Durability::default(), freshness: Freshness::default() }
    }
}

impl Volume {
    /// Connects to the started volume `name`. `config` is the folder with the site's addresses
    /// and this client's credentials. For a volume with client keys it also has `volume.key`, unless
    /// `SHARDVOL_KEY_FILE` or `SHARDVOL_KEY_COMMAND` is set.
    pub async fn connect(config: impl AsRef<Path>, name: &str) -> io::Result<Self> {
        let site = site_client(config.as_ref(), &[]).map_err(io::Error::other)?;
        Ok(Client::attach(site, name).await?.into())
    }

    /// Commits all writes and disconnects, for all clones and open files.
    ///
    /// Without it, writes that were not synced may be lost, and other clients wait about ten
    /// seconds for the files that were open.
    pub async fn close(self) -> io::Result<()> {
        Ok(self.client.detach().await?)
    }

    #[doc(hidden)]
    pub fn client(&self) -> &Client {
        &self.client
    }

    fn file(&self, handle: Handle) -> File {
        File { handle, durability: self.durability, freshness: self.freshness, written: Mutex::default() }
    }

    /// The last name of a path, in its directory. The root has none.
    async fn place(&self, path: &Path) -> Outcome<Option<Place>> {
        let mut place = None;
        for component in path.components() {
            match component {
                Component::RootDir | Component::CurDir => {}
                Component::Normal(name) => {
                    let parent = self.find(place).await?.0;
                    place = Some(Place { parent, name: name.as_bytes().to_vec() });
                }
                _ => return Err(FsError::Invalid.into()),
            }
        }
        Ok(place)
    }

    #[doc(hidden)]
    pub async fn name(&self, path: impl AsRef<Path>) -> Outcome<Place> {
        Ok(self.place(path.as_ref()).await?.ok_or(FsError::IsDirectory)?)
    }

    async fn find(&self, place: Option<Place>) -> Outcome<(Gfid, Inode)> {
        match place {
            Some(place) => self.look_up(place).await,
            None => Ok((Gfid::ROOT, self.client.stat(Gfid::ROOT).await?)),
        }
    }

    #[doc(hidden)]
    pub async fn look_up(&self, place: Place) -> Outcome<(Gfid, Inode)> {
        match self.freshness {
            Freshness::Strong => self.client.lookup(place).await,
            Freshness::AnyReplica => self.client.lookup_reported(place).await,
        }
    }

    /// What a path leads to.
    #[doc(hidden)]
    pub async fn resolve(&self, path: &Path) -> Outcome<(Gfid, Inode)> {
        self.find(self.place(path).await?).await
    }

    /// Creates an empty file. It fails if the name exists.
    pub async fn create_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        Ok(self.file(self.client.create_and_open(self.name(path).await?, new_inode(Kind::File, 0o644)).await?.0))
    }

    /// Opens a file that exists, for reading and writing.
    pub async fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        let (gfid, inode) = self.client.lookup_reported(self.name(path).await?).await?;
        match inode.kind {
            Kind::File => Ok(self.file(self.client.open(gfid).await?)),
            Kind::Directory => Err(ClientError::from(FsError::IsDirectory).into()),
            _ => Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file")),
        }
    }

    pub async fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.client.create(self.name(path).await?, new_inode(Kind::Directory, 0o755)).await.map(drop)?)
    }

    /// The names in a directory, in the order of their bytes.
    pub async fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let entries = self.walk(path.as_ref(), false).await?;
        Ok(entries.into_iter().map(|entry| OsString::from_vec(entry.place.name)).collect())
    }

    pub async fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        Ok(self.resolve(path.as_ref()).await?.1.into())
    }

    /// Moves a file or directory in one step, replacing what has the new name. No data moves.
    pub async fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.client.rename(self.name(from).await?, self.name(to).await?, Renaming::Replace).await.map(drop)?)
    }

    pub async fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.client.remove(self.name(path).await?, false).await?)
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.client.remove(self.name(path).await?, true).await?)
    }
}

impl File {
    /// Reads `length` bytes, or fewer where the file ends. Every block's checksum is verified.
    pub async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        Ok(match self.freshness {
            Freshness::Strong => self.handle.read(offset, length).await?,
            Freshness::AnyReplica => self.handle.read_reported(offset, length).await?,
        })
    }

    /// Writes all of `data`. Any client's next strong read sees it, and `sync` makes it durable.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        Ok(self.write(Some(offset), data).await.map(drop)?)
    }

    /// Writes at `offset` or at the end, and says where the data lies.
    async fn write(&self, offset: Option<u64>, data: &[u8]) -> Outcome<Range<u64>> {
        self.handle.client().check_copies(self.durability.least_copies()).await?;
        let end = self.handle.write_as(offset, data, false).await?;
        let bytes = end - data.len() as u64..end;
        self.note_written(&bytes);
        Ok(bytes)
    }

    fn note_written(&self, bytes: &Range<u64>) {
        if !bytes.is_empty() {
            let (writes, around) = &mut *self.written.lock();
            let before = around.take().unwrap_or(bytes.clone());
            (*writes, *around) = (*writes + 1, Some(before.start.min(bytes.start)..before.end.max(bytes.end)));
        }
    }

    /// Waits until a majority of each shard's replicas have all earlier writes on disk, or more of them if the
    /// [`Durability`] asks for more. A lazy one does not shorten the wait.
    ///
    /// If a write was lost after `write_at` returned, this and every later call to it fail.
    pub async fn sync(&self) -> io::Result<()> {
        let (writes, bytes) = self.written.lock().clone();
        self.handle.sync_copies(bytes.unwrap_or_default(), self.durability.least_copies()).await?;
        let (writes_now, around) = &mut *self.written.lock();
        around.take_if(|_| *writes_now == writes);
        Ok(())
    }

    /// Cuts the file short, or extends it with a hole.
    pub async fn set_len(&self, size: u64) -> io::Result<()> {
        Ok(self.handle.truncate(size).await?)
    }

    pub async fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.inode().await?.into())
    }

    async fn inode(&self) -> Outcome<Inode> {
        match self.freshness {
            Freshness::Strong => self.handle.stat().await,
            Freshness::AnyReplica => self.handle.client().attributes(self.handle.gfid()).await,
        }
    }
}
