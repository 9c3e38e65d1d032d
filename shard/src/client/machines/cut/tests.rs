//! A cut, through the replies that a leader can give.

use std::rc::Rc;

use proptest::prelude::*;
use shardvol_format::RpcError;

use super::*;
use crate::client::machines::fixtures::*;
use crate::client::machines::ledger::Admission;
use crate::error::ClientError;

type Reply = Result<Option<CutId>, CatalogError>;

const LOGGED: Reply = Ok(Some(CutId(1)));
const DROPPED: Reply = Ok(None);

fn silence() -> Reply {
    Err(CatalogError::Rpc(RpcError::no_answer("node")))
}

/// Files 1 and 2, with one write each.
fn written() -> (TestLedger, Seen) {
    let mut ledger = TestLedger::default();
    let seen = Seen::default();
    for file in [1, 2] {
        open(&mut ledger, file);
        seen.write(&mut ledger, file);
    }
    (ledger, seen)
}

fn begin(ledger: &mut TestLedger, seen: &Seen) -> Cut<Rc<Stream>> {
    Cut::begin(ledger, CLIENT, 8, seen.out())
}

/// Does as the driver does after the reply. Returns whether the leader is told that the cut is sound, if it is told.
fn finish(mut cut: Cut<Rc<Stream>>, ledger: &mut TestLedger, reply: Reply, commits: bool) -> Option<bool> {
    ledger.resume();
    let settled = match cut.replied(reply) {
        Step::Nothing => return None,
        Step::Settle(settled) => settled,
        Step::Commit if commits => cut.committed(ledger),
        Step::Commit => cut.commit_failed(),
    };
    assert_eq!((settled.client, settled.question), (CLIENT, 8));
    Some(settled.sound)
}

/// The files in an answer, each with its number of writes.
fn noted(cut: &Cut<Rc<Stream>>) -> Vec<(u8, u64)> {
    cut.answer().notes.iter().map(|note| (note.file.gfid.as_bytes()[0], note.written.writes)).collect()
}

#[test]
fn a_cut_is_sound_only_if_it_was_logged_and_committed_and_otherwise_its_writes_are_noted_again() {
    let table = [
        (LOGGED, true, Some(true)),
        (LOGGED, false, Some(false)),
        (silence(), true, Some(false)),
        (DROPPED, true, None),
    ];
    for (reply, commits, expected) in table {
        let (mut ledger, seen) = written();
        let cut = begin(&mut ledger, &seen);
        assert_eq!(noted(&cut), [(1, 1), (2, 1)]);
        assert_eq!(finish(cut, &mut ledger, reply, commits), expected);
        assert_eq!(noted(&begin(&mut ledger, &seen)).is_empty(), expected == Some(true));
    }
}

#[test]
fn writers_go_on_while_a_cut_commits_and_what_they_write_is_for_the_next() {
    let (mut ledger, seen) = written();
    let mut cut = begin(&mut ledger, &seen);
    assert!(matches!(seen.write(&mut ledger, 2), Admission::Paused(_)));
    ledger.resume();
    assert!(matches!(cut.replied(LOGGED), Step::Commit));
    assert!(matches!(seen.write(&mut ledger, 2), Admission::Entered));
    assert!(cut.committed(&mut ledger).sound);
    assert_eq!(noted(&begin(&mut ledger, &seen)), [(2, 2)]);
}

#[test]
fn when_a_writer_dies_during_a_cut_it_is_unsound_and_so_is_each_until_the_file_is_given_up() {
    let (mut ledger, seen) = written();
    let cut = begin(&mut ledger, &seen);
    ledger.commit_failed(&cut.notes()[0], &ClientError::WritesLost, seen.out());
    assert_eq!(finish(cut, &mut ledger, LOGGED, false), Some(false));

    let cut = begin(&mut ledger, &seen);
    assert_eq!(finish(cut, &mut ledger, LOGGED, true), Some(false));

    ledger.end(leased(1), seen.out());
    let cut = begin(&mut ledger, &seen);
    assert_eq!(noted(&cut), [(2, 1)]);
    assert_eq!(finish(cut, &mut ledger, LOGGED, true), Some(true));
}

#[test]
fn a_slow_client_that_misses_every_pause_waits_for_each_and_keeps_its_writes_until_it_loses_its_leases() {
    let (mut ledger, seen) = written();
    let first = begin(&mut ledger, &seen);
    let second = begin(&mut ledger, &seen);
    assert_eq!(finish(first, &mut ledger, DROPPED, true), None);
    assert!(matches!(seen.write(&mut ledger, 1), Admission::Paused(_)), "the second may still be logged");
    assert_eq!(finish(second, &mut ledger, DROPPED, true), None);
    assert!(matches!(seen.write(&mut ledger, 1), Admission::Entered));

    let third = begin(&mut ledger, &seen);
    assert_eq!(noted(&third), [(1, 2), (2, 1)]);
    ledger.lose_all(seen.out());
    assert_eq!(finish(third, &mut ledger, DROPPED, true), None);
    assert_eq!(*seen.losses.borrow(), [(1, ClientError::WritesLost), (2, ClientError::WritesLost)]);
}

proptest! {
    #[test]
    fn each_answer_has_exactly_the_files_that_were_written_since_the_last_sound_cut(
        rounds in prop::collection::vec(
            (
                prop::collection::vec(1..=2u8, 0..3),
                prop::sample::select(vec![LOGGED, DROPPED, silence()]),
                any::<bool>(),
            ),
            1..20,
        ),
    ) {
        let (mut ledger, seen) = written();
        let mut writes = [0, 1, 1];
        let mut in_a_cut = [0; 3];
        for (files, reply, commits) in rounds {
            for file in files {
                seen.write(&mut ledger, file);
                writes[usize::from(file)] += 1;
            }
            let cut = begin(&mut ledger, &seen);
            let changed = (1..=2).filter(|file| writes[*file] > in_a_cut[*file]);
            prop_assert_eq!(noted(&cut), Vec::from_iter(changed.map(|file| (file as u8, writes[file]))));
            let is_sound = reply == LOGGED && commits;
            prop_assert_eq!(finish(cut, &mut ledger, reply, commits) == Some(true), is_sound);
            if is_sound {
                in_a_cut = writes;
            }
        }
    }
}
