//! Leases on one file: each machine by itself, and then all of them with a roster and clients that come and go.

mod model;

use proptest::prelude::*;
use shardvol_format::catalog::{Acquire, LEASE_TIME, Order};
use shardvol_format::stored::rows::Writer;

use self::model::{Access, Event, Model};
use super::acquisition::{Acquisition, Action};
use super::readers::{ReaderRecall, Readers};
use super::writer::{self, Vacancy, WriterRecall};
use crate::leader::clients::roster::{EXPIRY, TICK};
use crate::leader::fixtures::{A, B, C, abandoned, attached, gfid, leased, volume, writer};

/// The actions of `A`'s request for lease 5, when none of them fails.
fn actions(access: Access, logged: Option<Writer>, vacancy: Vacancy) -> Vec<Action> {
    let call = Acquire { client: A, file: leased(5), write: access == Access::Write };
    let (mut acquisition, first) = Acquisition::begin(&call);
    let next = |action: &Action| match action {
        Action::FindWriter => Some(acquisition.found_writer(logged.as_ref())),
        Action::Abandon(_) => Some(acquisition.abandoned()),
        Action::Queue => Some(acquisition.got_turn()),
        Action::RecallWriter => Some(acquisition.writer_gone(vacancy)),
        Action::RecallReaders => Some(acquisition.readers_gone()),
        Action::EnterGate => Some(acquisition.in_gate()),
        Action::AddReader | Action::LogWriter => Some(acquisition.recorded()),
        Action::Uncache => Some(acquisition.uncached()),
        Action::Grant => None,
    };
    std::iter::successors(Some(first), next).collect()
}

#[test]
fn a_reader_waits_for_the_writer_and_a_writer_for_everybody() {
    use Action::*;
    let reading = [FindWriter, Queue, RecallWriter, EnterGate, AddReader, Grant];
    let writing = [FindWriter, Queue, RecallWriter, RecallReaders, EnterGate, LogWriter, Uncache, Grant];
    assert_eq!(actions(Access::Read, None, Vacancy::NoWriter), reading);
    assert_eq!(actions(Access::Write, None, Vacancy::NoWriter), writing);
}

#[test]
fn a_repeated_request_logs_nothing_but_still_waits_for_the_caches() {
    use Action::*;
    let expected = [FindWriter, Queue, RecallWriter, EnterGate, Uncache, Grant];
    assert_eq!(actions(Access::Write, Some(writer(A, 5)), Vacancy::AlreadyHeld), expected);
}

#[test]
fn a_request_ends_only_its_own_clients_earlier_write_lease() {
    let table = [
        (writer(A, 4), Action::Abandon(leased(4))),
        (writer(A, 5), Action::Queue),
        (writer(A, 6), Action::Queue),
        (abandoned(A, 4), Action::Queue),
        (writer(B, 4), Action::Queue),
    ];
    for (logged, expected) in table {
        assert_eq!(actions(Access::Read, Some(logged.clone()), Vacancy::NoWriter)[1], expected, "{logged:?}");
    }
}

#[test]
fn a_writer_is_recalled_unless_it_is_dead_or_has_the_wanted_lease() {
    let table = [
        (None, writer::Action::Proceed(Vacancy::NoWriter)),
        (Some(writer(A, 5)), writer::Action::Proceed(Vacancy::AlreadyHeld)),
        (Some(writer(B, 9)), writer::Action::Recall(B, leased(9))),
        (Some(abandoned(B, 9)), writer::Action::Wait),
        (Some(abandoned(A, 5)), writer::Action::Wait),
    ];
    for (logged, expected) in table {
        assert_eq!(WriterRecall::new(leased(5)).look(logged.as_ref()), expected, "{logged:?}");
    }
}

/// The scenario `a-shard-moves-under-its-writer`.
#[test]
fn work_on_a_closed_file_recalls_its_writer_once_and_waits_until_it_has_closed() {
    let mut recall = WriterRecall::new(leased(u64::MAX));
    assert_eq!(recall.look(Some(&writer(A, 1))), writer::Action::Recall(A, leased(1)));
    assert_eq!(recall.look(Some(&writer(A, 1))), writer::Action::Wait);
    assert_eq!(recall.look(None), writer::Action::Proceed(Vacancy::NoWriter));
}

#[test]
fn a_late_call_about_an_earlier_read_lease_leaves_the_later_one() {
    let late_calls: [fn(&mut Readers); 3] = [
        |readers| readers.grant(A, leased(4)),
        |readers| readers.asked(A, leased(4)),
        |readers| readers.released(leased(4)),
    ];
    for call in late_calls {
        let mut readers = Readers::default();
        readers.grant(A, leased(5));
        call(&mut readers);
        assert_eq!(readers.of(volume(), gfid(1)..=gfid(1)), [(A, leased(5))]);
    }
}

