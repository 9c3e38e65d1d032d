//! `import`: copies a local tree into a volume.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use shardvol_format::settings::parse_duration;
use shardvol_import::{Import, Notice, Settings, Tally};
use shardvol_shard::internal::Client;
use tokio::time::{Instant, interval};

use crate::cli::{Globals, Usage};
use crate::mount::Source;
use crate::process::Interrupts;

const REDRAW: Duration = Duration::from_millis(200);
/// How often a line of progress is written where there is no terminal.
const LOG_INTERVAL: Duration = Duration::from_secs(30);

/// Copy a tree, such as a mounted Gluster volume, into a volume; run it again to resume or to catch up
#[derive(clap::Args)]
#[command(after_help = "Example:\n  shardvol import /mnt/gluster images --watch")]
pub struct Arguments {
    /// The local directory whose entries are copied
    dir: PathBuf,
    #[arg(value_name = "[HOST[,HOST]:/]VOL[/SUBDIR]")]
    volume: String,
    /// Follow changes and removals until Ctrl-C or SIGTERM, and then scan once more
    #[arg(long)]
    watch: bool,
    /// How often --watch scans all of DIR, for the changes that other machines have made
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_interval, requires = "watch")]
    rescan: Duration,
    /// Remove the copies of what has gone from DIR, as --watch does
    #[arg(long)]
    delete: bool,
    /// Replace what others have made or changed in the volume, where DIR has the same name
    #[arg(long)]
    overwrite: bool,
    /// Compare the contents of all files, even of those whose size and times are as before
    #[arg(long)]
    verify: bool,
    /// The folder for the journal of what has been copied [default: ~/.local/state/shardvol]
    #[arg(long, value_name = "FOLDER")]
    state: Option<PathBuf>,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    parse_duration(text).filter(|time| !time.is_zero()).ok_or("write a time above zero, such as 30s, 5m or 1h")
}

fn default_state() -> Result<PathBuf> {
    let named = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder = named.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(folder.context("there is no home directory; name a folder with --state")?.join("shardvol"))
}

pub async fn run(globals: &Globals, arguments: Arguments) -> Result<String> {
    let Arguments { dir, volume, watch, rescan, delete, overwrite, verify, state } = arguments;
    let Source { nodes, volume, path } = Source::parse(&volume);
    ensure!(!volume.is_empty(), Usage("import: name a volume after the directory".to_owned()));
    let state = state.map_or_else(default_state, Ok)?;
    let settings =
        Settings { source: dir.clone(), target: path.into(), state, delete: delete || watch, overwrite, verify };
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {msg}")?;
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    let import = async {
        let client = Client::attach(globals.site_at(&nodes)?, &volume).await?;
        let mut interrupts = Interrupts::catch()?;
        let (shown, source) = (bar.clone(), dir.clone());
        let tell = move |notice: Notice| shown.suspend(|| eprintln!("{}", describe(&source, notice)));
        let copied = match interrupts.or(async { Ok(Import::open(client.clone(), settings, tell).await?) }).await {
            Ok(import) => drive(&import, watch.then_some(rescan), &mut interrupts, &bar).await.map(|()| import.tally()),
            Err(error) => Err(error),
        };
        let closed = interrupts.or(async { Ok(client.detach().await?) }).await;
        let tally = copied.and_then(|tally| closed.map(|()| tally))?;
        let Tally { problems, entries, .. } = tally;
        ensure!(problems == 0, "{problems} of {entries} entries are not copied, as listed above; all others are");
        Ok(tally)
    };
    let Tally { entries, changed, removed, kept, read, written, .. } = import.await.context("import: failed")?;
    if globals.json {
        let tally = json!({
            "entries": entries, "changed": changed, "removed": removed, "kept": kept,
            "bytes_read": read, "bytes_written": written,
        });
        return Ok(format!("{tally:#}"));
    }
    let (read, written) = (HumanBytes(read), HumanBytes(written));
    let mut text = format!(
        "import: success: {entries} entries, {changed} changes, {removed} removals; read {read}, wrote {written}"
    );
    if kept > 0 {
        let why = if delete || watch { "others have changed them" } else { "--delete removes them" };
        text += &format!("\n{kept} entries that have gone from {} stay in the volume: {why}.", dir.display());
    }
    Ok(text)
}

/// Runs the import and shows its progress. Each signal ends it in a more hurried way.
async fn drive(
    import: &Import,
    rescan: Option<Duration>,
    interrupts: &mut Interrupts,
    bar: &ProgressBar,
) -> Result<()> {
    let mut work = pin!(async {
        match rescan {
            Some(rescan) => import.follow(rescan).await,
            None => import.run().await,
        }
    });
    let (mut signals, mut ticks, mut logged) = (u8::from(rescan.is_none()), interval(REDRAW), Instant::now());
    loop {
        tokio::select! {
            outcome = &mut work => return Ok(outcome?),
            _ = interrupts.next() => {
                signals += 1;
                match signals {
                    1 => {
                        bar.suspend(|| eprintln!("Cutting over: one last scan follows. Another Ctrl-C stops it."));
                        import.cut_over();
                    }
                    2 => import.stop(),
                    _ => bail!("interrupted"),
                }
            }
            _ = ticks.tick() => {
                let Tally { entries, size, done, .. } = import.tally();
                bar.set_length(size);
                bar.set_position(done);
                bar.set_message(format!("{entries} entries"));
                if bar.is_hidden() && done < size && logged.elapsed() >= LOG_INTERVAL {
                    eprintln!("{} of {}, {entries} entries", HumanBytes(done), HumanBytes(size));
                    logged = Instant::now();
                }
            }
        }
    }
}

fn describe(source: &Path, notice: Notice) -> String {
    match notice {
        Notice::Problem(path, problem) => format!("{:?}: {problem}", source.join(path)),
        Notice::XattrLeftOut(name) => {
            format!("A volume cannot keep the xattr {}; it is left out.", name.escape_ascii())
        }
        Notice::AclsHidden => format!("{} is mounted without `-o acl`, so no ACLs are copied.", source.display()),
        Notice::Unwatched(error) => format!("Some changes will be found only by the scans: {error}"),
        Notice::Watching => format!(
            "Following {}. To cut over, stop all that writes to it, and then press Ctrl-C or send SIGTERM.",
            source.display()
        ),
        Notice::Overflowed => "Too much has changed to follow, so all is scanned.".to_owned(),
    }
}
