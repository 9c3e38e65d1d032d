//! The Raft log and vote in SQLite. Each change is durable before it is acknowledged.
//!
//! From op-version 2 on, the log is held to its promises: a read fails if an entry that they name is not there.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogId, LogIdOptionExt, LogState, RaftLogReader, Vote};
use shardvol_format::stored::checks::Promised;
use shardvol_format::{NodeId, OpVersion, decode, encode};
use tokio::sync::{Mutex, watch};

use super::ids::{entry_id, log_id, our_vote, raft_vote};
use super::log_file::{LogFile, PURGED, VOTE, id_of};
use super::promises::{self, Durable, Found, Promises};
use super::{Entry, Stored, Types, failed};
use crate::alarm::Fault;
use crate::database::storage;
use crate::state::Outcome;

/// The newest entries are read back at once, to be sent and applied.
const RECENT: usize = 16;
/// The bytes after which no more entries go into one message.
const MESSAGE: usize = 512 << 10;
/// How many entries a check of the whole log reads at once.
const PAGE: u64 = 256;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Log {
    folder: Arc<Path>,
    files: Arc<Mutex<Files>>,
    recent: Arc<parking_lot::Mutex<BTreeMap<u64, Vec<u8>>>>,
    covered: Option<watch::Receiver<Option<LogId<u64>>>>,
}

struct Files {
    log: LogFile,
    promises: Option<Promises>,
}

impl Files {
    fn promised(&self) -> Option<Promised> {
        self.promises.as_ref().map(|promises| promises.promised)
    }

    async fn promise(&mut self, durable: Durable, change: impl FnOnce(&mut Promised)) -> Outcome {
        match &mut self.promises {
            Some(promises) => promises.change(durable, change).await,
            None => Ok(()),
        }
    }

    async fn read(&mut self, start: u64, end: u64) -> Outcome<Vec<Vec<u8>>> {
        match self.promised() {
            Some(promised) => self.log.promised_entries(start..end, &promised).await,
            None => self.log.entries(start..end).await,
        }
    }

    async fn last_purged(&mut self) -> Outcome<Option<LogId<u64>>> {
        match self.promised() {
            Some(promised) => Ok(promised.purged.map(log_id)),
            None => self.log.mark(PURGED).await,
        }
    }
}

impl Log {
    /// It is held to no promises until `keep_promises`.
    pub async fn open(folder: &Path) -> Outcome<Self> {
        let files = Files { log: LogFile::open(folder).await?, promises: None };
        Ok(Self { folder: folder.into(), files: Arc::new(files.into()), recent: Arc::default(), covered: None })
    }

    /// Has a purge wait until a durable state has `covered` its entries. openraft purges as soon as it has received a
    /// snapshot, which may yet fail its checks, or be lost in a crash.
    pub fn purging_only(&self, covered: watch::Receiver<Option<LogId<u64>>>) -> Self {
        Self { covered: Some(covered), ..self.clone() }
    }

    /// Makes a log whose history up to `purged` is in the state, and closes it.
    pub async fn create_with(folder: &Path, vote: Vote<u64>, purged: Option<LogId<u64>>, entries: &[Entry]) -> Outcome {
        let mut log = LogFile::open(folder).await?;
        log.set_mark(VOTE, &vote).await?;
        if let Some(purged) = purged {
            log.purge(purged).await?;
        }
        log.append(&entries.iter().map(|entry| (entry.log_id.index, encode(entry))).collect::<Vec<_>>()).await?;
        log.close().await
    }

    /// Holds the log to what it has promised before. The vote and the purge are noted in the promises first, so those
    /// count. It fails if entries have gone.
    pub async fn keep_promises(&self, mut promised: Promised) -> Outcome {
        let mut files = self.files.lock().await;
        let last = files.log.last().await?.map(entry_id).max(promised.purged);
        if let Some(acknowledged) = promised.last.filter(|last| Some(*last) != promised.purged) {
            let found = files.log.entries(acknowledged.index..acknowledged.index + 1).await?;
            if found.first().map(|entry| id_of(entry)) != Some(Ok(log_id(acknowledged))) {
                return Err(storage("log.db has lost entries that this node has acknowledged"));
            }
        }
        promised.last = last;
        if let Some(vote) = promised.vote.map(raft_vote)
            && files.log.mark(VOTE).await != Ok(Some(vote))
        {
            files.log.set_mark(VOTE, &vote).await?;
        }
        if let Some(purged) = promised.purged.map(log_id)
            && files.log.mark(PURGED).await != Ok(Some(purged))
        {
            files.log.purge(purged).await?;
        }
        files.promises = Some(Promises::create(&self.folder, promised).await?);
        Ok(())
    }

    /// Begins to keep promises, from the log as it is, or notes a higher op-version in them.
    pub async fn promise_op_version(&self, node: NodeId, op_version: OpVersion) -> Outcome {
        let mut files = self.files.lock().await;
        match files.promised() {
            Some(promised) if promised.op_version >= op_version => Ok(()),
            Some(_) => files.promise(Durable::Now, |promised| promised.op_version = op_version).await,
            None => {
                let vote = files.log.mark(VOTE).await?.map(our_vote);
                let purged = files.last_purged().await?.map(entry_id);
                let last = files.log.last().await?.map(entry_id).max(purged);
                let promised = Promised { op_version, sequence: 0, node, vote, purged, last, state: None };
                files.promises = Some(Promises::create(&self.folder, promised).await?);
                Ok(())
            }
        }
    }

    /// Notes how far the state's file has durably got.
    pub async fn promise_state(&self, applied: Option<LogId<u64>>) -> Outcome {
        let (mut files, state) = (self.files.lock().await, applied.map(entry_id));
        if files.promised().is_none_or(|promised| promised.state >= state) {
            return Ok(());
        }
        files.promise(Durable::Soon, |promised| promised.state = state).await
    }

