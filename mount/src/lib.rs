//! A volume as a FUSE file system, and a file as an NBD export. They only translate:
//! the rules are the client's and the catalog's.

mod coherence;
mod directory;
mod filesystem;
mod inodes;
pub mod nbd;
mod notices;
mod operations;
mod process;
mod statfs;
mod xattrs;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use rustix::mount::{UnmountFlags, unmount};
use shardvol_format::Gfid;
use shardvol_shard::internal::Client;
use tokio::sync::oneshot;

use crate::coherence::Coherence;
use crate::filesystem::Adapter;
use crate::inodes::Numbering;
use crate::notices::Notices;
use crate::operations::Operations;

/// How a volume is mounted.
pub struct Settings {
    /// What `mount` lists it as.
    pub source: String,
    /// The directory that is mounted.
    pub root: Gfid,
    /// Those of `KERNEL_OPTIONS` that were given, in order.
    pub kernel_options: Vec<&'static str>,
    /// Root's mount is open to all users in any case.
    pub allow_other: bool,
    /// Whether all files, or none, pass the page cache by.
    pub direct_io: Option<bool>,
    /// The longest that the kernel keeps attributes, and names.
    pub attribute_timeout: Duration,
    pub entry_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            source: String::new(),
            root: Gfid::ROOT,
            kernel_options: Vec::new(),
            allow_other: false,
            direct_io: None,
            attribute_timeout: Duration::MAX,
            entry_timeout: Duration::MAX,
        }
    }
}

/// The options that the kernel enforces, in pairs of a default and its opposite.
pub const KERNEL_OPTIONS: [[&str; 2]; 5] =
    [["rw", "ro"], ["suid", "nosuid"], ["dev", "nodev"], ["exec", "noexec"], ["async", "sync"]];

impl Settings {
    /// Of each pair, the last one counts. Only root's mount may have set-id programs and devices.
    fn kernel_flags(&self, is_root: bool) -> impl Iterator<Item = MountOption> {
        use MountOption::*;
        let flags = [
            (RW, RO, false),
            (Suid, NoSuid, !is_root),
            (Dev, NoDev, !is_root),
            (Exec, NoExec, false),
            (Async, Sync, false),
        ];
        KERNEL_OPTIONS.into_iter().zip(flags).map(|(names, (default, opposite, is_forced))| {
            if is_forced || self.kernel_options.iter().rfind(|given| names.contains(given)) == Some(&names[1]) {
                opposite
            } else {
                default
            }
        })
    }
}

/// A mounted volume.
pub struct Mount {
    path: PathBuf,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Mounts a client's volume on the directory `path`.
    pub fn new(client: Client, path: &Path, settings: Settings) -> io::Result<Self> {
        let (mut config, is_root) = (Config::default(), rustix::process::geteuid().is_root());
        config.acl = if is_root || settings.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(settings.source.clone()),
            // fuser passes its own `Subtype` only to fusermount.
            MountOption::CUSTOM("subtype=shardvol".to_owned()),
            MountOption::DefaultPermissions,
        ];
        config.mount_options.extend(settings.kernel_flags(is_root));
        let path = path.canonicalize()?;
        let notices = Notices::new(Numbering { root: settings.root });
        let coherence = Coherence::new(notices.clone());
        let session =
            Session::new(Adapter::new(Operations::new(client.clone(), settings, coherence.clone())), &path, &config)?;
        notices.connect(session.notifier());
        client.set_cache(coherence);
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
