//! The attached clients, as one leader knows them: their polls, the orders for them, and their expiry. It does no I/O.
//!
//! A client expires only after it has stopped trusting its leases, and no poll is answered from then on. Its orders are
//! numbered from 1 with no gap, and each is sent with every poll until the client has acknowledged it.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, LEASE_TIME, Order, Poll};
use shardvol_format::sent::releases::Release;
use shardvol_format::{ClientId, VolumeId};

use crate::state::Outcome;

/// The least time between two calls of [`Roster::tick`].
pub(crate) const TICK: Duration = Duration::from_millis(250);
/// The ticks without a poll after which a client's leases are void. The second to spare covers
/// clocks that run at different rates. Counting ticks forgives the leader's own stalls.
pub(crate) const EXPIRY: u32 = ((LEASE_TIME.as_millis() + 1000) / TICK.as_millis()) as u32;
/// An order beyond these is dropped. Whoever gave it waits in vain, and gives it again.
const MAX_ORDERS: usize = 4096;

/// The clients that the log has attached, each with its volume.
pub(crate) type Attached = BTreeMap<ClientId, VolumeId>;

pub(crate) struct Roster {
    reign: u64,
    clients: BTreeMap<ClientId, Presence>,
}

#[derive(Default)]
struct Presence {
    silent_ticks: u32,
    /// It may hold read leases of an earlier reign, which this leader does not know.
    is_inherited: bool,
    /// Its polls are not answered any more, so that its leases run out.
    is_revoked: bool,
    release: Option<Release>,
    /// Those that it has not acknowledged, oldest first.
    orders: VecDeque<(u64, Order)>,
    given: u64,
    acknowledged: u64,
}

/// Silence moves a client down this list. A poll takes it back to the top, but never from the bottom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// It will stay attached for longer than a watch lasts.
    Listening,
    /// It may expire soon, and so is given no watch.
    Quiet,
    /// It is refused, and only waits for its `Detach` to be logged.
    Expired,
}

/// What to do with a poll that has been accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Polled {
    pub volume: VolumeId,
    /// Whoever waits for a client should look again.
    pub has_news: bool,
    /// There is nothing to tell the client, so the reply may wait for an order.
    pub may_wait: bool,
}

impl Presence {
    fn phase(&self) -> Phase {
        if self.silent_ticks >= EXPIRY {
            Phase::Expired
        } else if self.silent_ticks >= EXPIRY / 2 {
            Phase::Quiet
        } else {
            Phase::Listening
        }
    }

    fn check(&self) {
        debug_assert!(self.orders.len() <= MAX_ORDERS);
        debug_assert!(
            self.orders.front().is_none_or(|(first, _)| first + self.orders.len() as u64 == self.given + 1),
            "the orders that are kept are the latest, with no gap"
        );
    }
}

impl Roster {
    /// The roster at the start of a reign, when each client may have leases from an earlier one.
    pub fn inherit(reign: u64, attached: &Attached) -> Self {
        let inherited = |client: &ClientId| (*client, Presence { is_inherited: true, ..Presence::default() });
        Self { reign, clients: attached.keys().map(inherited).collect() }
    }

    /// A client has polled. `release` is nothing for a poll in the form of the first release.
    pub fn poll(&mut self, attached: &Attached, poll: &Poll, release: Option<Release>) -> Outcome<Polled> {
        let volume = self.volume_of(attached, poll.client)?;
        let presence = self.clients.entry(poll.client).or_default();
        if presence.is_revoked {
            return Err(CatalogError::Busy);
        }
        debug_assert_ne!(presence.phase(), Phase::Expired, "its leases may have been granted again");
        presence.silent_ticks = 0;

        let is_current = poll.reign == self.reign;
        // A newer client uses the old form too, when an old node refuses its own. But then it is still looking for
        // this leader, or has told it before.
        let release = release.or(presence.release).or(is_current.then_some(Release::FIRST));
        let mut has_news = presence.release != release;
        presence.release = release;
        if is_current {
            has_news |= presence.is_inherited || presence.acknowledged < poll.after;
            presence.is_inherited = false;
            presence.acknowledged = poll.after;
            presence.orders.retain(|(number, _)| *number > poll.after);
        }
        presence.check();
        Ok(Polled { volume, has_news, may_wait: is_current && presence.orders.is_empty() })
    }

    /// Queues an order for a client's next poll. Returns its number, unless it was dropped.
    pub fn order(&mut self, client: ClientId, order: Order) -> Option<u64> {
        let presence = self.clients.entry(client).or_default();
        if presence.orders.len() >= MAX_ORDERS {
            return None;
        }
        presence.given += 1;
        presence.orders.push_back((presence.given, order));
        presence.check();
        Some(presence.given)
    }

    /// Lets a client's leases run out, whatever it does.
    pub fn revoke(&mut self, client: ClientId) {
        self.clients.entry(client).or_default().is_revoked = true;
    }

    /// A [`TICK`] has passed. Returns the clients to detach, each at every tick until it has been.
    pub fn tick(&mut self, attached: &Attached) -> Vec<ClientId> {
        self.clients.retain(|client, _| attached.contains_key(client));
        let mut expired = Vec::new();
        for client in attached.keys() {
            let presence = self.clients.entry(*client).or_default();
            presence.silent_ticks += 1;
            if presence.phase() == Phase::Expired {
                expired.push(*client);
            }
        }
        expired
    }

    /// One that this leader has not met has only just attached.
    fn phase(&self, client: ClientId) -> Phase {
        self.clients.get(&client).map_or(Phase::Listening, Presence::phase)
    }

    /// The volume of a client that has not expired.
    pub fn volume_of(&self, attached: &Attached, client: ClientId) -> Outcome<VolumeId> {
        attached.get(&client).copied().filter(|_| self.phase(client) != Phase::Expired).ok_or(CatalogError::Expired)
    }

    /// What the reply to a client's poll carries.
    pub fn orders(&self, client: ClientId) -> Vec<(u64, Order)> {
        self.clients.get(&client).map(|presence| presence.orders.iter().cloned().collect()).unwrap_or_default()
    }

    pub fn release(&self, client: ClientId) -> Option<Release> {
        self.clients.get(&client)?.release
    }

    /// Whether every read lease on the volume is one that this leader granted.
    pub fn knows_readers(&self, attached: &Attached, volume: VolumeId) -> bool {
        !self.clients.iter().any(|(client, presence)| presence.is_inherited && attached.get(client) == Some(&volume))
    }

    /// Whether a client has polled since it got an order, or has gone.
    pub fn has_obeyed(&self, attached: &Attached, client: ClientId, number: u64) -> bool {
        let has_acknowledged = self.clients.get(&client).is_some_and(|presence| presence.acknowledged >= number);
        has_acknowledged || !attached.contains_key(&client)
    }

    /// Whether a client polls, and so will stay attached for longer than a watch lasts.
    pub fn is_listening(&self, attached: &Attached, client: ClientId) -> bool {
        attached.contains_key(&client) && self.phase(client) == Phase::Listening
    }

    /// Whether a client has yet to acknowledge an order to pause, and so would miss another.
    pub fn is_deaf(&self, client: ClientId) -> bool {
        let has_pause =
            |presence: &Presence| presence.orders.iter().any(|(_, order)| matches!(order, Order::Pause { .. }));
        self.clients.get(&client).is_some_and(|presence| presence.is_revoked || has_pause(presence))
    }
}
