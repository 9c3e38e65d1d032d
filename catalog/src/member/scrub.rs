//! Reads all of a node's catalog files, so that rot is found while the other nodes still have sound copies.
//!
//! It runs after each start, once a day, and whenever a scrub of any volume is asked for.

use std::path::Path;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use shardvol_format::Timestamp;
use shardvol_format::catalog::CatalogError;
use shardvol_task::{Job, Next, Progress, blocking};
use tokio::time::{sleep, timeout};

use super::mends;
use super::running::Running;
use crate::database::storage;
use crate::state::{Outcome, Site};
use crate::store::walk;

const INTERVAL: Duration = Duration::from_hours(24);
/// How often a state that is getting its checksums is looked at.
const LOOK_AGAIN: Duration = Duration::from_secs(1);
/// A small snapshot fails several times a second while its receiver is down.
const SNAPSHOT_TRUSTED_FOR: Duration = Duration::from_secs(60);

/// A unit is one scrub. It ends with what it has found wrong.
pub(super) struct Scrub<'a, F> {
    running: &'a Running,
    folder: &'a Path,
    /// Told of each scrub that has found nothing.
    finished: F,
    /// How many scrubs had been asked for when the last began. Nothing, before the first.
    covered: Option<u64>,
}

impl<'a, F> Scrub<'a, F> {
    pub fn new(running: &'a Running, folder: &'a Path, finished: F) -> Self {
        Self { running, folder, finished, covered: None }
    }
}

fn scrubs_asked(site: &Site) -> u64 {
    site.volumes.values().map(|volume| volume.scrubs_asked).sum()
}

impl<F: Fn(Timestamp) + Send> Job for Scrub<'_, F> {
    const NAME: &'static str = "catalog-scrub";
    type End = CatalogError;

    fn first(&self) -> Next<CatalogError> {
        Next::OnEvent
    }

    async fn work(&mut self, _: &Progress) -> Next<CatalogError> {
        self.covered = Some(scrubs_asked(&self.running.machine.shared.site.borrow()));
        if let Err(damage) = scrub(self.running, self.folder).await {
            return Next::End(damage);
        }
        (self.finished)(Timestamp::now());
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<CatalogError> {
        let shared = &self.running.machine.shared;
        if let Some(covered) = self.covered {
            let mut site = shared.site.subscribe();
            let _asked_or_due = timeout(INTERVAL, site.wait_for(|site| scrubs_asked(site) != covered)).await.is_ok();
        }
        while !shared.state().await.is_checked() {
            sleep(LOOK_AGAIN).await;
        }
        Next::AtOnce
    }
}

/// Reads the snapshot when another node has failed to take it. It ends with what it has found wrong.
pub(super) struct SnapshotCheck<'a>(pub &'a Running);

impl Job for SnapshotCheck<'_> {
    const NAME: &'static str = "catalog-snapshot-check";
    type End = CatalogError;

    async fn work(&mut self, progress: &Progress) -> Next<CatalogError> {
        progress.idle(self.0.snapshot_failed.notified()).await;
        match self.0.machine.snapshots.verify().await {
            Ok(()) => Next::After(SNAPSHOT_TRUSTED_FOR),
            Err(damage) => Next::End(damage),
        }
    }
}

async fn scrub(running: &Running, folder: &Path) -> Outcome {
    // Otherwise the kernel's cache would be read, and not the disk.
    let files = running.files.clone();
    let uncache = move || files.iter().try_for_each(|file| Ok(fadvise(file, 0, None, Advice::DontNeed)?));
    blocking::<_, std::io::Error>(uncache).await.map_err(storage)?;

    let state = {
        let mut state = running.machine.shared.state().await;
        state.flush().await?;
        state.view().await?.0
    };
    walk::verify_apart(state).await?;
    running.log.verify().await?;
    running.machine.snapshots.verify().await?;
    if running.log.mend_promises().await? {
        mends::record(folder, "its promises were damaged", "its memory").await?;
    }
    Ok(())
}
