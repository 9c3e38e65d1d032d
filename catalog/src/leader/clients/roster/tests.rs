//! A roster, through polls, orders and ticks.

use proptest::prelude::*;

use super::*;
use crate::leader::fixtures::{A, B, REIGN, attached, leased, other_volume, poll, volume};

/// One whose clients have all attached in this reign.
fn roster() -> Roster {
    Roster::inherit(REIGN, &Attached::new())
}

fn tick(roster: &mut Roster, attached: &Attached, count: u32) -> Vec<ClientId> {
    (0..count).map(|_| roster.tick(attached)).last().unwrap_or_default()
}

fn numbers(roster: &Roster, client: ClientId) -> Vec<u64> {
    roster.orders(client).into_iter().map(|(number, _)| number).collect()
}

#[test]
fn silence_costs_a_client_first_its_watches_and_then_its_leases() {
    let attached = attached(&[A]);
    // The silent ticks, whether it is still given watches, and whether it has expired.
    let table = [(0, true, false), (21, true, false), (22, false, false), (43, false, false), (44, false, true)];
    for (ticks, is_listening, has_expired) in table {
        let mut roster = roster();
        assert_eq!(tick(&mut roster, &attached, ticks).contains(&A), has_expired, "after {ticks}");
        assert_eq!(roster.is_listening(&attached, A), is_listening, "after {ticks}");
        assert_eq!(roster.poll(&attached, &poll(A, 0), None).is_err(), has_expired, "after {ticks}");
        assert_eq!(roster.is_listening(&attached, A), !has_expired, "after {ticks} and a poll");
    }
}

/// The scenario `a-client-wakes-with-its-clock-stopped`.
#[test]
fn an_expired_client_is_refused_even_before_its_end_is_logged() {
    let attached = attached(&[A]);
    let mut roster = roster();
    assert_eq!(tick(&mut roster, &attached, EXPIRY), [A]);
    assert_eq!(roster.poll(&attached, &poll(A, 0), None), Err(CatalogError::Expired));
    assert_eq!(roster.volume_of(&attached, A), Err(CatalogError::Expired));
    assert_eq!(roster.tick(&attached), [A], "it is named until it has been detached");
    assert_eq!(roster.tick(&Attached::new()), []);
    assert_eq!(roster.poll(&Attached::new(), &poll(A, 0), None), Err(CatalogError::Expired));
}

/// The end of the scenario `a-slow-client-misses-every-pause`.
#[test]
fn a_revoked_client_expires_though_it_polls() {
    let attached = attached(&[A]);
    let mut roster = roster();
    roster.revoke(A);
    assert!(roster.is_deaf(A));
    for _ in 1..EXPIRY {
        assert_eq!(roster.tick(&attached), []);
        assert_eq!(roster.poll(&attached, &poll(A, 0), None), Err(CatalogError::Busy));
    }
    assert_eq!(roster.tick(&attached), [A]);
}

#[test]
fn a_poll_waits_only_if_it_is_of_this_reign_and_no_order_is_left() {
    let attached = attached(&[A]);
    // The poll's reign and what it acknowledges, whether it may wait, and the orders of its reply.
    let table: [(u64, u64, bool, &[u64]); 4] =
        [(REIGN, 0, false, &[1, 2]), (REIGN, 1, false, &[2]), (REIGN, 2, true, &[]), (REIGN - 1, 2, false, &[1, 2])];
    for (reign, after, may_wait, left) in table {
        let mut roster = roster();
        assert_eq!([1, 2].map(|lease| roster.order(A, Order::Recall(leased(lease)))), [Some(1), Some(2)]);
        assert_eq!(roster.poll(&attached, &Poll { client: A, reign, after }, None).unwrap().may_wait, may_wait);
        assert_eq!(numbers(&roster, A), left);
        assert_eq!(roster.has_obeyed(&attached, A, 2), left.is_empty());
    }
}

#[test]
fn only_a_poll_that_changes_something_is_news() {
    let attached = attached(&[A]);
    let mut roster = Roster::inherit(REIGN, &attached);
    roster.order(A, Order::Forget(Vec::new()));
    let news = [0, 0, 1, 1].map(|after| roster.poll(&attached, &poll(A, after), None).unwrap().has_news);
    assert_eq!(news, [true, false, true, false]);
}