    /// Reads all entries through a connection of its own, and so not from SQLite's cache.
    pub async fn verify(&self) -> Outcome {
        let mut own = LogFile::open_as_it_is(&self.folder).await?;
        let mut next = 0;
        loop {
            // Nothing is truncated or purged during a page.
            let files = self.files.lock().await;
            let Some(promised) = files.promised() else { break };
            next = next.max(promised.purged.map_or(0, |purged| purged.index + 1));
            if own.promised_entries(next..next + PAGE, &promised).await?.is_empty() {
                break;
            }
            next += PAGE;
        }
        own.close().await
    }

    /// Writes the promises anew if their file is damaged, and says whether it was.
    pub async fn mend_promises(&self) -> Outcome<bool> {
        let mut files = self.files.lock().await;
        let Some(promised) = files.promised() else { return Ok(false) };
        let is_whole = matches!(promises::read(&self.folder).await?, Found::Kept { is_whole: true, .. });
        if !is_whole {
            files.promises = Some(Promises::create(&self.folder, promised).await?);
        }
        Ok(!is_whole)
    }

    /// Lets go of its files, and leaves the promises whole and durable. Whatever is done with it afterwards fails.
    pub async fn close(&self) -> Outcome {
        let mut files = self.files.lock().await;
        self.recent.lock().clear();
        let promised = files.promise(Durable::Now, |_| ()).await;
        files.promises = None;
        let _it_may_be_damaged = files.log.close().await;
        // ZFS and btrfs need room even to overwrite. The note that stays is only too modest, as after a power cut.
        promised.or_else(|error| if Fault::of(&error).is_shortage() { Ok(()) } else { Err(error) })
    }

    /// All entries after the one at `index`, as they are stored. It fails if some have been purged.
    pub async fn stored_after(&self, index: Option<u64>) -> Outcome<Vec<Vec<u8>>> {
        let mut files = self.files.lock().await;
        if files.last_purged().await?.index() > index {
            return Err(storage("the log has been purged beyond the state"));
        }
        files.read(index.map_or(0, |index| index + 1), u64::MAX).await
    }

    async fn read(&self, start: u64, end: u64) -> Stored<Vec<Vec<u8>>> {
        if start >= end {
            return Ok(Vec::new());
        }
        {
            let recent = self.recent.lock();
            if recent.contains_key(&start) {
                return Ok(recent.range(start..end).map(|(_, entry)| entry.clone()).collect());
            }
        }
        self.files.lock().await.read(start, end).await.map_err(failed)
    }
}

fn parse(entries: impl IntoIterator<Item = Vec<u8>>) -> Stored<Vec<Entry>> {
    entries.into_iter().map(|entry| decode(&entry).map_err(failed)).collect()
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        parse(self.read(start, end).await?)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry>> {
        let mut bytes = 0;
        let fits = |entry: &Vec<u8>| {
            bytes += entry.len();
            bytes - entry.len() < MESSAGE
        };
        parse(self.read(start, end).await?.into_iter().take_while(fits))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let mut files = self.files.lock().await;
        let last_purged_log_id = files.last_purged().await.map_err(failed)?;
        let last = files.log.last().await.map_err(failed)?;
        Ok(LogState { last_purged_log_id, last_log_id: last.or(last_purged_log_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Stored<()> {
        let mut files = self.files.lock().await;
        files.promise(Durable::Now, |promised| promised.vote = Some(our_vote(*vote))).await.map_err(failed)?;
        files.log.set_mark(VOTE, vote).await.map_err(failed)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<u64>>> {
        let mut files = self.files.lock().await;
        match files.promised() {
            Some(promised) => Ok(promised.vote.map(raft_vote)),
            None => files.log.mark(VOTE).await.map_err(failed),
        }
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let last = entries.last().map(|entry| entry_id(entry.log_id));
        let rows: Vec<_> = entries.iter().map(|entry| (entry.log_id.index, encode(entry))).collect();
        let mut files = self.files.lock().await;
        files.log.append(&rows).await.map_err(failed)?;
        files.promise(Durable::Soon, |promised| promised.last = last.or(promised.last)).await.map_err(failed)?;
        let mut recent = self.recent.lock();
        recent.extend(rows);
        while recent.len() > RECENT {
            recent.pop_first();
        }
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<u64>) -> Stored<()> {
        self.recent.lock().clear();
        let mut files = self.files.lock().await;
        if let Some(promised) = files.promised() {
            let before = files.read(from.index.saturating_sub(1), from.index).await.map_err(failed)?;
            let last = parse(before)?.pop().map(|entry| entry_id(entry.log_id)).or(promised.purged);
            files.promise(Durable::Now, |promised| promised.last = last).await.map_err(failed)?;
        }
        files.log.truncate(from.index).await.map_err(failed)
    }

    async fn purge(&mut self, up_to: LogId<u64>) -> Stored<()> {
        if let Some(covered) = &mut self.covered {
            let waited = covered.wait_for(|covered| covered.index() >= Some(up_to.index)).await;
            waited.map_err(|_| failed(storage("the leader's snapshot is damaged, or could not be stored")))?;
        }
        self.recent.lock().retain(|index, _| *index > up_to.index);
        let (mut files, purged) = (self.files.lock().await, Some(entry_id(up_to)));
        let note = |promised: &mut Promised| {
            promised.purged = purged;
            promised.last = promised.last.filter(|last| last.index > up_to.index).or(purged);
        };
        files.promise(Durable::Now, note).await.map_err(failed)?;
        files.log.purge(up_to).await.map_err(failed)
    }
}
