//! Gives back the room of versions that nobody needs, by rewriting a piece or removing it.
//!
//! Writes go on while the bulk is copied. The new file is whole and durable before it takes the
//! piece's name, and has the next layout number.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use shardvol_changelog::{Entry, Header};
use shardvol_wire::BLOCK;
use shardvol_wire::brick::BrickError;
use shardvol_wire::catalog::Retention;
use shardvol_wire::environment::blocking;

use super::format::{self, PREAMBLE, Preamble};
use super::{Piece, State};
use crate::medium::{File, Name};

/// How much is copied in one write.
const BUFFER: usize = 1 << 20;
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
    /// The caller holds `rewriting`.
    pub async fn tidy(&self, retention: &Retention) -> Result<Tidied, BrickError> {
        let may_go = !retention.live && retention.open.is_none();
        let indexing = if may_go { Some(self.store.indexing.lock().await) } else { None };
        let mut state = self.state().await?;
        let plan = state.history.compacted(retention);
        let holds_nothing = plan.iter().all(|entry| matches!(entry.header, Header::Fence(_)));
        if may_go && holds_nothing && state.history.fence() < retention.horizon {
            return self.remove(&mut state).await.map(|()| Tidied::Gone);
        }
        drop(indexing);
        let in_use = state.last_write.elapsed() < SETTLING;
        let needed: u64 = plan.iter().map(|entry| OVERHEAD + entry.header.body_length()).sum();
        let slack = if in_use { SLACK_WHILE_WRITTEN } else { SLACK_AT_REST };
        let wasteful = state.length > (needed * slack / 10).max(needed + BLOCK as u64);
        if let Some(file) = state.file.clone().filter(|_| wasteful) {
            let (layout, length) = (state.layout, state.length);
            drop(state);
            if let Err(error) = self.rewrite(file, layout, length, plan).await {
                let _as_far_as_possible = self.store.on_disk(|disk| disk.remove(Name::Draft)).await;
                return Err(error);
            }
        }
        Ok(if in_use { Tidied::InUse } else { Tidied::Settled })
    }

    /// The changelog keeps no rows of a piece that is gone, for it is told first.
    async fn remove(&self, state: &mut State) -> Result<(), BrickError> {
        self.store.changelog.forget(self.shard).await?;
        let (name, old) = (Name::Piece(self.shard), std::mem::replace(state, State::empty()));
        let removed = self.store.on_disk(move |disk| {
            drop(old);
            disk.remove(name)
        });
        self.store.must_hold(removed.await)
    }

    /// Copies `plan`, which stands for the first `planned` bytes, and then what has come since.
    async fn rewrite(
        &self,
        source: Arc<dyn File>,
        layout: u64,
        planned: u64,
        plan: Vec<Entry>,
    ) -> Result<(), BrickError> {
        let (shard, name) = (self.shard, Name::Piece(self.shard));
        let fresh = State { length: PREAMBLE as u64, layout: layout.wrapping_add(1), ..State::empty() };
        let drafted = self.store.on_disk(move |disk| {
            let mut draft = Draft { source, out: disk.create(Name::Draft)?, state: fresh };
            draft.copy(&plan).map(|()| draft)
        });
        let mut draft = drafted.await?;

        let mut state = self.state().await?;
        let length = state.length;
        let renamed = self.store.on_disk(move |disk| {
            let tail = headers(&*draft.source, layout, planned, length)?;
            draft
                .out
                .write_at(&Preamble { shard, layout: draft.state.layout, sealed: draft.state.length }.encode(), 0)?;
            draft.copy(&tail)?;
            disk.rename(Name::Draft, name).map(|()| (draft.state, draft.out))
        });
        let (mut fresh, file) = renamed.await?;
        (fresh.file, fresh.synced, fresh.durable) = (Some(file), fresh.length, fresh.newest);
        fresh.last_write = state.last_write;
        let old = std::mem::replace(&mut *state, fresh);
        self.store.must_hold(self.store.on_disk(move |disk| disk.sync_name(name)).await)?;
        drop(state);
        // Closing the old file frees its blocks, which takes a while.
        blocking(move || {
            drop(old);
            Ok(())
        })
        .await
    }
}

struct Draft {
    source: Arc<dyn File>,
    out: Arc<dyn File>,
    state: State,
}

impl Draft {
    /// Adds these records of the source, and syncs.
    fn copy(&mut self, entries: &[Entry]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for (at, entry) in entries.iter().enumerate() {
            format::put_header(&mut bytes, &entry.header, self.state.layout);
            let body = bytes.len();
            bytes.resize(body + entry.header.body_length() as usize, 0);
            self.source.read_at(&mut bytes[body..], entry.position)?;
            self.state.add(Entry { header: entry.header, position: self.state.length + body as u64 });
            if bytes.len() >= BUFFER || at + 1 == entries.len() {
                self.out.write_at(&bytes, self.state.length)?;
                self.state.length += bytes.len() as u64;
                bytes.clear();
            }
        }
        self.out.sync()
    }
}

/// The records between two known boundaries.
fn headers(file: &dyn File, layout: u64, mut start: u64, end: u64) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    while start < end {
        let entry = format::read_entry(file, layout, start, end)?
            .ok_or_else(|| io::Error::other("a record has been damaged"))?;
        start = entry.position + entry.header.body_length();
        entries.push(entry);
    }
    Ok(entries)
}