#[test]
fn a_recall_of_readers_ends_when_each_has_released_or_asked_again_or_gone() {
    let all = attached(&[A, B, C]);
    let mut readers = Readers::default();
    for client in [A, B, C] {
        readers.grant(client, leased(client.0));
    }
    let mut recall = ReaderRecall::new(readers.of(volume(), gfid(1)..=gfid(1)));
    assert_eq!(Vec::from_iter(recall.orders()), [A, B, C].map(|client| (client, Order::Recall(leased(client.0)))));
    readers.released(leased(A.0));
    readers.asked(B, leased(9));
    assert!(!recall.is_over(&readers, &all, || true));
    assert!(!recall.is_over(&readers, &attached(&[A, B]), || false), "there may be readers of an earlier reign");
    assert!(recall.is_over(&readers, &attached(&[A, B]), || true));
    readers.forget_detached(&attached(&[A, B]));
    assert_eq!(readers.of(volume(), gfid(1)..=gfid(1)), []);
}

/// The scenario `a-client-is-cut-off`.
#[test]
fn a_client_that_is_cut_off_stops_using_its_lease_before_it_is_granted_again() {
    for access in [Access::Read, Access::Write] {
        let mut model = Model::new();
        model.play([Event::Ask(A, access), Event::Finish(A), Event::Ask(B, Access::Write), Event::Finish(B)]);
        assert_eq!(model.users(), [(A, access)]);
        for tick in 1..EXPIRY {
            model.play([Event::Ticks(1), Event::Poll(B), Event::Recover, Event::Finish(B)]);
            assert_eq!(model.users(), Vec::from_iter((tick * TICK < LEASE_TIME).then_some((A, access))));
        }
        model.play([Event::Ticks(1), Event::Recover, Event::Finish(B)]);
        assert_eq!(model.users(), [(B, Access::Write)]);
    }
}

/// The scenario `a-client-wakes-with-its-clock-stopped`.
#[test]
fn an_expired_writers_file_is_granted_again_only_once_recovery_has_fenced_it() {
    let mut model = Model::new();
    model.play([Event::Ask(A, Access::Write), Event::Finish(A), Event::Ask(B, Access::Write)]);
    for _ in 0..2 * EXPIRY {
        model.play([Event::Ticks(1), Event::Poll(B), Event::Finish(B)]);
    }
    model.play([Event::Poll(A)]);
    assert_eq!(model.users(), []);
    model.play([Event::Recover, Event::Finish(B)]);
    assert_eq!(model.users(), [(B, Access::Write)]);
}

#[test]
fn a_new_leader_grants_no_write_until_all_clients_have_dropped_their_read_leases() {
    let mut model = Model::new();
    model.play([Event::Ask(A, Access::Read), Event::Finish(A), Event::NewLeader]);
    model.play([B, B, C, C].map(Event::Poll));
    model.play([Event::Ask(B, Access::Write), Event::Finish(B)]);
    assert_eq!(model.users(), [(A, Access::Read)]);
    model.play([Event::Poll(A), Event::Finish(B)]);
    assert_eq!(model.users(), []);
    model.play([Event::Poll(A), Event::Finish(B)]);
    assert_eq!(model.users(), [(B, Access::Write)]);
}

#[test]
fn readers_share_a_file_until_a_writer_recalls_them() {
    let mut model = Model::new();
    model.play([Event::Ask(A, Access::Read), Event::Ask(B, Access::Read), Event::Finish(A), Event::Finish(B)]);
    model.play([Event::Ask(C, Access::Write), Event::Finish(C)]);
    assert_eq!(model.users(), [(A, Access::Read), (B, Access::Read)]);
    model.play([Event::Poll(A), Event::Poll(B), Event::Finish(C)]);
    assert_eq!(model.users(), [(C, Access::Write)]);
}

fn event() -> impl Strategy<Value = Event> {
    let client = || prop::sample::select(vec![A, B, C]);
    let access = prop::sample::select(vec![Access::Read, Access::Write]);
    prop_oneof![
        8 => (client(), access).prop_map(|(client, access)| Event::Ask(client, access)),
        16 => client().prop_map(Event::Step),
        8 => client().prop_map(Event::Finish),
        2 => client().prop_map(Event::GiveUp),
        16 => client().prop_map(Event::Poll),
        2 => (1..EXPIRY / 2).prop_map(Event::Ticks),
        2 => Just(Event::Recover),
        1 => Just(Event::NewLeader),
    ]
}

proptest! {
    #[test]
    fn no_writer_ever_uses_a_file_beside_a_reader_or_a_second_writer(events in prop::collection::vec(event(), 0..200)) {
        let mut model = Model::new();
        for event in events {
            model.play([event]);
            let users = model.users();
            prop_assert!(users.len() == 1 || users.iter().all(|(_, access)| *access == Access::Read), "{users:?}");
        }
    }
}
