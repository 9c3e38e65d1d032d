//! Keeps in touch with attached clients. It drives the [`Roster`]: it holds polls until there is an order, and logs
//! the end of the clients that have expired.
//!
//! A poll begins to wait under the roster's lock, so it misses no order.

pub(super) mod roster;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::catalog::{Detach, Order, Orders, Poll};
use shardvol_format::sent::releases::{Party, PartyKind, Release};
use shardvol_format::{ClientId, VolumeId};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use self::roster::{Attached, Roster};
use super::Office;
use crate::state::Outcome;

/// How long a poll waits for an order.
const HOLD: Duration = Duration::from_secs(1);
/// A client that is silent for this long hears with its next poll. It is well within a call's deadline.
const TELLING: Duration = Duration::from_secs(1);

pub(crate) struct Clients {
    office: Arc<Office>,
    locked: Mutex<Locked>,
}

struct Locked {
    roster: Roster,
    /// What wakes the polls of a client when it is given an order.
    ordered: BTreeMap<ClientId, Arc<Notify>>,
}

impl Clients {
    pub(super) fn inherit(office: &Arc<Office>) -> Self {
        let roster = Roster::inherit(office.reign(), &office.site().clients);
        Self { office: office.clone(), locked: Mutex::new(Locked { roster, ordered: BTreeMap::new() }) }
    }

    /// `release` is nothing for a poll in the form of the first release.
    pub async fn poll(&self, poll: Poll, release: Option<Release>) -> Outcome<Orders> {
        let (polled, ordered) = {
            let site = self.office.site();
            let mut locked = self.locked.lock();
            let polled = locked.roster.poll(&site.clients, &poll, release)?;
            (polled, polled.may_wait.then(|| locked.ordered.entry(poll.client).or_default().clone().notified_owned()))
        };
        if polled.has_news {
            self.office.announce_change();
        }
        if let Some(ordered) = ordered {
            let _ordered_or_not = timeout(HOLD, self.office.during_term(ordered)).await;
        }
        let orders = self.locked.lock().roster.orders(poll.client);
        let site = self.office.site();
        let volume = site.describe(polled.volume)?;
        Ok(Orders { reign: self.office.reign(), volume, nodes: site.addresses(), orders })
    }

    /// Returns the order's number, unless it was dropped.
    pub(super) fn order(&self, client: ClientId, order: Order) -> Option<u64> {
        let mut locked = self.locked.lock();
        let number = locked.roster.order(client, order)?;
        if let Some(ordered) = locked.ordered.get(&client) {
            ordered.notify_waiters();
        }
        Some(number)
    }

    pub(super) fn revoke(&self, client: ClientId) {
        tracing::warn!(%client, "a client holds up every cut, and its leases are revoked");
        self.locked.lock().roster.revoke(client);
    }

    /// Counts one tick of silence, and detaches the clients that have expired.
    pub(super) async fn tick(&self) {
        let expired = {
            let site = self.office.site();
            let mut locked = self.locked.lock();
            locked.ordered.retain(|client, _| site.clients.contains_key(client));
            locked.roster.tick(&site.clients)
        };
        for client in expired {
            tracing::warn!(%client, "a client is out of touch and loses its leases");
            let _tried_again_at_the_next_tick = self.office.propose(Detach { client }).await;
        }
    }

    /// Waits briefly until a volume's clients know it as it is now. Any order brings them that.
    pub async fn tell_all(&self, volume: VolumeId) {
        let order = |client| Some((client, self.order(client, Order::Forget(Vec::new()))?));
        let orders: Vec<_> = self.office.site().clients_of(volume).filter_map(order).collect();
        let have_heard = || orders.iter().all(|(client, number)| self.has_obeyed(*client, *number));
        let _all_or_most = self.office.until(Instant::now() + TELLING, have_heard).await;
    }

    /// The release of each client. It waits a while for those that this leader has not heard from.
    pub async fn releases(&self, patience: Duration) -> Vec<Party> {
        let office = &self.office;
        let release = |client: &ClientId| self.locked.lock().roster.release(*client);
        // Later ones are left out, or a stream of short commands would never let all be known.
        let earlier = Vec::from_iter(office.site().clients.keys().copied());
        let is_settled = |client: &ClientId| release(client).is_some() || !office.site().clients.contains_key(client);
        let _some_may_stay_unknown = office.until(Instant::now() + patience, || earlier.iter().all(is_settled)).await;
        let site = office.site();
        let party = |client: &ClientId| {
            let volume = site.describe(*site.clients.get(client)?).ok()?.name;
            let name = site.processes.get(client).cloned().unwrap_or_default();
            Some(Party { kind: PartyKind::Client { volume }, name, release: release(client) })
        };
        let mut parties = Vec::from_iter(earlier.iter().filter_map(party));
        parties.sort_by(|a, b| a.name.cmp(&b.name));
        parties
    }
}

/// What other parts ask of the roster. [`Roster`] says what each means.
impl Clients {
    fn ask<T>(&self, question: impl FnOnce(&Roster, &Attached) -> T) -> T {
        let site = self.office.site();
        question(&self.locked.lock().roster, &site.clients)
    }

    pub(super) fn volume_of(&self, client: ClientId) -> Outcome<VolumeId> {
        self.ask(|roster, attached| roster.volume_of(attached, client))
    }

    pub(super) fn knows_readers(&self, volume: VolumeId) -> bool {
        self.ask(|roster, attached| roster.knows_readers(attached, volume))
    }

    pub(super) fn has_obeyed(&self, client: ClientId, number: u64) -> bool {
        self.ask(|roster, attached| roster.has_obeyed(attached, client, number))
    }

    pub(super) fn is_listening(&self, client: ClientId) -> bool {
        self.ask(|roster, attached| roster.is_listening(attached, client))
    }

    pub(super) fn is_deaf(&self, client: ClientId) -> bool {
        self.locked.lock().roster.is_deaf(client)
    }
}
