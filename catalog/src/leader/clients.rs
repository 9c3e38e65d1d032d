//! Keeps in touch with attached clients: their polls, the orders for them, and their expiry.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, Detach, LEASE_TIME, Order, Orders, Poll};
use shardvol_format::sent::releases::{Party, PartyKind, Release};
use shardvol_format::{ClientId, VolumeId};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::Leader;
use crate::state::{Outcome, Site};

/// How long a poll waits for an order.
const HOLD: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(250);
/// The ticks without a poll after which a client's leases are void. The second to spare covers
/// clocks that run at different rates. Counting ticks forgives the leader's own stalls.
const EXPIRY: u32 = ((LEASE_TIME.as_millis() + 1000) / TICK.as_millis()) as u32;
/// An order beyond these is dropped. Whoever gave it waits in vain, and gives it again.
const MAX_ORDERS: usize = 4096;

pub(super) struct Clients(BTreeMap<ClientId, Presence>);

#[derive(Default)]
struct Presence {
    silent_ticks: u32,
    /// It may hold read leases of an earlier reign, which this leader does not know.
    inherited: bool,
    /// Its polls are not answered any more, so that its leases run out.
    revoked: bool,
    release: Option<Release>,
    orders: VecDeque<(u64, Order)>,
    given: u64,
    acknowledged: u64,
    ordered: Arc<Notify>,
}

impl Clients {
    pub fn inherit(site: &Site) -> Self {
        Self(site.clients.keys().map(|client| (*client, Presence { inherited: true, ..Presence::default() })).collect())
    }
}

impl Leader {
    /// The volume of a client that has not expired.
    pub(super) fn attached(&self, client: ClientId) -> Outcome<VolumeId> {
        let expired = self.0.clients.lock().0.get(&client).is_some_and(|presence| presence.silent_ticks >= EXPIRY);
        self.site().clients.get(&client).copied().filter(|_| !expired).ok_or(CatalogError::Expired)
    }

    /// Whether every read lease on the volume is one that this leader granted.
    pub(super) fn knows_readers(&self, volume: VolumeId) -> bool {
        let (site, clients) = (self.site(), self.0.clients.lock());
        !clients.0.iter().any(|(client, presence)| presence.inherited && site.clients.get(client) == Some(&volume))
    }

    /// Returns the order's number, unless it was dropped.
    pub(super) fn order(&self, client: ClientId, order: Order) -> Option<u64> {
        let mut clients = self.0.clients.lock();
        let presence = clients.0.entry(client).or_default();
        (presence.orders.len() < MAX_ORDERS).then(|| {
            presence.given += 1;
            presence.orders.push_back((presence.given, order));
            presence.ordered.notify_waiters();
            presence.given
        })
    }

    /// Whether a client has polled since it got an order, or has gone.
    pub(super) fn has_obeyed(&self, client: ClientId, number: u64) -> bool {
        let is_attached = self.site().clients.contains_key(&client);
        !is_attached || self.0.clients.lock().0.get(&client).is_some_and(|presence| presence.acknowledged >= number)
    }

    /// Whether a client polls, and so will stay attached for longer than a watch lasts.
    pub(super) fn is_listening(&self, client: ClientId) -> bool {
        let is_quiet = |presence: &Presence| presence.silent_ticks >= EXPIRY / 2;
        self.site().clients.contains_key(&client) && !self.0.clients.lock().0.get(&client).is_some_and(is_quiet)
    }

    /// Whether a client has yet to acknowledge an order to pause, and so would miss another.
    pub(super) fn is_deaf(&self, client: ClientId) -> bool {
        let has_pause =
            |presence: &Presence| presence.orders.iter().any(|(_, order)| matches!(order, Order::Pause { .. }));
        self.0.clients.lock().0.get(&client).is_some_and(|presence| presence.revoked || has_pause(presence))
    }

    pub(super) fn revoke(&self, client: ClientId) {
        tracing::warn!(%client, "a client holds up every cut, and its leases are revoked");
        self.0.clients.lock().0.entry(client).or_default().revoked = true;
    }

