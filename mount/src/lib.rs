//! A volume as a FUSE file system. It only translates: the rules are the client's and the catalog's.

mod directory;
mod filesystem;
mod inodes;
mod operations;
mod xattrs;

use std::io;
use std::path::{Path, PathBuf};

use fuser::{Config, MountOption, Session, SessionACL};
use rustix::mount::{UnmountFlags, unmount};
use shardvol_shard::internal::Client;
use tokio::sync::oneshot;

use crate::filesystem::Adapter;

/// A mounted volume.
pub struct Mount {
    path: PathBuf,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Mounts a client's volume on the directory `path`. Root's mount is open to all users.
    pub fn new(client: Client, path: &Path, read_only: bool) -> io::Result<Self> {
        let mut config = Config::default();
        config.acl = if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(client.volume().name.clone()),
            MountOption::Subtype("shardvol".to_owned()),
            MountOption::DefaultPermissions,
            if read_only { MountOption::RO } else { MountOption::RW },
        ];
        let path = path.canonicalize()?;
        let session = Session::new(Adapter::new(client.clone()), &path, &config)?;
        // `sendfile` and private mappings use the page cache. Dropping a page can wait for a read.
        let notifier = session.notifier();
        client.on_lease_end(move |gfid| {
            let notifier = notifier.clone();
            Box::pin(async move {
                drop(tokio::task::spawn_blocking(move || notifier.inval_inode(inodes::number(gfid), 0, 0)).await)
            })
        });
        let (end, ended) = oneshot::channel();
        std::thread::Builder::new().name("fuse".to_owned()).spawn(move || end.send(session.run()))?;
        Ok(Self { path, ended })
    }

    /// Waits until it has been unmounted. It is safe to cancel.
    pub async fn ended(&mut self) -> io::Result<()> {
        (&mut self.ended).await.map_err(io::Error::other)?
    }

    /// Unmounts, even while files are open. Requests are answered meanwhile.
    pub async fn detach(self) -> io::Result<()> {
        tokio::task::spawn_blocking(move || detach(&self.path)).await?
    }
}

/// Takes a mount off its directory, even while it is in use or its process is gone.
pub fn detach(path: &Path) -> io::Result<()> {
    match unmount(path, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Err(rustix::io::Errno::PERM) => {
            let output = std::process::Command::new("fusermount3").args(["-u", "-z", "--"]).arg(path).output()?;
            let cause = || io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned());
            output.status.success().then_some(()).ok_or_else(cause)
        }
        outcome => Ok(outcome?),
    }
}
