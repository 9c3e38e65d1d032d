//! The versions that one piece holds, and which record has each block of each. It does no I/O.
//!
//! Versions form a tree, rooted in the empty shard. A version is held only if its parent is, so a
//! replica never has a gap. A writer that starts from an older version makes a new branch: the
//! abandoned tail stays where it is, out of every later version's ancestry, until compaction.

use std::collections::HashMap;
use std::ops::Range;

use shardvol_format::brick::{Change, ChangeList, Head, MAX_SHARD_BLOCKS};
use shardvol_format::catalog::Retention;
use shardvol_format::{Generation, Version};

use crate::numbering::Numbering;
use crate::{Entry, Header, Span, StepPart};

/// One for the writer, one for a session that follows it, and one to spare.
const VIEWS: usize = 3;
const UNWRITTEN: u32 = u32::MAX;
const ROOT: usize = 0;

/// A span, and where in the piece its blocks start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    pub span: Span,
    pub position: u64,
}

impl Located {
    fn clip(self, blocks: Range<u32>) -> Self {
        let skipped = Span { count: blocks.start - self.span.first, ..self.span };
        let span = Span { first: blocks.start, count: blocks.len() as u32, ..self.span };
        Self { span, position: self.position + skipped.length() }
    }
}

/// What to do with a writer's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Append,
    Duplicate,
    /// The version that it follows is not here yet.
    Gap,
    Fenced,
}

struct Step {
    head: Head,
    parent: usize,
    spans: Range<u32>,
}

/// For each block, the span that last wrote it, as of one step.
struct View {
    step: usize,
    blocks: Vec<u32>,
}

pub struct History {
    /// Parents come before their children.
    steps: Vec<Step>,
    by_version: Numbering,
    spans: Vec<Located>,
    /// The parts of steps that are not whole yet, by version and parent.
    unfinished: HashMap<(Version, Version), Vec<Located>>,
    fence: Generation,
    /// The most recently used comes last.
    views: Vec<View>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            steps: vec![Step { head: Head::default(), parent: ROOT, spans: 0..0 }],
            by_version: Numbering::default(),
            spans: Vec::new(),
            unfinished: HashMap::new(),
            fence: Generation::default(),
            views: Vec::new(),
        }
    }
}

impl History {
    /// Takes in the piece's next record. One that repeats a version or lacks its parent is dead.
    pub fn add(&mut self, entry: Entry) {
        let part = match entry.header {
            Header::Fence(generation) => return self.fence = self.fence.max(generation),
            Header::Part(part) => part,
        };
        let (version, located) = (part.head.version, Located { span: part.span, position: entry.position });
        let Some(parent) = self.by_version.get(part.parent) else { return };
        if self.holds(version) || part.span.blocks().end > MAX_SHARD_BLOCKS {
            return;
        }
        if !part.last {
            return self.unfinished.entry((version, part.parent)).or_default().push(located);
        }
        let start = self.spans.len() as u32;
        self.spans.extend(self.unfinished.remove(&(version, part.parent)).into_iter().flatten());
        self.spans.push(located);
        self.by_version.insert(version, self.steps.len());
        self.steps.push(Step { head: part.head, parent, spans: start..self.spans.len() as u32 });
        self.fence = self.fence.max(version.generation);
    }

    /// Judges the record that the writer of `generation` wants to add after `after`.
    pub fn admit(&self, generation: Generation, after: Version) -> Admission {
        if generation < self.fence {
            Admission::Fenced
        } else if after.next(generation) <= self.head(generation).version {
            Admission::Duplicate
        } else if self.holds(after) {
            Admission::Append
        } else {
            Admission::Gap
        }
    }

    pub fn holds(&self, version: Version) -> bool {
        self.by_version.get(version).is_some()
    }

    /// The oldest generation that may still write.
    pub fn fence(&self) -> Generation {
        self.fence
    }

    /// The last record of a generation, or the empty version if there is none.
    pub fn head(&self, generation: Generation) -> Head {
        self.head_up_to(Version::new(generation, u64::MAX))
    }

    /// The last record of `limit`'s generation that is not past `limit`.
    pub fn head_up_to(&self, limit: Version) -> Head {
        self.by_version.up_to(limit).map_or_else(Head::default, |(_, step)| self.steps[step].head)
    }

