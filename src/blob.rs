//! The commands on `blob://` URLs, which need no mount. This file connects, runs one, and tidies up after it.

mod end;
mod grammar;
mod listing;
mod local;
mod removal;
mod streams;
mod transfer;
mod url;

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use shardvol_shard::internal::Client;
use shardvol_shard::{Durability, Freshness, Volume};

use self::end::End;
pub use self::grammar::BlobCommand;
use self::grammar::{ReadOptions, WriteOptions};
use self::url::Url;
use crate::cli::Globals;
use crate::output::explain;
use crate::process::Interrupts;

/// The files or names that are worked on together, so that they share the catalog's commits.
const AT_ONCE: usize = 16;

/// One run of a command, with what has to be undone however it ends.
struct Invocation<'a> {
    globals: &'a Globals,
    volumes: Vec<(Url, Volume)>,
    /// A tree that is being built under a hidden name.
    unfinished: Option<End>,
}

pub async fn run(globals: &Globals, command: BlobCommand) -> Result<String> {
    let (mut interrupts, mut invocation) =
        (Interrupts::catch()?, Invocation { globals, volumes: Vec::new(), unfinished: None });
    let outcome = interrupts.or(invocation.run(command)).await;
    if let Some(mut tree) = invocation.unfinished
        && let Err(error) = interrupts.or(tree.discard()).await
    {
        eprintln!("{tree} is left over, and can be removed: {}", explain(&error));
    }
    let mut closed = Ok(());
    for (_, volume) in invocation.volumes {
        closed = closed.and(interrupts.or(async { Ok(volume.close().await?) }).await);
    }
    outcome.and_then(|text| closed.map(|()| text))
}

impl Invocation<'_> {
    async fn run(&mut self, command: BlobCommand) -> Result<String> {
        match command {
            BlobCommand::Put { files, url, recursive, write } => self.put(&files, &url, recursive, write).await?,
            BlobCommand::Get { url, file, recursive, read } => self.get(&url, &file, recursive, read).await?,
            BlobCommand::Cat { urls, read } => self.cat(&urls, read).await?,
            BlobCommand::Append { file, url, lazy, write } => self.append(&file, &url, lazy, write).await?,
            BlobCommand::Ls { url, long, recursive, read } => return self.ls(&url, long, recursive, read).await,
            BlobCommand::Stat { url, read } => return self.stat(&url, read).await,
            BlobCommand::Rm { urls, recursive } => self.rm(&urls, recursive).await?,
            BlobCommand::Mv { from, to, write } => self.mv(&from, &to, write).await?,
            BlobCommand::Cp { from, to, recursive, write } => self.cp(&from, &to, recursive, write).await?,
        }
        Ok(String::new())
    }

    async fn connect(&mut self, url: &Url) -> Result<Volume> {
        let is_same = |(known, _): &&(Url, Volume)| (&known.host, &known.volume) == (&url.host, &url.volume);
        if let Some((_, volume)) = self.volumes.iter().find(is_same) {
            return Ok(volume.clone());
        }
        let volume = Volume::from(Client::attach(self.globals.site_at(url.host.as_slice())?, &url.volume).await?);
        self.volumes.push((url.clone(), volume.clone()));
        Ok(volume)
    }

    async fn reader(&mut self, url: &Url, ReadOptions { any_replica }: ReadOptions) -> Result<Volume> {
        let freshness = if any_replica { Freshness::AnyReplica } else { Freshness::Strong };
        Ok(self.connect(url).await?.with_freshness(freshness))
    }

    /// It also makes the URL's directories, if that is asked for.
    async fn writer(&mut self, url: &Url, options: WriteOptions, lazy: bool) -> Result<Volume> {
        let durability =
            Durability { tolerate: options.tolerate.into(), copies: options.copies.map_or(0, Into::into), lazy };
        let volume = self.connect(url).await?.with_durability(durability).await;
        let volume = volume.with_context(|| format!("cannot write {url}"))?;
        let deepest = if end::ends_in_slash(&url.path) { Some(&*url.path) } else { url.path.parent() };
        let parents = deepest.filter(|_| options.parents).into_iter().flat_map(Path::ancestors);
        for parent in Vec::from_iter(parents).into_iter().rev().filter(|parent| parent.file_name().is_some()) {
            match volume.create_dir(parent).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                made => made.with_context(|| format!("cannot create {}", url.at(parent)))?,
            }
        }
        Ok(volume)
    }

    /// The question waits on another thread, for the catalog drops a client that stops polling.
    async fn confirm(&self, question: String) -> Result<()> {
        let globals = self.globals.clone();
        tokio::task::spawn_blocking(move || globals.confirm(&question)).await?
    }
}

/// It is drawn only on a terminal.
fn bar(total: Option<u64>, template: &str) -> Result<ProgressBar> {
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    Ok(bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear))
}

/// Counts bytes.
fn progress(total: Option<u64>) -> Result<ProgressBar> {
    match total {
        Some(_) => bar(total, "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}{msg}"),
        None => bar(total, "{bytes}, {bytes_per_sec}"),
    }
}
