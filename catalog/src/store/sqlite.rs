//! Records in an SQLite file.
//!
//! The file keeps format 1, which the first release reads, until the transaction that writes its first checksum.

use std::path::{Path, PathBuf};

use futures::TryStreamExt;
use futures::future::BoxFuture;
use shardvol_format::stored::checks::Record;
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use super::{Backing, Pages};
use crate::database::{self, STATE, storage};
use crate::state::Outcome;

/// SQLite takes up to 32,766 values in a statement.
const ROWS_PER_STATEMENT: usize = 256;
const CHECKED_FORMAT: usize = 2;

macro_rules! select {
    ($checksum:literal) => {
        concat!(
            "SELECT key, value, ",
            $checksum,
            " FROM records
             WHERE key >= coalesce((SELECT key FROM records WHERE key < ?1 ORDER BY key DESC LIMIT 1), ?1)
               AND key <= coalesce((SELECT key FROM records WHERE key >= ?2 ORDER BY key LIMIT 1 OFFSET 1), x'ff')
             ORDER BY key LIMIT ?3"
        )
    };
}

pub(crate) struct StateFile {
    path: PathBuf,
    connection: SqliteConnection,
    has_checksums: bool,
}

impl StateFile {
    /// For reading and writing. It makes the file if there is none.
    pub async fn open(path: &Path) -> Outcome<Self> {
        let (connection, format) = database::open(path, &STATE).await?;
        Ok(Self { path: path.to_owned(), connection, has_checksums: format >= CHECKED_FORMAT })
    }

    /// For reading an existing file as it is at this moment.
    pub async fn read_only(path: &Path) -> Outcome<Self> {
        let mut connection = database::open_as_it_is(path).await?;
        sqlx::query("BEGIN").execute(&mut connection).await.map_err(storage)?;
        let format = database::format_of(&mut connection, path, &STATE).await?;
        Ok(Self { path: path.to_owned(), connection, has_checksums: format >= CHECKED_FORMAT })
    }

    fn failed(&self, cause: impl std::fmt::Display) -> shardvol_format::catalog::CatalogError {
        storage(format!("{}: {cause}", self.path.display()))
    }
}

/// Returns whether the file then has checksums.
async fn insert(connection: &mut SqliteConnection, had_checksums: bool, records: &[Record]) -> Outcome<bool> {
    let has_checksums = had_checksums || records.iter().any(|record| record.checksum.is_some());
    if has_checksums && !had_checksums {
        database::migrate(connection, &STATE[..CHECKED_FORMAT]).await.map_err(storage)?;
    }
    for rows in records.chunks(ROWS_PER_STATEMENT) {
        let mut query = QueryBuilder::<Sqlite>::new("INSERT OR REPLACE INTO records ");
        query.push_values(rows, |mut row, record| {
            row.push_bind(&record.key[..]).push_bind(&record.value[..]);
            if has_checksums {
                row.push_bind(record.checksum);
            }
        });
        query.build().persistent(false).execute(&mut *connection).await.map_err(storage)?;
    }
    Ok(has_checksums)
}

impl Backing for StateFile {
    fn has_checksums(&self) -> bool {
        self.has_checksums
    }

    fn read<'a>(&'a mut self, start: &'a [u8], end: &'a [u8], limit: usize) -> BoxFuture<'a, Outcome<Vec<Record>>> {
        Box::pin(async move {
            let query = sqlx::query_as(if self.has_checksums { select!("checksum") } else { select!("NULL") });
            let rows = query.bind(start).bind(end).bind(limit as i64 + 1).fetch_all(&mut self.connection).await;
            let mut rows: Vec<(Vec<u8>, Vec<u8>, Option<u32>)> = rows.map_err(|cause| self.failed(cause))?;
            let has_earlier = rows.first().is_some_and(|(key, ..)| key[..] < *start);
            rows.truncate(limit + usize::from(has_earlier));
            Ok(rows.into_iter().map(|(key, value, checksum)| Record { key, value: value.into(), checksum }).collect())
        })
    }

    fn write<'a>(&'a mut self, puts: &'a [Record], deletes: &'a [Vec<u8>]) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let mut transaction = self.connection.begin().await.map_err(storage)?;
            let has_checksums = insert(&mut transaction, self.has_checksums, puts).await?;
            for rows in deletes.chunks(ROWS_PER_STATEMENT) {
                let mut query = QueryBuilder::<Sqlite>::new("DELETE FROM records WHERE key IN (");
                let mut keys = query.separated(",");
                for key in rows {
                    keys.push_bind(&key[..]);
                }
                query.push(")").build().persistent(false).execute(&mut *transaction).await.map_err(storage)?;
            }
            transaction.commit().await.map_err(storage)?;
            self.has_checksums = has_checksums;
            Ok(())
        })
    }

    fn replace<'a>(&'a mut self, mut pages: Pages<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let mut has_checksums = self.has_checksums;
            let mut transaction = self.connection.begin().await.map_err(storage)?;
            sqlx::query("DELETE FROM records").execute(&mut *transaction).await.map_err(storage)?;
            while let Some(page) = pages.try_next().await? {
                has_checksums = insert(&mut transaction, has_checksums, &page).await?;
            }
            transaction.commit().await.map_err(storage)?;
            self.has_checksums = has_checksums;
            Ok(())
        })
    }

    fn view(&mut self) -> BoxFuture<'_, Outcome<Box<dyn Backing>>> {
        Box::pin(async move { Ok(Box::new(Self::read_only(&self.path).await?) as Box<dyn Backing>) })
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, Outcome> {
        Box::pin(async move { self.connection.close().await.map_err(storage) })
    }
}
