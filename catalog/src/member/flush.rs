//! Writes the state now and then. What has been applied since is in the log.

use std::time::Duration;

use shardvol_format::catalog::CatalogError;
use shardvol_task::{Job, Next, Progress};

use super::running::Running;
use crate::database::storage;
use crate::state::Outcome;

const INTERVAL: Duration = Duration::from_secs(1);

/// It ends only if the state cannot be written.
pub(super) struct Flush<'a> {
    running: &'a Running,
    /// Whether all of the state had checksums at the last flush.
    was_checked: bool,
}

impl<'a> Flush<'a> {
    pub fn new(running: &'a Running) -> Self {
        Self { running, was_checked: false }
    }

    async fn flush(&mut self) -> Outcome {
        let Running { machine, raft, .. } = self.running;
        machine.flush().await?;
        if !self.was_checked && machine.shared.state().await.is_checked() {
            self.was_checked = true;
            if machine.snapshots.is_unchecked().await? {
                raft.trigger().snapshot().await.map_err(storage)?;
            }
        }
        Ok(())
    }
}

impl Job for Flush<'_> {
    const NAME: &'static str = "catalog-flush";
    type End = CatalogError;

    fn first(&self) -> Next<CatalogError> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, _: &Progress) -> Next<CatalogError> {
        match self.flush().await {
            Ok(()) => Next::After(INTERVAL),
            Err(error) => Next::End(error),
        }
    }
}