    /// The release of each client. It waits a while for those that this leader has not heard from.
    pub(crate) async fn client_releases(&self, patience: Duration) -> Vec<Party> {
        let release = |client: &ClientId| self.0.clients.lock().0.get(client)?.release;
        // Later ones are left out, or a stream of short commands would never let all be known.
        let earlier = Vec::from_iter(self.site().clients.keys().copied());
        let is_settled = |client: &ClientId| release(client).is_some() || !self.site().clients.contains_key(client);
        let _some_may_stay_unknown = self.until(Instant::now() + patience, || earlier.iter().all(is_settled)).await;
        let site = self.site();
        let party = |client: &ClientId| {
            let volume = site.describe(*site.clients.get(client)?).ok()?.name;
            let name = site.processes.get(client).cloned().unwrap_or_default();
            Some(Party { kind: PartyKind::Client { volume }, name, release: release(client) })
        };
        let mut parties = Vec::from_iter(earlier.iter().filter_map(party));
        parties.sort_by(|a, b| a.name.cmp(&b.name));
        parties
    }

    /// `release` is nothing for a poll in the form of the first release.
    pub(crate) async fn poll(&self, Poll { client, reign, after }: Poll, release: Option<Release>) -> Outcome<Orders> {
        let (volume, is_current) = (self.attached(client)?, reign == self.reign());
        let ordered = {
            let mut clients = self.0.clients.lock();
            let presence = clients.0.entry(client).or_default();
            if presence.revoked {
                return Err(CatalogError::Busy);
            }
            presence.silent_ticks = 0;
            // A newer client uses the old form too, when an old node refuses its own. But then it is still looking for
            // this leader, or has told it before.
            let release = release.or(presence.release).or(is_current.then_some(Release::FIRST));
            if presence.release != release {
                presence.release = release;
                self.0.changed.notify_waiters();
            }
            if is_current {
                presence.orders.retain(|(number, _)| *number > after);
                let has_advanced = std::mem::replace(&mut presence.acknowledged, after) < after;
                if std::mem::take(&mut presence.inherited) || has_advanced {
                    self.0.changed.notify_waiters();
                }
            }
            (is_current && presence.orders.is_empty()).then(|| presence.ordered.clone().notified_owned())
        };
        if let Some(ordered) = ordered {
            let _ordered_or_not = timeout(HOLD, self.during_term(ordered)).await;
        }
        let orders = self.0.clients.lock().0.get(&client).map(|presence| presence.orders.iter().cloned().collect());
        let site = self.site();
        let volume = site.describe(volume)?;
        Ok(Orders { reign: self.reign(), volume, nodes: site.addresses(), orders: orders.unwrap_or_default() })
    }

    pub(super) async fn expire_clients(self) {
        loop {
            sleep(TICK).await;
            for client in self.count_silence() {
                tracing::warn!(%client, "a client is out of touch and loses its leases");
                let _tried_again_at_the_next_tick = self.propose(Detach { client }).await;
            }
            self.0.files.lock().keep_readers(&self.site());
            self.0.watches.lock().expire();
            self.tell_watchers();
        }
    }

    /// Returns the clients that have expired.
    fn count_silence(&self) -> Vec<ClientId> {
        let (site, mut clients) = (self.site(), self.0.clients.lock());
        clients.0.retain(|client, _| site.clients.contains_key(client));
        let mut expires = |client: &ClientId| {
            let presence = clients.0.entry(*client).or_default();
            presence.silent_ticks += 1;
            presence.silent_ticks >= EXPIRY
        };
        site.clients.keys().copied().filter(|client| expires(client)).collect()
    }

    /// Waits until `ready` holds, looking again whenever a lease or a client has changed.
    pub(super) async fn until(&self, deadline: Instant, mut ready: impl FnMut() -> bool) -> Outcome {
        loop {
            let changed = self.0.changed.notified();
            if ready() {
                return Ok(());
            }
            tokio::time::timeout_at(deadline, changed).await.map_err(|_| CatalogError::Busy)?;
        }
    }
}
