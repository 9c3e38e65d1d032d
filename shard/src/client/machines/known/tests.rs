//! What is remembered, through answers, orders to forget, and time.

use proptest::prelude::*;
use shardvol_format::catalog::{Inode, Kind};

use super::*;
use crate::client::machines::fixtures::*;

/// Its size tells one answer from another.
fn stat(gfid: Gfid, size: u64) -> Stat {
    Stat { gfid, inode: Inode { size, ..inode(Kind::Directory) }, writer: None, is_watched: true }
}

fn place(name: &str) -> Place {
    Place { parent: Gfid::ROOT, name: name.into() }
}

/// The root has file 1 under the name `a`, and nothing under `b`.
fn looked_up() -> Known {
    let mut known = Known::default();
    let directory = stat(Gfid::ROOT, 0);
    let entries = vec![(b"a".to_vec(), stat(gfid(1), 0))];
    known.learn_names(known.ask(at(0)), b"a", &Found { directory: directory.clone(), entries });
    known.learn_names(known.ask(at(0)), b"b", &Found { directory, entries: Vec::new() });
    known
}

/// Whether a name exists, if that is known.
fn exists(known: &Known, name: &str, now: Instant) -> Option<bool> {
    match known.name(&place(name), now) {
        Name::Present(_) => Some(true),
        Name::Absent => Some(false),
        Name::Unknown { .. } => None,
    }
}

#[test]
fn an_answer_is_dropped_if_it_was_overtaken_and_runs_out_otherwise() {
    let mut known = Known::default();
    let stat = stat(Gfid::ROOT, 0);
    for overtake in [|known: &mut Known| known.forget(Gfid::ROOT, at(0)), |known: &mut Known| drop(known.clear())] {
        let asked = known.ask(at(0));
        overtake(&mut known);
        known.sweep(at(0));
        known.learn(asked, &stat);
        assert!(known.stat(Gfid::ROOT, at(0)).is_none());
    }
    let asked = known.ask(at(0));
    known.learn(asked, &stat);
    assert_eq!(known.life(Gfid::ROOT, at(0) + WATCH_TIME / 2), WATCH_TIME / 2);
    assert!(known.stat(Gfid::ROOT, at(0) + WATCH_TIME).is_none());
}

#[test]
fn an_answer_that_is_not_watched_is_not_kept() {
    let mut known = Known::default();
    known.learn(known.ask(at(0)), &Stat { is_watched: false, ..stat(gfid(1), 0) });
    assert!(known.stat(gfid(1), at(0)).is_none());
}

#[test]
fn each_way_of_forgetting_drops_what_it_names_and_no_more() {
    type Forget = fn(&mut Known);
    let table: [(Forget, _, _); 6] = [
        (|_| {}, true, [Some(true), Some(false)]),
        (|known| known.forget_attributes(Gfid::ROOT, at(0)), false, [Some(true), Some(false)]),
        (|known| known.forget_attributes(gfid(1), at(0)), true, [None, Some(false)]),
        (|known| known.forget_name(&place("b"), at(0)), false, [Some(true), None]),
        (|known| known.forget(Gfid::ROOT, at(0)), false, [None, None]),
        (|known| assert_eq!(known.clear(), [Gfid::ROOT, gfid(1)]), false, [None, None]),
    ];
    for (forget, has_root, names) in table {
        let mut known = looked_up();
        forget(&mut known);
        assert_eq!(known.stat(Gfid::ROOT, at(1)).is_some(), has_root);
        assert_eq!(["a", "b"].map(|name| exists(&known, name, at(1))), names);
    }
}

#[test]
fn a_name_that_raced_with_a_forget_of_its_directory_is_not_kept() {
    let mut known = Known::default();
    let asked = known.ask(at(0));
    known.forget(Gfid::ROOT, at(1));
    known.learn_names(asked, b"b", &Found { directory: stat(Gfid::ROOT, 0), entries: Vec::new() });
    assert_eq!(exists(&known, "b", at(2)), None);
}