#[test]
fn a_new_leader_knows_a_volumes_readers_once_each_client_has_heard_of_it_or_gone() {
    let mut attached = attached(&[A, B]);
    let mut roster = Roster::inherit(REIGN, &attached);
    assert!(roster.knows_readers(&attached, other_volume()));
    attached.remove(&B);
    roster.poll(&attached, &Poll { reign: REIGN - 1, ..poll(A, 0) }, None).unwrap();
    assert!(!roster.knows_readers(&attached, volume()));
    roster.poll(&attached, &poll(A, 0), None).unwrap();
    assert!(roster.knows_readers(&attached, volume()));
}

#[test]
fn an_old_form_of_poll_means_the_first_release_only_from_a_client_that_has_found_this_leader() {
    let attached = attached(&[A]);
    let later = Release { number: [9, 0, 0], ..Release::THIS };
    let mut roster = roster();
    let table = [
        (REIGN - 1, None, None),
        (REIGN, None, Some(Release::FIRST)),
        (REIGN, Some(later), Some(later)),
        (REIGN, None, Some(later)),
    ];
    for (reign, told, known) in table {
        roster.poll(&attached, &Poll { reign, ..poll(A, 0) }, told).unwrap();
        assert_eq!(roster.release(A), known);
    }
}

#[test]
fn a_client_is_deaf_until_it_has_acknowledged_a_pause() {
    let mut roster = roster();
    roster.order(A, Order::Forget(Vec::new()));
    assert!(!roster.is_deaf(A));
    roster.order(A, Order::Pause { question: 1 });
    assert!(roster.is_deaf(A));
    roster.poll(&attached(&[A]), &poll(A, 2), None).unwrap();
    assert!(!roster.is_deaf(A));
}

#[test]
fn orders_beyond_the_bound_are_dropped_and_take_no_number() {
    let mut roster = roster();
    assert!((0..MAX_ORDERS).all(|_| roster.order(A, Order::Forget(Vec::new())).is_some()));
    assert_eq!(roster.order(A, Order::Forget(Vec::new())), None);
    roster.poll(&attached(&[A]), &poll(A, 1), None).unwrap();
    assert_eq!(roster.order(A, Order::Forget(Vec::new())), Some(MAX_ORDERS as u64 + 1));
}

#[test]
fn a_client_that_has_gone_counts_as_having_obeyed() {
    let mut roster = roster();
    let number = roster.order(A, Order::Forget(Vec::new())).unwrap();
    assert!(!roster.has_obeyed(&attached(&[A]), A, number));
    assert!(roster.has_obeyed(&Attached::new(), A, number));
}

proptest! {
    /// The client's clock runs 5% slow, and each poll arrives at once, just before a tick. Both are the worst case.
    #[test]
    fn a_client_expires_only_after_it_has_stopped_trusting_its_leases(
        silences in prop::collection::vec((1..2 * EXPIRY, any::<bool>()), 1..10),
    ) {
        let attached = attached(&[A]);
        let trust = LEASE_TIME.mul_f64(1.05);
        let mut roster = roster();
        let mut now = Duration::ZERO;
        let mut trusts_until = now + trust;
        let mut has_expired = false;
        for (ticks, has_new_leader) in silences {
            if has_new_leader && !has_expired {
                roster = Roster::inherit(REIGN, &attached);
            }
            for _ in 0..ticks {
                has_expired |= roster.tick(&attached) == [A];
                prop_assert!(!has_expired || now > trusts_until);
                now += TICK;
            }
            if roster.poll(&attached, &poll(A, 0), None).is_ok() {
                trusts_until = now + trust;
            }
        }
    }

    /// A step is an order, or a poll whose reply arrives or is lost.
    #[test]
    fn every_order_arrives_in_order_however_many_replies_are_lost(
        steps in prop::collection::vec(any::<Option<bool>>(), 0..60),
    ) {
        let attached = attached(&[A]);
        let mut roster = roster();
        let mut given = 0;
        let mut got = 0;
        for step in steps.into_iter().chain([Some(true)]) {
            match step {
                None => given = roster.order(A, Order::Forget(Vec::new())).unwrap(),
                Some(arrives) => {
                    roster.poll(&attached, &poll(A, got), None).unwrap();
                    prop_assert_eq!(numbers(&roster, A), Vec::from_iter(got + 1..=given));
                    if arrives {
                        got = given;
                    }
                }
            }
            prop_assert!(!roster.has_obeyed(&attached, A, got + 1));
        }
    }
}
