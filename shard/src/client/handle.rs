//! An open file.
//!
//! Once acknowledged writes to a file have been lost, every later write and sync fails on each
//! handle that was open at the time.

mod copies;
mod copy;
mod locks;

use std::ops::Range;

use shardvol_format::Gfid;
use shardvol_format::catalog::{FsError, Inode, MAX_FILE_SIZE};

pub use self::locks::LockRequest;
use super::Client;
use super::leases::Use;
use super::machines::lease::Access;
use super::reader::ReadAhead;
use crate::error::Outcome;

/// The most that one read or write takes, as in FUSE.
pub(crate) const MAX_CALL: usize = 1 << 20;

/// Up to `length` bytes, in reads of at most `MAX_CALL`. A short one ends it.
async fn read_in_calls<F: Future<Output = Outcome<Vec<u8>>>>(
    offset: u64,
    length: usize,
    read: impl Fn(u64, usize) -> F,
) -> Outcome<Vec<u8>> {
    let read = move |done: usize| read(offset.saturating_add(done as u64), (length - done).min(MAX_CALL));
    let mut data = read(0).await?;
    let mut last = data.len();
    while last == MAX_CALL && data.len() < length {
        let more = read(data.len()).await?;
        last = more.len();
        data.extend(more);
    }
    Ok(data)
}

pub struct Handle {
    file: Use,
    client: Client,
    known_losses: u64,
    ahead: ReadAhead,
}

impl Handle {
    pub(super) fn new(client: Client, gfid: Gfid) -> Self {
        let file = client.core.leases.use_file(gfid);
        Self { known_losses: file.known_losses(), file, client, ahead: ReadAhead::default() }
    }

    pub fn gfid(&self) -> Gfid {
        self.file.gfid()
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    pub(super) fn file(&self) -> &Use {
        &self.file
    }

    /// Up to `length` bytes. Fewer mean that the file ends there.
    pub async fn read(&self, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        self.read_under(offset, length, false).await
    }

    /// The same. With `to_write` it takes the write lease, for bytes that may be changed and written back.
    pub async fn read_under(&self, offset: u64, length: usize, to_write: bool) -> Outcome<Vec<u8>> {
        let access = if to_write { Access::Write } else { Access::Read };
        let read = |offset, length| self.client.core.reader.read(&self.file, offset, length, &self.ahead, access);
        self.client.core.shared.throttle.pace_data(&self.file, 1, 0).await;
        let data = read_in_calls(offset, length, read).await?;
        // Only now is it known where the file ends.
        self.client.core.shared.throttle.pace_data(&self.file, 0, data.len()).await;
        Ok(data)
    }

    /// Up to `length` bytes of what the file's writer last reported. Fewer mean that this ends there.
    pub(crate) async fn read_reported(&self, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        let glance = |offset, length| self.client.core.reader.glance(self.gfid(), offset, length, &self.ahead);
        let data = read_in_calls(offset, length, glance).await?;
        self.client.core.shared.throttle.pace_data(&self.file, 1, data.len()).await;
        Ok(data)
    }

    /// Queues `data` at `offset`, or at the file's end.
    pub async fn write(&self, offset: Option<u64>, data: &[u8]) -> Outcome {
        self.write_as(offset, data, false).await.map(drop)
    }

    /// The same. It returns the byte of the file at which the data ends, or 0 if there is none.
    ///
    /// With `is_accepted` no quota refuses it, for bytes that a program has stored in a mapping.
    pub async fn write_as(&self, offset: Option<u64>, data: &[u8], is_accepted: bool) -> Outcome<u64> {
        if data.len() > MAX_CALL && !is_accepted && self.client.volume().has_quotas {
            let whole = self.client.core.writer.foresee_write(&self.file, offset, data.len() as u64, self.known_losses);
            Box::pin(whole).await?;
        }
        let mut end = 0;
        for (at, chunk) in data.chunks(MAX_CALL).enumerate() {
            let offset = offset.map(|offset| offset.saturating_add((at * MAX_CALL) as u64));
            self.client.core.shared.throttle.pace_data(&self.file, (at == 0).into(), chunk.len()).await;
            end = self.client.core.writer.write(&self.file, offset, chunk, is_accepted, self.known_losses).await?;
        }
        Ok(end)
    }

    pub async fn stat(&self) -> Outcome<Inode> {
        self.client.stat(self.gfid()).await
    }

    /// The file's size, and some of the runs of data from `offset` on. There are none only if the rest is a hole.
    pub async fn find_data(&self, offset: u64) -> Outcome<(u64, Vec<Range<u64>>)> {
        self.client.core.holes.find_data(&self.file, offset).await
    }

    /// Makes a range read as zeros, and frees its whole blocks. The size stays.
    pub async fn punch(&self, range: Range<u64>) -> Outcome {
        let range = range.start.min(MAX_FILE_SIZE)..range.end.min(MAX_FILE_SIZE);
        self.client.core.writer.punch(&self.file, range, self.known_losses).await
    }

    /// Sets room aside for the holes of `range`, and extends the file over it unless `keep_size`.
    ///
    /// With `zeroes`, all of the range becomes such a hole. If there is no room, its data stays.
    pub async fn allocate(&self, range: Range<u64>, keep_size: bool, zeroes: bool) -> Outcome {
        if range.end > MAX_FILE_SIZE {
            return Err(FsError::TooLarge.into());
        }
        self.client.core.writer.allocate(&self.file, range, keep_size, zeroes, self.known_losses).await
    }

    pub async fn truncate(&self, size: u64) -> Outcome {
        self.client.core.writer.truncate(&self.file, |_| size, self.known_losses).await
    }

    /// Adds a hole to a file that is shorter than `size`.
    pub async fn extend(&self, size: u64) -> Outcome {
        if self.stat().await?.size < size {
            self.client.core.writer.truncate(&self.file, |now| now.max(size), self.known_losses).await?;
        }
        Ok(())
    }

    /// Waits until `multi-write-confirms` bricks hold all that this client has written to the file.
    pub async fn confirm(&self) -> Outcome {
        self.client.core.writer.confirm(&self.file).await
    }

    /// Waits until a quorum has committed all that this client has written to the file.
    pub async fn sync(&self) -> Outcome {
        self.client.core.writer.sync(&self.file, self.known_losses).await
    }
}
