//! One replica of a shard: its file, and the history that indexes it.
//!
//! The history names only bytes that are in the file, and the changelog only those that are
//! durable. A version is reported as committed only after a sync that began once it was written.

mod arrivals;
mod compaction;
mod damage;
pub(crate) mod format;
pub(crate) mod load;
mod read;
mod repair;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use shardvol_changelog::{Admission, Entry, Header, History, Span, StepPart, Update};
use shardvol_format::brick::{BrickError, ChangeList, Head, Run};
use shardvol_format::environment::{self};
use shardvol_format::{Generation, ShardId, Version};
use shardvol_task::blocking;
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use self::arrivals::Arrivals;
pub use self::compaction::Tidied;
use self::format::Preamble;
use crate::disk;
use crate::medium::{File, Name};
use crate::store::Store;

pub(crate) struct Piece {
    shard: ShardId,
    store: Arc<Store>,
    /// Loaded at first use.
    state: Mutex<Option<State>>,
    arrivals: Arrivals,
    /// One sync at a time, since the kernel reports a failure to only one caller.
    syncing: Mutex<()>,
    /// Held while a step of several parts is written, and by compaction, which would drop them.
    pub rewriting: Mutex<()>,
}

struct State {
    /// Created with the first record.
    file: Option<Arc<dyn File>>,
    layout: u64,
    history: History,
    length: u64,
    synced: u64,
    indexed: u64,
    /// The highest version that it holds, and the highest that it held at the last sync.
    newest: Version,
    durable: Version,
    /// The records from `indexed` on.
    unindexed: Vec<Entry>,
    last_write: Instant,
    /// The bytes of reported versions that compaction had to keep, when it last looked.
    needed: u64,
}

impl State {
    fn empty() -> Self {
        Self {
            file: None,
            layout: environment::random(),
            history: History::default(),
            length: 0,
            synced: 0,
            indexed: 0,
            newest: Version::EMPTY,
            durable: Version::EMPTY,
            unindexed: Vec::new(),
            last_write: Instant::now(),
            needed: 0,
        }
    }

    fn remember(&mut self, entry: Entry) {
        self.history.add(entry);
        if let Header::Part(StepPart { head, .. }) = entry.header
            && self.history.holds(head.version)
        {
            self.newest = self.newest.max(head.version);
        }
    }

    /// Takes in a record that the changelog lacks.
    fn add(&mut self, entry: Entry) {
        self.remember(entry);
        self.unindexed.push(entry);
    }
}

impl Piece {
    pub fn new(shard: ShardId, store: Arc<Store>) -> Self {
        let (syncing, rewriting) = Default::default();
        Self { shard, store, state: Mutex::new(None), arrivals: Arrivals::default(), syncing, rewriting }
    }

