//! Gives back the room of versions that nobody needs, by rewriting a piece or removing it.
//!
//! Writes go on while the bulk is copied. The new file is whole and durable before it takes the
//! piece's name, and has the next layout number.
//!
//! The catalog's word is checked against the piece. One that lacks a version which it is told to keep, or whose newest
//! version would go without having been dropped by name, is put aside with all its versions.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use shardvol_changelog::{Entry, Header};
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::Retention;
use shardvol_format::{BLOCK, Generation, Version};
use shardvol_task::{blocking, unhurried};
use tokio::time::Instant;

use super::format::{self, PREAMBLE, Preamble, Scanned};
use super::{Piece, State};
use crate::aside::{Doubt, Ruling};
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
    /// It keeps versions that nothing is said to need, since the brick has a doubt.
    Aside,
    /// The two copies of the catalog differ, and it keeps what either needs.
    Disputed,
}

impl State {
    /// What speaks against giving up all that `retention` does not need.
    fn doubt(&self, retention: &Retention, is_dropped: bool) -> Option<Doubt> {
        if self.newest == Version::EMPTY {
            None
        } else if !retention.versions.iter().all(|version| self.history.holds(*version)) {
            Some(Doubt::Lacking)
        } else if !retention.keeps(self.newest) && !is_dropped {
            Some(Doubt::Unnamed(self.newest))
        } else {
            None
        }
    }

    /// Whether it is worth rewriting to `needed` bytes.
    fn is_wasteful(&self, needed: u64, in_use: bool) -> bool {
        let slack = if in_use { SLACK_WHILE_WRITTEN } else { SLACK_AT_REST };
        self.length > (needed * slack / 10).max(needed + BLOCK as u64)
    }
}

/// The bytes of these records, with `overhead` for each header.
fn size(plan: &[Entry], overhead: u64) -> u64 {
    plan.iter().map(|entry| overhead + entry.header.body_length()).sum()
}

