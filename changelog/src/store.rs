//! The changelog in SQLite. It is written in groups and is never waited for by an `fsync`.
//!
//! It may be behind the pieces or lost, and is never ahead of them. Rows that do not add up are
//! treated as absent, so that the piece is scanned instead.

use std::io;
use std::path::{Path, PathBuf};

use shardvol_format::{ShardId, decode, encode};
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqlStr, SqliteConnection};
use tokio::sync::Mutex;

use crate::Entry;

#[derive(Debug, thiserror::Error)]
pub enum ChangelogError {
    #[error("the changelog failed: {0}")]
    Sql(#[from] sqlx::Error),
    #[error("the changelog cannot be brought to this release's format: {0}")]
    Migration(#[from] MigrateError),
    #[error("the changelog has format {found}, and this release reads format {}", MIGRATIONS.len())]
    Format { found: i64 },
}

const MIGRATIONS: [&str; 1] = [include_str!("../../migrations/changelog/0001_changelog.sql")];

/// SQLite's result codes.
const CORRUPT: i32 = 11;
const FULL: i32 = 13;
const NOT_A_DATABASE: i32 = 26;

impl ChangelogError {
    fn code(&self) -> Option<i32> {
        let (Self::Sql(error)
        | Self::Migration(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _))) = self
        else {
            return None;
        };
        Some(error.as_database_error()?.code()?.parse::<i32>().ok()? & 0xff)
    }

    /// Whether SQLite finds the file corrupt, or not a database at all.
    pub fn is_damage(&self) -> bool {
        matches!(self.code(), Some(CORRUPT | NOT_A_DATABASE))
    }
}

impl From<ChangelogError> for io::Error {
    fn from(error: ChangelogError) -> Self {
        Self::new(if error.code() == Some(FULL) { io::ErrorKind::StorageFull } else { io::ErrorKind::Other }, error)
    }
}

/// The records of a piece up to byte `length`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Indexed {
    pub length: u64,
    pub entries: Vec<Entry>,
}

/// The records from byte `start` to `finish` of a piece. A `start` of 0 replaces all earlier ones.
pub struct Update {
    pub shard: ShardId,
    pub layout: u64,
    pub start: u64,
    pub finish: u64,
    pub entries: Vec<Entry>,
}

pub struct Changelog {
    connection: Mutex<SqliteConnection>,
    path: PathBuf,
}

