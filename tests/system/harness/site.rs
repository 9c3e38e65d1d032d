//! A site, set up with the commands that an administrator uses.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::Signal;
use serde_json::Value;

use super::processes::{Processes, log_of};
use super::{Disk, SHARDVOL, command, eventually, scratch, succeeds};

/// A loopback address of this process alone, with a port that it has not used.
pub fn free_address() -> String {
    static PORT: AtomicU16 = AtomicU16::new(25_000);
    let [_, a, b, c] = std::process::id().to_be_bytes();
    format!("127.{}.{b}.{c}:{}", a + 1, PORT.fetch_add(1, Ordering::Relaxed))
}

pub struct Node {
    pub folder: PathBuf,
    pub address: String,
    pub link: String,
}

pub struct Site {
    pub processes: Processes,
    pub nodes: Vec<Node>,
    /// Those of the volume `vol`, in its order.
    pub bricks: Vec<PathBuf>,
    dir: tempfile::TempDir,
}

impl Site {
    pub fn new(nodes: usize) -> Self {
        Self::running(SHARDVOL, nodes)
    }

    /// A site whose nodes, mounts and commands run another binary.
    pub fn running(program: &str, nodes: usize) -> Self {
        let mut site =
            Self { processes: Processes::new(program), nodes: Vec::new(), bricks: Vec::new(), dir: scratch() };
        (0..nodes).for_each(|_| site.add_node());
        site
    }

    pub fn add_node(&mut self) {
        let at = self.nodes.len();
        let node = Node { folder: self.path(&format!("node{at}")), address: free_address(), link: free_address() };
        let join = if at == 0 { String::new() } else { format!("--join {}", self.run("peer token")) };
        succeeds(
            self.command(&format!("node init --address {} --link {} {join}", node.address, node.link))
                .arg(&node.folder),
        );
        self.nodes.push(node);
        self.start_node(at);
        self.run(&format!("peer probe {}", self.nodes[at].address));
    }

    /// Three nodes, and replica sets with each brick on a disk of that many MiB.
    pub fn on_disks(sets_mib: &[usize]) -> (Self, Vec<Disk>) {
        let mut site = Self::new(3);
        let disks: Vec<_> =
            (0..3 * sets_mib.len()).map(|at| Disk::new(site.path(&format!("disk{at}")), sets_mib[at / 3])).collect();
        site.create_volume(3, disks.iter().map(|disk| disk.path.clone()).collect());
        site.await_healed();
        (site, disks)
    }

    /// `nodes` nodes, and a started volume `vol` of `sets` replica sets, each with a brick on all.
    pub fn with_volume(nodes: usize, sets: usize) -> Self {
        Self::new(nodes).and_volume(sets)
    }

    pub fn and_volume(mut self, sets: usize) -> Self {
        let nodes = self.nodes.len();
        self.create_volume(nodes, (0..nodes * sets).map(|at| self.path(&format!("brick{at}"))).collect());
        self
    }

    /// The same with one set, and client keys. Its clients find the master key in their folder.
    pub fn encrypted(nodes: usize) -> Self {
        let site = Self::with_volume(nodes, 1);
        site.new_key("node0/client/volume.key");
        site.run("volume encryption vol enable client-keys");
        site
    }

    pub fn new_key(&self, name: &str) -> PathBuf {
        fs::write(self.path(name), self.run("key") + "\n").unwrap();
        self.path(name)
    }

    pub fn create_volume(&mut self, replica: usize, bricks: Vec<PathBuf>) {
        let words = bricks
            .iter()
            .zip(self.nodes.iter().cycle())
            .map(|(path, node)| format!("{}:{}", node.address, path.display()));
        succeeds(self.command(&format!("volume create vol replica {replica}")).args(words));
        self.run("volume set vol features.shard-block-size 4MB");
        self.run("volume start vol");
        self.bricks = bricks;
    }

    /// The brick of this number, on a node, as commands name it.
    pub fn brick(&self, node: usize, number: usize) -> String {
        format!("{}:{}", self.nodes[node].address, self.path(&format!("brick{number}")).display())
    }

