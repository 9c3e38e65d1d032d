//! Gives back the room of versions that nobody needs, by rewriting a piece or removing it.
//!
//! Writes go on while the bulk is copied. The new file is whole and durable before it takes the
//! piece's name, and has a layout number of its own.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use shardvol_changelog::{Entry, Header};
use shardvol_wire::brick::BrickError;
use shardvol_wire::catalog::Retention;
use shardvol_wire::{BLOCK, files};

use super::format::{self, PREAMBLE, Preamble};
use super::{Piece, State, create};
use crate::disk::blocking;

/// A piece that was written this recently will soon have more dead records.
const SETTLING: Duration = Duration::from_secs(3);
/// A piece is rewritten once it is this many tenths of what it needs, at rest and while written.
const SLACK_AT_REST: u64 = 14;
const SLACK_WHILE_WRITTEN: u64 = 30;
/// A header's usual size.
const OVERHEAD: u64 = 32;

/// What became of a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tidied {
    /// There is no file any more.
    Gone,
    /// It is as small as it is worth making it.
    Settled,
    /// It is being written, and is worth another look later.
    InUse,
}

impl Piece {
    pub async fn tidy(&self, retention: &Retention) -> Result<Tidied, BrickError> {
        let Ok(_rewriting) = self.rewriting.try_lock() else { return Ok(Tidied::InUse) };
        let mut state = self.state().await?;
        let plan = state.history.compacted(retention);
        let holds_nothing = plan.iter().all(|entry| matches!(entry.header, Header::Fence(_)));
        if holds_nothing && retention.open.is_none() && state.history.fence() < retention.horizon {
            return self.remove(&mut state).await.map(|()| Tidied::Gone);
        }
        let in_use = state.last_write.elapsed() < SETTLING;
        let needed: u64 = plan.iter().map(|entry| OVERHEAD + entry.header.body_length()).sum();
        let slack = if in_use { SLACK_WHILE_WRITTEN } else { SLACK_AT_REST };
        let wasteful = state.length > (needed * slack / 10).max(needed + BLOCK as u64);
        if let Some(file) = state.file.clone().filter(|_| wasteful) {
            let (layout, length) = (state.layout, state.length);
            drop(state);
            if let Err(error) = self.rewrite(file, layout, length, plan).await {
                let draft = self.store.folder.draft();
                let _may_not_exist = blocking(move || fs::remove_file(draft)).await;
                return Err(error);
            }
        }
        Ok(if in_use { Tidied::InUse } else { Tidied::Settled })
    }

    /// The changelog keeps no rows of a piece that is gone, for it is told first.
    async fn remove(&self, state: &mut State) -> Result<(), BrickError> {
        self.store.changelog.forget(self.shard).await.map_err(io::Error::other)?;
        let (path, old) = (self.path(), std::mem::replace(state, State::empty()));
        let removed = blocking(move || {
            drop(old);
            fs::remove_file(path)
                .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
        });
        self.must_hold(removed.await)
    }

    /// Copies `plan`, which stands for the first `planned` bytes, and then what has come since.
    async fn rewrite(&self, source: Arc<File>, layout: u64, planned: u64, plan: Vec<Entry>) -> Result<(), BrickError> {
        let (shard, path, draft_path) = (self.shard, self.path(), self.store.folder.draft());
        let mut draft = blocking({
            let draft_path = draft_path.clone();
            move || -> io::Result<Draft> {
                let state = State { length: PREAMBLE as u64, ..State::empty() };
                let mut draft = Draft { source, out: BufWriter::with_capacity(1 << 20, create(&draft_path)?), state };
                draft.out.write_all(&[0; PREAMBLE])?;
                draft.copy(&plan).map(|()| draft)
            }
        })
        .await?;

        let mut state = self.state().await?;
        let length = state.length;
        let (mut fresh, file) = blocking(move || -> io::Result<_> {
            let tail = headers(&draft.source, layout, planned, length)?;
            let preamble = |sealed| Preamble { shard, layout: draft.state.layout, sealed }.encode();
            let sealed = draft.state.length;
            draft.out.get_ref().write_all_at(&preamble(sealed), 0)?;
            draft.copy(&tail)?;
            fs::rename(draft_path, &path)?;
            Ok((draft.state, draft.out.into_parts().0))
        })
        .await?;
        (fresh.file, fresh.synced, fresh.last_write) = (Some(Arc::new(file)), fresh.length, state.last_write);
        let (path, old) = (self.path(), std::mem::replace(&mut *state, fresh));
        let named = self.must_hold(blocking(move || files::sync_parent(&path)).await);
        drop(state);
        // Closing the old file frees its blocks, which takes a while.
        tokio::task::spawn_blocking(move || drop(old));
        named
    }
}

struct Draft {
    source: Arc<File>,
    out: BufWriter<File>,
    state: State,
}

impl Draft {
    /// Adds these records of the source, and syncs.
    fn copy(&mut self, entries: &[Entry]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for entry in entries {
            bytes.clear();
            format::put_header(&mut bytes, &entry.header, self.state.layout);
            let header = bytes.len();
            bytes.resize(header + entry.header.body_length() as usize, 0);
            self.source.read_exact_at(&mut bytes[header..], entry.position)?;
            self.out.write_all(&bytes)?;
            self.state.add(Entry { header: entry.header, position: self.state.length + header as u64 });
            self.state.length += bytes.len() as u64;
        }
        self.out.flush()?;
        self.out.get_ref().sync_data()
    }
}

/// The records between two known boundaries.
fn headers(file: &File, layout: u64, mut start: u64, end: u64) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    while start < end {
        let entry = format::read_entry(file, layout, start, end)?
            .ok_or_else(|| io::Error::other("a record has been damaged"))?;
        start = entry.position + entry.header.body_length();
        entries.push(entry);
    }
    Ok(entries)
}