    async fn state(&self) -> Result<MappedMutexGuard<'_, State>, BrickError> {
        let mut state = self.state.lock().await;
        self.store.check_online()?;
        if self.store.damaged.borrow().contains(&self.shard) {
            return Err(BrickError::Missing { shard: self.shard });
        }
        if state.is_none() {
            let loaded = State::load(&self.store, self.shard).await;
            if let Err(cause @ (BrickError::Damaged { .. } | BrickError::Missing { .. })) = &loaded {
                self.mark_damaged(cause);
            }
            *state = Some(loaded?);
        }
        MutexGuard::try_map(state, Option::as_mut).map_err(|_| BrickError::Offline)
    }

    /// Locks the state once `ready` says so, or when `patience` is up. Only `awaited`, a later version or a fence may
    /// make it say so.
    async fn state_when(
        &self,
        awaited: Version,
        patience: Duration,
        ready: impl Fn(&History) -> bool,
    ) -> Result<MappedMutexGuard<'_, State>, BrickError> {
        let deadline = Instant::now() + patience;
        loop {
            let state = self.state().await?;
            if ready(&state.history) || Instant::now() >= deadline {
                return Ok(state);
            }
            let arrival = self.arrivals.expect(awaited);
            drop(state);
            let _woken_or_late = timeout_at(deadline, arrival).await;
        }
    }

    pub async fn inspect<T>(&self, look: impl FnOnce(&History) -> T) -> Result<T, BrickError> {
        Ok(look(&self.state().await?.history))
    }

    /// The newest ancestor of `to` that it is known to hold, given one that it is `believed` to.
    pub async fn nearest(&self, believed: Version, to: Version) -> Result<Version, BrickError> {
        self.inspect(|history| {
            let believed = if history.holds(believed) { believed } else { Version::EMPTY };
            believed.max(history.head_up_to(to).version)
        })
        .await
    }

    /// Adds a writer's records, waiting up to `patience` for those that they have overtaken.
    /// Returns the highest version that is durable.
    pub async fn append(&self, run: &Run, patience: Duration) -> Result<Version, BrickError> {
        let Run { shard, generation, after, .. } = *run;
        let mut state =
            self.state_when(after, patience, |history| history.admit(generation, after) != Admission::Gap).await?;
        let (mut parent, mut new) = (after, Vec::new());
        for record in &run.records {
            let version = parent.next(generation);
            let admission = if new.is_empty() { state.history.admit(generation, parent) } else { Admission::Append };
            match admission {
                Admission::Fenced => return Err(BrickError::Fenced { shard }),
                Admission::Gap => return Err(BrickError::NotHeld { shard, version: parent }),
                Admission::Duplicate => {}
                Admission::Append => {
                    let (head, span) = (Head { version, end: record.end }, Span::of(&record.extent, version));
                    new.push((Header::Part(StepPart { head, parent, span, last: true }), record.extent.bytes()));
                }
            }
            parent = version;
        }
        self.write(&mut state, &new).await.map(|()| state.durable)
    }

    /// Adds records as they are, whatever the fence.
    pub async fn append_parts(&self, records: &[(Header, &[u8])]) -> Result<(), BrickError> {
        self.write(&mut *self.state().await?, records).await
    }

    async fn write(&self, state: &mut State, records: &[(Header, &[u8])]) -> Result<(), BrickError> {
        if records.is_empty() {
            return Ok(());
        }
        let file = match &state.file {
            Some(file) => file.clone(),
            None => {
                let name = Name::Piece(self.shard);
                state.file.insert(self.store.on_disk(move |disk| disk.create(name)).await?).clone()
            }
        };
        let mut headers = Vec::with_capacity(records.len() * format::MAX_HEADER);
        if state.length == 0 {
            headers.extend(Preamble { shard: self.shard, layout: state.layout, sealed: 0 }.encode());
        }
        let (start, mut end, mut entries, mut bounds) = (state.length, state.length, Vec::new(), Vec::new());
        for (header, body) in records {
            let from = bounds.last().map_or(0, |last: &Range<usize>| last.end);
            format::put_header(&mut headers, header, state.layout);
            bounds.push(from..headers.len());
            end += (headers.len() - from) as u64;
            entries.push(Entry { header: *header, position: end });
            end += body.len() as u64;
        }
        let parts: Vec<_> =
            bounds.into_iter().zip(records).flat_map(|(bounds, (_, body))| [&headers[bounds], *body]).collect();
        if let Err(error) = disk::write_at(&file, &parts, start).await {
            // Whole records left past the end would come back to life at the next scan.
            self.store.must_hold(blocking(move || file.set_length(start)).await)?;
            return self.store.must_write(Err(error));
        }
        entries.into_iter().for_each(|entry| state.add(entry));
        (state.length, state.last_write) = (end, Instant::now());
        if records.iter().any(|(header, _)| matches!(header, Header::Fence(_))) {
            self.arrivals.note_fence();
        }
        self.arrivals.note_newest(state.newest);
        Ok(())
    }

    /// Makes all that has been written so far durable.
    pub async fn sync(&self) -> Result<(), BrickError> {
        let _one_at_a_time = self.syncing.lock().await;
        let state = self.state().await?;
        let (Some(file), true) = (state.file.clone(), state.synced < state.length) else { return Ok(()) };
        let (layout, length, newest) = (state.layout, state.length, state.newest);
        let new_name = (state.synced == 0).then_some(Name::Piece(self.shard));
        drop(state);
        let synced = self.store.on_disk(move |disk| {
            file.sync()?;
            new_name.map_or(Ok(()), |name| disk.sync_name(name))
        });
        self.store.must_hold(synced.await)?;
        let mut state = self.state().await?;
        if state.layout == layout {
            (state.synced, state.durable) = (length, newest);
        }
        Ok(())
    }

    /// Syncs, and returns the newest durable version of `wanted`'s generation.
    pub async fn commit(&self, wanted: Version, patience: Duration) -> Result<Version, BrickError> {
        let generation = wanted.generation;
        let arrived = |history: &History| history.fence() > generation || history.head(generation).version >= wanted;
        let state = self.state_when(wanted, patience, arrived).await?;
        if state.history.fence() > generation {
            return Err(BrickError::Fenced { shard: self.shard });
        }
        let held = state.history.head(generation).version;
        drop(state);
        self.sync().await?;
        // The piece may have been discarded as damaged while the sync waited for its turn.
        self.inspect(|history| held.min(history.head(generation).version)).await
    }

    pub async fn fence(&self, writer: Generation, fence: Generation) -> Result<Head, BrickError> {
        let mut state = self.state().await?;
        if state.history.fence() < fence {
            self.write(&mut state, &[(Header::Fence(fence), &[])]).await?;
        }
        let head = state.history.head(writer);
        drop(state);
        self.sync().await.map(|()| head)
    }

    pub async fn changes(&self, from: Version, to: Version) -> Result<ChangeList, BrickError> {
        self.state().await?.history.changes(from, to).ok_or(BrickError::NotHeld { shard: self.shard, version: to })
    }

    /// The durable records that the changelog lacks. Those that no writer has committed within
    /// `linger` are synced first.
    pub async fn unindexed(&self, linger: Duration) -> Result<Option<Update>, BrickError> {
        let left_behind = |state: &State| state.synced < state.length && state.last_write.elapsed() >= linger;
        if self.store.damaged.borrow().contains(&self.shard) {
            return Ok(None);
        }
        if self.state.lock().await.as_ref().is_some_and(left_behind) {
            self.sync().await?;
        }
        Ok(self.state.lock().await.as_ref().filter(|state| state.indexed < state.synced).map(|state| Update {
            shard: self.shard,
            layout: state.layout,
            start: state.indexed,
            finish: state.synced,
            entries: state.unindexed.iter().copied().take_while(|entry| entry.position <= state.synced).collect(),
        }))
    }

    /// Also has the preamble say how much is durable, so that a scan with no changelog can tell rot
    /// from a torn tail. That write stays within one sector, and is true whenever it reaches the disk.
    pub async fn mark_indexed(&self, update: &Update) -> Result<(), BrickError> {
        let mut guard = self.state.lock().await;
        let Some(state) = guard.as_mut().filter(|state| state.layout == update.layout) else { return Ok(()) };
        state.unindexed.drain(..update.entries.len());
        state.unindexed.shrink_to_fit();
        state.indexed = update.finish;
        let (file, preamble) =
            (state.file.clone(), Preamble { shard: self.shard, layout: update.layout, sealed: update.finish });
        drop(guard);
        self.store.must_write(blocking(move || file.map_or(Ok(()), |file| file.write_at(&preamble.encode(), 0))).await)
    }

    /// The memory that it takes, and whether forgetting it would lose no work.
    pub fn weigh(&self) -> (usize, bool) {
        match self.state.try_lock().as_deref() {
            Ok(Some(state)) => (state.history.footprint(), state.indexed == state.length),
            Ok(None) => (0, true),
            Err(_) => (0, false),
        }
    }
}
