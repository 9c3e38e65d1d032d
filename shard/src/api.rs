//! The public interface: a volume's files by path.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path};
use std::time::SystemTime;

use rustix::process::{getegid, geteuid};
use shardvol_wire::Gfid;
use shardvol_wire::catalog::{AttributeChange, FsError, Inode, Kind, NewInode, Place, Renaming};
use shardvol_wire::config::site_client;

use crate::client::{Client, Handle};
use crate::error::{ClientError, Outcome};

/// A connection to one volume. Clones share it.
///
/// Paths start at the volume's root, with or without a leading `/`. They may not hold `..`, and
/// symbolic links are not followed. Permissions are not checked: credentials grant the whole volume.
///
/// Any call may be cancelled, and may then still take effect.
#[derive(Clone)]
pub struct Volume(Client);

/// An open file. It stays usable after it has been removed.
pub struct File(Handle);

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
        Self(client)
    }
}

impl Volume {
    /// Connects to the started volume `name`. `config` is the folder with the site's addresses
    /// and this client's credentials.
    pub async fn connect(config: impl AsRef<Path>, name: &str) -> io::Result<Self> {
        let site = site_client(config.as_ref(), &[]).map_err(io::Error::other)?;
        Ok(Self(Client::attach(site, name).await?))
    }

    /// Commits all writes and disconnects, for all clones and open files.
    ///
    /// Without it, writes that were not synced may be lost, and other clients wait about ten
    /// seconds for the files that were open.
    pub async fn close(self) -> io::Result<()> {
        Ok(self.0.detach().await?)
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

    async fn name(&self, path: impl AsRef<Path>) -> Outcome<Place> {
        Ok(self.place(path.as_ref()).await?.ok_or(FsError::IsDirectory)?)
    }

    async fn find(&self, place: Option<Place>) -> Outcome<(Gfid, Inode)> {
        match place {
            Some(place) => self.0.lookup(place).await,
            None => Ok((Gfid::ROOT, self.0.stat(Gfid::ROOT).await?)),
        }
    }

    /// What a path leads to.
    #[doc(hidden)]
    pub async fn resolve(&self, path: &Path) -> Outcome<(Gfid, Inode)> {
        self.find(self.place(path).await?).await
    }

    /// Creates an empty file. It fails if the name exists.
    pub async fn create_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        Ok(File(self.0.create_and_open(self.name(path).await?, new_inode(Kind::File, 0o644)).await?.0))
    }

    /// Gives `file` the mode and owner of `path`, if that exists.
    #[doc(hidden)]
    pub async fn copy_permissions(&self, path: &Path, file: &File) -> io::Result<()> {
        let Inode { mode, uid, gid, .. } = match self.0.lookup(self.name(path).await?).await {
            Err(error) if error == FsError::NotFound.into() => return Ok(()),
            found => found?.1,
        };
        let change = AttributeChange { mode: Some(mode & 0o777), uid: Some(uid), gid: Some(gid), ..Default::default() };
        Ok(self.0.set_attributes(file.0.gfid(), change).await?)
    }

    /// Opens a file that exists, for reading and writing.
    pub async fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        match self.0.lookup(self.name(path).await?).await? {
            (gfid, Inode { kind: Kind::File, .. }) => Ok(File(self.0.open(gfid).await?)),
            (_, Inode { kind: Kind::Directory, .. }) => Err(ClientError::from(FsError::IsDirectory).into()),
            _ => Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file")),
        }
    }

    pub async fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.0.create(self.name(path).await?, new_inode(Kind::Directory, 0o755)).await.map(drop)?)
    }

    /// The names in a directory, in the order of their bytes.
    pub async fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let (gfid, mut names) = (self.resolve(path.as_ref()).await?.0, Vec::<Vec<u8>>::new());
        loop {
            let page = self.0.list(gfid, names.last().cloned().unwrap_or_default()).await?;
            if page.is_empty() {
                return Ok(names.into_iter().map(OsString::from_vec).collect());
            }
            names.extend(page.into_iter().map(|(name, _)| name));
        }
    }

    pub async fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        Ok(self.resolve(path.as_ref()).await?.1.into())
    }

    /// Moves a file or directory in one step, replacing what has the new name. No data moves.
    pub async fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.0.rename(self.name(from).await?, self.name(to).await?, Renaming::Replace).await.map(drop)?)
    }

    pub async fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.0.remove(self.name(path).await?, false).await?)
    }

    /// Removes an empty directory.
    pub async fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.0.remove(self.name(path).await?, true).await?)
    }
}

impl File {
    /// Reads `length` bytes, or fewer where the file ends. Every block's checksum is verified.
    pub async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        Ok(self.0.read(offset, length).await?)
    }

    /// Writes all of `data`. Any client's next read sees it, and `sync` makes it durable.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        Ok(self.0.write(Some(offset), data).await?)
    }

    /// Waits until a majority of each shard's replicas have all earlier writes on disk.
    ///
    /// If a write was lost after `write_at` returned, this and every later call to it fail.
    pub async fn sync(&self) -> io::Result<()> {
        Ok(self.0.sync().await?)
    }

    /// Cuts the file short, or extends it with a hole.
    pub async fn set_len(&self, size: u64) -> io::Result<()> {
        Ok(self.0.truncate(size).await?)
    }

    pub async fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.0.client().stat(self.0.gfid()).await?.into())
    }
}
