//! Opens the catalog's SQLite files.

use std::path::Path;

use shardvol_wire::catalog::CatalogError;
use sqlx::migrate::Migrator;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, SqliteConnection};

pub(crate) static LOG: Migrator = sqlx::migrate!("../migrations/catalog/log");
pub(crate) static STATE: Migrator = sqlx::migrate!("../migrations/catalog/state");

pub(crate) fn storage(cause: impl ToString) -> CatalogError {
    CatalogError::Storage { cause: cause.to_string() }
}

/// A connection whose commits are durable, to a file of this release's format.
pub(crate) async fn open(path: &Path, migrations: &Migrator) -> Result<SqliteConnection, CatalogError> {
    let failed = |cause: &dyn std::fmt::Display| storage(format!("{}: {cause}", path.display()));
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", "8388608")
        .disable_statement_logging();
    let mut connection = options.connect().await.map_err(|cause| failed(&cause))?;
    migrations.run_direct(None, &mut connection, false).await.map_err(|cause| failed(&cause))?;
    Ok(connection)
}

/// A connection to an existing file, in the journal mode that it has.
pub(crate) async fn open_as_it_is(path: &Path) -> Result<SqliteConnection, CatalogError> {
    SqliteConnectOptions::new().filename(path).disable_statement_logging().connect().await.map_err(storage)
}