#[test]
fn a_client_that_is_cut_off_answers_nothing_from_memory_once_its_watches_have_run_out() {
    let mut known = looked_up();
    assert_eq!(known.name_life(&place("a"), gfid(1), at(1999)), Duration::from_millis(1));
    assert_eq!(known.name_life(&place("a"), gfid(2), at(1999)), Duration::ZERO);
    assert_eq!(["a", "b"].map(|name| exists(&known, name, at(2000))), [None, None]);
    known.sweep(at(2000));
    assert!(known.inodes.is_empty());
}

#[test]
fn names_are_asked_for_ahead_only_while_their_directory_is_being_listed() {
    let mut known = Known::default();
    known.note_listed(Gfid::ROOT, at(0));
    assert!(matches!(known.name(&place("a"), at(1999)), Name::Unknown { ahead: true, .. }));
    assert!(matches!(known.name(&place("a"), at(2000)), Name::Unknown { ahead: false, .. }));
}

#[test]
fn a_claim_runs_out_and_fails_if_the_file_may_have_been_disowned_during_its_lookup() {
    let mut known = Known::default();
    let before = known.disownings();
    known.claim(gfid(1), before, at(0));
    known.disown();
    known.claim(gfid(2), before, at(0));
    assert!(known.is_claimed(gfid(1), at(1999)) && !known.is_claimed(gfid(1), at(2000)));
    assert!(!known.is_claimed(gfid(2), at(0)));
}

#[test]
fn no_more_than_the_most_answers_are_kept_until_a_sweep_makes_room() {
    let mut known = Known { answers: MAX_ANSWERS, ..Known::default() };
    for is_kept in [false, true] {
        known.learn(known.ask(at(0)), &stat(gfid(1), 0));
        assert_eq!(known.stat(gfid(1), at(0)).is_some(), is_kept);
        known.sweep(at(0));
    }
}

#[derive(Clone, Debug)]
enum Event {
    Pass(u64),
    Ask(u8),
    /// The answer to one of the questions so far arrives, however late.
    Answer(prop::sample::Index),
    Forget(u8),
    Clear,
    Sweep,
}

fn any_event() -> impl Strategy<Value = Event> {
    prop_oneof![
        3 => (0..1500u64).prop_map(Event::Pass),
        5 => (1..3u8).prop_map(Event::Ask),
        5 => any::<prop::sample::Index>().prop_map(Event::Answer),
        3 => (1..3u8).prop_map(Event::Forget),
        1 => Just(Event::Clear),
        3 => Just(Event::Sweep),
    ]
}

struct Question {
    file: u8,
    asked: Asked,
    sent: u64,
    is_overtaken: bool,
}

proptest! {
    #[test]
    fn nothing_is_answered_from_memory_after_a_forget_or_from_an_answer_that_raced_with_one(
        events in prop::collection::vec(any_event(), 1..80),
    ) {
        let mut known = Known::default();
        let mut questions = Vec::new();
        let mut now = 0;
        let may_be_used = |question: &Question, now| !question.is_overtaken && now < question.sent + 2000;
        for event in events {
            match event {
                Event::Pass(millis) => now += millis,
                Event::Ask(file) => {
                    questions.push(Question { file, asked: known.ask(at(now)), sent: now, is_overtaken: false });
                }
                Event::Answer(_) if questions.is_empty() => {}
                Event::Answer(index) => {
                    let number = index.index(questions.len());
                    let question = &questions[number];
                    known.learn(question.asked, &stat(gfid(question.file), number as u64));
                    prop_assert!(!may_be_used(question, now) || known.stat(gfid(question.file), at(now)).is_some());
                }
                Event::Forget(file) => {
                    known.forget(gfid(file), at(now));
                    questions.iter_mut().for_each(|question| question.is_overtaken |= question.file == file);
                }
                Event::Clear => {
                    known.clear();
                    questions.iter_mut().for_each(|question| question.is_overtaken = true);
                }
                Event::Sweep => known.sweep(at(now)),
            }
            for stat in [1, 2].into_iter().filter_map(|file| known.stat(gfid(file), at(now))) {
                prop_assert!(may_be_used(&questions[stat.inode.size as usize], now));
            }
        }
    }
}
