//! A file's lease, through what can befall it.

use proptest::prelude::*;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::Kind;
use shardvol_format::{Gfid, LeaseId, ShardId, ShardIndex};

use super::*;
use crate::client::machines::attachment::{Attached, Next};
use crate::client::machines::fixtures::*;

const TIME_OUT: ClientError = ClientError::NoQuorum { seconds: 42 };
const LEASE_LOST: ClientError = ClientError::Catalog(CatalogError::LeaseLost);

fn full_bricks() -> ClientError {
    ClientError::Refused { shard: ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) }, cause: BrickError::NoSpace }
}

/// With a lease that was granted in reign 3.
fn slot(access: Access) -> Slot<()> {
    let mut slot = Slot::default();
    slot.begin(Lease::granted(leased(1), CLIENT, access, 3, inode(Kind::File), ()));
    slot
}

fn is_valid(slot: &Slot<()>, tenure: InForce) -> bool {
    slot.lease().is_some_and(|lease| lease.is_valid(tenure, |_| true))
}

#[test]
fn a_read_lease_ends_with_its_reign_a_write_lease_with_its_writes_and_both_with_the_id() {
    let table = [
        (Access::Read, CLIENT, 3, true, true),
        (Access::Read, CLIENT, 2, true, true),
        (Access::Read, CLIENT, 4, true, false),
        (Access::Read, CLIENT, 3, false, true),
        (Access::Read, SUCCESSOR, 3, true, false),
        (Access::Write, CLIENT, 4, true, true),
        (Access::Write, CLIENT, 3, false, false),
        (Access::Write, SUCCESSOR, 3, true, false),
    ];
    for row @ (access, client, reign, is_sound, expected) in table {
        assert_eq!(slot(access).lease().unwrap().is_valid(in_force(client, reign), |_| is_sound), expected, "{row:?}");
    }
}

#[test]
fn a_write_lease_serves_reads_and_only_a_read_lease_makes_way_without_a_call() {
    let mut writing = slot(Access::Write);
    assert!(writing.covering(Access::Read).is_some() && writing.covering(Access::Write).is_some());
    assert_eq!(writing.make_way(), None);
    assert!(writing.has(leased(1)));

    let mut reading = slot(Access::Read);
    assert!(reading.covering(Access::Read).is_some() && reading.covering(Access::Write).is_none());
    assert_eq!(reading.make_way(), Some(leased(1)));
    assert_eq!(reading.give_up(), None);
}

#[test]
fn a_recall_of_another_grant_leaves_the_lease_alone() {
    assert!(!slot(Access::Write).has(Leased { lease: LeaseId(99), ..leased(1) }));
    assert!(!Slot::<()>::default().has(leased(1)));
}

#[test]
fn a_release_that_fails_leaves_the_lease_unusable_and_is_tried_again() {
    let mut slot = slot(Access::Read);
    assert_eq!(slot.give_up(), Some((leased(1), Step::Release(leased(1)))));
    assert_eq!(slot.answered(Err(TIME_OUT)), Step::Fail(TIME_OUT));
    assert!(!is_valid(&slot, in_force(CLIENT, 3)));
    assert_eq!(slot.give_up(), Some((leased(1), Step::Release(leased(1)))));
    assert_eq!(slot.answered(Ok(())), Step::Forget);
    assert!(slot.ended().is_none() && slot.lease().is_none());
}

#[test]
fn a_close_ends_the_lease_or_leaves_it_to_recovery_or_to_a_later_try() {
    let table = [
        (Ok(()), Step::Forget),
        (Err(LEASE_LOST), Step::Forget),
        (Err(full_bricks()), Step::Abandon(leased(1), full_bricks())),
        (Err(ClientError::WritesLost), Step::Abandon(leased(1), ClientError::WritesLost)),
        (Err(TIME_OUT), Step::Fail(TIME_OUT)),
    ];
    for (outcome, expected) in table {
        let mut slot = slot(Access::Write);
        assert_eq!(slot.give_up(), Some((leased(1), Step::Close)));
        assert_eq!(slot.closed(outcome), expected);
    }
}

