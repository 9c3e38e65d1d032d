//! A panic anywhere in a process ends it, and its log says why.
//!
//! No input is known to make the binary panic. So each test runs itself again as a child, which sets itself up with
//! the binary's own code and then panics.

#[path = "../../src/panics.rs"]
mod panics;
#[path = "../../src/process.rs"]
#[allow(dead_code, reason = "only its logging is needed")]
mod process;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use shardvol_mount::{Mount, Settings};
use shardvol_shard::internal::Client;
use shardvol_site::site_client;

use crate::harness::*;

/// In a child: where it panics, the file that it logs to, and the folder of its site.
const PLACE: &str = "SHARDVOL_TEST_PANIC_IN";
const LOG: &str = "SHARDVOL_TEST_PANIC_LOG";
const SITE: &str = "SHARDVOL_TEST_PANIC_SITE";
const CAUSE: &str = "a planted bug";

fn child(place: &str) -> Command {
    let mut child = command(std::env::current_exe().unwrap().to_str().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).env(PLACE, place);
    child.env_remove(process::LOG).env_remove(process::LOG_FORMAT).env_remove("RUST_BACKTRACE");
    child
}

/// Runs as the binary does, and goes on for ever after `work` unless a panic ends it.
fn serve(work: impl Future<Output = ()>) {
    panics::end_the_process();
    process::start_logging("info", std::env::var_os(LOG).map(|path| File::create(path).unwrap()));
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        work.await;
        std::future::pending().await
    })
}

fn bug() {
    panic!("{CAUSE}");
}

fn tells_of_the_bug(log: &str) -> bool {
    log.contains("shardvol ends because of a bug") && log.contains("panicking.rs") && log.contains(CAUSE)
}

#[test]
fn a_panic_in_a_task_or_on_any_thread_ends_the_process_with_a_message_in_its_log() {
    if let Ok(place) = std::env::var(PLACE) {
        return serve(async {
            match &place[..] {
                "task" => drop(tokio::spawn(async { bug() })),
                "pool" => drop(tokio::task::spawn_blocking(bug)),
                _ => drop(std::thread::spawn(bug)),
            }
        });
    }
    let folder = scratch();
    let log = folder.path().join("log");
    for place in ["task", "pool", "thread"] {
        for level in ["info", "off"] {
            fails(child(place).env(process::LOG, level), 101, CAUSE);
            fails(child(place).env(process::LOG, level).env(LOG, &log), 101, "");
            assert!(tells_of_the_bug(&fs::read_to_string(&log).unwrap()), "{place}, {level}");
        }
    }
    fails(child("task").env(process::LOG_FORMAT, "json").env(LOG, &log), 101, "");
    let line: serde_json::Value = serde_json::from_slice(&fs::read(&log).unwrap()).unwrap();
    assert!(line["level"] == "ERROR" && tells_of_the_bug(line["message"].as_str().unwrap()));
}

struct Unmount(PathBuf);

impl Drop for Unmount {
    fn drop(&mut self) {
        let _never_mounted = shardvol_mount::detach(&self.0);
    }
}

/// Mounts, and at the end of its input stops answering until a caller waits. Then it panics.
async fn mount_and_panic(site: &Path) {
    let catalog = site_client(&site.join("node0/client"), &[]).unwrap();
    let (client, dir) = (Client::attach(catalog, "vol").await.unwrap(), site.join("doomed"));
    let mount = Mount::new(client, &dir, Settings { source: "vol".to_owned(), ..Settings::default() }).unwrap();
    panics::fail_calls_on(&dir);
    tokio::spawn(async move {
        let _mounted = mount;
        println!("\nmounted");
        // This holds up the runtime, which alone can answer the kernel.
        std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
        bug();
    });
}

#[test]
fn a_mount_that_panics_fails_the_calls_that_wait_for_it() {
    if let Some(site) = std::env::var_os(SITE) {
        return serve(mount_and_panic(Path::new(&site)));
    }
    let site = Site::with_volume(1, 1);
    let dir = Unmount(site.path("doomed"));
    fs::create_dir(&dir.0).unwrap();
    let mut mount = child("mount");
    mount.env(SITE, site.path("")).env(LOG, site.path("doomed.log")).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut mount = mount.spawn().unwrap();
    assert!(BufReader::new(mount.stdout.as_mut().unwrap()).lines().any(|line| line.unwrap() == "mounted"));

    let (file, (tell, told)) = (dir.0.join("file"), std::sync::mpsc::channel());
    let caller = std::thread::spawn(move || {
        tell.send(fs::canonicalize("/proc/thread-self").unwrap()).unwrap();
        fs::write(file, "data").unwrap_err().kind()
    });
    let state = told.recv().unwrap().join("stat");
    eventually("the caller waits", || !fs::read_to_string(&state).unwrap().contains(") R "));
    drop(mount.stdin.take());

    assert_eq!(mount.wait().unwrap().code(), Some(101));
    assert!(matches!(caller.join().unwrap(), ErrorKind::ConnectionAborted | ErrorKind::NotConnected));
    assert!(tells_of_the_bug(&site.log()));
}
