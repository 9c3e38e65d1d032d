//! The leader's chores for quotas, and its part in throttles.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shardvol_format::catalog::{AdvanceCensus, CountAgain, Order, TakeTurn, WATCH_TIME};
use shardvol_format::sent::pace::Turn;
use shardvol_format::{Gfid, VolumeId};
use tokio::time::Instant;

use super::Leader;
use crate::state::Outcome;

/// How long a census goes on before other chores get their turn.
const STINT: Duration = Duration::from_secs(1);
/// A client says that a removed file is open for as long as it may remember its name.
const GRACE: Duration = WATCH_TIME.saturating_add(Duration::from_secs(1));
/// A client that is silent for this long hears with its next poll. It is well within a call's deadline.
const TELLING: Duration = Duration::from_secs(1);

/// The removed files that count as nothing, and when each was first found to be open.
#[derive(Default)]
pub(super) struct Lingering(BTreeMap<Gfid, Instant>);

impl Leader {
    pub(super) async fn advance_census(&self, volume: VolumeId) -> Outcome {
        let began = Instant::now();
        while began.elapsed() < STINT && self.state().await.is_census_due(volume).await? {
            self.propose(AdvanceCensus { volume }).await?;
        }
        Ok(())
    }

    /// Takes note of which `orphans` are open, and has those count again that stay so.
    pub(super) async fn count_lingering(&self, volume: VolumeId, orphans: &[Gfid], open: &BTreeSet<Gfid>) -> Outcome {
        if !self.site().volume(volume)?.volume.has_quotas || self.state().await.check_own_tree(volume).is_err() {
            return Ok(());
        }
        let (turns, mut due) = (self.turns(volume), Vec::new());
        for gfid in orphans.iter().copied() {
            let is_free = open.contains(&gfid) && self.state().await.charged(volume, gfid).await?.1.removed > 0;
            let found = &mut turns.lingering.lock().0;
            if !is_free || found.entry(gfid).or_insert_with(Instant::now).elapsed() >= GRACE {
                found.remove(&gfid);
                due.extend(is_free.then_some(gfid));
            }
        }
        if due.is_empty() { Ok(()) } else { self.propose(CountAgain { volume, orphans: due }).await }
    }

    /// Waits briefly until a volume's clients know it as it is now. Any order brings them that.
    pub(crate) async fn tell_clients(&self, volume: VolumeId) {
        let order = |client| Some((client, self.order(client, Order::Forget(Vec::new()))?));
        let orders: Vec<_> = self.site().clients_of(volume).filter_map(order).collect();
        let have_heard = || orders.iter().all(|(client, number)| self.has_obeyed(*client, *number));
        let _all_or_most = self.until(Instant::now() + TELLING, have_heard).await;
    }

    /// The clients of a volume's snapshots share its limits.
    pub(crate) fn take_turn(&self, TakeTurn { volume, flow }: TakeTurn) -> Outcome<Option<Turn>> {
        let site = self.site();
        let volume = &site.viewed(volume)?.0.volume;
        Ok(self.turns(volume.id).pacers.lock()[flow as usize].book(volume.options().volume_rates.of(flow)))
    }
}
