//! Makes a copy's bytes those of its source, and writes only the blocks that differ. Blocks of zeros become holes.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use shardvol_format::{BLOCK, is_zeros};
use shardvol_shard::internal::Handle;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::copy::Work;
use crate::error::{Attempt, Failure};

const CHUNK: u64 = 1 << 20;
/// How much of a file is gone through again after a crash. Each such stretch ends with a sync.
const STRETCH: u64 = 256 << 20;

/// The next bytes of a source, after the hole that may come first.
struct Chunk {
    offset: u64,
    bytes: Vec<u8>,
    /// Whether its file system can say where the holes are.
    can_seek: bool,
}

fn read_chunk(file: &Arc<File>, rest: Range<u64>, can_seek: bool) -> JoinHandle<io::Result<Chunk>> {
    let file = file.clone();
    spawn_blocking(move || {
        let (offset, can_seek) = match can_seek.then(|| seek(&*file, SeekFrom::Data(rest.start))) {
            Some(Ok(data)) => ((data - data % BLOCK as u64).clamp(rest.start, rest.end), true),
            Some(Err(Errno::NXIO)) => (rest.end, true),
            _ => (rest.start, false),
        };
        let mut bytes = vec![0; (rest.end - offset).min(CHUNK) as usize];
        file.read_exact_at(&mut bytes, offset).map(|()| Chunk { offset, bytes, can_seek })
    })
}

/// The runs of blocks in which `new` differs from `old`, and whether each is zeros. Past its end, `old` is zeros.
fn differences(old: &[u8], new: &[u8]) -> Vec<(Range<usize>, bool)> {
    let mut runs = Vec::<(Range<usize>, bool)>::new();
    for (start, block) in (0..new.len()).step_by(BLOCK).zip(new.chunks(BLOCK)) {
        let (end, is_hole) = (start + block.len(), is_zeros(block));
        let rest = block.strip_prefix(&old[start.min(old.len())..end.min(old.len())]);
        match runs.last_mut() {
            _ if rest.is_some_and(|rest| rest.is_empty() || is_zeros(rest)) => {}
            Some((run, was_hole)) if run.end == start && *was_hole == is_hole => run.end = end,
            _ => runs.push((start..end, is_hole)),
        }
    }
    runs
}

pub(crate) struct Transfer<'a, 'b> {
    work: &'a mut Work<'b>,
    handle: &'a Handle,
    /// The copy's, at the start.
    size: u64,
    /// The next of its runs of data, or nothing once there are no more.
    runs: Option<VecDeque<Range<u64>>>,
    /// The copy is up to date before this byte.
    at: u64,
}

impl<'a, 'b> Transfer<'a, 'b> {
    pub fn new(work: &'a mut Work<'b>, handle: &'a Handle, size: u64) -> Self {
        Self { at: work.record.done, runs: (size > 0).then(VecDeque::new), work, handle, size }
    }

    /// Goes on from where the record says, and notes how far it has durably got. Says whether that is the end.
    pub async fn run(mut self, file: &Arc<File>) -> Attempt<bool> {
        let (end, done) = (self.work.record.stamp.size, self.at);
        self.work.import.count(|tally| tally.done = tally.done.saturating_add(done));
        if self.size > end {
            self.work.begin_change()?;
            self.handle.truncate(end).await?;
        }
        let copied = match self.copy(file, end).await {
            Err(fatal @ Failure::Fatal(_)) => return Err(fatal),
            copied => copied,
        };
        self.handle.sync().await?;
        self.work.record.done = self.at;
        copied?;
        if self.at == end && self.size < end {
            self.work.begin_change()?;
            self.handle.extend(end).await?;
        }
        Ok(self.at == end)
    }

    async fn copy(&mut self, file: &Arc<File>, end: u64) -> Attempt {
        let import = self.work.import;
        let mut next = (self.at < end).then(|| read_chunk(file, self.at..end, true));
        while let Some(reading) = next.filter(|_| !import.is_stopping()) {
            let Chunk { offset, bytes, can_seek } = reading.await.map_err(io::Error::other)??;
            let after = offset + bytes.len() as u64;
            next = (after < end).then(|| read_chunk(file, after..end, can_seek));
            self.lay(offset, &bytes).await?;
            let passed = after - std::mem::replace(&mut self.at, after);
            import.count(|tally| {
                (tally.done, tally.read) = (tally.done.saturating_add(passed), tally.read + after - offset)
            });
            if after - self.work.record.done >= STRETCH {
                self.handle.sync().await?;
                self.work.record.done = after;
                self.work.save()?;
                import.journal.sync().await?;
            }
        }
        Ok(())
    }

    /// Gives the copy a hole up to `offset`, and these bytes from there.
    async fn lay(&mut self, offset: u64, bytes: &[u8]) -> Attempt {
        if self.has_data(self.at..offset).await? {
            self.work.begin_change()?;
            self.handle.punch(self.at..offset).await?;
        }
        let has_data = self.has_data(offset..offset + bytes.len() as u64).await?;
        let old = if has_data { self.handle.read(offset, bytes.len()).await? } else { Vec::new() };
        for (run, is_hole) in differences(&old, bytes) {
            let (start, end) = (offset + run.start as u64, offset + run.end as u64);
            self.work.begin_change()?;
            if is_hole {
                self.handle.punch(start..end).await?;
            } else {
                self.handle.write(Some(start), &bytes[run]).await?;
                self.work.import.count(|tally| tally.written += end - start);
            }
        }
        Ok(())
    }

    /// Whether the copy has data in `range`, which must lie past all that was asked for or written before.
    async fn has_data(&mut self, range: Range<u64>) -> Attempt<bool> {
        while let Some(runs) = self.runs.as_mut().filter(|_| !range.is_empty()) {
            match runs.front() {
                Some(run) if run.end <= range.start => drop(runs.pop_front()),
                Some(run) => return Ok(run.start < range.end),
                None => {
                    let (_, found) = self.handle.find_data(range.start).await?;
                    self.runs = (!found.is_empty()).then(|| found.into());
                }
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocks(values: &[u8]) -> Vec<u8> {
        values.iter().flat_map(|value| [*value; BLOCK]).collect()
    }

    #[test]
    fn only_blocks_that_differ_are_written_or_punched() {
        let found = differences(&blocks(&[1, 1, 1, 1, 1]), &blocks(&[1, 2, 2, 0, 1, 0, 3]));
        assert_eq!(found, [(BLOCK..3 * BLOCK, false), (3 * BLOCK..4 * BLOCK, true), (6 * BLOCK..7 * BLOCK, false)]);
    }

    #[test]
    fn a_copy_that_ends_within_a_block_is_zeros_from_there() {
        assert_eq!(differences(&[1, 2], &[1, 2, 0, 0]), []);
        assert_eq!(differences(&[1, 2], &[1, 2, 0, 3]), [(0..4, false)]);
        assert_eq!(differences(&[1, 2], &[0, 0, 0]), [(0..3, true)]);
    }
}
