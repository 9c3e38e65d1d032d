//! Shell completions and man pages, both made from the command line's grammar.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::cli::Cli;

const NAME: &str = "shardvol";

pub fn completions(shell: Shell) -> Result<String> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), NAME, &mut script);
    Ok(String::from_utf8(script)?)
}

pub fn write_pages(folder: &Path) -> Result<String> {
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let (mut commands, mut count) = (vec![root], 0);
    while let Some(command) = commands.pop() {
        commands.extend(command.get_subcommands().filter(|command| !command.is_hide_set()).cloned());
        let path = folder.join(format!("{}.1", command.get_display_name().unwrap_or(NAME)));
        fs::write(&path, page(command)?).with_context(|| format!("cannot write {}", path.display()))?;
        count += 1;
    }
    Ok(format!("manual: success: {count} pages are in {}", folder.display()))
}

/// The synopsis and the example are those of `--help`, line for line.
fn page(mut command: Command) -> Result<Vec<u8>> {
    let usage = command.render_usage().to_string();
    let example = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let has_subcommands = command.has_subcommands();
    let (man, mut page) = (Man::new(command).source(format!("{NAME} {}", env!("CARGO_PKG_VERSION"))), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    verbatim("SYNOPSIS", usage.trim_start_matches("Usage:")).to_writer(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if has_subcommands {
        man.render_subcommands_section(&mut page)?;
    }
    verbatim("EXAMPLE", &example.replace("Example:\n", "")).to_writer(&mut page)?;
    Ok(page)
}

fn verbatim(heading: &str, text: &str) -> Roff {
    let mut roff = Roff::new();
    roff.control("SH", [heading]);
    for line in text.lines() {
        roff.text([roman(line.trim())]).control("br", []);
    }
    roff
}
