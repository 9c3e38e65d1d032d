//! A log: records that go to the true end of a file, whoever else appends to it.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::{File, Volume};
use crate::client::MAX_CALL;

/// Adds records to the end of a file. Those of several appenders, at any clients, never overlap or interleave.
///
/// Calls that run at the same time share their commits.
pub struct Appender(File);

impl Volume {
    /// Opens a file for appending, and creates it if it is missing.
    pub async fn appender(&self, path: impl AsRef<Path>) -> io::Result<Appender> {
        let path = path.as_ref();
        let file = match self.create_file(path).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => self.open_file(path).await,
            created => created,
        };
        file.map(Appender)
    }
}

impl Appender {
    /// The longest record: 1 MiB.
    pub const MAX_RECORD: usize = MAX_CALL;

    /// Adds the bytes as they are, waits as the [`Durability`](super::Durability) says, and returns their offset.
    ///
    /// A record that was not acknowledged may be in the file all the same. If its writer died, only a part may be.
    pub async fn append(&self, record: &[u8]) -> io::Result<u64> {
        let Self(file) = self;
        if !(1..=Self::MAX_RECORD).contains(&record.len()) {
            let cause = format!("a record has from 1 to {} bytes, and this one has {}", Self::MAX_RECORD, record.len());
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        let bytes = file.write(None, record).await?;
        if file.durability.lazy {
            file.handle.await_copies(bytes.clone(), file.durability.holders(), false).await?;
        } else {
            file.sync().await?;
        }
        Ok(bytes.start)
    }

    /// Waits until all earlier records are committed, as strong ones are. A lazy writer calls it at the end.
    pub async fn sync(&self) -> io::Result<()> {
        self.0.sync().await
    }
}
