//! `status`: whether the data is safe, and what to do if not.

mod screen;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::{Context, Result};
use shardvol_config::InFolder;
use shardvol_format::stored::files::SiteFile;
use shardvol_monitor::{Level, Overview, upkeep};

use crate::cli::Globals;
use crate::output;

/// Say whether the data is safe, and what to do if not
///
/// The exit status is 0 if it is safe, and 1 for a warning, for danger, or if the site cannot be asked.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  shardvol status")]
pub struct Arguments {
    /// Exit with 0 after a warning too
    #[arg(long)]
    allow_warnings: bool,
    /// Show every problem, volume and session, even if they take more than a screen
    #[arg(long)]
    all: bool,
}

pub async fn run(globals: &Globals, arguments: Arguments) -> Result<ExitCode> {
    let overview = ask(globals).await.context("status: failed")?;
    let has_colour = io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    output::print(&match globals.json {
        true => serde_json::to_string_pretty(&upkeep::as_json(&overview))?,
        false => screen::draw(&overview, arguments.all, has_colour),
    })?;
    let allowed = if arguments.allow_warnings { Level::Warning } else { Level::Safe };
    Ok(if overview.report.verdict <= allowed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn ask(globals: &Globals) -> Result<Overview> {
    let site = globals.site()?;
    Ok(shardvol_monitor::ask(&site, &SiteFile::load(&globals.config)?.nodes).await?)
}