impl Piece {
    /// The caller holds `rewriting`.
    pub async fn tidy(&self, retention: &Retention, is_dropped: bool) -> Result<Tidied, BrickError> {
        let may_go = !retention.live && retention.open.is_none();
        let indexing = if may_go { Some(self.store.indexing.lock().await) } else { None };
        let mut state = self.state().await?;
        let in_use = state.last_write.elapsed() < SETTLING;
        // Planning walks every record, so a piece that is being written first grows to where it may pay.
        if in_use && retention.open.is_some() && state.length < state.needed * SLACK_WHILE_WRITTEN / 10 {
            self.store.aside.lock().clear(self.shard);
            return Ok(Tidied::InUse);
        }
        let doubt = state.doubt(retention, is_dropped);
        let mut retention = retention.clone();
        if doubt == Some(Doubt::Lacking) {
            // A full brick must make room to be healed in. Even then it keeps what the lacking version may stand for.
            retention.versions.push(state.newest);
        }
        let mut plan = state.history.compacted(&retention);
        let lasts =
            |entry: &&Entry| matches!(entry.header, Header::Part(part) if Some(part.head.version) <= retention.open);
        state.needed = plan.iter().filter(lasts).map(|entry| entry.header.body_length()).sum();
        let holds_nothing = plan.iter().all(|entry| matches!(entry.header, Header::Fence(_)));
        let is_unused = may_go && holds_nothing && state.history.fence() < retention.horizon;
        let needed = if is_unused { 0 } else { size(&plan, OVERHEAD) };
        let mut wasteful = state.is_wasteful(needed, in_use);

        let ruling = match doubt.filter(|_| is_unused || wasteful) {
            Some(doubt) => self.store.aside.lock().rule(self.shard, doubt, state.length - needed, Instant::now()),
            None => {
                self.store.aside.lock().clear(self.shard);
                Ruling::GiveUp
            }
        };
        if ruling == Ruling::Keep {
            // What failed catch-ups have left belongs to no version, and would pile up.
            plan = state.history.compacted(&Retention { horizon: Generation(0), ..retention });
            wasteful = state.is_wasteful(size(&plan, format::MAX_HEADER as u64), in_use);
        } else if is_unused {
            return self.remove(&mut state).await.map(|()| Tidied::Gone);
        }
        drop(indexing);
        if let Some(source) = state.file.clone().filter(|_| wasteful) {
            let (layout, planned) = (state.layout.wrapping_add(1), state.length);
            drop(state);
            let rewritten = async {
                let out = self.store.on_disk(|disk| disk.create(Name::Draft)).await?;
                let buffer = Vec::with_capacity(BUFFER + format::MAX_HEADER);
                let draft = Draft { source, out, layout, length: PREAMBLE as u64, entries: plan, buffer };
                self.rewrite(draft, planned, !in_use).await
            };
            if let Err(error) = rewritten.await {
                let _as_far_as_possible = self.store.on_disk(|disk| disk.remove(Name::Draft)).await;
                return Err(error);
            }
        }
        Ok(match ruling {
            _ if in_use => Tidied::InUse,
            Ruling::Keep => Tidied::Aside,
            Ruling::GiveUp => Tidied::Settled,
        })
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

    /// Copies `plan`, which stands for the first `planned` bytes, and then what has come since. A
    /// piece that is being written cannot yield to clients, or it would grow without bound.
    async fn rewrite(&self, mut draft: Draft, planned: u64, yields: bool) -> Result<(), BrickError> {
        let (shard, name) = (self.shard, Name::Piece(self.shard));
        let copy = move || draft.copy().map(|()| draft);
        let mut draft = if yields { unhurried(copy).await? } else { blocking(copy).await? };
        let mut fresh = State { layout: draft.layout, ..State::empty() };
        draft.entries.drain(..).for_each(|entry| fresh.add(entry));

        let mut state = self.state().await?;
        let (layout, length) = (state.layout, state.length);
        let renamed = self.store.on_disk(move |disk| {
            headers(&*draft.source, layout, planned..length, &mut draft.entries)?;
            draft.out.write_at(&Preamble { shard, layout: draft.layout, sealed: draft.length }.encode(), 0)?;
            draft.copy()?;
            disk.rename(Name::Draft, name).map(|()| draft)
        });
        let Draft { out: file, entries: tail, length, .. } = renamed.await?;
        tail.into_iter().for_each(|entry| fresh.add(entry));
        fresh.length = length;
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

/// Its memory comes from the thread that serves the network. The allocator keeps what a thread has
/// once used, and the pool has many.
struct Draft {
    source: Arc<dyn File>,
    out: Arc<dyn File>,
    layout: u64,
    length: u64,
    entries: Vec<Entry>,
    buffer: Vec<u8>,
}

impl Draft {
    /// Adds the source's `entries`, gives each its new position, and syncs.
    fn copy(&mut self) -> io::Result<()> {
        let (bytes, count) = (&mut self.buffer, self.entries.len());
        for (at, entry) in self.entries.iter_mut().enumerate() {
            format::put_header(bytes, &entry.header, self.layout);
            let (mut from, mut left) = (entry.position, entry.header.body_length() as usize);
            entry.position = self.length + bytes.len() as u64;
            loop {
                let (start, part) = (bytes.len(), left.min(BUFFER.saturating_sub(bytes.len())));
                bytes.resize(start + part, 0);
                self.source.read_at(&mut bytes[start..], from)?;
                (from, left) = (from + part as u64, left - part);
                if bytes.len() >= BUFFER || at + 1 == count {
                    self.out.write_at(bytes, self.length)?;
                    self.length += bytes.len() as u64;
                    bytes.clear();
                }
                if left == 0 {
                    break;
                }
            }
        }
        self.out.sync()
    }
}

/// Lists the records between two known boundaries.
fn headers(file: &dyn File, layout: u64, mut bytes: Range<u64>, entries: &mut Vec<Entry>) -> io::Result<()> {
    while !bytes.is_empty() {
        let Scanned::Sound(entry) = format::read_entry(file, layout, bytes.start, bytes.end)? else {
            return Err(io::Error::other("a record has been damaged"));
        };
        bytes.start = entry.position + entry.header.body_length();
        entries.push(entry);
    }
    Ok(())
}
