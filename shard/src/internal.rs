//! For shardvol's own crates. It may change in any release.

use std::io;
use std::path::Path;

use shardvol_format::Gfid;
use shardvol_format::catalog::{Inode, Kind, Place};

use crate::api::{File, Volume};
pub use crate::client::paths::{Draft, Entry, Reading};
pub use crate::client::{Cache, Client, Handle, LockRequest};
pub use crate::error::ClientError;
use crate::error::Outcome;
pub use crate::replicas::{BrickMap, Pipeline, Preferences, Replicas, Source, Stream};

#[doc(hidden)]
impl From<Client> for Volume {
    fn from(client: Client) -> Self {
        Self::over(client)
    }
}

/// What the command line needs beyond the released calls. Each is described where it leads, in `client::paths`.
#[doc(hidden)]
impl Volume {
    pub fn client(&self) -> &Client {
        self.paths().client()
    }

    pub async fn name(&self, path: impl AsRef<Path>) -> Outcome<Place> {
        self.paths().name(path.as_ref()).await
    }

    pub async fn look_up(&self, place: Place) -> Outcome<(Gfid, Inode)> {
        self.paths().look_up(place).await
    }

    pub async fn resolve(&self, path: &Path) -> Outcome<(Gfid, Inode)> {
        self.paths().resolve(path).await
    }

    pub async fn walk(&self, path: &Path, deep: bool) -> Outcome<Vec<Entry>> {
        self.paths().walk(path, deep).await
    }

    pub async fn make(&self, path: &Path, kind: Kind, mode: u16, target: &Path) -> Outcome {
        self.paths().make(path, kind, mode, target).await
    }

    pub async fn draft(&self, path: &Path, mode: u16) -> Outcome<Draft> {
        Draft::begin(self.paths(), path, mode).await
    }

    pub async fn remove_showing(&self, path: &Path, progress: impl FnMut()) -> io::Result<()> {
        self.paths().remove_tree(path, progress).await
    }

    pub async fn copy_showing(
        &self,
        from: &Path,
        target: &Self,
        to: &Path,
        progress: impl FnMut(u64),
    ) -> io::Result<u64> {
        self.paths().copy(from, target.paths(), to, progress).await
    }
}

#[doc(hidden)]
impl File {
    pub async fn reading(&self) -> io::Result<Reading<'_>> {
        Reading::begin(self.inner()).await
    }
}
