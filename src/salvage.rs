//! `salvage`: rebuilds plain files from a dead site.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};
use shardvol_config::files;
use shardvol_format::OpVersion;
use shardvol_format::options::{OptionError, Options};
use shardvol_salvage::{Finding, Report, Request, Salvaged, Selection};

use crate::cli::Globals;
use crate::output;
use crate::process::raise_file_limit;

/// The findings, beside the volumes' folders.
const LIST: &str = "salvage.txt";
/// How many of them are printed too.
const SHOWN: usize = 50;

/// Rebuild plain files from the bricks of a dead site, with nothing running; the bricks are only read
#[derive(clap::Args)]
#[command(after_help = "Example:\n  shardvol salvage /bricks/images /var/lib/shardvol --to /srv/salvaged")]
pub struct Arguments {
    /// Bricks, for the data, and nodes' folders, for the names; or folders that hold them. Give all that you have
    #[arg(value_name = "FOLDER", required = true)]
    folders: Vec<PathBuf>,
    /// A new or empty folder; each volume gets a folder in it
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Take only this volume, snapshot, directory or file
    #[arg(long, value_name = "VOL[@SNAP][/PATH]")]
    only: Option<String>,
    /// Also take what the bricks have from after the catalog's last entry
    #[arg(long)]
    newer: bool,
    /// The shard size of the files that no catalog describes [default: a guess]
    #[arg(long, value_name = "SIZE", value_parser = parse_shard_size)]
    shard_size: Option<u64>,
}

fn parse_shard_size(text: &str) -> Result<u64, OptionError> {
    let mut options = Options::default();
    options.set(OpVersion::LATEST, "features.shard-block-size", text).map(|_| options.shard_size)
}

fn parse_selection(text: &str) -> Selection {
    let (name, path) = text.split_once('/').unwrap_or((text, ""));
    let (volume, snapshot) = name.split_once('@').map_or((name, None), |(volume, snapshot)| (volume, Some(snapshot)));
    Selection { volume: volume.to_owned(), snapshot: snapshot.map(str::to_owned), path: path.into() }
}

pub async fn run(globals: &Globals, arguments: Arguments) -> Result<String> {
    salvage(globals, arguments).await.context("salvage: failed")
}

async fn salvage(globals: &Globals, Arguments { folders, to, only, newer, shard_size }: Arguments) -> Result<String> {
    let (usual_node, only) = (globals.config.parent().map(Path::to_owned), only.as_deref().map(parse_selection));
    let keys = globals.keys().unwrap_or_else(|| shardvol_crypt::Keyring::of_client(&globals.config));
    let request = Request { folders, usual_node, to, only, newer, shard_size, keys };
    raise_file_limit()?;
    let style = ProgressStyle::with_template("{bytes}, {bytes_per_sec}")?;
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    let report = shardvol_salvage::salvage(&request, &move |bytes| bar.inc(bytes)).await?;

    let (list, lines) = (request.to.join(LIST), Vec::from_iter(report.findings.iter().map(describe)));
    let text: String = lines.iter().flat_map(|line| [line.as_str(), "\n"]).collect();
    files::replace(&list, text.as_bytes()).with_context(|| format!("cannot write {}", list.display()))?;
    if globals.json {
        output::print(&format!("{:#}", to_json(&report)))?;
    } else {
        let more = (lines.len() > SHOWN).then(|| format!("{} has {} more.", list.display(), lines.len() - SHOWN));
        output::print(&Vec::from_iter(sources(&report).chain(lines.into_iter().take(SHOWN)).chain(more)).join("\n"))?;
    }
    let losses = report.findings.iter().filter(|finding| finding.flaw.is_loss());
    let flawed = losses.map(|finding| &finding.path).collect::<BTreeSet<_>>().len();
    let got = format!("{} files with {} are in {}", report.files, HumanBytes(report.bytes), request.to.display());
    ensure!(flawed == 0, "{got}, but {flawed} paths may not be as they were; {} lists them", list.display());
    Ok(if globals.json { String::new() } else { format!("salvage: success: {got}") })
}

fn sources(report: &Report) -> impl Iterator<Item = String> {
    report.volumes.iter().map(|Salvaged { folder, catalog, last_change }| match catalog {
        Some(catalog) => {
            let time =
                last_change.map(|time| format!(", which ends at {}", output::local_time(time))).unwrap_or_default();
            format!("{} is from {}{time}.", folder.display(), catalog.display())
        }
        None => format!("{} is from the bricks alone. For names, give a node's folder too.", folder.display()),
    })
}

fn describe(Finding { path, bytes, flaw }: &Finding) -> String {
    let bytes = bytes.as_ref().map(|bytes| format!(", bytes {} to {}", bytes.start, bytes.end - 1));
    format!("{path:?}{}: {flaw}", bytes.unwrap_or_default())
}

fn to_json(report: &Report) -> Value {
    let finding = |Finding { path, bytes, flaw }: &Finding| {
        let message = flaw.to_string();
        let (kind, message) = message.split_once(": ").unwrap_or_default();
        let (offset, length) = bytes.as_ref().map(|bytes| (bytes.start, bytes.end - bytes.start)).unzip();
        json!({
            "path": path.to_string_lossy(), "offset": offset, "length": length,
            "kind": kind, "message": message, "is_loss": flaw.is_loss(),
        })
    };
    let findings = Value::from_iter(report.findings.iter().map(finding));
    json!({ "files": report.files, "bytes": report.bytes, "findings": findings })
}
