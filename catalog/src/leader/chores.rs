//! The leader's slow work: ending files that have neither a name nor a user, dropping rows
//! that no cut sees and snapshots whose time is up, and finishing what a command has begun.
//!
//! Each round finds what is to do in the state, so a chore that is put off, or cut short with the term, is taken up
//! again.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{AddChecksums, Advance, DeleteSnapshot, Destroy, Order, Prune};
use shardvol_format::{Gfid, Timestamp, VolumeId};
use shardvol_task::{Job, Next, Progress};
use tokio::time::Instant;

use super::{Answer, Cuts, Office, Questions, Quotas};
use crate::state::Outcome;

const INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_PATIENCE: Duration = Duration::from_secs(2);
/// How many files one log entry ends.
const BATCH: usize = 64;

pub(super) struct Chores {
    office: Arc<Office>,
    questions: Arc<Questions>,
    cuts: Arc<Cuts>,
    quotas: Arc<Quotas>,
}

impl Job for Chores {
    const NAME: &'static str = "catalog-chores";
    type End = Infallible;

    fn first(&self) -> Next<Self::End> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Self::End> {
        while self.office.state().await.lacks_checksums() && self.office.propose(AddChecksums {}).await.is_ok() {}
        for volume in self.office.site().volumes.keys() {
            if let Err(error) = self.tend(*volume).await {
                tracing::debug!(%volume, %error, "a chore is put off");
                progress.held_up(error);
            }
        }
        Next::After(INTERVAL)
    }
}

impl Chores {
    pub fn new(office: &Arc<Office>, questions: &Arc<Questions>, cuts: &Arc<Cuts>, quotas: &Arc<Quotas>) -> Self {
        Self { office: office.clone(), questions: questions.clone(), cuts: cuts.clone(), quotas: quotas.clone() }
    }

    async fn tend(&self, volume: VolumeId) -> Outcome {
        self.cuts.drop_stray(volume).await?;
        while self.office.site().volume(volume)?.work.is_some() {
            self.office.propose(Advance { volume }).await?;
        }
        let site = self.office.site();
        for snapshot in site.volume(volume)?.snapshots.values() {
            if snapshot.expires.is_some_and(|time| time <= Timestamp::now()) && !site.uses(volume, snapshot) {
                self.office.propose(DeleteSnapshot { volume, snapshot: snapshot.id }).await?;
            }
        }
        while self.office.site().volume(volume)?.unpruned.is_some() {
            self.office.propose(Prune { volume }).await?;
        }
        self.quotas.advance_census(volume).await?;
        // A secondary's orphans end when the primary's do.
        if self.office.site().volume(volume)?.volume.primary.is_none() {
            self.reap_orphans(volume).await
        } else {
            Ok(())
        }
    }

    /// An open that comes after a client's answer finds that the file has no name, and fails.
    async fn reap_orphans(&self, volume: VolumeId) -> Outcome {
        let mut after = Gfid::default();
        loop {
            let mut orphans = self.office.state().await.orphans(volume, after).await?;
            let Some(last) = orphans.last() else { return Ok(()) };
            after = *last;
            let clients: Vec<_> = self.office.site().clients_of(volume).collect();
            let mut question =
                self.questions.ask(clients, |question| Order::ListOpen { question, files: orphans.clone() });
            let open = question.gather(Instant::now() + ANSWER_PATIENCE, |answer| match answer {
                Answer::StillOpen(files) => Some(files),
                _ => None,
            });
            let open = open.await.map_err(|unanswered| unanswered.cause)?;
            let open: BTreeSet<_> = open.into_values().flatten().collect();
            self.quotas.count_lingering(volume, &orphans, &open).await?;
            orphans.retain(|gfid| !open.contains(gfid));
            for orphans in orphans.chunks(BATCH) {
                self.office.propose(Destroy { volume, orphans: orphans.to_vec() }).await?;
            }
        }
    }
}
