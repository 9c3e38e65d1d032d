//! Which open files may have pages in the kernel, and which of those are being dropped. It does no I/O.
//!
//! Pages are valid only under the file's lease. So a drain ends only once the kernel has dropped every range that was
//! admitted before it or during it.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use shardvol_format::Gfid;

pub(super) const ALL: Range<u64> = 0..u64::MAX;
/// The largest page of Linux.
const PAGE: u64 = 64 << 10;

/// How a file has been opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OpenedFor {
    Reading,
    Writing,
}

/// The lease under which pages are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadUnder {
    AnyLease,
    /// The file is open for writing, so a mapping may change its pages and write them back whole.
    WriteLease,
}

/// How long a read has been held for a drain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Held {
    Briefly,
    TooLong,
}

/// The dropping of all of a file's pages, which the driver runs in the background.
pub(super) trait Dropping {
    fn is_over(&self) -> bool;
}

pub(super) struct Pages<D>(HashMap<Gfid, File<D>>);

struct File<D> {
    opens: usize,
    writers: usize,
    has_pages: bool,
    phase: Phase,
    /// The dropping of its pages at the last end of a lease.
    dropping: Option<D>,
}

enum Phase {
    Caching,
    /// Its lease is being given back. These ranges may still have pages.
    Draining(VecDeque<Range<u64>>),
}

impl<D: Dropping> File<D> {
    fn dropping(&self) -> Option<&D> {
        self.dropping.as_ref().filter(|dropping| !dropping.is_over())
    }

    /// Until a dropping is over, its pages are still there, and a mapping may have changed them.
    fn may_have_pages(&self) -> bool {
        self.has_pages || self.dropping().is_some()
    }
}

impl<D> Default for Pages<D> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<D: Dropping> Pages<D> {
    /// Says whether the kernel may keep the pages that it has. Those from before the first writer were not read under
    /// the write lease.
    pub fn open(&mut self, gfid: Gfid, access: OpenedFor) -> bool {
        let closed = || File { opens: 0, writers: 0, has_pages: false, phase: Phase::Caching, dropping: None };
        let file = self.0.entry(gfid).or_insert_with(closed);
        let is_first_writer = access == OpenedFor::Writing && file.writers == 0;
        file.opens += 1;
        file.writers += usize::from(access == OpenedFor::Writing);
        file.has_pages && !is_first_writer
    }

    pub fn close(&mut self, gfid: Gfid, access: OpenedFor) {
        let Some(file) = self.0.get_mut(&gfid) else { return };
        file.opens -= 1;
        file.writers -= usize::from(access == OpenedFor::Writing);
        debug_assert!(file.writers <= file.opens, "a file is closed as it was opened");
        if file.opens == 0 {
            self.0.remove(&gfid);
        }
    }

    /// Lets the kernel have these pages, or returns nothing if the read must wait for a drain.
    ///
    /// The kernel keeps them locked meanwhile. So a read that a drain seems to wait for goes ahead, and its pages are
    /// dropped afterwards.
    pub fn admit(&mut self, gfid: Gfid, range: &Range<u64>, held: Held) -> Option<ReadUnder> {
        let Some(file) = self.0.get_mut(&gfid) else { return Some(ReadUnder::AnyLease) };
        if let Phase::Draining(ranges) = &mut file.phase {
            let is_in_the_way = ranges.iter().any(|other| other.start < range.end && range.start < other.end);
            if held == Held::Briefly || !is_in_the_way {
                return None;
            }
            ranges.push_back(range.clone());
        }
        file.has_pages = true;
        Some(if file.writers > 0 { ReadUnder::WriteLease } else { ReadUnder::AnyLease })
    }

    /// Takes note that a write has left pages behind.
    pub fn note_written(&mut self, gfid: Gfid) {
        if let Some(file) = self.0.get_mut(&gfid) {
            file.has_pages = true;
        }
    }

    /// The whole pages that must go before a write that passes the page cache by. A mapping could otherwise read a page
    /// just before the write, and later write it back whole.
    pub fn in_the_way_of(&self, gfid: Gfid, write: &Range<u64>) -> Option<Range<u64>> {
        let file = self.0.get(&gfid)?;
        let may_have_pages = file.may_have_pages() || matches!(file.phase, Phase::Draining(_));
        let end = write.end.checked_next_multiple_of(PAGE).unwrap_or(u64::MAX);
        may_have_pages.then_some(write.start / PAGE * PAGE..end)
    }

    /// Says whether the drain has begun. Otherwise another is under way, and must end first.
    pub fn begin_drain(&mut self, gfid: Gfid, range: &Range<u64>) -> bool {
        let Some(file) = self.0.get_mut(&gfid) else { return true };
        if matches!(file.phase, Phase::Draining(_)) {
            return false;
        }
        file.phase = Phase::Draining(VecDeque::from_iter(file.may_have_pages().then(|| range.clone())));
        true
    }

    /// What the kernel must be told to drop next. With nothing left, the drain has done its work.
    pub fn next_to_drop(&self, gfid: Gfid) -> Option<Range<u64>> {
        match &self.0.get(&gfid)?.phase {
            Phase::Draining(ranges) => ranges.front().cloned(),
            Phase::Caching => None,
        }
    }

    /// The kernel has dropped what `next_to_drop` gave.
    pub fn note_dropped(&mut self, gfid: Gfid) {
        if let Some(File { phase: Phase::Draining(ranges), .. }) = self.0.get_mut(&gfid) {
            ranges.pop_front();
        }
    }

    pub fn end_drain(&mut self, gfid: Gfid) {
        if let Some(file) = self.0.get_mut(&gfid) {
            file.phase = Phase::Caching;
        }
    }

