//! The three promises, each checked by itself against what users did and saw. The chores bring their own checkers.
//!
//! A write that was never synced may be lost, so it may or may not be seen. One that was synced, at
//! whatever time, hides the writes that had ended before it began.

use crate::chores::{locks, spool, tree};
use crate::history::{Cell, History, Moment, Sighting, Write};

type Spans = Vec<(Moment, Moment)>;

/// When `cell` may have held `value`. `hides` says from when a write is sure to be seen.
fn spans(history: &History, cell: Cell, value: u64, hides: fn(&Write) -> Option<Moment>) -> Spans {
    let writes = || history.writes.iter().filter(move |write| write.cells.contains(&cell));
    let sources =
        writes().filter(|write| write.value == value).map(|write| (write.began, write.ended.unwrap_or(Moment::MAX)));
    let hidden_from =
        |ended| writes().filter(|later| later.began > ended).filter_map(hides).min().unwrap_or(Moment::MAX);
    sources.chain((value == 0).then_some((0, 0))).map(|(began, ended)| (began, hidden_from(ended))).collect()
}

fn from_its_sync(write: &Write) -> Option<Moment> {
    write.synced
}

fn from_its_return(write: &Write) -> Option<Moment> {
    write.synced.and(write.ended)
}

/// The first value of a read that its cell cannot have held at any time during it.
fn untimely(history: &History, read: &Sighting, hides: fn(&Write) -> Option<Moment>) -> Option<(Cell, Option<u64>)> {
    let overlaps = |(from, to): &(Moment, Moment)| *from <= read.during.end && read.during.start <= *to;
    read.values
        .iter()
        .copied()
        .find(|(cell, value)| !value.is_some_and(|value| spans(history, *cell, value, hides).iter().any(overlaps)))
}

fn describe(history: &History, read: &Sighting, (cell, value): (Cell, Option<u64>)) -> String {
    let writes = history.writes.iter().filter(|write| write.cells.contains(&cell) && write.began < read.during.end);
    let last: Vec<_> = writes.rev().take(4).collect();
    format!("host {} read {value:?} from cell {cell} during {:?}; its last writes are {last:?}", read.host, read.during)
}

/// Promise 1: once a sync has returned, nothing older comes back.
fn synced_data_survives(history: &History) -> Option<String> {
    let was_written = |(cell, value): &(Cell, Option<u64>)| {
        value.is_some_and(|value| !spans(history, *cell, value, from_its_sync).is_empty())
    };
    let lost = history
        .reads
        .iter()
        .find_map(|read| Some((read, untimely(history, read, from_its_sync).filter(was_written)?)))?;
    Some(format!("promise 1, a synced write is lost: {}", describe(history, lost.0, lost.1)))
}

/// Promise 2: a read returns the latest bytes, and never torn or rotten ones.
fn reads_are_the_latest(history: &History) -> Option<String> {
    let wrong = history.reads.iter().find_map(|read| Some((read, untimely(history, read, from_its_return)?)))?;
    Some(format!("promise 2, a read is stale or torn: {}", describe(history, wrong.0, wrong.1)))
}

/// Promise 3: there is one instant at which the primary held all that the secondary shows.
fn the_secondary_shows_one_instant(history: &History) -> Option<String> {
    let is_possible = |state: &&Sighting| {
        let narrow = |instants: Spans, (cell, value): &(Cell, Option<u64>)| {
            let held = value.map(|value| spans(history, *cell, value, from_its_return)).unwrap_or_default();
            let both = instants.iter().flat_map(|a| held.iter().map(move |b| (a.0.max(b.0), a.1.min(b.1))));
            let mut both: Spans = both.filter(|(from, to)| from <= to).collect();
            both.sort_unstable();
            both.dedup();
            both
        };
        !state.values.iter().fold(vec![(0, state.during.end)], narrow).is_empty()
    };
    let state = history.states.iter().find(|state| !is_possible(state))?;
    Some(format!("promise 3, the primary never had this state of the secondary: {state:?}"))
}

pub fn check(history: &History) -> Vec<String> {
    [
        synced_data_survives,
        reads_are_the_latest,
        the_secondary_shows_one_instant,
        tree::the_tree_has_one_order,
        locks::locks_exclude_each_other,
        spool::open_files_outlive_their_names,
        spool::no_file_outgrows_its_quota,
    ]
    .iter()
    .filter_map(|checker| checker(history))
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Cell 0 gets 1 and then cell 1 gets 2. Both are synced at 50.
    fn broken_promises(read_at: Moment, read: Option<u64>, state: [u64; 2]) -> String {
        let write = |cell, value, began| Write {
            cells: cell..cell + 1,
            value,
            host: 0,
            began,
            ended: Some(began + 1),
            synced: Some(50),
        };
        let mut history = History::default();
        history.writes = vec![write(0, 1, 10), write(1, 2, 20)];
        history.reads = vec![Sighting { values: vec![(0, read)], host: 0, during: read_at..read_at + 1 }];
        history.states =
            vec![Sighting { values: state.into_iter().map(Some).enumerate().collect(), host: 0, during: 90..91 }];
        check(&history).iter().map(|failure| &failure[8..9]).collect()
    }

    #[test]
    fn each_checker_finds_the_breach_of_its_promise() {
        assert_eq!([broken_promises(5, Some(0), [0, 0]), broken_promises(60, Some(1), [1, 0])], ["", ""]);
        assert_eq!(broken_promises(60, Some(0), [1, 2]), "12");
        assert_eq!([broken_promises(30, Some(0), [1, 2]), broken_promises(60, None, [1, 2])], ["2", "2"]);
        assert_eq!(broken_promises(60, Some(1), [0, 2]), "3");
    }
}
