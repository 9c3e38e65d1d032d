//! What flows through pipes: `cat`, `append`, and `put` and `get` with a stream at their local end.

use std::io::{self, ErrorKind, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use shardvol_format::catalog::Kind;
use shardvol_shard::{Appender, Volume};
use tokio::io::AsyncWrite;
use tokio::sync::mpsc;

use super::end::{End, ends_in_slash, resolve};
use super::grammar::{ReadOptions, WriteOptions};
use super::url::{Url, printable};
use super::{Invocation, progress};

/// What a pipe holds.
const READ: usize = 64 << 10;

/// Checks that a URL can be given to a stream, which has no name of its own.
async fn check_name(volume: &Volume, url: &Url) -> Result<()> {
    let end = End::Remote(volume.clone(), url.clone());
    let is_directory = ends_in_slash(&url.path) || end.kind(false).await? == Some(Kind::Directory);
    ensure!(!is_directory, "{url} is a directory; name the file in the URL");
    end.target_for(None).await.map(drop)
}

pub async fn put(volume: &Volume, url: &Url) -> Result<()> {
    check_name(volume, url).await?;
    let bar = if io::stdin().is_terminal() { ProgressBar::hidden() } else { progress(None)? };
    let put = async {
        let draft = volume.draft(&url.path, 0o644).await?;
        let size = draft.fill(tokio::io::stdin(), |done| bar.set_position(done)).await?;
        draft.publish(size).await
    };
    put.await.with_context(|| format!("cannot put {url}"))
}

/// With `is_strict` it fails if the file changes meanwhile.
async fn send(
    volume: &Volume,
    url: &Url,
    out: impl AsyncWrite + Unpin,
    is_strict: bool,
    bar: ProgressBar,
) -> io::Result<()> {
    resolve(volume, url).await?;
    let file = volume.open_file(&url.path).await?;
    let mut reading = file.reading().await?;
    bar.set_length(reading.inode.size);
    reading.stream(out, |done| bar.set_position(done)).await?;
    if is_strict { reading.check_unchanged().await.map(drop) } else { Ok(()) }
}

/// Writes a file to standard output. A reader that has left, such as `head`, is no error.
pub async fn print(volume: &Volume, url: &Url, is_strict: bool) -> Result<()> {
    let bar = if io::stdout().is_terminal() { ProgressBar::hidden() } else { progress(Some(0))? };
    match send(volume, url, tokio::io::stdout(), is_strict, bar).await {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        sent => sent.with_context(|| format!("cannot read {url}")),
    }
}

/// Writes a file to a device or a named pipe.
pub async fn get(volume: &Volume, url: &Url, to: &Path) -> Result<()> {
    let failure = || format!("cannot copy {url} to {}", printable(to));
    let out = tokio::fs::File::options().write(true).open(to).await.with_context(failure)?;
    send(volume, url, out, true, progress(Some(0))?).await.with_context(failure)
}

/// Reads on a thread of its own, so that input gathers while a record waits for its commit.
fn read_ahead(mut source: impl Read + Send + 'static) -> mpsc::Receiver<io::Result<Vec<u8>>> {
    let (sender, chunks) = mpsc::channel(Appender::MAX_RECORD / READ);
    std::thread::spawn(move || {
        let mut buffer = vec![0; READ];
        loop {
            let chunk = match source.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                read => read.map(|length| buffer[..length].to_vec()),
            };
            let has_failed = chunk.is_err();
            if sender.blocking_send(chunk).is_err() || has_failed {
                return;
            }
        }
    });
    chunks
}

/// How much of the input makes the next record: whole lines, unless one is too long for that or the input has ended.
fn next_record(input: &[u8], has_ended: bool) -> usize {
    let most = &input[..input.len().min(Appender::MAX_RECORD)];
    let uncut = if has_ended || most.len() == Appender::MAX_RECORD { most.len() } else { 0 };
    most.iter().rposition(|byte| *byte == b'\n').map_or(uncut, |last| last + 1)
}

async fn append(appender: &Appender, source: impl Read + Send + 'static, bar: &ProgressBar) -> Result<()> {
    let (mut chunks, mut input, mut has_ended) = (read_ahead(source), Vec::new(), false);
    while !has_ended {
        let mut gathered = Vec::new();
        has_ended = chunks.recv_many(&mut gathered, Appender::MAX_RECORD / READ).await == 0;
        for chunk in gathered {
            input.extend(chunk.context("cannot read the source")?);
        }
        while let length @ 1.. = next_record(&input, has_ended) {
            appender.append(&input[..length]).await?;
            bar.inc(length as u64);
            input.drain(..length);
        }
    }
    Ok(appender.sync().await?)
}

impl Invocation<'_> {
    pub async fn cat(&mut self, urls: &[Url], options: ReadOptions) -> Result<()> {
        for url in urls {
            print(&self.reader(url, options).await?, url, false).await?;
        }
        Ok(())
    }

    pub async fn append(&mut self, file: &Path, url: &Url, lazy: bool, options: WriteOptions) -> Result<()> {
        let (source, bar): (Box<dyn Read + Send>, _) = if file == "-" {
            (Box::new(io::stdin()), if io::stdin().is_terminal() { ProgressBar::hidden() } else { progress(None)? })
        } else {
            let opened =
                tokio::fs::File::open(file).await.with_context(|| format!("cannot read {}", printable(file)))?;
            let found = opened.metadata().await?;
            ensure!(!found.is_dir(), "{} is a directory; `append` takes a file", printable(file));
            (Box::new(opened.into_std().await), progress(found.is_file().then_some(found.len()))?)
        };
        let volume = self.writer(url, options, lazy).await?;
        check_name(&volume, url).await?;
        let appender = volume.appender(&url.path).await.with_context(|| format!("cannot append to {url}"))?;
        let appended = append(&appender, source, &bar).await;
        appended.with_context(|| format!("cannot append to {url} beyond byte {} of the input", bar.position()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_ends_with_a_line_where_it_can() {
        assert_eq!([next_record(b"a\nb\nc", false), next_record(b"c", false), next_record(b"c", true)], [4, 0, 1]);
        assert_eq!(next_record(b"", true), 0);
        let mut long = vec![b'x'; Appender::MAX_RECORD + 9];
        assert_eq!(next_record(&long, false), Appender::MAX_RECORD);
        (long[2], long[Appender::MAX_RECORD]) = (b'\n', b'\n');
        assert_eq!(next_record(&long, true), 3);
    }
}
