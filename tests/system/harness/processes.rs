//! A site's processes. They end, and their mounts go, when the test ends, panics or hangs.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::patience;

/// By the folder that each serves.
type Children = Mutex<BTreeMap<PathBuf, Child>>;

pub struct Processes {
    /// The binary that they run, unless another is named.
    pub program: String,
    children: Arc<Children>,
    watchdog: mpsc::Sender<()>,
}

pub fn log_of(folder: &Path) -> PathBuf {
    folder.with_extension("log")
}

fn end(folder: &Path, mut child: Child) {
    let _gone_already = (child.kill(), child.wait());
    if folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"mount")) {
        let _unmounted_already = shardvol_mount::detach(folder);
    }
}

fn end_all(children: &Children) {
    let children = std::mem::take(&mut *children.lock().unwrap());
    children.into_iter().for_each(|(folder, child)| end(&folder, child));
}

impl Processes {
    pub fn new(program: &str) -> Self {
        let (children, (watchdog, alive)) = (Arc::<Children>::default(), mpsc::channel());
        let watched = children.clone();
        // Ending a mount's process fails every call that is stuck on it.
        std::thread::spawn(move || {
            let silence = std::iter::repeat_with(|| alive.recv_timeout(2 * patience())).find_map(Result::err);
            (silence == Some(RecvTimeoutError::Timeout)).then(|| end_all(&watched))
        });
        Self { program: program.to_owned(), children, watchdog }
    }

    /// Gives a long test its full time again.
    pub fn extend_watch(&self) {
        self.watchdog.send(()).unwrap();
    }

    /// Under root each process has a group of its own, by which a firewall knows its packets.
    pub fn group(&self, folder: &Path) -> u32 {
        let name = folder.file_name().unwrap().to_str().unwrap();
        name.bytes().fold(0, |sum, byte| (sum * 31 + u32::from(byte)) % 10_000) + 50_000
    }

    /// Runs `shardvol WORDS FOLDER`, and waits for the line that says it is ready.
    pub fn start(&self, words: &str, folder: &Path) {
        self.start_under(words, folder, &[]);
    }

    pub fn start_under(&self, words: &str, folder: &Path, variables: &[(&str, &str)]) {
        self.start_program(&self.program, words, folder, variables);
    }

    pub fn start_program(&self, program: &str, words: &str, folder: &Path, variables: &[(&str, &str)]) {
        let log = File::options().append(true).create(true).open(log_of(folder)).unwrap();
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).arg(folder).arg("--exit-with-parent").envs(variables.iter().copied());
        if rustix::process::geteuid().is_root() {
            command.gid(self.group(folder));
        }
        let mut child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let stdout = child.stdout.take().unwrap();
        assert!(self.children.lock().unwrap().insert(folder.to_owned(), child).is_none());
        assert!(BufReader::new(stdout).lines().next().is_some(), "{command:?} did not start");
    }

    pub fn signal(&self, folder: &Path, signal: Signal) {
        kill_process(Pid::from_child(&self.children.lock().unwrap()[folder]), signal).unwrap();
    }

    pub fn await_end(&self, folder: &Path) {
        super::eventually("the process has ended", || {
            self.children.lock().unwrap().get_mut(folder).unwrap().try_wait().unwrap().is_some()
        });
        self.kill(folder);
    }

    pub fn kill(&self, folder: &Path) {
        let child = self.children.lock().unwrap().remove(folder).unwrap();
        end(folder, child);
    }

    /// Calls on the mounts then fail, and cannot reach the folders below them.
    pub fn kill_all_but_keep_mounts(&self) {
        self.children.lock().unwrap().values_mut().for_each(|child| drop(child.kill()));
    }

    pub fn kill_all(&self) {
        self.kill_all_but_keep_mounts();
        end_all(&self.children);
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        self.kill_all();
    }
}