#[test]
fn an_edit_is_tried_again_only_if_its_lease_was_to_blame() {
    let table = [
        (LEASE_LOST, Setback::Retry, false),
        (full_bricks(), Setback::Spoil(full_bricks()), true),
        (ClientError::WritesLost, Setback::Spoil(ClientError::WritesLost), true),
        (ClientError::NoRoom, Setback::Fail(ClientError::NoRoom), true),
    ];
    for (error, expected, is_held) in table {
        let mut slot = slot(Access::Write);
        assert_eq!(slot.lease_mut().unwrap().edit_failed(error), expected);
        assert_eq!(is_valid(&slot, in_force(CLIENT, 3)), is_held);
    }
}

#[test]
fn only_an_expired_client_asks_for_a_lease_again() {
    assert_eq!(pause_after_refusal(CatalogError::Expired.into()), Ok(REATTACHING));
    assert_eq!(pause_after_refusal(TIME_OUT), Err(TIME_OUT));
}

#[test]
fn a_writer_that_wakes_and_is_fenced_abandons_its_lease() {
    let mut slot = slot(Access::Write);
    slot.give_up();
    assert_eq!(slot.closed(Err(ClientError::WritesLost)), Step::Abandon(leased(1), ClientError::WritesLost));
    assert_eq!(slot.answered(Ok(())), Step::Forget);
    assert_eq!(slot.ended().map(|lease| lease.file()), Some(leased(1)));
}

#[derive(Clone, Debug)]
enum Event {
    Pass(u64),
    Polled,
    Elected,
    Expired,
    Granted(Access),
    GiveUp { is_answered: bool },
}

fn any_event() -> impl Strategy<Value = Event> {
    prop_oneof![
        3 => (0..8000u64).prop_map(Event::Pass),
        3 => Just(Event::Polled),
        1 => Just(Event::Elected),
        1 => Just(Event::Expired),
        2 => Just(Event::Granted(Access::Read)),
        2 => Just(Event::Granted(Access::Write)),
        1 => any::<bool>().prop_map(|is_answered| Event::GiveUp { is_answered }),
    ]
}

proptest! {
    #[test]
    fn a_lease_is_used_exactly_while_its_tenure_is_in_force_and_nothing_has_ended_it(
        events in prop::collection::vec(any_event(), 1..60),
    ) {
        let mut attachment = attached(CLIENT, 1);
        let mut slot = Slot::default();
        let mut now = 0;
        let mut renewed = 0;
        let mut reign = 1;
        // The lease that the client has no reason to doubt.
        let mut held = None;
        for event in events {
            let client = attachment.tenure().client();
            match event {
                Event::Pass(millis) => now += millis,
                Event::Polled | Event::Elected => {
                    if matches!(event, Event::Elected) {
                        reign += 1;
                        held.take_if(|access| *access == Access::Read);
                    }
                    attachment.polled(at(now), Ok(orders(reign, Vec::new())), at(now));
                    renewed = now;
                }
                Event::Expired => {
                    attachment.polled(at(now), Err(CatalogError::Expired), at(now));
                    prop_assert!(matches!(attachment.next(), Next::Attach));
                    attachment.attached(ClientId(client.0 + 1), at(now), Attached::ToTheSameVolume);
                    renewed = now;
                    held = None;
                }
                Event::Granted(access) => {
                    slot.make_way();
                    if slot.lease().is_none() {
                        slot.begin(Lease::granted(leased(1), client, access, reign, inode(Kind::File), ()));
                        held = Some(access);
                    }
                }
                Event::GiveUp { is_answered } => {
                    held = None;
                    let Some((_, step)) = slot.give_up() else { continue };
                    let outcome = if is_answered { Ok(()) } else { Err(TIME_OUT) };
                    let next = if step == Step::Close { slot.closed(outcome) } else { slot.answered(outcome) };
                    if next == Step::Forget {
                        slot.ended();
                    }
                    prop_assert_eq!(slot.lease().is_none(), is_answered);
                }
            }
            let is_used = attachment.tenure().at(at(now)).is_some_and(|tenure| is_valid(&slot, tenure));
            prop_assert_eq!(is_used, held.is_some() && now < renewed + 10_000);
        }
    }
}
