//! `mount`: reads the options, and leaves a process behind that serves the mount.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use shardvol_mount::Mount;
use shardvol_shard::internal::{Client, Preferences};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use crate::cli::{Globals, MountArguments, Usage, unknown};
use crate::output;
use crate::process::{self, Interrupts};

/// What the serving process prints once the volume is mounted.
const MOUNTED: &str = "mounted";
const LOG_FOLDER: &str = "/var/log/shardvol";
const OPTIONS: &[&str] = &[
    "ro",
    "rw",
    "log-file",
    "log-level",
    "backup-volfile-servers",
    "multi-write-map",
    "read-map",
    "defaults",
    "_netdev",
    "nofail",
    "noatime",
];

struct Request {
    nodes: Vec<String>,
    volume: String,
    read_only: bool,
    preferences: Preferences,
    log_file: Option<PathBuf>,
    log_level: &'static str,
}

impl Request {
    fn parse(arguments: &MountArguments) -> Result<Self, Usage> {
        let source = &arguments.volume;
        let (hosts, volume) = source.split_once(":/").or_else(|| source.rsplit_once(':')).unwrap_or(("", source));
        let nodes = hosts.split(',').filter(|host| !host.is_empty()).map(str::to_owned).collect();
        let volume = volume.trim_matches('/').to_owned();
        if volume.contains('/') {
            return Err(Usage(format!("'{volume}' is not a volume's name; only a whole volume can be mounted")));
        }
        let mut request = Self {
            nodes,
            volume,
            read_only: false,
            preferences: Preferences::default(),
            log_file: None,
            log_level: "info",
        };
        for option in arguments.options.iter().filter(|option| !option.is_empty() && !option.starts_with("x-")) {
            match option.split_once('=').map_or((&option[..], None), |(key, value)| (key, Some(value))) {
                (key @ ("ro" | "rw"), None) => request.read_only = key == "ro",
                ("defaults" | "_netdev" | "nofail" | "noatime", None) => {}
                (key @ ("multi-write-map" | "read-map"), Some(map)) => {
                    let map = map.parse().map_err(|error| Usage(format!("{option} is wrong: {error}")))?;
                    match key {
                        "read-map" => request.preferences.read = Some(map),
                        _ => request.preferences.write = map,
                    }
                }
                ("log-file", Some(path)) => request.log_file = Some(path.into()),
                ("log-level", Some(level)) => request.log_level = log_level(level)?,
                ("backup-volfile-servers", Some(hosts)) => request.nodes.extend(hosts.split(':').map(str::to_owned)),
                (key, value) if OPTIONS.contains(&key) => {
                    return Err(Usage(format!(
                        "the mount option {key} takes {} value",
                        if value.is_some() { "no" } else { "a" }
                    )));
                }
                (key, _) => return Err(unknown(key, OPTIONS, "a mount option")),
            }
        }
        Ok(request)
    }
}

/// Gluster's levels, in tracing's words.
fn log_level(level: &str) -> Result<&'static str, Usage> {
    let levels = ["none", "critical", "error", "warning", "info", "debug", "trace"];
    let at = levels.iter().position(|known| known.eq_ignore_ascii_case(level));
    Ok(["off", "error", "error", "warn", "info", "debug", "trace"]
        [at.ok_or_else(|| unknown(level, &levels, "a log level"))?])
}

pub async fn run(globals: &Globals, arguments: MountArguments) -> Result<()> {
    let request = Request::parse(&arguments)?;
    if arguments.foreground || arguments.daemon {
        serve(globals, &arguments, request).await.context("mount: failed")
    } else {
        leave_behind().await
    }
}

/// Runs this same command again as a daemon, and waits until it has mounted or failed.
async fn leave_behind() -> Result<()> {
    let mut command = tokio::process::Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).arg("--daemon");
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

async fn serve(globals: &Globals, arguments: &MountArguments, request: Request) -> Result<()> {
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
                globals.site_at(&request.nodes)?,
                &request.volume,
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
        let log = match &request.log_file {
            Some(path) => Some(open_log(path)?),
            None => arguments.daemon.then(|| default_log(&dir)).transpose()?,
        };
        if arguments.daemon {
            rustix::process::setsid()?;
            std::env::set_current_dir("/")?;
        }
        process::start_logging(request.log_level, log);
        let mounted = Mount::new(client.clone(), &dir, request.read_only);
        let mut mount = mounted.with_context(|| {
            format!("FUSE cannot mount on {}; it needs /dev/fuse, and root or fuse3", dir.display())
        })?;
        output::print(MOUNTED)?;
        tokio::select! {
            ended = mount.ended() => anyhow::Ok(ended?),
            _ = interrupts.next() => mount.detach().await.context("cannot unmount"),
        }
    };
    let (served, detached) = (served.await, client.detach().await);
    served.and(detached.map_err(Into::into)).inspect_err(|error| tracing::error!("{}", output::explain(error)))
}
