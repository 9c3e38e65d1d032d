//! The Raft log and vote in SQLite. Each change is durable before it is acknowledged.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::{Bound, Range, RangeBounds};
use std::path::Path;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogId, LogState, RaftLogReader, Vote};
use shardvol_wire::{Message, decode, encode};
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use super::{Entry, Stored, Types, failed};
use crate::database::{self, storage};
use crate::state::Outcome;

/// The newest entries are read back at once, to be sent and applied.
const RECENT: usize = 16;
/// The bytes after which no more entries go into one message.
const MESSAGE: usize = 512 << 10;
/// SQLite takes up to 32,766 values in a statement.
const ROWS_PER_STATEMENT: usize = 1000;

#[derive(Clone)]
pub(crate) struct Log {
    connection: Arc<tokio::sync::Mutex<SqliteConnection>>,
    recent: Arc<parking_lot::Mutex<BTreeMap<u64, Vec<u8>>>>,
}

impl Log {
    pub async fn open(folder: &Path) -> Outcome<Self> {
        let connection = database::open(&folder.join("log.db"), &database::LOG).await?;
        Ok(Self { connection: Arc::new(connection.into()), recent: Arc::default() })
    }

    /// Makes a log that has no entry, for a state that has all of its history.
    pub async fn create_with(folder: &Path, vote: Vote<u64>) -> Outcome {
        let mut connection = database::open(&folder.join("log.db"), &database::LOG).await?;
        set_mark(&mut connection, "vote", &vote).await.map_err(storage)?;
        connection.close().await.map_err(storage)
    }

    async fn read(&self, range: Range<u64>) -> Stored<Vec<Vec<u8>>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        {
            let recent = self.recent.lock();
            if recent.contains_key(&range.start) {
                return Ok(recent.range(range).map(|(_, entry)| entry.clone()).collect());
            }
        }
        let rows: Vec<(Vec<u8>, u32)> = sqlx::query_as(
            "SELECT entry, checksum FROM entries WHERE position >= ? AND position < ? ORDER BY position",
        )
        .bind(position(range.start))
        .bind(position(range.end))
        .fetch_all(&mut *self.connection.lock().await)
        .await
        .map_err(failed)?;
        let checked = |(entry, checksum): (Vec<u8>, u32)| (crc32c::crc32c(&entry) == checksum).then_some(entry);
        let entries: Option<_> = rows.into_iter().map(checked).collect();
        entries.ok_or_else(|| failed(storage("an entry of the log fails its checksum")))
    }

    async fn mark<T: Message>(&self, name: &str) -> Stored<Option<T>> {
        let query = sqlx::query_scalar("SELECT value FROM marks WHERE name = ?").bind(name);
        let value: Option<Vec<u8>> = query.fetch_optional(&mut *self.connection.lock().await).await.map_err(failed)?;
        value.map(|value| decode(&value).map_err(failed)).transpose()
    }
}

async fn set_mark(connection: &mut SqliteConnection, name: &str, value: &impl Message) -> Stored<()> {
    let query = sqlx::query("INSERT OR REPLACE INTO marks VALUES (?, ?)").bind(name).bind(encode(value));
    query.execute(connection).await.map(drop).map_err(failed)
}

fn position(index: u64) -> i64 {
    i64::try_from(index).unwrap_or(i64::MAX)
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
        parse(self.read(start..end).await?)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<Entry>> {
        let mut bytes = 0;
        let fits = |entry: &Vec<u8>| {
            bytes += entry.len();
            bytes - entry.len() < MESSAGE
        };
        parse(self.read(start..end).await?.into_iter().take_while(fits))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let last_purged_log_id = self.mark("purged").await?;
        let query = sqlx::query_scalar("SELECT max(position) FROM entries");
        let last: Option<i64> = query.fetch_one(&mut *self.connection.lock().await).await.map_err(failed)?;
        let last = parse(self.read(last.unwrap_or(0) as u64..u64::MAX).await?)?.pop();
        Ok(LogState { last_purged_log_id, last_log_id: last.map(|entry| entry.log_id).or(last_purged_log_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Stored<()> {
        set_mark(&mut *self.connection.lock().await, "vote", vote).await
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<u64>>> {
        self.mark("vote").await
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().map(|entry| (entry.log_id.index, encode(&entry))).collect();
        for rows in entries.chunks(ROWS_PER_STATEMENT) {
            let mut query = QueryBuilder::<Sqlite>::new("INSERT OR REPLACE INTO entries ");
            query.push_values(rows, |mut row, (index, entry)| {
                row.push_bind(position(*index)).push_bind(entry).push_bind(crc32c::crc32c(entry));
            });
            let query = query.build().persistent(rows.len() == 1);
            query.execute(&mut *self.connection.lock().await).await.map_err(failed)?;
        }
        let mut recent = self.recent.lock();
        recent.extend(entries);
        while recent.len() > RECENT {
            recent.pop_first();
        }
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<u64>) -> Stored<()> {
        self.recent.lock().clear();
        let query = sqlx::query("DELETE FROM entries WHERE position >= ?").bind(position(from.index));
        query.execute(&mut *self.connection.lock().await).await.map(drop).map_err(failed)
    }

    async fn purge(&mut self, up_to: LogId<u64>) -> Stored<()> {
        self.recent.lock().retain(|index, _| *index > up_to.index);
        let mut connection = self.connection.lock().await;
        let mut transaction = connection.begin().await.map_err(failed)?;
        set_mark(&mut transaction, "purged", &up_to).await?;
        let query = sqlx::query("DELETE FROM entries WHERE position <= ?").bind(position(up_to.index));
        query.execute(&mut *transaction).await.map_err(failed)?;
        transaction.commit().await.map_err(failed)
    }
}
