//! The leader's slow work: ending files that have neither a name nor a user, dropping rows
//! that no cut sees and snapshots whose time is up, and finishing what a command has begun.

use std::collections::BTreeSet;
use std::time::Duration;

use shardvol_format::catalog::{AddChecksums, Advance, DeleteSnapshot, Destroy, Order, Prune};
use shardvol_format::{Gfid, Timestamp, VolumeId};
use tokio::time::{Instant, sleep};

use super::{Answer, Leader};
use crate::state::Outcome;

const INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_PATIENCE: Duration = Duration::from_secs(2);
/// How many files one log entry ends.
const BATCH: usize = 64;

impl Leader {
    pub(super) async fn do_chores(self) {
        loop {
            sleep(INTERVAL).await;
            while self.state().await.lacks_checksums() && self.propose(AddChecksums {}).await.is_ok() {}
            for volume in self.site().volumes.keys() {
                if let Err(error) = self.tend(*volume).await {
                    tracing::debug!(%volume, %error, "a chore is put off");
                }
            }
        }
    }

    async fn tend(&self, volume: VolumeId) -> Outcome {
        self.drop_stray_cut(volume).await?;
        while self.site().volume(volume)?.work.is_some() {
            self.propose(Advance { volume }).await?;
        }
        let site = self.site();
        for snapshot in site.volume(volume)?.snapshots.values() {
            if snapshot.expires.is_some_and(|time| time <= Timestamp::now()) && !site.uses(volume, snapshot) {
                self.propose(DeleteSnapshot { volume, snapshot: snapshot.id }).await?;
            }
        }
        while self.site().volume(volume)?.unpruned.is_some() {
            self.propose(Prune { volume }).await?;
        }
        self.advance_census(volume).await?;
        // A secondary's orphans end when the primary's do.
        if self.site().volume(volume)?.volume.primary.is_none() { self.reap_orphans(volume).await } else { Ok(()) }
    }

    /// An open that comes after a client's answer finds that the file has no name, and fails.
    async fn reap_orphans(&self, volume: VolumeId) -> Outcome {
        let mut after = Gfid::default();
        loop {
            let mut orphans = self.state().await.orphans(volume, after).await?;
            let Some(last) = orphans.last() else { return Ok(()) };
            after = *last;
            let clients: Vec<_> = self.site().clients_of(volume).collect();
            let mut question = self.ask(&clients, |question| Order::ListOpen { question, files: orphans.clone() });
            let open = question.gather(Instant::now() + ANSWER_PATIENCE, |answer| match answer {
                Answer::StillOpen(files) => Some(files),
                _ => None,
            });
            let open: BTreeSet<_> = open.await?.into_iter().flatten().collect();
            self.count_lingering(volume, &orphans, &open).await?;
            orphans.retain(|gfid| !open.contains(gfid));
            for orphans in orphans.chunks(BATCH) {
                self.propose(Destroy { volume, orphans: orphans.to_vec() }).await?;
            }
        }
    }
}
