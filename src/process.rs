//! What long-running processes share: logs, limits and signals.

use std::fs::File;
use std::io::{self, IsTerminal};

use rustix::process::{Resource, Rlimit, Signal, getrlimit, set_parent_process_death_signal, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;

/// Logs to `file`, or to standard error. `SHARDVOL_LOG` stands in for `level`.
pub fn start_logging(level: &str, file: Option<File>) {
    // These two log every missed heartbeat and every lost packet.
    let default = || EnvFilter::new(format!("{level},openraft=off,quinn_udp=error,fuser=error"));
    let has_colour = file.is_none() && io::stderr().is_terminal();
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_env("SHARDVOL_LOG").unwrap_or_else(|_| default()))
        .with_writer(file.map_or_else(|| BoxMakeWriter::new(io::stderr), BoxMakeWriter::new))
        .with_ansi(has_colour)
        .log_internal_errors(false)
        .init();
}

pub fn raise_file_limit() -> io::Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

pub fn exit_with_parent() -> io::Result<()> {
    Ok(set_parent_process_death_signal(Some(Signal::TERM))?)
}

/// Catches SIGTERM and Ctrl-C from now on.
pub struct Interrupts([tokio::signal::unix::Signal; 2]);

impl Interrupts {
    pub fn catch() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) -> Signal {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => Signal::TERM,
            _ = interrupt.recv() => Signal::INT,
        }
    }

    /// Runs `work`, which fails if a signal comes first.
    pub async fn or<T>(&mut self, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        tokio::select! {
            outcome = work => outcome,
            _ = self.next() => anyhow::bail!("interrupted"),
        }
    }
}
