//! A ledger, through writes, pauses, notes and losses.

use std::rc::Rc;

use proptest::prelude::*;
use shardvol_format::catalog::Kind;

use super::*;
use crate::client::machines::fixtures::*;

const MILESTONES: [Milestone; 3] = [Milestone::Committed, Milestone::Noted, Milestone::Reported];

/// File 1, with one write.
fn written() -> (TestLedger, Seen, Rc<Stream>) {
    let mut ledger = TestLedger::default();
    let seen = Seen::default();
    let stream = open(&mut ledger, 1);
    assert!(matches!(seen.write(&mut ledger, 1), Admission::Entered));
    (ledger, seen, stream)
}

#[test]
fn a_note_is_of_one_instant_and_later_writes_stay_out_of_its_records() {
    let (mut ledger, seen, stream) = written();
    seen.write(&mut ledger, 1);
    let note = ledger.note(gfid(1), Milestone::Committed, seen.out()).unwrap();
    seen.write(&mut ledger, 1);
    assert_eq!((note.progress.written.writes, note.progress.written.size), (2, 8192));
    assert_eq!(note.progress.shards, [(ShardIndex(0), Version::new(Generation(7), 1), 2)]);
    assert_eq!(stream.last.get(), 2);
}

#[test]
fn each_milestone_includes_those_before_it() {
    let table = [[false, true, true], [false, false, true], [false, false, false]];
    for (passed, expected) in MILESTONES.into_iter().zip(table) {
        let (mut ledger, seen, _) = written();
        let note = ledger.note(gfid(1), passed, seen.out()).unwrap();
        ledger.pass(&note, passed);
        assert_eq!(MILESTONES.map(|milestone| ledger.note(gfid(1), milestone, seen.out()).is_some()), expected);
    }
}

#[test]
fn the_catalog_gets_one_hint_between_two_pauses_and_none_from_an_idle_client() {
    let (mut ledger, seen, _) = written();
    seen.write(&mut ledger, 1);
    ledger.pause();
    seen.write(&mut ledger, 1);
    ledger.resume();
    assert_eq!(seen.hints.get(), 1);
    seen.write(&mut ledger, 1);
    assert_eq!(seen.hints.get(), 2);
}

#[test]
fn a_commit_that_times_out_is_still_tried_and_one_that_is_fenced_spoils_the_file() {
    for (error, is_spoiled) in [(ClientError::NoQuorum { seconds: 42 }, false), (ClientError::WritesLost, true)] {
        let (mut ledger, seen, stream) = written();
        let note = ledger.note(gfid(1), Milestone::Committed, seen.out()).unwrap();
        ledger.commit_failed(&note, &error, seen.out());
        assert_eq!(stream.has_failed.get(), is_spoiled);
        assert_eq!(ledger.spoiled().contains(&leased(1)), is_spoiled);
        assert_eq!(seen.losses.borrow().len(), usize::from(is_spoiled));
        assert_eq!(matches!(seen.write(&mut ledger, 1), Admission::Refused), is_spoiled);
    }
}

#[test]
fn a_client_that_wakes_with_its_clock_stopped_vouches_for_nothing_under_its_new_id() {
    let (mut ledger, seen, stream) = written();
    let note = ledger.note(gfid(1), Milestone::Committed, seen.out()).unwrap();
    assert_eq!(ledger.committed(&note, in_force(SUCCESSOR, 1)), Err(ClientError::WritesLost));
    ledger.lose_all(seen.out());
    assert_eq!(*seen.losses.borrow(), [(1, ClientError::WritesLost)]);
    assert!(stream.has_failed.get() && !ledger.has(gfid(1)));
}

#[test]
fn a_file_that_stays_open_with_no_session_is_reported_whenever_it_has_changed() {
    let (mut ledger, seen, _) = written();
    for sequence in 1..=3 {
        let notes = ledger.notes(Milestone::Reported, seen.out());
        assert_eq!(notes[0].progress.shards[0].1, Version::new(Generation(7), sequence));
        ledger.committed(&notes[0], in_force(CLIENT, 1)).unwrap();
        assert_eq!(ledger.notes(Milestone::Reported, seen.out()).len(), 1, "a sync is no report");
        ledger.pass(&notes[0], Milestone::Reported);
        assert!(ledger.notes(Milestone::Reported, seen.out()).is_empty());
        seen.write(&mut ledger, 1);
    }
}

