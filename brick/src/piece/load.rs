//! Opens a piece: takes its index from the changelog, scans the rest, and cuts off a torn tail.
//!
//! All that a loaded piece holds is durable, and was read from the disk itself.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};
use shardvol_changelog::{Entry, Header, Part, Span};
use shardvol_wire::brick::BrickError;
use shardvol_wire::{Blocks, Content, Extent, ShardId, files};

use super::format::{self, BadPreamble, PREAMBLE, Preamble};
use super::{Piece, State};
use crate::disk::blocking;

impl Piece {
    pub(super) async fn load(&self) -> Result<State, BrickError> {
        let (shard, path) = (self.shard, self.path());
        let Some((file, preamble, size)) = blocking(move || open(&path, shard)).await? else {
            return Ok(State::empty());
        };
        let file = Arc::new(file);
        let mut state = State { file: Some(file.clone()), layout: preamble.layout, ..State::empty() };
        match self.store.changelog.load(shard, preamble.layout).await {
            Ok(Some(indexed)) if indexed.length <= size => {
                indexed.entries.into_iter().for_each(|entry| state.history.add(entry));
                state.indexed = indexed.length;
            }
            Ok(_) => {}
            Err(error) => tracing::warn!(%shard, %error, "scanning the piece in place of its changelog"),
        }
        state.length = state.indexed;
        if state.length < size {
            let (start, path, tail) = (state.length.max(PREAMBLE as u64), self.path(), file.clone());
            self.must_hold(blocking(move || settle(&tail, &path, start)).await)?;
            let (entries, length) = blocking(move || recover(&file, &preamble, start, size)).await?;
            entries.into_iter().for_each(|entry| state.add(entry));
            state.length = length;
        }
        state.synced = state.length;
        Ok(state)
    }
}

fn open(path: &Path, shard: ShardId) -> Result<Option<(File, Preamble, u64)>, BrickError> {
    let file = match OpenOptions::new().read(true).write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let (size, mut bytes) = (file.metadata()?.len(), [0; PREAMBLE]);
    if size >= PREAMBLE as u64 {
        file.read_exact_at(&mut bytes, 0)?;
    }
    match Preamble::decode(&bytes) {
        Ok(preamble) if preamble.shard == shard => Ok(Some((file, preamble, size))),
        // A crash came before the first sync.
        _ if bytes == [0; PREAMBLE] => Ok(None),
        Err(BadPreamble::Format(found)) => Err(BrickError::Format { shard, found }),
        _ => Err(BrickError::Damaged { shard, position: 0 }),
    }
}

/// Syncs the tail and drops it from the page cache, which may hold what an earlier sync lost.
fn settle(file: &File, path: &Path, start: u64) -> io::Result<()> {
    file.sync_data()?;
    files::sync_parent(path)?;
    Ok(fadvise(file, start, None, Advice::DontNeed)?)
}

/// The sound records from `start`, and the length that the file has once the rest is cut off.
fn recover(file: &File, preamble: &Preamble, start: u64, size: u64) -> Result<(Vec<Entry>, u64), BrickError> {
    let (mut entries, mut length) = (Vec::new(), start);
    while let Some(entry) = next_record(file, preamble, length, size)? {
        length = entry.position + entry.header.body_length();
        entries.push(entry);
    }
    if length < preamble.sealed {
        return Err(BrickError::Damaged { shard: preamble.shard, position: length });
    }
    if length < size {
        tracing::info!(shard = %preamble.shard, bytes = size - length, "cutting off a torn tail");
        file.set_len(length)?;
        file.sync_data()?;
    }
    Ok((entries, length))
}

fn next_record(file: &File, preamble: &Preamble, start: u64, size: u64) -> io::Result<Option<Entry>> {
    let Some(Entry { header, position }) = format::read_entry(file, preamble.layout, start, size)? else {
        return Ok(None);
    };
    // A bad block among the sealed ones is rot, not a tear: it fails the reads that need it.
    if let Header::Part(Part { span: Span { first, seal: Some(seal), .. }, .. }) = header
        && start >= preamble.sealed
    {
        let mut bytes = vec![0; header.body_length() as usize];
        file.read_exact_at(&mut bytes, position)?;
        if (Extent { first, content: Content::Data(Blocks { seal, bytes: bytes.into() }) }).verify().is_err() {
            return Ok(None);
        }
    }
    Ok(Some(Entry { header, position }))
}
