//! The wait of a change's reply, for clients that obey, are silent or have gone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proptest::prelude::*;
use shardvol_format::Gfid;
use shardvol_format::catalog::{Order, WATCH_TIME};

use super::*;
use crate::leader::clients::roster::{Attached, Roster};
use crate::leader::fixtures::{A, B, C, REIGN, abandoned, attached, gfid, other_volume, poll, volume, writer};
use crate::watches::Watches;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_file_that_another_client_writes_cannot_be_watched() {
    let table = [(None, true), (Some(writer(A, 1)), true), (Some(writer(B, 1)), false), (Some(abandoned(A, 1)), false)];
    for (writer, expected) in table {
        assert_eq!(can_be_watched(A, writer.as_ref()), expected, "{writer:?}");
    }
}

#[test]
fn a_new_leader_outwaits_the_watches_of_clients_that_have_not_polled() {
    let start = Instant::now();
    let table = [
        (start, true, Action::Reply),
        (start, false, Action::WaitUntil(start + LIFE)),
        (start + LIFE, false, Action::Reply),
    ];
    for (now, knows_clients, expected) in table {
        let mut forgetting = Notices::new(start).forgetting(volume(), now + 2 * LIFE);
        assert_eq!(forgetting.look(now, || knows_clients, |_, _| false), expected);
    }
}

#[test]
fn a_reply_waits_for_each_client_that_was_told_before_it_and_for_no_other() {
    let now = Instant::now();
    let mut notices = Notices::new(now);
    notices.told(volume(), A, Some(1), now + SECOND);
    notices.told(other_volume(), C, Some(1), now + LIFE);
    notices.told(volume(), B, Some(1), now + LIFE);
    let mut forgetting = notices.forgetting(volume(), now + LIFE);
    notices.told(volume(), C, Some(2), now + LIFE);
    assert_eq!(forgetting.look(now, || true, |client, _| client == B), Action::WaitUntil(now + SECOND));
    assert_eq!(forgetting.look(now, || true, |client, _| client == A), Action::WaitUntil(now + LIFE));
    assert_eq!(forgetting.look(now, || true, |client, _| client != C), Action::Reply);
}

/// The scenario `a-client-is-cut-off`, for its watches.
#[test]
fn a_silent_client_is_outwaited_unless_the_deadline_comes_first() {
    let now = Instant::now();
    let mut notices = Notices::new(now);
    notices.told(volume(), A, Some(1), now + LIFE);
    for (deadline, expected) in [(now + LIFE, Ok(())), (now + SECOND, Err(CatalogError::Busy))] {
        let mut forgetting = notices.forgetting(volume(), deadline);
        assert_eq!(forgetting.look(now, || true, |_, _| false), Action::WaitUntil(deadline));
        assert_eq!(forgetting.timed_out(), expected);
        assert_eq!(forgetting.look(deadline, || true, |_, _| false) == Action::Reply, expected.is_ok());
    }
}

#[test]
fn an_order_that_was_dropped_is_waited_for_until_its_watch_has_run_out() {
    let now = Instant::now();
    let has_obeyed = |_, number| number <= 1_000_000;
    let mut notices = Notices::new(now);
    notices.told(volume(), A, None, now + LIFE);
    for (time, expected) in [(now, Action::WaitUntil(now + LIFE)), (now + LIFE, Action::Reply)] {
        notices.retire(time, has_obeyed);
        assert_eq!(notices.forgetting(volume(), time + LIFE).look(time, || true, has_obeyed), expected);
    }
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Look(ClientId, u8),
    Change(u8),
    Poll(ClientId),
    Wait(Duration),
    NewLeader,
}

fn event() -> impl Strategy<Value = Event> {
    let client = || (1..=3u64).prop_map(ClientId);
    prop_oneof![
        4 => (client(), 1..=2u8).prop_map(|(client, inode)| Event::Look(client, inode)),
        3 => (1..=2u8).prop_map(Event::Change),
        4 => client().prop_map(Event::Poll),
        3 => (1..1500u64).prop_map(|millis| Event::Wait(Duration::from_millis(millis))),
        1 => Just(Event::NewLeader),
    ]
}