#[test]
fn what_is_said_of_an_earlier_lease_leaves_the_present_one_alone() {
    let (mut ledger, seen, _) = written();
    let earlier = Leased { lease: LeaseId(0), ..leased(1) };
    ledger.spoil(earlier, ClientError::WritesLost, seen.out());
    ledger.vouch(earlier);
    ledger.end(earlier, seen.out());
    assert!(ledger.is_sound(leased(1)) && !ledger.is_sound(earlier));
    ledger.end(leased(1), seen.out());
    assert_eq!(seen.losses.borrow().len(), 1);
}

#[test]
fn a_write_uses_up_a_reserved_block_and_a_punch_of_a_hole_gives_one_up() {
    let (mut ledger, seen, _) = written();
    let no_stream = |_: &Rc<Stream>, _| unreachable!();
    for entry in [Entry { reserved: 5, ..Entry::default() }, Entry { punched: 2, ..Entry::default() }] {
        ledger.enter(leased(1), entry, Timestamp::default(), no_stream, seen.out());
    }
    seen.write(&mut ledger, 1);
    let mut inode = inode(Kind::File);
    assert!(ledger.bring_up_to_date(gfid(1), leased(1).lease, &mut inode));
    assert_eq!((inode.size, inode.blocks, inode.reserved), (8192, 2, 2));
}

#[derive(Clone, Debug)]
enum Event {
    Write,
    Pause,
    Resume,
    Note(Milestone),
    /// One of the notes so far has become safe.
    Pass(prop::sample::Index),
    Vouch,
    Spoil,
}

fn any_event() -> impl Strategy<Value = Event> {
    prop_oneof![
        10 => Just(Event::Write),
        3 => Just(Event::Pause),
        6 => Just(Event::Resume),
        5 => prop::sample::select(MILESTONES.to_vec()).prop_map(Event::Note),
        5 => any::<prop::sample::Index>().prop_map(Event::Pass),
        1 => Just(Event::Vouch),
        1 => Just(Event::Spoil),
    ]
}

proptest! {
    #[test]
    fn no_write_is_admitted_during_a_pause_and_none_is_lost_in_silence(
        events in prop::collection::vec(any_event(), 0..50),
    ) {
        let mut ledger = TestLedger::default();
        let seen = Seen::default();
        let stream = open(&mut ledger, 1);
        let mut notes = Vec::new();
        let mut pauses = 0;
        let mut entered = 0;
        let mut safe = 0;
        // Once the file is spoiled: whether that has cost writes.
        let mut has_lost = None;
        for event in events {
            match event {
                Event::Write => match seen.write(&mut ledger, 1) {
                    Admission::Entered => {
                        prop_assert!(pauses == 0 && has_lost.is_none());
                        entered += 1;
                    }
                    Admission::Paused(_) => prop_assert!(pauses > 0),
                    Admission::Refused => prop_assert!(has_lost.is_some()),
                },
                Event::Pause => {
                    ledger.pause();
                    pauses += 1;
                }
                Event::Resume if pauses > 0 => {
                    ledger.resume();
                    pauses -= 1;
                }
                Event::Note(milestone) => {
                    notes.extend(ledger.note(gfid(1), milestone, seen.out()).map(|note| (note, milestone, entered)));
                }
                Event::Pass(index) if !notes.is_empty() => {
                    let (note, milestone, writes) = index.get(&notes);
                    ledger.pass(note, *milestone);
                    safe = safe.max(*writes);
                }
                Event::Vouch => {
                    ledger.vouch(leased(1));
                    safe = entered;
                }
                Event::Spoil => {
                    ledger.spoil(leased(1), ClientError::WritesLost, seen.out());
                    has_lost.get_or_insert(safe < entered);
                }
                Event::Resume | Event::Pass(_) => {}
            }
            prop_assert_eq!(stream.writes.get(), entered);
            prop_assert_eq!(ledger.writes(leased(1)), u64::from(entered));
        }
        ledger.end(leased(1), seen.out());
        prop_assert_eq!(seen.losses.borrow().len(), usize::from(has_lost.unwrap_or(safe < entered)));
    }
}
