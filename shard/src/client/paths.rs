//! A volume's files by path, for the released API and the command line. It uses only `Client` and `Handle`.
//!
//! A path never leaves the volume's tree: `..` is refused, and no symbolic link is followed.

mod blobs;
mod draft;
mod open_file;
mod reading;
mod tree;

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use rustix::process::{getegid, geteuid};
use shardvol_format::Gfid;
use shardvol_format::catalog::{FsError, Inode, Kind, NewInode, Place};

pub use self::draft::Draft;
pub(crate) use self::open_file::OpenFile;
pub use self::reading::Reading;
pub use self::tree::Entry;
use super::{Client, Handle};
use crate::error::{ClientError, Outcome};

/// Which state of a file is read.
#[derive(Clone, Copy)]
pub(crate) enum View {
    /// The latest, under a lease.
    Leased,
    /// What its writer last reported, with no lease.
    Reported,
}

/// A client, with the choices that hold for all that is opened through it.
#[derive(Clone)]
pub(crate) struct Paths {
    client: Client,
    /// The least number of bricks that a sync waits for.
    copies: usize,
    view: View,
}

fn new_inode(kind: Kind, mode: u16) -> NewInode {
    NewInode { uid: geteuid().as_raw(), gid: getegid().as_raw(), ..NewInode::new(kind, mode) }
}

impl Paths {
    pub fn new(client: Client, copies: usize, view: View) -> Self {
        Self { client, copies, view }
    }

    /// It fails if no replica set can give that many now.
    pub async fn with_copies(&self, copies: usize) -> Outcome<Self> {
        self.client.check_copies(copies).await?;
        Ok(Self { copies, ..self.clone() })
    }

    pub fn with_view(&self, view: View) -> Self {
        Self { view, ..self.clone() }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    fn file(&self, handle: Handle) -> OpenFile {
        OpenFile::new(handle, self.copies, self.view)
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

    /// The same, where the root will not do.
    pub async fn name(&self, path: &Path) -> Outcome<Place> {
        Ok(self.place(path).await?.ok_or(FsError::IsDirectory)?)
    }

    async fn find(&self, place: Option<Place>) -> Outcome<(Gfid, Inode)> {
        match place {
            Some(place) => self.look_up(place).await,
            None => Ok((Gfid::ROOT, self.client.stat(Gfid::ROOT).await?)),
        }
    }

    pub async fn look_up(&self, place: Place) -> Outcome<(Gfid, Inode)> {
        match self.view {
            View::Leased => self.client.lookup(place).await,
            View::Reported => self.client.lookup_reported(place).await,
        }
    }

    /// What a path leads to.
    pub async fn resolve(&self, path: &Path) -> Outcome<(Gfid, Inode)> {
        self.find(self.place(path).await?).await
    }

    pub async fn create_file(&self, path: &Path) -> Outcome<OpenFile> {
        let place = self.name(path).await?;
        let (handle, _) = self.client.create_and_open(place, new_inode(Kind::File, 0o644)).await?;
        Ok(self.file(handle))
    }

    pub async fn open_file(&self, path: &Path) -> io::Result<OpenFile> {
        let (gfid, inode) = self.client.lookup_reported(self.name(path).await?).await?;
        match inode.kind {
            Kind::File => Ok(self.file(self.client.open(gfid).await?)),
            Kind::Directory => Err(ClientError::from(FsError::IsDirectory).into()),
            _ => Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file")),
        }
    }
}