    /// About how much memory it takes.
    pub fn footprint(&self) -> usize {
        let views: usize = self.views.iter().map(|view| size_of_val(&view.blocks[..])).sum();
        size_of_val(&self.steps[..]) + size_of_val(&self.spans[..]) + views
    }

    /// The data and holes within `blocks` as of `version`, in order. Nothing if it is not held.
    pub fn locate(&mut self, version: Version, blocks: Range<u32>) -> Option<Vec<Located>> {
        self.bring_view_to(self.by_version.get(version)?);
        Some(self.runs(&self.views.last()?.blocks, blocks))
    }

    /// What `to` has that was written after its ancestor `from`.
    pub fn changes(&mut self, from: Version, to: Version) -> Option<ChangeList> {
        let spans = self.locate(to, 0..MAX_SHARD_BLOCKS)?.into_iter().map(|located| located.span);
        let change = |span: Span| Change { blocks: span.blocks(), writer: span.writer, hole: span.seal.is_none() };
        let changes = spans.filter(|span| span.writer > from).map(change).collect();
        Some(ChangeList { changes, end: self.head_up_to(to).end })
    }

    /// The records of a piece that holds only what `retention` asks for, each with the position
    /// of its blocks in this piece. Every block keeps the version that last wrote it.
    pub fn compacted(&self, retention: &Retention) -> Vec<Entry> {
        // A replica that is behind its writer keeps its last record, to be sent the rest.
        let head = retention.open.map(|open| self.head(open.generation).version);
        let behind = head.filter(|head| *head != Version::EMPTY).or(retention.base);
        let kept = |step: usize| {
            let version = self.steps[step].head.version;
            step == ROOT || retention.keeps(version) || Some(version) == behind
        };
        let mut entries = Vec::new();
        for step in (ROOT + 1..self.steps.len()).filter(|&step| kept(step)) {
            let (ancestor, path) = self.path(step, |other| other != step && kept(other));
            let mut spans = if let [only] = path[..] {
                self.steps[only].spans.clone().map(|span| self.spans[span as usize]).collect()
            } else {
                let mut blocks = Vec::new();
                self.paint(&mut blocks, &path);
                self.runs(&blocks, 0..MAX_SHARD_BLOCKS)
            };
            if spans.is_empty() {
                spans.push(Located { span: Span::default(), position: 0 });
            }
            let (head, parent, count) = (self.steps[step].head, self.steps[ancestor].head.version, spans.len());
            entries.extend(spans.into_iter().enumerate().map(|(at, Located { span, position })| Entry {
                header: Header::Part(StepPart { head, parent, span, last: at + 1 == count }),
                position,
            }));
        }
        entries.push(Entry { header: Header::Fence(self.fence), position: 0 });
        entries
    }

    /// Walks up from `step` to the first one that `stops`, or the root. Returns that one and the
    /// steps below it, newest first.
    fn path(&self, mut step: usize, stops: impl Fn(usize) -> bool) -> (usize, Vec<usize>) {
        let mut path = Vec::new();
        while step != ROOT && !stops(step) {
            path.push(step);
            step = self.steps[step].parent;
        }
        (step, path)
    }

    /// Makes the last view that of `step`, by moving the nearest view of an ancestor forward.
    fn bring_view_to(&mut self, step: usize) {
        let (ancestor, path) = self.path(step, |step| self.views.iter().any(|view| view.step == step));
        let mut blocks = match self.views.iter().position(|view| view.step == ancestor) {
            Some(at) => self.views.remove(at).blocks,
            None => Vec::new(),
        };
        self.paint(&mut blocks, &path);
        if self.views.len() == VIEWS {
            self.views.remove(0);
        }
        self.views.push(View { step, blocks });
    }

    fn paint(&self, blocks: &mut Vec<u32>, path: &[usize]) {
        for span in path.iter().rev().flat_map(|&step| self.steps[step].spans.clone()) {
            let range = self.spans[span as usize].span.blocks();
            blocks.resize(blocks.len().max(range.end as usize), UNWRITTEN);
            blocks[range.start as usize..range.end as usize].fill(span);
        }
    }

