//! What long-running processes share: logs, limits and signals.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::str::FromStr;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, set_parent_process_death_signal, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{Directive, LevelFilter};
use tracing_subscriber::fmt::writer::BoxMakeWriter;

/// The environment variables that hold a [`LogFilter`] and a [`LogFormat`].
pub const LOG: &str = "SHARDVOL_LOG";
pub const LOG_FORMAT: &str = "SHARDVOL_LOG_FORMAT";
/// These log every missed heartbeat, lost packet or request, so a filter has to name them to hear from them.
const QUIET: &str = "openraft=off,quinn_udp=error,fuser=error,requests=info";

/// A level, and exceptions for some modules.
#[derive(Clone, Default)]
pub struct LogFilter(String);

impl FromStr for LogFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut directives = Vec::new();
        for part in text.split(',').map(str::trim).filter(|part| !part.is_empty()) {
            let part = if part.eq_ignore_ascii_case("warning") { "warn" } else { part };
            // A misspelt level would pass for a module's name.
            let is_sound = if part.contains('=') {
                part.parse::<Directive>().is_ok()
            } else {
                part.parse::<LevelFilter>().is_ok()
            };
            if !is_sound {
                return Err(format!("'{part}' is none of off, error, warn, info, debug, trace and MODULE=LEVEL"));
            }
            directives.push(part);
        }
        Ok(Self(directives.join(",")))
    }
}

#[derive(Clone, Copy, Default)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "" | "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err("the formats are text and json".to_owned()),
        }
    }
}

/// Logs to `file`, or to standard error. `SHARDVOL_LOG` stands in for `level`, and `SHARDVOL_LOG_FORMAT` is obeyed.
pub fn start_logging(level: &str, file: Option<File>) {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let (filter, format) = (format!("{level},{}", variable(LOG)).parse(), variable(LOG_FORMAT).parse());
    let mistakes = [(LOG, filter.clone().err()), (LOG_FORMAT, format.clone().err())];
    log_as(&filter.or_else(|_| level.parse()).unwrap_or_default(), format.unwrap_or_default(), file);
    for (variable, mistake) in mistakes {
        if let Some(mistake) = mistake {
            tracing::warn!(variable, mistake, "an environment variable is ignored");
        }
    }
}

pub fn log_as(LogFilter(filter): &LogFilter, format: LogFormat, file: Option<File>) {
    file.iter().for_each(super::panics::report_to);
    let has_colour = file.is_none() && io::stderr().is_terminal();
    let log = tracing_subscriber::fmt()
        // Of two directives for the same module, the later one holds.
        .with_env_filter(EnvFilter::new(format!("info,{QUIET},{filter}")))
        .with_writer(file.map_or_else(|| BoxMakeWriter::new(io::stderr), BoxMakeWriter::new))
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(has_colour).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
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
