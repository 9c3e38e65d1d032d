//! The order in which a cut is sent, and where a broken delivery goes on. It does no I/O.
//!
//! A clone is never sent before its source, or together with it.

use std::collections::BTreeSet;

use shardvol_catalog::Cursor;
use shardvol_format::catalog::{Row, Stage, Standing};
use shardvol_format::{CutId, encode};

use crate::changes::Changed;

/// The bytes after which no more rows go into one message.
const ROW_BYTES: usize = 256 << 10;

/// One walk over the rows that differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pass {
    /// What the secondary has changed by itself.
    Diverged,
    Changes,
    /// They come last, so that their sources are there.
    Clones,
}

/// The page that a delivery has got to. All before it is staged at the secondary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PageMark {
    to: CutId,
    pub(super) pass: Pass,
    pub(super) cursor: Cursor,
    /// An earlier page has left clones for the last pass.
    has_clones: bool,
}

/// What has come of sending one page.
pub(super) struct Page {
    /// Where the pass goes on.
    pub following: Option<Cursor>,
    pub left_clones: bool,
}

impl PageMark {
    /// Where a delivery begins. An earlier try counts only if it was of this cut, and the secondary still has its work.
    pub(super) fn first(earlier: Option<Self>, peer: &Standing, stage: Stage) -> Self {
        match earlier {
            Some(earlier) if earlier.to == stage.to.id && peer.staging == Some(earlier.to) => earlier,
            _ if peer.is_diverged => Self::start(Pass::Diverged, peer.position, stage),
            _ => Self::start(Pass::Changes, stage.from, stage),
        }
    }

    /// The page after this one, unless the whole cut has been sent.
    pub(super) fn next(&self, page: Page, stage: Stage) -> Option<Self> {
        debug_assert_eq!(self.to, stage.to.id);
        let has_clones = self.has_clones || page.left_clones;
        match (page.following, self.pass) {
            (Some(cursor), _) => Some(Self { cursor, has_clones, ..*self }),
            (None, Pass::Diverged) => Some(Self::start(Pass::Changes, stage.from, stage)),
            (None, Pass::Changes) if has_clones => Some(Self::start(Pass::Clones, stage.from, stage)),
            (None, _) => None,
        }
    }

    fn start(pass: Pass, after: CutId, stage: Stage) -> Self {
        Self { to: stage.to.id, pass, cursor: Cursor::after(after), has_clones: false }
    }
}

/// Groups clones into waves that go one after another, so that a clone of a clone finds its source.
pub(super) fn waves(mut clones: Vec<Changed>) -> Vec<Vec<Changed>> {
    clones.sort_by_key(|changed| changed.row.origin);
    let mut waves = Vec::new();
    while !clones.is_empty() {
        let mut older = BTreeSet::new();
        let is_due = |changed: &mut Changed| {
            let waits = changed.source().is_some_and(|(source, _)| older.contains(&source));
            older.insert(changed.shard);
            !waits
        };
        waves.push(clones.extract_if(.., is_due).collect());
    }
    waves
}

/// How many of these rows go into the next message. The first always does.
pub(super) fn fitting(rows: &[Row]) -> usize {
    let mut bytes = 0;
    let has_room = |row: &&Row| {
        let has_room = bytes < ROW_BYTES;
        bytes += encode(row).len();
        has_room
    };
    rows.iter().take_while(has_room).count()
}

#[cfg(test)]
mod tests {
    use shardvol_format::catalog::{Cut, Label, Part, Shard};
    use shardvol_format::{Generation, Gfid, SessionId, ShardId, ShardIndex, Version};

    use super::*;

    fn stage(to: u64) -> Stage {
        let to = Cut { id: CutId(to), ..Cut::default() };
        Stage { session: SessionId(1), sender: Generation(1), from: CutId(3), to }
    }

    /// The passes of a delivery in which each has two pages, and the first page of changes may leave clones.
    fn passes(peer: &Standing, has_clones: bool) -> Vec<Pass> {
        let mut passes = Vec::new();
        let mut next = Some(PageMark::first(None, peer, stage(9)));
        while let Some(mark) = next {
            let is_first = passes.last() != Some(&mark.pass);
            passes.push(mark.pass);
            let left_clones = has_clones && is_first && mark.pass == Pass::Changes;
            next = mark.next(Page { following: is_first.then(|| Cursor::after(CutId(5))), left_clones }, stage(9));
        }
        passes
    }

    #[test]
    fn what_the_secondary_changed_goes_first_and_clones_go_last() {
        use Pass::*;
        let diverged = Standing { is_diverged: true, position: CutId(70), ..Standing::default() };
        assert_eq!(passes(&Standing::default(), false), [Changes, Changes]);
        assert_eq!(passes(&Standing::default(), true), [Changes, Changes, Clones, Clones]);
        assert_eq!(passes(&diverged, true), [Diverged, Diverged, Changes, Changes, Clones, Clones]);
        assert_eq!(PageMark::first(None, &diverged, stage(9)).cursor, Cursor::after(CutId(70)));
    }

    #[test]
    fn a_delivery_goes_on_only_where_the_secondary_still_stages_the_same_cut() {
        let earlier = PageMark { to: CutId(9), pass: Pass::Clones, cursor: Cursor::after(CutId(5)), has_clones: true };
        for (to, staging, goes_on) in [(9, Some(9), true), (9, None, false), (9, Some(8), false), (10, Some(9), false)]
        {
            let peer = Standing { staging: staging.map(CutId), ..Standing::default() };
            let expected = if goes_on { earlier.clone() } else { PageMark::start(Pass::Changes, CutId(3), stage(to)) };
            assert_eq!(PageMark::first(Some(earlier.clone()), &peer, stage(to)), expected, "{to} {staging:?}");
        }
    }

    #[test]
    fn a_clone_of_a_clone_waits_for_its_source() {
        let shard = |index| ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) };
        let clone = |(index, source)| {
            let row = Shard {
                bricks: Vec::new(),
                version: Version::EMPTY,
                origin: Generation(index),
                laggards: Vec::new(),
                blocks: 1,
                lender: None,
                cloned: Some((shard(source), Label { origin: Generation(source), version: Version::EMPTY })),
                code: None,
            };
            Changed { shard: shard(index), row, from: None }
        };
        let waves = waves([(4, 3), (3, 1), (2, 0), (1, 0)].map(clone).into());
        let indexes = waves.iter().map(|wave| Vec::from_iter(wave.iter().map(|changed| changed.shard.index.0)));
        assert_eq!(Vec::from_iter(indexes), [vec![1, 2], vec![3], vec![4]]);
    }

    #[test]
    fn a_message_ends_with_the_row_that_fills_it() {
        let row = |bytes| Row { gfid: Gfid::ROOT, part: Part::Inode, value: Some(vec![0; bytes].into()) };
        assert_eq!(fitting(&[10, 10, 10].map(row)), 3);
        assert_eq!(fitting(&[10, ROW_BYTES, 10].map(row)), 2);
        assert_eq!(fitting(&[2 * ROW_BYTES, 10].map(row)), 1);
    }
}
