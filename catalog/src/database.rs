//! Opens the catalog's SQLite files. A file's *format* is the number of its last migration.

use std::path::Path;

pub(crate) use shardvol_catalog_state::storage;
use shardvol_format::catalog::CatalogError;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqlStr, SqliteConnection};

use crate::state::Outcome;

/// The migrations of each file, in order.
pub(crate) const LOG: [&str; 1] = [include_str!("../../migrations/catalog/log/0001_log.sql")];
pub(crate) const STATE: [&str; 2] = [
    include_str!("../../migrations/catalog/state/0001_state.sql"),
    include_str!("../../migrations/catalog/state/0002_checksums.sql"),
];

fn failed(path: &Path, cause: impl std::fmt::Display) -> CatalogError {
    storage(format!("{}: {cause}", path.display()))
}

/// A connection whose commits are durable, and the file's format. A new file gets format 1, and none is moved on here:
/// that waits for the op-version.
pub(crate) async fn open(path: &Path, migrations: &[&'static str]) -> Outcome<(SqliteConnection, usize)> {
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", "8388608")
        // A damaged pointer must not lead to an old record, whose checksum would hold.
        .pragma("secure_delete", "on")
        .pragma("cell_size_check", "on")
        .disable_statement_logging();
    let mut connection = options.connect().await.map_err(|cause| failed(path, cause))?;
    let format = format_of(&mut connection, path, migrations).await?.max(1);
    migrate(&mut connection, &migrations[..format]).await.map_err(|cause| failed(path, cause))?;
    Ok((connection, format))
}

/// A connection to an existing file, in the journal mode that it has.
pub(crate) async fn open_as_it_is(path: &Path) -> Outcome<SqliteConnection> {
    let options = SqliteConnectOptions::new().filename(path).pragma("cell_size_check", "on");
    options.disable_statement_logging().connect().await.map_err(|cause| failed(path, cause))
}

fn steps(migrations: &[&'static str]) -> Vec<Migration> {
    let step = |(version, sql): (i64, &&'static str)| {
        Migration::new(version, "".into(), MigrationType::Simple, SqlStr::from_static(sql), false)
    };
    (1..).zip(migrations).map(step).collect()
}

/// Applies those of the migrations that the file lacks, and checks that it has had the others as they are.
pub(crate) async fn migrate(
    connection: &mut SqliteConnection,
    migrations: &[&'static str],
) -> Result<(), MigrateError> {
    Migrator::with_migrations(steps(migrations)).run_direct(None, connection, false).await
}

/// The number and the checksum of a file's last migration.
async fn last_migration(connection: &mut SqliteConnection) -> sqlx::Result<Option<(u32, Vec<u8>)>> {
    let table = sqlx::query("SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations'");
    if table.fetch_optional(&mut *connection).await?.is_none() {
        return Ok(None);
    }
    let last = sqlx::query_as("SELECT version, checksum FROM _sqlx_migrations ORDER BY version DESC LIMIT 1");
    last.fetch_optional(connection).await
}

/// A new file's is 0. One that this release does not know is refused.
pub(crate) async fn format_of(connection: &mut SqliteConnection, path: &Path, migrations: &[&str]) -> Outcome<usize> {
    let last = last_migration(connection).await.map_err(|cause| failed(path, cause))?;
    let found = last.map_or(0, |(version, _)| version as usize);
    if found > migrations.len() {
        return Err(failed(path, format!("it has format {found}, and this release reads format {}", migrations.len())));
    }
    Ok(found)
}

/// Whether a later release has written the file. A known migration under an unknown number is damage instead.
pub(crate) async fn is_later(path: &Path, migrations: &[&'static str]) -> bool {
    let Ok(mut connection) = open_as_it_is(path).await else { return false };
    let last = last_migration(&mut connection).await;
    let _only_read = connection.close().await;
    last.ok().flatten().is_some_and(|(version, checksum)| {
        version as usize > migrations.len() && steps(migrations).iter().all(|step| *step.checksum != checksum)
    })
}
