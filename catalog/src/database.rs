//! Opens the catalog's SQLite files.

use std::path::Path;

use shardvol_wire::catalog::CatalogError;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, SqlStr, SqliteConnection};

/// The migrations of each file, in order.
pub(crate) const LOG: [&str; 1] = [include_str!("../../migrations/catalog/log/0001_log.sql")];
pub(crate) const STATE: [&str; 1] = [include_str!("../../migrations/catalog/state/0001_state.sql")];

pub(crate) fn storage(cause: impl ToString) -> CatalogError {
    CatalogError::Storage { cause: cause.to_string() }
}

/// A connection whose commits are durable, to a file of this release's format.
pub(crate) async fn open(path: &Path, migrations: &[&'static str]) -> Result<SqliteConnection, CatalogError> {
    let failed = |cause: &dyn std::fmt::Display| storage(format!("{}: {cause}", path.display()));
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", "8388608")
        .disable_statement_logging();
    let mut connection = options.connect().await.map_err(|cause| failed(&cause))?;
    let step = |(version, sql): (i64, &&'static str)| {
        Migration::new(version, "".into(), MigrationType::Simple, SqlStr::from_static(sql), false)
    };
    Migrator::with_migrations((1..).zip(migrations).map(step).collect())
        .run_direct(None, &mut connection, false)
        .await
        .map_err(|cause| match cause {
            MigrateError::VersionMissing(found) => {
                failed(&format!("it has format {found}, and this release reads format {}", migrations.len()))
            }
            cause => failed(&cause),
        })?;
    Ok(connection)
}

/// A connection to an existing file, in the journal mode that it has.
pub(crate) async fn open_as_it_is(path: &Path) -> Result<SqliteConnection, CatalogError> {
    SqliteConnectOptions::new().filename(path).disable_statement_logging().connect().await.map_err(storage)
}
