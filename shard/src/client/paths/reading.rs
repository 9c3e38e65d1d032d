//! One pass over a file, from its start to the size that it had then. Holes are passed over.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use shardvol_format::catalog::Inode;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{OpenFile, View};
use crate::client::MAX_CALL;

pub struct Reading<'a> {
    file: &'a OpenFile,
    /// As it was at the start.
    pub inode: Inode,
    at: u64,
    /// The next runs of data.
    runs: VecDeque<Range<u64>>,
}

fn changed() -> io::Error {
    io::Error::other("the file changed while it was read; try again, or read a snapshot that `cp` has made of it")
}

impl<'a> Reading<'a> {
    pub(crate) async fn begin(file: &'a OpenFile) -> io::Result<Self> {
        Ok(Self { file, inode: file.inode().await?, at: 0, runs: VecDeque::new() })
    }

    /// The next bytes and their offset. What lies between two such chunks is zeros.
    pub async fn next(&mut self) -> io::Result<Option<(u64, Vec<u8>)>> {
        let size = self.inode.size;
        while self.runs.pop_front_if(|run| run.end <= self.at).is_some() {}
        if self.runs.is_empty() && self.at < size {
            // Finding holes takes a lease.
            let (size_now, runs) = match self.file.view() {
                View::Leased => self.file.handle().find_data(self.at).await?,
                View::Reported => (size, Vec::from_iter(Some(self.at..size))),
            };
            if size_now < size {
                return Err(changed());
            }
            self.runs = runs.into();
        }
        let Some(offset) = self.runs.front().map(|run| run.start.max(self.at)).filter(|offset| *offset < size) else {
            return Ok(None);
        };
        let length = (size - offset).min(MAX_CALL as u64) as usize;
        let data = self.file.read(offset, length).await?;
        if data.len() < length {
            return Err(changed());
        }
        self.at = offset + length as u64;
        Ok(Some((offset, data)))
    }

    /// Writes it all, with its zeros. `progress` is told the bytes so far.
    pub async fn stream(&mut self, mut out: impl AsyncWrite + Unpin, mut progress: impl FnMut(u64)) -> io::Result<()> {
        let mut done = 0;
        while done < self.inode.size {
            let (offset, data) = self.next().await?.unwrap_or((self.inode.size, Vec::new()));
            if done < offset {
                let zeros = tokio::io::repeat(0).take(offset - done);
                tokio::io::copy_buf(&mut tokio::io::BufReader::with_capacity(MAX_CALL, zeros), &mut out).await?;
            }
            out.write_all(&data).await?;
            done = offset + data.len() as u64;
            progress(done);
        }
        out.flush().await
    }

    /// Fails if the file has been written since the start, for then what was read is of no one instant.
    /// Otherwise it returns the size.
    pub async fn check_unchanged(&self) -> io::Result<u64> {
        let (before, now) = (&self.inode, self.file.inode().await?);
        // A file that has only lost its name, as to another `put`, has a new ctime but the same bytes.
        let is_untouched = now.ctime == before.ctime || now.links < before.links;
        if is_untouched && (now.size, now.mtime) == (before.size, before.mtime) { Ok(now.size) } else { Err(changed()) }
    }
}
