//! `demo`: two sites on loopback, built from the commands and processes of a real deployment.
//!
//! Each step first looks at what is there, so a run on the same folder resumes.

mod children;
mod ports;
mod site;
mod tour;

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, kill_process};
use shardvol_format::OpVersion;
use shardvol_format::options::Options;

use self::children::Children;
use self::ports::Ports;
use self::site::Site;
use crate::cli::{DemoArguments, Usage};
use crate::process::Interrupts;

/// Marks a folder as a demo's, and is locked while one runs there.
const MARK: &str = "demo.lock";
const PRIMARY_NODES: usize = 3;

struct Demo {
    primary: Site,
    secondary: Site,
    /// Why the volumes are not mounted.
    no_fuse: Option<anyhow::Error>,
}

pub async fn run(arguments: DemoArguments) -> Result<ExitCode> {
    if let Some(size) = &arguments.shard_size {
        Options::default()
            .set(OpVersion::LATEST, "features.shard-block-size", size)
            .map_err(|error| Usage(error.to_string()))?;
    }
    let dir = match &arguments.dir {
        Some(dir) => dir.clone(),
        None => tempfile::Builder::new().prefix("shardvol-demo-").tempdir()?.keep(),
    };
    let (dir, _lock) = claim(&dir).with_context(|| format!("cannot run the demo in {}", dir.display()))?;
    let (mut interrupts, mut children, mut ports) = (Interrupts::catch()?, Children::default(), Ports::default());
    let outcome = async {
        let demo = interrupts.or(Demo::start(&dir, &arguments, &mut children, &mut ports)).await?;
        match arguments.command.split_first() {
            Some((program, rest)) => demo.run_command(program, rest, &mut interrupts).await,
            None => {
                interrupts.or(tour::show(&demo, &dir, !arguments.no_georep)).await?;
                interrupts.next().await;
                Ok(ExitCode::SUCCESS)
            }
        }
    };
    let outcome = outcome.await;
    children.stop().await;
    if arguments.dir.is_none() {
        fs::remove_dir_all(&dir).with_context(|| format!("cannot remove {}", dir.display()))?;
    }
    outcome
}

fn claim(dir: &Path) -> Result<(PathBuf, File)> {
    fs::create_dir_all(dir)?;
    let dir = dir.canonicalize()?;
    ensure!(
        !dir.to_string_lossy().contains([' ', '\t', '\n', ',']),
        "its variables are lists, so choose a path with no space or comma"
    );
    let names: Vec<_> = fs::read_dir(&dir)?.flatten().map(|entry| entry.file_name()).collect();
    if let Some(name) = ["primary", "secondary", "nodes"].into_iter().find(|name| names.contains(&name.into())) {
        ensure!(names.contains(&MARK.into()), "it holds '{name}', which no demo made");
    }
    let lock = File::create(dir.join(MARK))?;
    lock.try_lock().ok().context("another demo is running there")?;
    Ok((dir, lock))
}

impl Demo {
    async fn start(dir: &Path, arguments: &DemoArguments, children: &mut Children, ports: &mut Ports) -> Result<Self> {
        let mut primary = Site::new(dir, "primary", Some(PRIMARY_NODES))?;
        let mut secondary = Site::new(dir, "secondary", arguments.secondary_replica.map(usize::from))?;
        primary.start(children, ports).await?;
        secondary.start(children, ports).await?;
        if let Some(size) = &arguments.shard_size {
            primary.run(&["volume", "set", primary.name, "features.shard-block-size", size]).await?;
        }
        let mut demo = Self { primary, secondary, no_fuse: None };
        let has_session = demo.session(&["status"]).await.is_ok();
        if !has_session && !arguments.no_georep {
            let token = demo.secondary.run(&["volume", "geo-replication", demo.secondary.name, "token"]).await?;
            demo.session(&["create", "--token", &token]).await?;
        }
        // After a switchover, the session is run from the other site.
        let is_secondary = demo.primary.run(&["volume", "info", demo.primary.name]).await?.contains("Secondary of");
        if !is_secondary && (has_session || !arguments.no_georep) {
            demo.session(&[if arguments.no_georep { "stop" } else { "start" }]).await?;
        }
        demo.no_fuse =
            async { demo.primary.mount(children).await.and(demo.secondary.mount(children).await) }.await.err();
        Ok(demo)
    }

    fn session_words(&self) -> [String; 2] {
        [self.primary.name.to_owned(), format!("{}::{}", self.secondary.nodes[0].link, self.secondary.name)]
    }

    async fn session(&self, words: &[&str]) -> Result<String> {
        let [primary, secondary] = self.session_words();
        self.primary.run(&[&["volume", "geo-replication", &primary, &secondary], words].concat()).await
    }

    fn variables(&self) -> Vec<(&'static str, String)> {
        let ports: Vec<_> = self.secondary.nodes.iter().filter_map(|node| node.link.rsplit(':').next()).collect();
        let link = if let [port] = ports[..] { format!("udp {port}") } else { format!("udp {{{}}}", ports.join(",")) };
        let text = |path: &Path| path.display().to_string();
        let folders = |site: &Site| site.folders.iter().map(|folder| text(folder.path())).collect::<Vec<_>>().join(" ");
        let mut variables = vec![
            ("SHARDVOL_CONFIG", text(&self.primary.config())),
            ("SECONDARY_CONFIG", text(&self.secondary.config())),
            ("SESSION", self.session_words().join(" ")),
            ("LINK", link),
            ("PRIMARY_NODES", folders(&self.primary)),
            ("SECONDARY_NODES", folders(&self.secondary)),
        ];
        if self.no_fuse.is_none() {
            variables.extend([
                ("PRIMARY", text(&self.primary.mount_point)),
                ("SECONDARY", text(&self.secondary.mount_point)),
            ]);
        }
        variables
    }

    async fn run_command(
        &self,
        program: &OsString,
        rest: &[OsString],
        interrupts: &mut Interrupts,
    ) -> Result<ExitCode> {
        if let Some(cause) = &self.no_fuse {
            eprintln!("Nothing is mounted, so PRIMARY and SECONDARY are not set: {cause}");
        }
        let (own, inherited) = (children::own_folder()?, std::env::var_os("PATH").unwrap_or_default());
        let path = std::env::join_paths([own].into_iter().chain(std::env::split_paths(&inherited)))?;
        let mut command = tokio::process::Command::new(program);
        command.args(rest).env_remove("PRIMARY").env_remove("SECONDARY").envs(self.variables()).env("PATH", path);
        let mut child = command.spawn().with_context(|| format!("cannot run {}", program.display()))?;
        let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) else {
            bail!("the command has no process id")
        };
        loop {
            tokio::select! {
                status = child.wait() => {
                    let status = status?;
                    return Ok(ExitCode::from(status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8));
                }
                signal = interrupts.next() => kill_process(pid, signal)?,
            }
        }
    }
}
