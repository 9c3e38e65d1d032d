//! Ends the process when any task or thread of it panics, with a message in its log.
//!
//! The runtime would drop the one task and go on, and the process would seem well with a part of its work gone.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fs::{self, File};
use std::io::{self, Write};
use std::panic::PanicHookInfo;
use std::path::Path;
use std::sync::OnceLock;

/// What Rust gives a program whose main thread has panicked.
const STATUS: i32 = 101;

static LOG_FILE: OnceLock<File> = OnceLock::new();
/// Writing to it ends the kernel's connection to this process's mount.
static MOUNT_SWITCH: OnceLock<File> = OnceLock::new();

pub fn end_the_process() {
    std::panic::set_hook(Box::new(|panic| {
        report(&describe(panic));
        if let Some(mut switch) = MOUNT_SWITCH.get() {
            let _the_exit_is_the_other_way = switch.write_all(b"1");
        }
        std::process::exit(STATUS);
    }));
}

/// Names the process's log, for a message that its filter would keep out.
pub fn report_to(log: &File) {
    if let Ok(log) = log.try_clone() {
        LOG_FILE.get_or_init(|| log);
    }
}

/// Has a panic fail the calls on the mount that this process has just made at `dir`.
///
/// The exit does so too, but only once every thread has ended. One that is dropping the kernel's pages waits for reads
/// that nobody answers any more, and no signal ends that wait.
pub fn fail_calls_on(dir: &Path) {
    let open = || {
        let mounts = fs::read("/proc/self/mountinfo").ok()?;
        let mounts = String::from_utf8_lossy(&mounts);
        let place = dir.to_string_lossy().replace(' ', "\\040");
        let mount = mounts.lines().rfind(|line| line.split(' ').nth(4) == Some(&place))?;
        let (_, connection) = mount.split(' ').nth(2)?.split_once(':')?;
        File::options().write(true).open(format!("/sys/fs/fuse/connections/{connection}/abort")).ok()
    };
    if let Some(switch) = open() {
        MOUNT_SWITCH.get_or_init(|| switch);
    }
}

fn describe(panic: &PanicHookInfo) -> String {
    let thread = std::thread::current();
    let thread = thread.name().unwrap_or("unnamed");
    let place = panic.location().map_or("an unknown place".to_owned(), ToString::to_string);
    let cause = panic.payload_as_str().unwrap_or("no message");
    let message = format!("shardvol ends because of a bug: thread '{thread}' panicked at {place}: {cause}");
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured { format!("{message}\n{backtrace}") } else { message }
}

fn report(message: &str) {
    if tracing::enabled!(tracing::Level::ERROR) {
        return tracing::error!("{message}");
    }
    let _nowhere_else_to_say_it = match LOG_FILE.get() {
        Some(mut log) => writeln!(log, "{message}"),
        None => writeln!(io::stderr(), "{message}"),
    };
}
