//! The statements on `log.db`. No entry comes out of it that fails its checksum, or lies at another's position.

use std::ops::Range;
use std::path::Path;

use openraft::LogId;
use shardvol_format::catalog::CatalogError;
use shardvol_format::stored::checks::Promised;
use shardvol_format::{Message, decode, encode};
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use crate::database::{self, storage};
use crate::state::Outcome;

pub(crate) const FILE: &str = "log.db";
/// The names of marks.
pub(super) const VOTE: &str = "vote";
pub(super) const PURGED: &str = "purged";
/// SQLite takes up to 32,766 values in a statement.
const ROWS_PER_STATEMENT: usize = 1000;

/// Without a connection, it is closed.
pub(crate) struct LogFile(Option<SqliteConnection>);

fn failed(cause: impl std::fmt::Display) -> CatalogError {
    storage(format!("{FILE}: {cause}"))
}

fn position(index: u64) -> i64 {
    i64::try_from(index).unwrap_or(i64::MAX)
}

/// An entry begins with its id.
pub(crate) fn id_of(entry: &[u8]) -> Outcome<LogId<u64>> {
    decode(entry).map_err(failed)
}

impl LogFile {
    pub async fn open(folder: &Path) -> Outcome<Self> {
        let (connection, _) = database::open(&folder.join(FILE), &database::LOG).await?;
        Ok(Self(Some(connection)))
    }

    pub async fn open_as_it_is(folder: &Path) -> Outcome<Self> {
        Ok(Self(Some(database::open_as_it_is(&folder.join(FILE)).await?)))
    }

    fn connection(&mut self) -> Outcome<&mut SqliteConnection> {
        self.0.as_mut().ok_or_else(|| failed("it is closed"))
    }

    pub async fn close(&mut self) -> Outcome {
        match self.0.take() {
            Some(connection) => connection.close().await.map_err(failed),
            None => Ok(()),
        }
    }

    /// Those that it has.
    pub async fn entries(&mut self, range: Range<u64>) -> Outcome<Vec<Vec<u8>>> {
        let query = sqlx::query_as(
            "SELECT position, entry, checksum FROM entries WHERE position >= ? AND position < ? ORDER BY position",
        );
        let query = query.bind(position(range.start)).bind(position(range.end));
        let rows: Vec<(i64, Vec<u8>, u32)> = query.fetch_all(self.connection()?).await.map_err(failed)?;
        let check = |(at, entry, checksum): (i64, Vec<u8>, u32)| {
            let is_sound = crc32c::crc32c(&entry) == checksum && position(id_of(&entry)?.index) == at;
            if is_sound { Ok(entry) } else { Err(failed("an entry of the log fails its checksum")) }
        };
        rows.into_iter().map(check).collect()
    }

    /// Exactly those that the promises name.
    pub async fn promised_entries(&mut self, range: Range<u64>, promised: &Promised) -> Outcome<Vec<Vec<u8>>> {
        let start = range.start.max(promised.purged.map_or(0, |purged| purged.index + 1));
        let end = range.end.min(promised.last.map_or(0, |last| last.index + 1));
        let entries = self.entries(start..end).await?;
        let indexes = entries.iter().map(|entry| id_of(entry).map(|id| id.index));
        if indexes.eq((start..end).map(Ok)) { Ok(entries) } else { Err(failed("an entry of the log has gone")) }
    }

    /// The id of its last entry.
    pub async fn last(&mut self) -> Outcome<Option<LogId<u64>>> {
        let query = sqlx::query_scalar("SELECT max(position) FROM entries");
        let last: Option<i64> = query.fetch_one(self.connection()?).await.map_err(failed)?;
        self.entries(last.unwrap_or(0) as u64..u64::MAX).await?.last().map(|entry| id_of(entry)).transpose()
    }

    pub async fn append(&mut self, entries: &[(u64, Vec<u8>)]) -> Outcome {
        for rows in entries.chunks(ROWS_PER_STATEMENT) {
            let mut query = QueryBuilder::<Sqlite>::new("INSERT OR REPLACE INTO entries ");
            query.push_values(rows, |mut row, (index, entry)| {
                row.push_bind(position(*index)).push_bind(entry).push_bind(crc32c::crc32c(entry));
            });
            query.build().persistent(rows.len() == 1).execute(self.connection()?).await.map_err(failed)?;
        }
        Ok(())
    }

    pub async fn truncate(&mut self, from: u64) -> Outcome {
        let query = sqlx::query("DELETE FROM entries WHERE position >= ?").bind(position(from));
        query.execute(self.connection()?).await.map(drop).map_err(failed)
    }

    pub async fn purge(&mut self, up_to: LogId<u64>) -> Outcome {
        let mut transaction = self.connection()?.begin().await.map_err(failed)?;
        set_mark(&mut transaction, PURGED, &up_to).await?;
        let query = sqlx::query("DELETE FROM entries WHERE position <= ?").bind(position(up_to.index));
        query.execute(&mut *transaction).await.map_err(failed)?;
        transaction.commit().await.map_err(failed)
    }

    pub async fn mark<T: Message>(&mut self, name: &str) -> Outcome<Option<T>> {
        let query = sqlx::query_scalar("SELECT value FROM marks WHERE name = ?").bind(name);
        let value: Option<Vec<u8>> = query.fetch_optional(self.connection()?).await.map_err(failed)?;
        value.map(|value| decode(&value).map_err(failed)).transpose()
    }

    pub async fn set_mark(&mut self, name: &str, value: &impl Message) -> Outcome {
        set_mark(self.connection()?, name, value).await
    }
}

async fn set_mark(connection: &mut SqliteConnection, name: &str, value: &impl Message) -> Outcome {
    let query = sqlx::query("INSERT OR REPLACE INTO marks VALUES (?, ?)").bind(name).bind(encode(value));
    query.execute(connection).await.map(drop).map_err(failed)
}