    pub fn is_draining(&self, gfid: Gfid) -> bool {
        self.0.get(&gfid).is_some_and(|file| matches!(file.phase, Phase::Draining(_)))
    }

    /// The file's lease has ended. If it may have pages, `drop_all` starts to drop them.
    pub fn lapse(&mut self, gfid: Gfid, drop_all: impl FnOnce() -> D) {
        if let Some(file) = self.0.get_mut(&gfid).filter(|file| file.has_pages) {
            file.has_pages = false;
            file.dropping = Some(drop_all());
        }
    }

    /// What the last `lapse` has started, unless that is over.
    pub fn dropping(&self, gfid: Gfid) -> Option<&D> {
        self.0.get(&gfid)?.dropping()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::OpenedFor::{Reading, Writing};
    use super::*;

    const FILE: Gfid = Gfid::ROOT;

    #[derive(Debug, PartialEq)]
    enum Progress {
        UnderWay,
        Over,
    }

    impl Dropping for Progress {
        fn is_over(&self) -> bool {
            *self == Self::Over
        }
    }

    /// A file that has been opened so, and then read.
    fn cached(opens: &[OpenedFor]) -> Pages<Progress> {
        let mut pages = Pages::default();
        for access in opens {
            pages.open(FILE, *access);
        }
        pages.admit(FILE, &(0..10), Held::Briefly).unwrap();
        pages
    }

    #[test]
    fn pages_are_kept_only_while_the_file_stays_open_and_not_for_its_first_writer() {
        let cases: [(&[OpenedFor], OpenedFor, bool); 5] = [
            (&[], Reading, false),
            (&[Reading], Reading, true),
            (&[Reading], Writing, false),
            (&[Writing], Reading, true),
            (&[Reading, Writing], Writing, true),
        ];
        for (before, access, keeps) in cases {
            assert_eq!(cached(before).open(FILE, access), keeps, "{before:?} and then {access:?}");
        }
        let mut pages = cached(&[Reading]);
        pages.close(FILE, Reading);
        assert!(!pages.open(FILE, Reading));
    }

    #[test]
    fn a_file_that_is_open_for_writing_is_read_under_the_write_lease() {
        let mut pages = cached(&[Reading, Writing]);
        assert_eq!(pages.admit(FILE, &ALL, Held::Briefly), Some(ReadUnder::WriteLease));
        pages.close(FILE, Writing);
        assert_eq!(pages.admit(FILE, &ALL, Held::Briefly), Some(ReadUnder::AnyLease));
    }

    #[test]
    fn a_drain_holds_reads_back_but_for_one_that_it_seems_to_wait_for() {
        let mut pages = cached(&[Reading]);
        assert!(pages.begin_drain(FILE, &(0..100)));
        assert!(!pages.begin_drain(FILE, &ALL));
        assert_eq!(pages.admit(FILE, &(50..150), Held::Briefly), None);
        assert_eq!(pages.admit(FILE, &(100..150), Held::TooLong), None);
        assert!(pages.admit(FILE, &(50..150), Held::TooLong).is_some());
        for expected in [Some(0..100), Some(50..150), None] {
            assert_eq!(pages.next_to_drop(FILE), expected);
            pages.note_dropped(FILE);
        }
        assert_eq!(pages.admit(FILE, &ALL, Held::TooLong), None);
        pages.end_drain(FILE);
        assert!(pages.admit(FILE, &ALL, Held::Briefly).is_some());
    }

    #[test]
    fn a_direct_write_clears_whole_pages_and_only_where_there_may_be_some() {
        let mut pages = cached(&[Writing]);
        assert_eq!(pages.in_the_way_of(FILE, &(PAGE + 1..PAGE + 2)), Some(PAGE..2 * PAGE));
        assert_eq!(pages.in_the_way_of(FILE, &(1..u64::MAX)), Some(ALL));
        pages.lapse(FILE, || Progress::Over);
        assert_eq!((pages.dropping(FILE), pages.in_the_way_of(FILE, &ALL)), (None, None));
        pages.lapse(FILE, || panic!("there is nothing to drop"));
    }

    /// A mapping's first read ends the read lease, and takes the write lease. Its page may be changed before it has gone.
    #[test]
    fn pages_that_are_still_being_dropped_count_for_a_drain_and_for_a_direct_write() {
        let mut pages = cached(&[Writing]);
        pages.lapse(FILE, || Progress::UnderWay);
        assert_eq!(pages.dropping(FILE), Some(&Progress::UnderWay));
        assert_eq!(pages.in_the_way_of(FILE, &ALL), Some(ALL));
        assert!(pages.begin_drain(FILE, &ALL));
        assert_eq!(pages.next_to_drop(FILE), Some(ALL));
    }

    proptest! {
        /// Between the steps of a drain come reads, each of some of eight units.
        #[test]
        fn no_page_outlasts_a_drain(steps in prop::collection::vec(prop::option::of((0..8u64, 1..4u64)), 0..30)) {
            let mut pages = cached(&[Reading]);
            let mut in_kernel = Vec::from_iter(0..10);
            prop_assert!(pages.begin_drain(FILE, &ALL));
            let until_done = std::iter::repeat_n(None, steps.len() + 1);
            for step in steps.into_iter().chain(until_done) {
                if let Some((start, length)) = step {
                    let range = start..start + length;
                    if pages.admit(FILE, &range, Held::TooLong).is_some() {
                        in_kernel.extend(range);
                    }
                } else if let Some(range) = pages.next_to_drop(FILE) {
                    in_kernel.retain(|unit| !range.contains(unit));
                    pages.note_dropped(FILE);
                }
                prop_assert!(pages.next_to_drop(FILE).is_some() || in_kernel.is_empty());
            }
            prop_assert_eq!(pages.next_to_drop(FILE), None);
        }
    }
}
