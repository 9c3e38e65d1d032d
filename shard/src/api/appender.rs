//! A log: records that go to the true end of a file, whoever else appends to it.

use std::io::{self, ErrorKind};

use super::{Durability, File};
use crate::client::MAX_CALL;

/// Adds records to the end of a file. Those of several appenders, at any clients, never overlap or interleave.
///
/// Calls that run at the same time share their commits.
pub struct Appender {
    file: File,
    durability: Durability,
}

impl Appender {
    /// The longest record: 1 MiB.
    pub const MAX_RECORD: usize = MAX_CALL;

    pub(super) fn new(file: File, durability: Durability) -> Self {
        Self { file, durability }
    }

    /// Adds the bytes as they are, waits as the [`Durability`] says, and returns their offset.
    ///
    /// A record that was not acknowledged may be in the file all the same. If its writer died, only a part may be.
    pub async fn append(&self, record: &[u8]) -> io::Result<u64> {
        let file = self.file.inner();
        if !(1..=Self::MAX_RECORD).contains(&record.len()) {
            let cause = format!("a record has from 1 to {} bytes, and this one has {}", Self::MAX_RECORD, record.len());
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        let bytes = file.write(None, record).await?;
        if self.durability.lazy {
            file.handle().await_copies(bytes.clone(), self.durability.holders(), false).await?;
        } else {
            file.sync().await?;
        }
        Ok(bytes.start)
    }

    /// Waits until all earlier records are committed, as strong ones are. A lazy writer calls it at the end.
    pub async fn sync(&self) -> io::Result<()> {
        self.file.sync().await
    }
}
