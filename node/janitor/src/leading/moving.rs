//! Finds the shards that have to move after a volume's layout has changed. The catalog says where each belongs, and has
//! all of the state, so any leader goes on where another stopped.
//!
//! A volume and its clones have one [`Mover`] at most, since they expect the copies of one batch at a time. For the same
//! reason, moving and coding take turns in it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{self, BoxFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use shardvol_catalog::{Leader, Site, VolumeState};
use shardvol_format::VolumeId;
use shardvol_format::catalog::{CatalogError, EndWalk, Tally, Volume};
use shardvol_task::{Job, Next, Progress, Scope};
use tokio::sync::watch;
use tokio::time::timeout;

use super::Drivers;
use super::batch::{movable, move_shards};
use super::cooling::{Cooler, INTERVALS};

/// Between walks that leave something.
const RESTS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));

type Outcome<T = ()> = Result<T, CatalogError>;

/// Whether a volume, or a clone on its bricks, may have shards to move.
fn needs_mover(site: &Site, host: &VolumeState) -> bool {
    let is_kin = |state: &VolumeState| state.volume.host.unwrap_or(state.volume.id) == host.volume.id;
    host.moving.is_due || site.volumes.values().any(|state| state.notes_changes() && is_kin(state))
}

/// Starts a [`Mover`] for each volume that needs one. A unit is one look at the site.
pub(super) struct Movers<'a> {
    leader: &'a Leader,
    drivers: &'a Drivers,
    changes: watch::Receiver<Arc<Site>>,
    busy: BTreeSet<VolumeId>,
    movers: FuturesUnordered<BoxFuture<'a, VolumeId>>,
}

impl<'a> Movers<'a> {
    pub fn new(leader: &'a Leader, drivers: &'a Drivers) -> Self {
        Self { leader, drivers, changes: leader.watch_site(), busy: BTreeSet::new(), movers: FuturesUnordered::new() }
    }
}

impl Job for Movers<'_> {
    const NAME: &'static str = "movers";
    type End = ();

    async fn work(&mut self, _: &Progress) -> Next<()> {
        let site = self.changes.borrow_and_update().clone();
        for host in site.hosts().filter(|state| needs_mover(&site, state)).map(|state| state.volume.id) {
            if self.busy.insert(host) {
                let mover = self.leader.jobs().run(Mover::new(self.leader, self.drivers, host));
                self.movers.push(mover.map(move |()| host).boxed());
            }
        }
        Next::OnEvent
    }

    /// The movers run meanwhile.
    async fn event(&mut self) -> Next<()> {
        tokio::select! {
            biased;
            Some(host) = self.movers.next() => drop(self.busy.remove(&host)),
            changed = self.changes.changed() => if changed.is_err() { return Next::End(()) },
        }
        Next::AtOnce
    }
}

/// What a walk is made for. Once it has changed, another walk is due at once.
#[derive(PartialEq)]
struct Goal {
    round: u64,
    volume: Volume,
}

impl Goal {
    /// There is none while no shard has to move.
    fn of(site: &Site, host: VolumeId) -> Option<Self> {
        let due = site.hosts().find(|state| state.volume.id == host && state.moving.is_due)?;
        Some(Self { round: due.moving.round, volume: due.volume.clone() })
    }
}

/// Moves and codes the shards on one volume's bricks, and ends when none may need either. A unit is one walk over the
/// volume and its clones, or if no shard has to move, one look for cold ones.
struct Mover<'a> {
    leader: &'a Leader,
    drivers: &'a Drivers,
    host: VolumeId,
    cooler: Cooler<'a>,
    changes: watch::Receiver<Arc<Site>>,
    /// That of the last unit, if it was a walk.
    walked: Option<Goal>,
    /// The longest wait after the next walk.
    rest: Duration,
}

impl Job for Mover<'_> {
    const NAME: &'static str = "moves";
    type End = ();

    fn scope(&self) -> Scope {
        Scope::Volume(self.host)
    }

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        let host = self.host;
        if let Some(goal) = Goal::of(&self.leader.site(), host) {
            if let Err(error) = self.walk(goal.round).await {
                tracing::debug!(volume = goal.volume.name, %error, "moving shards is put off");
                progress.held_up(error);
            }
            self.walked = Some(goal);
            return Next::OnEvent;
        }
        self.rest = RESTS.0;
        if !self.is_needed() {
            return Next::End(());
        }
        if let Err(error) = self.cooler.look_if_due().await {
            tracing::debug!(%host, %error, "coding shards is put off");
            progress.held_up(error);
        }
        Next::OnEvent
    }

    /// Waits for another goal, but only until the next walk or look is due anyway.
    async fn event(&mut self) -> Next<()> {
        let host = self.host;
        let walked = self.walked.take();
        let changed = self.changes.wait_for(|site| Goal::of(site, host) != walked).map(|site| site.is_ok());
        if walked.is_some() {
            let has_changed = timeout(self.rest, changed).await == Ok(true);
            self.rest = if has_changed { RESTS.0 } else { (self.rest * 2).min(RESTS.1) };
        } else if timeout(INTERVALS.0, changed).await == Ok(false) {
            return Next::End(());
        }
        Next::AtOnce
    }
}

impl<'a> Mover<'a> {
    fn new(leader: &'a Leader, drivers: &'a Drivers, host: VolumeId) -> Self {
        let cooler = Cooler::new(leader, drivers, host);
        Self { leader, drivers, host, cooler, changes: leader.watch_site(), walked: None, rest: RESTS.0 }
    }

    fn is_needed(&self) -> bool {
        let site = self.leader.site();
        site.hosts().any(|state| state.volume.id == self.host && needs_mover(&site, state))
    }

    async fn walk(&mut self, round: u64) -> Outcome {
        let Self { leader, drivers, host, .. } = *self;
        let mut tally = Tally::default();
        for volume in leader.site().family(host)? {
            // Closing gives a new shard its row, and the next one a place on the present layout.
            let close = |gfid| leader.with_file_closed(volume, gfid, async { Ok(()) });
            future::join_all(leader.open_astray(volume).await?.into_iter().map(close)).await;
            tally.left += leader.open_astray(volume).await?.len() as u64;
            let mut next = Some(None);
            while let Some(after) = next {
                if leader.site().volume(host)?.moving.round != round {
                    return Ok(());
                }
                // Unboxed, these futures nest deeper than the compiler allows.
                Box::pin(self.cooler.look_if_due()).await?;
                let (shards, following) = leader.next_shards(volume, after).await?;
                let found = leader.strays(volume, &shards).await?;
                move_shards(leader, drivers, volume, movable(&found)).await?;
                let left = leader.strays(volume, &Vec::from_iter(found.iter().map(|stray| stray.shard))).await?;
                tally.moved += (found.len() - left.len()) as u64;
                tally.scanned += shards.len() as u64;
                tally.left += left.len() as u64;
                tally.retiring += left.iter().filter(|stray| stray.is_retiring).count() as u64;
                next = following.map(Some);
                // Pages come from memory, and this thread also serves the network.
                tokio::task::yield_now().await;
            }
        }
        leader.propose(EndWalk { volume: host, round, tally }).await
    }
}
