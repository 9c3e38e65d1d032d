//! `put` and `get`: copies between a local file and a volume, with no mount.
//!
//! Each writes under a temporary name and renames at the end, so a failure leaves the target as it
//! was. Runs of zeros become holes.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use shardvol_shard::internal::Client;
use shardvol_shard::{File, Volume};
use shardvol_wire::is_zeros;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeekExt, AsyncWrite, AsyncWriteExt};

use crate::cli::{Globals, Usage};
use crate::process::Interrupts;

const CHUNK: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    host: Option<String>,
    volume: String,
    path: String,
}

impl FromStr for Url {
    type Err = Usage;

    fn from_str(text: &str) -> Result<Self, Usage> {
        let wrong = || Usage("write blob://HOST/VOL/PATH, or blob:///VOL/PATH for the configured site".to_owned());
        let (host, rest) = text.strip_prefix("blob://").and_then(|rest| rest.split_once('/')).ok_or_else(wrong)?;
        let (volume, path) = Some(rest.split_once('/').unwrap_or((rest, "")))
            .filter(|(volume, _)| !volume.is_empty())
            .ok_or_else(wrong)?;
        Ok(Self {
            host: (!host.is_empty()).then(|| host.to_owned()),
            volume: volume.to_owned(),
            path: format!("/{path}"),
        })
    }
}

async fn connect(globals: &Globals, url: &Url) -> Result<Volume> {
    Ok(Client::attach(globals.site_at(url.host.as_slice())?, &url.volume).await?.into())
}

/// It is drawn only on a terminal.
fn progress(total: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}"),
        None => (ProgressBar::no_length(), "{bytes}, {bytes_per_sec}"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear))
}

pub async fn put(globals: &Globals, local: &Path, url: Url) -> Result<()> {
    let (source, length): (Box<dyn AsyncRead + Unpin>, _) = if local == "-" {
        (Box::new(tokio::io::stdin()), None)
    } else {
        let file = tokio::fs::File::open(local).await.with_context(|| format!("cannot read {}", local.display()))?;
        let metadata = file.metadata().await?;
        ensure!(!metadata.is_dir(), "{} is a directory; `put` copies one file", local.display());
        (Box::new(file), metadata.is_file().then_some(metadata.len()))
    };
    let (mut interrupts, volume) = (Interrupts::catch()?, connect(globals, &url).await?);
    let mut target = PathBuf::from(&url.path);
    if url.path.ends_with('/') || volume.metadata(&target).await.is_ok_and(|found| found.is_dir) {
        target.push(local.file_name().unwrap_or_default());
    }
    let draft = target.with_file_name(format!(".shardvol-put-{:016x}", rand::random::<u64>()));
    let copy = async {
        ensure!(target.file_name().is_some_and(|name| name != "-" || local != "-"), "name the file in the URL");
        let file = volume.create_file(&draft).await?;
        volume.copy_permissions(&target, &file).await?;
        upload(source, &file, &progress(length)?).await?;
        Ok(volume.rename(&draft, &target).await?)
    };
    let copied = interrupts.or(copy).await;
    if copied.is_err() {
        let _may_not_exist = interrupts.or(async { Ok(volume.remove_file(&draft).await?) }).await;
    }
    let closed = interrupts.or(async { Ok(volume.close().await?) }).await;
    copied.and(closed).with_context(|| format!("cannot put {} in volume {}", target.display(), url.volume))
}

async fn upload(mut source: impl AsyncRead + Unpin, file: &File, progress: &ProgressBar) -> Result<()> {
    let (mut offset, mut written, mut chunk) = (0, 0, Vec::with_capacity(CHUNK));
    while (&mut source).take(CHUNK as u64).read_to_end(&mut chunk).await.context("cannot read the source")? > 0 {
        if !is_zeros(&chunk) {
            file.write_at(offset, &chunk).await?;
            written = offset + chunk.len() as u64;
        }
        offset += chunk.len() as u64;
        progress.set_position(offset);
        chunk.clear();
    }
    if written < offset {
        file.set_len(offset).await?;
    }
    Ok(file.sync().await?)
}

pub async fn get(globals: &Globals, url: Url, local: &Path) -> Result<()> {
    let (mut interrupts, volume) = (Interrupts::catch()?, connect(globals, &url).await?);
    let copy = async {
        let file = volume.open_file(&url.path).await?;
        if local == "-" {
            return stream(&file, &mut tokio::io::stdout()).await;
        }
        let target = if local.is_dir() {
            local.join(Path::new(&url.path).file_name().unwrap_or_default())
        } else {
            local.to_owned()
        };
        download(&file, &target).await.with_context(|| format!("to {}", target.display()))
    };
    let copied = interrupts.or(copy).await;
    let closed = interrupts.or(async { Ok(volume.close().await?) }).await;
    copied.and(closed).with_context(|| format!("cannot get {} from volume {}", url.path, url.volume))
}

/// Hands each chunk to `sink`. A copy of a file that changed meanwhile is of no one instant.
async fn read_all(file: &File, mut sink: impl AsyncFnMut(&[u8]) -> std::io::Result<()>) -> Result<u64> {
    let before = file.metadata().await?;
    let progress = progress(Some(before.size))?;
    for offset in (0..before.size).step_by(CHUNK) {
        sink(&file.read_at(offset, CHUNK).await?).await?;
        progress.set_position(offset);
    }
    let after = file.metadata().await?;
    ensure!(
        (after.size, after.modified, after.changed) == (before.size, before.modified, before.changed),
        "the file changed while it was read; try again"
    );
    Ok(before.size)
}

async fn stream(file: &File, out: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
    read_all(file, async |data| out.write_all(data).await).await?;
    Ok(out.flush().await?)
}

async fn download(file: &File, target: &Path) -> Result<()> {
    let existing = std::fs::metadata(target).ok();
    if existing.as_ref().is_some_and(|found| !found.is_file()) {
        return stream(file, &mut tokio::fs::File::options().write(true).open(target).await?).await;
    }
    let target = target.canonicalize().or_else(|_| std::path::absolute(target))?;
    let mut draft = tempfile::Builder::new();
    draft
        .prefix(".shardvol-get-")
        .permissions(existing.map_or(PermissionsExt::from_mode(0o666), |found| found.permissions()));
    let (out, draft) = draft.tempfile_in(target.parent().unwrap_or(&target))?.into_parts();
    let mut out = tokio::fs::File::from_std(out);
    let write = async |data: &[u8]| {
        if is_zeros(data) {
            out.seek(std::io::SeekFrom::Current(data.len() as i64)).await.map(drop)
        } else {
            out.write_all(data).await
        }
    };
    let size = read_all(file, write).await?;
    out.flush().await?;
    out.set_len(size).await?;
    out.sync_all().await?;
    Ok(draft.persist(target)?)
}
