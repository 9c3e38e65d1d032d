//! The file that says what this node has told the others: its vote, and how far its log and its state reach.
//!
//! SQLite takes a rotten frame of its WAL for the end, and goes on as if the later commits had never been. So from
//! op-version 2 on they are noted here as well. The file has the note twice, each with a checksum.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use shardvol_config::files;
use shardvol_format::stored::checks::Promised;
use shardvol_format::{decode, encode};
use shardvol_task::blocking;

use crate::database::storage;
use crate::state::Outcome;

pub(crate) const FILE: &str = "promises";
/// Each copy lies in a block of its own, and within one sector of that.
const COPY: usize = 4096;
const SECTOR: usize = 512;
/// A second sync for each entry would slow every commit by a third. A note that a power cut takes is only too modest.
const SYNC_DELAY: Duration = Duration::from_millis(100);

pub(crate) enum Found {
    /// The node has not seen op-version 2.
    Nothing,
    Unreadable,
    Kept {
        promised: Promised,
        is_whole: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Durable {
    Now,
    Soon,
}

pub(crate) struct Promises {
    file: Arc<File>,
    pub promised: Promised,
    is_sync_due: Arc<AtomicBool>,
}

fn contents(promised: &Promised) -> Vec<u8> {
    let mut copy = encode(promised);
    copy.resize(SECTOR - 4, 0);
    copy.extend(crc32c::crc32c(&copy).to_le_bytes());
    copy.resize(COPY, 0);
    copy.repeat(2)
}

fn parse(copy: &[u8]) -> Option<Promised> {
    let (note, checksum) = copy.get(..SECTOR)?.split_last_chunk()?;
    decode(note).ok().filter(|_| crc32c::crc32c(note).to_le_bytes() == *checksum)
}

pub(crate) async fn read(folder: &Path) -> Outcome<Found> {
    let path = folder.join(FILE);
    let bytes = match tokio::fs::read(&path).await {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Found::Nothing),
        Err(error) if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => Vec::new(),
        read => read.map_err(|cause| storage(format!("{}: {cause}", path.display())))?,
    };
    let copies: Vec<_> = bytes.chunks(COPY).filter_map(parse).collect();
    let is_whole = copies.len() == 2;
    // A power cut may have let only one be written.
    let newest = copies.into_iter().max_by_key(|promised| promised.sequence);
    Ok(newest.map_or(Found::Unreadable, |promised| Found::Kept { promised, is_whole }))
}

impl Promises {
    /// Writes the file anew.
    pub async fn create(folder: &Path, promised: Promised) -> Outcome<Self> {
        let (path, bytes) = (folder.join(FILE), contents(&promised));
        let create = move || files::replace(&path, &bytes).and_then(|()| File::options().write(true).open(&path));
        let file = blocking(create).await.map_err(storage)?;
        Ok(Self { file: Arc::new(file), promised, is_sync_due: Arc::default() })
    }

    pub(super) async fn change(&mut self, durable: Durable, change: impl FnOnce(&mut Promised)) -> Outcome {
        change(&mut self.promised);
        self.promised.sequence += 1;
        let (file, bytes) = (self.file.clone(), contents(&self.promised));
        let write = move || {
            file.write_all_at(&bytes, 0)?;
            if durable == Durable::Now { file.sync_data() } else { Ok(()) }
        };
        blocking(write).await.map_err(|cause| storage(format!("{FILE}: {cause}")))?;
        if durable == Durable::Soon && !self.is_sync_due.swap(true, Ordering::Relaxed) {
            tokio::spawn(sync_later(self.file.clone(), self.is_sync_due.clone()));
        }
        Ok(())
    }
}

async fn sync_later(file: Arc<File>, is_due: Arc<AtomicBool>) {
    tokio::time::sleep(SYNC_DELAY).await;
    is_due.store(false, Ordering::Relaxed);
    if let Err(error) = blocking(move || file.sync_data()).await {
        tracing::warn!(%error, "the catalog's promises could not be synced");
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::stored::raft::{EntryId, Vote};
    use shardvol_format::{NodeId, OpVersion};

    use super::*;

    #[tokio::test]
    async fn the_largest_note_outlasts_a_change_to_any_one_byte() {
        let folder = tempfile::tempdir().unwrap();
        let entry = Some(EntryId { term: u64::MAX, leader: u64::MAX, index: u64::MAX });
        let vote = Some(Vote { term: u64::MAX, node: u64::MAX, is_committed: true });
        let (op_version, node) = (OpVersion::LATEST, NodeId(u64::MAX));
        let promised =
            Promised { op_version, sequence: u64::MAX, node, vote, purged: entry, last: entry, state: entry };
        for at in (0..SECTOR).chain(COPY..COPY + SECTOR) {
            let mut bytes = contents(&promised);
            bytes[at] ^= 4;
            std::fs::write(folder.path().join(FILE), bytes).unwrap();
            let found = read(folder.path()).await.unwrap();
            assert!(matches!(found, Found::Kept { promised: read, is_whole: false } if read == promised), "byte {at}");
        }
    }
}
