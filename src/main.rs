//! The `shardvol` command: reads the command line, runs one command, and reports how it went.

mod access;
mod blob;
mod cli;
mod demo;
mod import;
mod manual;
mod mount;
mod nbd;
mod node;
mod output;
mod panics;
mod peer;
mod process;
mod salvage;
mod service;
mod session;
mod snapshot;
mod status;
mod volume;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::cli::{Cli, Command, PoolCommand, Usage};
use crate::output::xml;

/// The C library's allocator gives large buffers back at once, and each is then faulted in anew.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    panics::end_the_process();
    // Half-used huge pages make a busy node half as large again, for little speed.
    let _where_the_kernel_has_them = rustix::thread::disable_transparent_huge_pages(true);
    let helped = mount::helper::arguments();
    let is_helper = helped.is_some();
    let cli = Cli::parse_from(helped.unwrap_or_else(|| cli::mend(std::env::args_os())));
    let is_xml = cli.globals.xml;
    let operation = cli.command.xml_operation();
    // Waking another thread costs more than most requests, so one thread serves the network.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        runtime.shutdown_background();
        outcome
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("{}", output::explain(&error));
        if let Some(operation) = operation.filter(|_| is_xml && !error.is::<Usage>()) {
            let _said_above = output::print(&xml::failure(operation, &error));
        }
        let (usage, failure) = if is_helper { mount::helper::STATUSES } else { (2, 1) };
        ExitCode::from(if error.is::<Usage>() { usage } else { failure })
    })
}

async fn run(Cli { globals, command }: Cli) -> Result<ExitCode> {
    if globals.exit_with_parent {
        process::exit_with_parent()?;
    }
    let operation = command.xml_operation();
    if globals.xml && (globals.json || operation.is_none()) {
        anyhow::bail!(Usage("--xml is for `volume`, `peer` and `pool`, and does not go with --json".to_owned()));
    }
    let text = match command {
        Command::Node(command) => node::run(&globals, command).await?,
        Command::Peer(command) => peer::run(&globals, command).await?,
        Command::Pool(PoolCommand::List) => peer::list(&globals).await?,
        Command::Volume(command) => volume::run(&globals, command).await?,
        Command::Snapshot(command) => snapshot::run(&globals, command).await?,
        Command::Mount(arguments) => mount::run(&globals, arguments).await.map(|()| String::new())?,
        Command::Nbd(arguments) => {
            nbd::run(&globals, arguments).await.context("nbd: failed").map(|()| String::new())?
        }
        Command::Blob(command) => blob::run(&globals, command).await?,
        Command::Key => shardvol_format::stored::keys::Key::random().to_hex(),
        Command::Access(command) => access::run(&globals, command).await?,
        Command::Import(arguments) => import::run(&globals, arguments).await?,
        Command::Salvage(arguments) => salvage::run(&globals, arguments).await?,
        Command::Status(arguments) => return status::run(&globals, arguments).await,
        Command::Demo(arguments) => return demo::run(arguments).await,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Manual { folder } => manual::write_pages(&folder)?,
        Command::System { .. } => {
            eprintln!("gsec_create is not needed: a token takes the place of ssh keys.");
            String::new()
        }
    };
    output::print(&match operation.filter(|_| globals.xml) {
        Some(operation) => xml::complete(operation, text),
        None => text,
    })?;
    Ok(ExitCode::SUCCESS)
}