/// A leader's machines, and what its clients cache.
struct Model {
    now: Instant,
    attached: Attached,
    roster: Roster,
    watches: Watches,
    notices: Notices,
    /// How often each inode has changed.
    versions: BTreeMap<Gfid, u32>,
    /// The version that a client has, and until when it believes it.
    cached: BTreeMap<(ClientId, Gfid), (u32, Instant)>,
    /// The last order that each client has got in this reign, and those who have heard of the reign.
    got: BTreeMap<ClientId, u64>,
    current: BTreeSet<ClientId>,
    /// The changes that have not been answered.
    replies: Vec<(Gfid, u32, Forgetting)>,
}

impl Model {
    fn new(now: Instant) -> Self {
        let attached = attached(&[A, B, C]);
        Self {
            now,
            roster: Roster::inherit(REIGN, &attached),
            attached,
            watches: Watches::default(),
            notices: Notices::new(now),
            versions: BTreeMap::new(),
            cached: BTreeMap::new(),
            got: BTreeMap::new(),
            current: BTreeSet::new(),
            replies: Vec::new(),
        }
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Look(client, inode) => {
                assert!(self.watches.give(volume(), gfid(inode), client, self.now));
                let version = *self.versions.entry(gfid(inode)).or_default();
                self.cached.insert((client, gfid(inode)), (version, self.now + WATCH_TIME));
            }
            Event::Change(inode) => self.change(gfid(inode)),
            Event::Poll(client) => self.poll(client),
            Event::Wait(time) => {
                self.now += time;
                self.watches.expire(self.now);
            }
            Event::NewLeader => {
                let versions = std::mem::take(&mut self.versions);
                *self = Self { versions, cached: std::mem::take(&mut self.cached), ..Self::new(self.now) };
            }
        }
    }

    fn change(&mut self, gfid: Gfid) {
        let version = self.versions.entry(gfid).or_default();
        *version += 1;
        self.watches.end(volume(), gfid..=gfid, None);
        self.notices.retire(self.now, |client, number| self.roster.has_obeyed(&self.attached, client, number));
        for due in self.watches.take_due(self.now) {
            let number = self.roster.order(due.client, Order::Forget(due.gfids));
            self.notices.told(due.volume, due.client, number, due.until);
        }
        self.replies.push((gfid, *version, self.notices.forgetting(volume(), self.now + LIFE)));
    }

    fn poll(&mut self, client: ClientId) {
        // Its first poll only tells it of the new reign, and it then forgets everything.
        if self.current.insert(client) {
            return self.cached.retain(|(owner, _), _| *owner != client);
        }
        let got = self.got.entry(client).or_default();
        self.roster.poll(&self.attached, &poll(client, *got), None).unwrap();
        for (number, order) in self.roster.orders(client) {
            let Order::Forget(gfids) = order else { panic!("only orders to forget are given") };
            self.cached.retain(|(owner, gfid), _| *owner != client || !gfids.contains(gfid));
            *got = number;
        }
    }

    /// Sends the replies that may go, and checks that no client believes what they outdate.
    fn reply(&mut self) {
        let knows_clients = || self.roster.knows_readers(&self.attached, volume());
        let has_obeyed = |client, number| self.roster.has_obeyed(&self.attached, client, number);
        self.replies.retain_mut(|(changed, version, forgetting)| {
            while let Action::WaitUntil(time) = forgetting.look(self.now, knows_clients, has_obeyed) {
                if time > self.now {
                    return true;
                }
                assert_eq!(forgetting.timed_out(), Ok(()), "a watch's life is enough for any reply");
            }
            for ((client, gfid), (has, until)) in &self.cached {
                assert!(gfid != changed || has >= version || *until <= self.now, "{client} has a stale inode");
            }
            false
        });
    }
}

proptest! {
    #[test]
    fn a_reply_never_precedes_the_forgetting_or_the_end_of_each_watch(events in prop::collection::vec(event(), 0..80)) {
        let mut model = Model::new(Instant::now());
        for event in events.into_iter().chain([Event::Wait(LIFE)]) {
            model.apply(event);
            model.reply();
        }
        prop_assert!(model.replies.is_empty());
    }
}
