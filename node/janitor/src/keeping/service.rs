//! Keeps one brick in service: opens it, has the catalog check its stamp, and takes it out of service when its disk
//! fails or goes. No call reaches a brick before the catalog has heard of its stamp.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_brick::{Brick, Bricks, Failure};
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::{self, CheckStamp};
use shardvol_task::{Job, Next, Progress, Scope};

use super::Disks;
use super::audit::Audit;
use super::contact::Contact;
use super::damage::Damage;
use super::scrub::Scrubber;
use super::stamp::{self, Stamp};
use super::sweep::Sweeper;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Why a brick is not being served.
pub(super) type Outage = Mutex<Option<BrickError>>;

/// A unit opens the brick, and serves it until it fails.
pub(super) struct Service<'a> {
    pub contact: &'a Contact,
    /// The brick as its volume lists it.
    pub listed: &'a catalog::Brick,
    pub bricks: &'a Bricks,
    pub disks: &'a dyn Disks,
    pub outage: &'a Outage,
}

impl Job for Service<'_> {
    const NAME: &'static str = "service";
    type End = Infallible;

    fn scope(&self) -> Scope {
        Scope::Brick(self.listed.id)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        let jobs = self.contact.own_copy.jobs();
        let Failure { cause, may_reopen } = match self.disks.open(self.listed, jobs).await {
            Ok(brick) => {
                let failure = tokio::select! {
                    biased;
                    failure = brick.failure() => failure,
                    Err(cause) = self.serve(&brick, progress) => Failure { cause, may_reopen: true },
                };
                self.bricks.remove(self.listed.id);
                self.fail(&failure.cause, progress);
                brick.close().await;
                failure
            }
            Err(cause) => Failure { cause, may_reopen: true },
        };
        self.fail(&cause, progress);
        if may_reopen {
            return Next::After(RETRY_PAUSE);
        }
        tracing::error!(path = self.listed.path, "the brick stays offline until its node is restarted");
        // No event comes. The job stays in the list, with its error.
        Next::OnEvent
    }
}

impl Service<'_> {
    fn fail(&self, cause: &BrickError, progress: &Progress) {
        progress.held_up(cause);
        if self.outage.lock().replace(cause.clone()).as_ref() != Some(cause) {
            tracing::error!(path = self.listed.path, %cause, "a brick is offline");
        }
    }

    /// The catalog hears of an old stamp before the disk gets a new one, so a crash hides nothing.
    async fn serve(&self, brick: &Arc<Brick>, progress: &Progress) -> Result<Infallible, BrickError> {
        let Self { contact, listed, bricks, .. } = *self;
        let stored = brick.stamp().await?;
        let check = CheckStamp { volume: contact.volume, brick: listed.id, stamp: stored };
        let known = contact.insist(check, progress).await;
        if stored < known {
            tracing::warn!(
                path = listed.path,
                "the brick is an older copy, or has lost its changelog; it will be checked and healed"
            );
        }
        let stamp = stored.max(known) + 1;
        stamp::raise(contact, brick, stamp, progress).await?;
        bricks.add(brick.clone());
        *self.outage.lock() = None;
        progress.recovered();
        tracing::info!(path = listed.path, "serving a brick");
        Err(progress.idle(self.run_jobs(brick, stamp)).await)
    }

    /// Runs the jobs of an open brick, until one of them finds that its disk has failed.
    async fn run_jobs(&self, brick: &Brick, stamp: u64) -> BrickError {
        let Self { contact, bricks, .. } = *self;
        let jobs = contact.own_copy.jobs();
        tokio::select! {
            biased;
            cause = jobs.run(Stamp { contact, brick, stamp }) => cause,
            cause = jobs.run(Damage::new(contact, brick)) => cause,
            never = jobs.run(Sweeper::new(contact, brick)) => match never {},
            never = jobs.run(Audit::new(contact, brick)) => match never {},
            never = jobs.run(Scrubber::new(contact, brick, bricks)) => match never {},
        }
    }
}
