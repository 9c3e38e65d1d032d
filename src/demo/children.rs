//! The demo's nodes and mounts as processes: starting them, and making sure that none stays.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use shardvol_node::NodeFolder;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// How long processes get to stop by themselves.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Children {
    mounts: Vec<(PathBuf, Child)>,
    nodes: Vec<NodeFolder>,
    /// They reap a node as soon as it ends, so that its process id says that it has.
    reapers: JoinSet<()>,
}

pub fn own_folder() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.parent().context("the program has no folder")?.to_owned())
}

pub fn shardvol() -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.stdin(Stdio::null());
    Ok(command)
}

/// Starts a process that prints a line once it is ready. Its own group shields it from Ctrl-C.
async fn start(arguments: &[&OsStr], log: &Path) -> Result<Child> {
    let file = File::options().append(true).create(true).open(log)?;
    let mut child = shardvol()?
        .args(arguments)
        .arg("--exit-with-parent")
        .env_remove("SHARDVOL_HTTP")
        .process_group(0)
        .stdout(Stdio::piped())
        .stderr(file)
        .spawn()?;
    if BufReader::new(child.stdout.take().context("no pipe")?).lines().next_line().await?.is_none() {
        child.wait().await?;
        bail!("{}", fs::read_to_string(log)?.lines().next_back().unwrap_or("a process ended without a word"));
    }
    Ok(child)
}

fn signal(pid: Pid, signal: Signal) {
    let _gone_already = kill_process(pid, signal).and_then(|()| kill_process(pid, Signal::CONT));
}

async fn stop_nodes(nodes: &[NodeFolder]) {
    for how in [Signal::TERM, Signal::KILL] {
        nodes.iter().filter_map(NodeFolder::running).for_each(|pid| signal(pid, how));
        let deadline = Instant::now() + PATIENCE;
        while nodes.iter().any(|node| node.running().is_some()) && Instant::now() < deadline {
            sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Children {
    /// A process that still holds the folder is ended first. It may be one that is dying.
    pub async fn run_node(&mut self, folder: &NodeFolder) -> Result<()> {
        stop_nodes(std::slice::from_ref(folder)).await;
        self.nodes.push(folder.clone());
        let mut child =
            start(&["node".as_ref(), "run".as_ref(), folder.path().as_ref()], &folder.path().join("log")).await?;
        self.reapers.spawn(async move { drop(child.wait().await) });
        Ok(())
    }

    pub async fn mount(&mut self, config: &Path, volume: &str, dir: &Path) -> Result<()> {
        let _not_left_by_a_crash = shardvol_mount::detach(dir);
        fs::create_dir_all(dir)?;
        let arguments = [
            "mount".as_ref(),
            volume.as_ref(),
            dir.as_os_str(),
            "--foreground".as_ref(),
            "--config".as_ref(),
            config.as_ref(),
        ];
        self.mounts.push((dir.to_owned(), start(&arguments, &dir.with_extension("log")).await?));
        Ok(())
    }

    /// Mounts go first, so that they can commit. Nodes are found by their folders, since the user
    /// may have started them anew.
    pub async fn stop(&mut self) {
        let pids = self.mounts.iter().filter_map(|(_, child)| Pid::from_raw(child.id()? as i32));
        pids.for_each(|pid| signal(pid, Signal::TERM));
        let deadline = Instant::now() + PATIENCE;
        for (dir, child) in &mut self.mounts {
            if timeout_at(deadline, child.wait()).await.is_err() {
                let _gone_already = child.kill().await;
            }
            let _unmounted_already = shardvol_mount::detach(dir);
        }
        stop_nodes(&self.nodes).await;
        let _reaped = timeout(PATIENCE, std::mem::take(&mut self.reapers).join_all()).await;
    }
}
