//! Watches, from being given to being due.

use super::*;

const A: ClientId = ClientId(1);
const B: ClientId = ClientId(2);
const SECOND: Duration = Duration::from_secs(1);

fn volume(number: u8) -> VolumeId {
    VolumeId::from_slice(&[number; 16]).unwrap()
}

fn gfid(number: u8) -> Gfid {
    Gfid::from_slice(&[number; 16]).unwrap()
}

fn told(watches: &mut Watches, now: Instant) -> Vec<ClientId> {
    watches.take_due(now).map(|due| due.client).collect()
}

#[test]
fn a_change_is_due_once_to_each_watcher_of_its_inode_but_its_author() {
    let now = Instant::now();
    let table: [(u8, u8, Option<ClientId>, &[ClientId]); 4] =
        [(1, 1, None, &[A, B]), (1, 1, Some(A), &[B]), (1, 2, None, &[]), (2, 1, None, &[])];
    for (changed_volume, changed, author, expected) in table {
        let mut watches = Watches::default();
        assert!([A, B].into_iter().all(|client| watches.give(volume(1), gfid(1), client, now)));
        for expected in [expected, &[]] {
            watches.end(volume(changed_volume), gfid(changed)..=gfid(changed), author);
            assert_eq!(told(&mut watches, now), expected);
        }
    }
}

#[test]
fn a_clients_ended_watches_make_one_order_that_lasts_as_long_as_the_latest() {
    let start = Instant::now();
    let mut watches = Watches::default();
    watches.give(volume(1), gfid(2), A, start);
    watches.give(volume(1), gfid(1), A, start + SECOND);
    watches.end(volume(1), gfid(1)..=gfid(2), None);
    let due = Due { volume: volume(1), client: A, gfids: vec![gfid(1), gfid(2)], until: start + SECOND + LIFE };
    assert_eq!(Vec::from_iter(watches.take_due(start + SECOND)), [due]);
}

#[test]
fn nobody_is_told_of_a_watch_that_has_run_out() {
    let start = Instant::now();
    let mut watches = Watches::default();
    watches.give(volume(1), gfid(1), A, start);
    watches.give(volume(1), gfid(1), B, start + SECOND);
    watches.end(volume(1), gfid(1)..=gfid(1), None);
    assert_eq!(told(&mut watches, start + LIFE), [B]);
}

#[test]
fn a_closed_volume_has_no_watches_until_it_is_reopened() {
    let now = Instant::now();
    let mut watches = Watches::default();
    watches.give(volume(1), gfid(1), A, now);
    watches.give(volume(2), gfid(1), B, now);
    watches.close(volume(1));
    assert_eq!(told(&mut watches, now), [A]);
    assert!(!watches.give(volume(1), gfid(1), A, now));
    assert!(watches.give(volume(2), gfid(2), B, now));
    watches.reopen(volume(1));
    assert!(watches.give(volume(1), gfid(1), A, now));
}

#[test]
fn no_watch_is_given_beyond_the_bound_until_some_have_run_out() {
    let start = Instant::now();
    let key = |number| (volume(1), gfid(2), ClientId(number as u64));
    let given = (0..MAX_WATCHED).map(|number| (key(number), start + LIFE)).collect();
    let mut watches = Watches { given, ..Watches::default() };
    watches.expire(start + SECOND);
    assert!(!watches.give(volume(1), gfid(1), A, start + SECOND));
    watches.expire(start + LIFE);
    assert!(watches.give(volume(1), gfid(1), A, start + LIFE));
}