    fn runs(&self, blocks: &[u32], within: Range<u32>) -> Vec<Located> {
        let visible = blocks.get(within.start as usize..blocks.len().min(within.end as usize)).unwrap_or_default();
        let (mut first, mut found) = (within.start, Vec::new());
        for run in visible.chunk_by(PartialEq::eq) {
            let end = first + run.len() as u32;
            found.extend(self.spans.get(run[0] as usize).map(|located| located.clip(first..end)));
            first = end;
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v(generation: u64, sequence: u64) -> Version {
        Version::new(Generation(generation), sequence)
    }

    fn part(parent: Version, version: Version, blocks: Range<u32>, last: bool) -> Entry {
        let span = Span { writer: version, first: blocks.start, count: blocks.len() as u32, seal: Some(0) };
        Entry { header: Header::Part(StepPart { head: Head { version, end: 0 }, parent, span, last }), position: 0 }
    }

    fn history(entries: impl IntoIterator<Item = Entry>) -> History {
        let mut history = History::default();
        entries.into_iter().for_each(|entry| history.add(entry));
        history
    }

    fn writers(history: &mut History, from: Version, to: Version) -> Vec<(Range<u32>, Version)> {
        history.changes(from, to).unwrap().changes.into_iter().map(|change| (change.blocks, change.writer)).collect()
    }

    /// Generation 2 starts from (1,2), and so abandons (1,3).
    fn branched() -> History {
        history([
            part(Version::EMPTY, v(1, 1), 0..8, true),
            part(v(1, 1), v(1, 2), 2..4, true),
            part(v(1, 2), v(1, 3), 6..7, true),
            part(v(1, 2), v(2, 1), 3..5, true),
        ])
    }

    #[test]
    fn an_abandoned_tail_is_in_no_later_version() {
        let expected = [(0..2, v(1, 1)), (2..3, v(1, 2)), (3..5, v(2, 1)), (5..8, v(1, 1))];
        let mut history = branched();
        assert_eq!(writers(&mut history, v(1, 2), v(1, 3)), [(6..7, v(1, 3))]);
        assert_eq!(writers(&mut history, Version::EMPTY, v(2, 1)), expected);
    }

    #[test]
    fn records_are_admitted_in_order_once_and_from_the_newest_writer() {
        let history = branched();
        assert_eq!(history.admit(Generation(2), v(2, 1)), Admission::Append);
        assert_eq!(history.admit(Generation(2), v(1, 2)), Admission::Duplicate);
        assert_eq!(history.admit(Generation(2), v(2, 2)), Admission::Gap);
        assert_eq!(history.admit(Generation(1), v(1, 3)), Admission::Fenced);
    }

    #[test]
    fn a_step_of_several_parts_is_unseen_until_whole() {
        let mut history = history([part(Version::EMPTY, v(1, 9), 0..1, false)]);
        assert!(!history.holds(v(1, 9)));
        history.add(part(Version::EMPTY, v(1, 9), 4..5, true));
        assert_eq!(writers(&mut history, Version::EMPTY, v(1, 9)), [(0..1, v(1, 9)), (4..5, v(1, 9))]);
    }

    #[test]
    fn compaction_still_answers_for_a_version_that_it_dropped() {
        let retention = Retention { versions: vec![v(2, 1)], horizon: Generation(3), ..Retention::default() };
        let mut compacted = history(branched().compacted(&retention));
        assert!(!compacted.holds(v(1, 1)));
        assert_eq!(writers(&mut compacted, v(1, 1), v(2, 1)), [(2..3, v(1, 2)), (3..5, v(2, 1))]);
    }

    #[test]
    fn compaction_keeps_what_a_writer_has_not_reported_and_the_fence() {
        let mut original = branched();
        original.add(Entry { header: Header::Fence(Generation(7)), position: 0 });
        let retention = Retention { open: Some(v(1, 2)), horizon: Generation(2), ..Retention::default() };
        let compacted = history(original.compacted(&retention));
        assert_eq!(
            [v(1, 1), v(1, 2), v(1, 3), v(2, 1)].map(|version| compacted.holds(version)),
            [false, true, true, true]
        );
        assert_eq!(compacted.fence(), Generation(7));
    }
}