impl Changelog {
    pub async fn open(path: &Path) -> Result<Self, ChangelogError> {
        let mut connection = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Normal)
            .pragma("journal_size_limit", "1048576")
            .disable_statement_logging()
            .connect()
            .await?;
        let step =
            |(version, sql)| Migration::new(version, "".into(), MigrationType::Simple, SqlStr::from_static(sql), false);
        Migrator::with_migrations((1..).zip(MIGRATIONS).map(step).collect())
            .run_direct(None, &mut connection, false)
            .await
            .map_err(|cause| match cause {
                MigrateError::VersionMissing(found) => ChangelogError::Format { found },
                cause => cause.into(),
            })?;
        Ok(Self { connection: Mutex::new(connection), path: path.to_owned() })
    }

    /// Writes all of it to a file that does not exist yet, and closes it.
    pub async fn copy_to(self, path: &Path) -> Result<(), ChangelogError> {
        let mut connection = self.connection.into_inner();
        sqlx::query("VACUUM INTO ?").bind(path.to_string_lossy().into_owned()).execute(&mut connection).await?;
        Ok(connection.close().await?)
    }

    /// Removes a changelog's files.
    pub fn remove(path: &Path) -> io::Result<()> {
        ["", "-wal", "-shm"].into_iter().try_for_each(|suffix| {
            let mut name = path.as_os_str().to_owned();
            name.push(suffix);
            std::fs::remove_file(name)
                .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
        })
    }

    /// A file that turns out to be corrupt is removed. The brick notices that, and starts a new one.
    fn failed(&self, error: sqlx::Error) -> ChangelogError {
        let error = ChangelogError::from(error);
        let _tried_again_next_time = error.is_damage().then(|| Self::remove(&self.path));
        error
    }

    /// The layout number of the shard's piece that was last indexed.
    pub async fn layout(&self, shard: ShardId) -> Result<Option<u64>, ChangelogError> {
        let query = sqlx::query_scalar("SELECT layout FROM pieces WHERE gfid = ? AND shard = ?");
        let query = query.bind(&shard.gfid.as_bytes()[..]).bind(shard.index.0 as i64);
        let layout: Option<i64> =
            query.fetch_optional(&mut *self.connection.lock().await).await.map_err(|error| self.failed(error))?;
        Ok(layout.map(|layout| layout as u64))
    }

    /// The index of the piece with this layout number, if there is a sound one.
    pub async fn load(&self, shard: ShardId, layout: u64) -> Result<Option<Indexed>, ChangelogError> {
        let groups: Vec<(i64, i64, i64, Vec<u8>, u32)> = sqlx::query_as(
            "SELECT length, start, finish, entries, checksum FROM pieces JOIN changes USING (gfid, shard)
             WHERE gfid = ? AND shard = ? AND layout = ? ORDER BY start",
        )
        .bind(&shard.gfid.as_bytes()[..])
        .bind(shard.index.0 as i64)
        .bind(layout as i64)
        .fetch_all(&mut *self.connection.lock().await)
        .await
        .map_err(|error| self.failed(error))?;
        let Some(&(length, ..)) = groups.first() else { return Ok(None) };
        let (mut reached, mut entries) = (0, Vec::new());
        for (_, start, finish, bytes, checksum) in groups {
            match decode::<Vec<Entry>>(&bytes) {
                Ok(group) if start == reached && crc32c::crc32c(&bytes) == checksum => entries.extend(group),
                _ => return Ok(None),
            }
            reached = finish;
        }
        Ok((reached == length).then_some(Indexed { length: length as u64, entries }))
    }

    /// Writes all the updates in one transaction.
    pub async fn record(&self, updates: &[Update]) -> Result<(), ChangelogError> {
        self.write(updates).await.map_err(|error| self.failed(error))
    }

    async fn write(&self, updates: &[Update]) -> sqlx::Result<()> {
        let mut connection = self.connection.lock().await;
        let mut transaction = connection.begin().await?;
        for update in updates {
            let (gfid, index) = (&update.shard.gfid.as_bytes()[..], update.shard.index.0 as i64);
            if update.start == 0 {
                forget(&mut transaction, update.shard).await?;
            }
            let entries = encode(&update.entries);
            sqlx::query("INSERT OR REPLACE INTO changes VALUES (?1, ?2, ?3, ?4, ?5, ?6); INSERT OR REPLACE INTO pieces VALUES (?1, ?2, ?7, ?4)")
                .bind(gfid)
                .bind(index)
                .bind(update.start as i64)
                .bind(update.finish as i64)
                .bind(&entries)
                .bind(crc32c::crc32c(&entries))
                .bind(update.layout as i64)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await
    }

    pub async fn forget(&self, shard: ShardId) -> Result<(), ChangelogError> {
        forget(&mut *self.connection.lock().await, shard).await.map_err(|error| self.failed(error))
    }
}

async fn forget(connection: &mut SqliteConnection, shard: ShardId) -> sqlx::Result<()> {
    sqlx::query(
        "DELETE FROM pieces WHERE gfid = ?1 AND shard = ?2; DELETE FROM changes WHERE gfid = ?1 AND shard = ?2",
    )
    .bind(&shard.gfid.as_bytes()[..])
    .bind(shard.index.0 as i64)
    .execute(connection)
    .await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use shardvol_format::{Generation, Gfid, ShardIndex};

    use super::*;
    use crate::Header;

    const SHARD: ShardId = ShardId { gfid: Gfid::ROOT, index: ShardIndex(3) };

    fn update(layout: u64, start: u64, finish: u64) -> Update {
        let entries = vec![Entry { header: Header::Fence(Generation(finish)), position: finish }];
        Update { shard: SHARD, layout, start, finish, entries }
    }

    #[tokio::test]
    async fn only_a_whole_index_of_the_same_layout_is_loaded() {
        let folder = tempfile::tempdir().unwrap();
        let changelog = Changelog::open(&folder.path().join("changelog.db")).await.unwrap();
        changelog.record(&[update(u64::MAX, 0, 10), update(u64::MAX, 10, 20)]).await.unwrap();
        let entries = [update(0, 0, 10).entries, update(0, 10, 20).entries].concat();
        assert_eq!(changelog.load(SHARD, u64::MAX).await.unwrap(), Some(Indexed { length: 20, entries }));
        assert_eq!(changelog.load(SHARD, 2).await.unwrap(), None);

        changelog.record(&[update(u64::MAX, 30, 40)]).await.unwrap();
        assert_eq!(changelog.load(SHARD, u64::MAX).await.unwrap(), None, "a group is missing");

        changelog.record(&[update(2, 0, 5)]).await.unwrap();
        assert_eq!(changelog.load(SHARD, 2).await.unwrap().unwrap().length, 5);
    }
}