    /// The bricks of a volume that has one of each set on every node.
    pub fn set(&self, set: usize) -> String {
        let count = self.nodes.len();
        Vec::from_iter((0..count).map(|node| self.brick(node, set * count + node))).join(" ")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn config(&self) -> PathBuf {
        self.path("node0/client")
    }

    pub fn command(&self, words: &str) -> Command {
        self.command_with(&self.processes.program, words)
    }

    pub fn command_with(&self, program: &str, words: &str) -> Command {
        let mut command = command(program);
        command.args(words.split_whitespace()).env("SHARDVOL_CONFIG", self.config()).current_dir(self.dir.path());
        command
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        succeeds(&mut self.command(words))
    }

    pub fn start_node(&self, at: usize) {
        self.processes.start("node run", &self.nodes[at].folder);
    }

    pub fn start_node_with(&self, program: &str, at: usize) {
        self.processes.start_program(program, "node run", &self.nodes[at].folder, &[]);
    }

    /// Stops it as a service manager would.
    pub fn stop_node(&self, at: usize) {
        self.processes.signal(&self.nodes[at].folder, Signal::TERM);
        self.processes.await_end(&self.nodes[at].folder);
    }

    pub fn kill_node(&self, at: usize) {
        self.processes.kill(&self.nodes[at].folder);
    }

    /// Starts all nodes of a site that has been killed. Its mounts stay gone.
    pub fn restart(&self) {
        self.processes.kill_all();
        (0..self.nodes.len()).for_each(|at| self.start_node(at));
    }

    /// Unmounts as a user would.
    pub fn unmount(&self, mount: &Path) {
        // A child that another test has just started holds a copy of this one's descriptors until it has run `exec`.
        eventually("nobody holds the mount", || {
            let output = command("umount").arg(mount).env("LC_ALL", "C").output().unwrap();
            let error = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success() || error.contains("target is busy"), "umount: {error}");
            output.status.success()
        });
        self.processes.await_end(mount);
    }

    /// Mounts `vol` once more, as a client of its own.
    pub fn mount(&self) -> PathBuf {
        self.mount_with("")
    }

    pub fn mount_with(&self, options: &str) -> PathBuf {
        self.mount_as("vol", options)
    }

    pub fn mount_as(&self, source: &str, options: &str) -> PathBuf {
        self.mount_under(source, options, &[])
    }

    pub fn mount_under(&self, source: &str, options: &str, variables: &[(&str, &str)]) -> PathBuf {
        self.mount_program(&self.processes.program, source, options, variables)
    }

    pub fn mount_program(&self, program: &str, source: &str, options: &str, variables: &[(&str, &str)]) -> PathBuf {
        let dir = (0..).map(|at| self.path(&format!("mount{at}"))).find(|dir| !log_of(dir).exists()).unwrap();
        fs::create_dir(&dir).unwrap();
        self.processes.start_program(
            program,
            &format!("mount {options} --foreground --config {} {source}", self.config().display()),
            &dir,
            variables,
        );
        dir
    }

    pub fn health(&self) -> Vec<Value> {
        serde_json::from_str(&self.run("volume heal vol info --json")).unwrap()
    }

    #[track_caller]
    pub fn await_healed(&self) {
        eventually("all bricks are online and whole", || {
            self.health().iter().all(|brick| brick["online"] == true && brick["to_heal"] == 0)
        });
    }

    /// Raises it once nobody holds that up, and waits until each node has scrubbed a catalog that has all its checksums.
    pub fn raise_op_version(&self) {
        let today = |words: &str| self.command_with(SHARDVOL, words).output().unwrap();
        let raise = format!("volume set all cluster.op-version {}", shardvol_format::OpVersion::LATEST);
        eventually("the op-version is raised", || today(&raise).status.success());
        eventually("all catalogs are checked", || {
            let nodes: Vec<Value> = serde_json::from_slice(&today("pool list --json").stdout).unwrap();
            nodes.iter().all(|node| node["catalog"]["scrubbed"].is_string() && node["catalog"]["mended"].is_null())
        });
    }

    /// What all its processes have logged.
    pub fn log(&self) -> String {
        let paths = fs::read_dir(self.dir.path()).into_iter().flatten().flatten().map(|entry| entry.path());
        let logs = paths.filter(|path| path.extension().is_some_and(|end| end == "log"));
        logs.map(|log| format!("--- {}\n{}", log.display(), fs::read_to_string(&log).unwrap_or_default())).collect()
    }

    /// The pieces on a brick, with their sizes.
    pub fn pieces(&self, brick: usize) -> Vec<(PathBuf, usize)> {
        let list = |folder: &Path| {
            fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect::<Vec<_>>()
        };
        let paths = list(&self.bricks[brick].join(".shard")).into_iter().flat_map(|bucket| list(&bucket));
        let mut pieces: Vec<_> =
            paths.filter_map(|path| Some((path.clone(), path.metadata().ok()?.len() as usize))).collect();
        pieces.sort();
        pieces
    }

    pub fn stored(&self, brick: usize) -> usize {
        self.pieces(brick).iter().map(|(_, size)| size).sum()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}
