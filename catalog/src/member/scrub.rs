//! Reads all of a node's catalog files, so that rot is found while the other nodes still have sound copies.
//!
//! It runs after each start, once a day, and whenever a scrub of any volume is asked for.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use shardvol_format::Timestamp;
use shardvol_task::blocking;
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

/// Returns only what it has found wrong. `finished` is told of each scrub that has found nothing.
pub(super) async fn keep_scrubbing(
    running: &Running,
    folder: &Path,
    finished: impl Fn(Timestamp),
) -> Outcome<Infallible> {
    let shared = &running.machine.shared;
    let asked = |site: &Site| site.volumes.values().map(|volume| volume.scrubs_asked).sum::<u64>();
    let mut site = shared.site.subscribe();
    loop {
        while !shared.state().await.is_checked() {
            sleep(LOOK_AGAIN).await;
        }
        let covered = asked(&site.borrow());
        scrub(running, folder).await?;
        finished(Timestamp::now());
        let _asked_or_due = timeout(INTERVAL, site.wait_for(|site| asked(site) != covered)).await.is_ok();
    }
}

/// Reads the snapshot when another node has failed to take it. Returns only what it has found wrong.
pub(super) async fn keep_doubting_snapshot(running: &Running) -> Outcome<Infallible> {
    loop {
        running.snapshot_failed.notified().await;
        running.machine.snapshots.verify().await?;
        sleep(SNAPSHOT_TRUSTED_FOR).await;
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
