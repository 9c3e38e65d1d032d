//! The `shardvol` command: reads the command line, runs one command, and reports how it went.

mod blob;
mod cli;
mod demo;
mod mount;
mod nbd;
mod node;
mod output;
mod peer;
mod process;
mod session;
mod snapshot;
mod volume;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::cli::{Cli, Command, PoolCommand, Usage};

/// The C library's allocator gives large buffers back at once, and each is then faulted in anew.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    // Half-used huge pages make a busy node half as large again, for little speed.
    let _where_the_kernel_has_them = rustix::thread::disable_transparent_huge_pages(true);
    let helped = mount::helper::arguments();
    let is_helper = helped.is_some();
    // Waking another thread costs more than most requests, so one thread serves the network.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(helped.map_or_else(Cli::parse, Cli::parse_from)));
        runtime.shutdown_background();
        outcome
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("{}", output::explain(&error));
        let (usage, failure) = if is_helper { mount::helper::STATUSES } else { (2, 1) };
        ExitCode::from(if error.is::<Usage>() { usage } else { failure })
    })
}

async fn run(Cli { globals, command }: Cli) -> Result<ExitCode> {
    if globals.exit_with_parent {
        process::exit_with_parent()?;
    }
    let text = match command {
        Command::Node(command) => node::run(command).await?,
        Command::Peer(command) => peer::run(&globals, command).await?,
        Command::Pool(PoolCommand::List) => peer::list(&globals).await?,
        Command::Volume(command) => volume::run(&globals, command).await?,
        Command::Snapshot(command) => snapshot::run(&globals, command).await?,
        Command::Mount(arguments) => mount::run(&globals, arguments).await.map(|()| String::new())?,
        Command::Nbd(arguments) => {
            nbd::run(&globals, arguments).await.context("nbd: failed").map(|()| String::new())?
        }
        Command::Put { file, url } => blob::put(&globals, &file, url).await.map(|()| String::new())?,
        Command::Get { url, file } => blob::get(&globals, url, &file).await.map(|()| String::new())?,
        Command::Demo(arguments) => return demo::run(arguments).await,
    };
    output::print(&text)?;
    Ok(ExitCode::SUCCESS)
}
