//! `mount`: reads the options, and leaves a process behind that serves the mount.

pub mod helper;
mod options;

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use shardvol_format::catalog::Kind;
use shardvol_mount::Mount;
use shardvol_shard::internal::{Client, Preferences};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use self::options::Request;
pub use self::options::Source;
use crate::cli::{Globals, MountArguments};
use crate::output;
use crate::process::{self, Interrupts};

/// What the serving process prints once the volume is mounted.
const MOUNTED: &str = "mounted";
const LOG_FOLDER: &str = "/var/log/shardvol";

pub async fn run(globals: &Globals, arguments: MountArguments) -> Result<()> {
    let request = Request::parse(&arguments)?;
    let mut globals = globals.clone();
    globals.config = request.config.clone().unwrap_or(globals.config);
    globals.key_file = request.key_file.clone().or(globals.key_file);
    globals.key_command = request.key_command.clone().or(globals.key_command);
    if arguments.fake {
        Ok(())
    } else if arguments.foreground || arguments.daemon {
        serve(&globals, &arguments, request).await.context("mount: failed")
    } else {
        leave_behind().await
    }
}

/// Runs this same command again as a daemon, and waits until it has mounted or failed.
async fn leave_behind() -> Result<()> {
    let mut command = tokio::process::Command::new(std::env::current_exe()?);
    let mut own = std::env::args_os();
    command.as_std_mut().arg0(own.next().unwrap_or_default()).args(own).arg("--daemon");
    let mut daemon = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (Some(stdout), Some(mut stderr)) = (daemon.stdout.take(), daemon.stderr.take()) else {
        bail!("no pipe to the daemon")
    };
    if BufReader::new(stdout).lines().next_line().await?.as_deref() == Some(MOUNTED) {
        return Ok(());
    }
    let mut cause = String::new();
    stderr.read_to_string(&mut cause).await?;
    bail!("{}", cause.trim())
}

fn open_log(path: &Path) -> Result<File> {
    File::options()
        .append(true)
        .create(true)
        .open(path)
        .with_context(|| format!("cannot write the log {}", path.display()))
}

/// As in Gluster, it is named for the mount point. A user who may not write there gets no log.
fn default_log(dir: &Path) -> Result<File> {
    let name = dir.to_string_lossy().trim_matches('/').replace('/', "-") + ".log";
    let _may_be_forbidden = fs::create_dir_all(LOG_FOLDER);
    open_log(&Path::new(LOG_FOLDER).join(name)).or_else(|_| open_log(Path::new("/dev/null")))
}

async fn serve(globals: &Globals, arguments: &MountArguments, mut request: Request) -> Result<()> {
    let dir = arguments.dir.canonicalize().map_err(|error| match error.kind() {
        std::io::ErrorKind::NotConnected => {
            anyhow::anyhow!("{0} is a mount whose process has gone; run `umount -l {0}`", arguments.dir.display())
        }
        _ => anyhow::Error::new(error).context(format!("cannot mount on {}", arguments.dir.display())),
    })?;
    ensure!(dir.is_dir(), "{} is not a directory, or is a mount whose process has gone", dir.display());
    let ours = format!(" {} fuse", dir.to_string_lossy().replace(' ', "\\040"));
    ensure!(
        !fs::read_to_string("/proc/self/mounts").is_ok_and(|mounts| mounts.contains(&ours)),
        "a volume or another FUSE file system is already mounted on {}",
        dir.display()
    );
    let mut interrupts = Interrupts::catch()?;
    let client = interrupts
        .or(async {
            Ok(Client::attach_preferring(
                globals.site_at(&request.source.nodes)?,
                &request.source.volume,
                request.preferences.clone(),
            )
            .await?)
        })
        .await?;
    let served = async {
        let (Preferences { write, read }, bricks) = (&request.preferences, client.volume().bricks.len());
        ensure!(
            read.iter().chain([write]).all(|map| map.reach() <= bricks),
            "a map has more digits than the volume's {bricks} bricks"
        );
        let Source { volume, path, .. } = &request.source;
        let found = shardvol_shard::Volume::from(client.clone()).resolve(Path::new(path)).await;
        let (root, inode) = found.with_context(|| format!("cannot mount /{path} of volume {volume}"))?;
        ensure!(inode.kind == Kind::Directory, "/{path} of volume {volume} is not a directory");
        request.settings.root = root;
        let log = match &request.log_file {
            Some(path) => Some(open_log(path)?),
            None => arguments.daemon.then(|| default_log(&dir)).transpose()?,
        };
        if arguments.daemon {
            rustix::process::setsid()?;
            std::env::set_current_dir("/")?;
        }
        process::start_logging(request.log_level, log);
        let mounted = Mount::new(client.clone(), &dir, request.settings);
        let mut mount = mounted.with_context(|| {
            format!("FUSE cannot mount on {}; it needs /dev/fuse, and root or fuse3", dir.display())
        })?;
        crate::panics::fail_calls_on(&dir);
        output::print(MOUNTED)?;
        tokio::select! {
            ended = mount.ended() => anyhow::Ok(ended?),
            _ = interrupts.next() => mount.detach().await.context("cannot unmount"),
        }
    };
    let (served, detached) = (served.await, client.detach().await);
    served.and(detached.map_err(Into::into)).inspect_err(|error| tracing::error!("{}", output::explain(error)))
}
