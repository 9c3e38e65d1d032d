//! What two copies of the catalog say of one piece: the leader's, and that of the brick's own node.
//!
//! Either may be stale or rotten, so a brick keeps what either of them needs.

use shardvol_format::Generation;
use shardvol_format::catalog::Retention;

#[derive(Clone, Debug)]
pub struct Testimony {
    pub leader: Retention,
    pub own: Retention,
    /// Whether the log, as the brick's own node has applied it, has dropped something of this piece by name.
    pub is_dropped: bool,
}

impl Testimony {
    /// All that either needs.
    pub fn retention(&self) -> Retention {
        let Self { leader, own, .. } = self;
        let mut versions = [&leader.versions[..], &own.versions[..]].concat();
        versions.sort_unstable();
        versions.dedup();
        let writers = || [leader, own].into_iter().filter(|witness| witness.open.is_some());
        let earliest = writers().min_by_key(|witness| witness.open);
        let open = earliest.and_then(|witness| witness.open);
        // A retention has room for one writer, so a later one is kept by the horizon.
        let generations = writers().filter_map(|witness| witness.open).map(|version| version.generation);
        let later = generations.filter(|generation| open.is_some_and(|open| open.generation < *generation));
        Retention {
            versions,
            open,
            base: earliest.and_then(|witness| witness.base),
            horizon: later.fold(leader.horizon.min(own.horizon), Generation::min),
            live: leader.live || own.live,
            pinned: leader.pinned || own.pinned,
        }
    }

    /// Whether they differ on a piece whose last generation is `fence`.
    pub(crate) fn is_disputed(&self, fence: Generation) -> bool {
        let Self { leader, own, .. } = self;
        let have_both_seen_it = (fence < leader.horizon) == (fence < own.horizon);
        !have_both_seen_it || *leader != Retention { horizon: leader.horizon, ..own.clone() }
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::Version;

    use super::*;

    #[test]
    fn what_either_copy_keeps_is_kept() {
        let v = |generation, sequence| Version::new(Generation(generation), sequence);
        let mut answers = Vec::new();
        for open in [None, Some(v(2, 1)), Some(v(2, 2)), Some(v(3, 1))] {
            for (versions, horizon) in [(vec![], 1), (vec![v(1, 1)], 4), (vec![v(1, 2), v(2, 0)], 5)] {
                answers.push(Retention { versions, open, horizon: Generation(horizon), ..Retention::default() });
            }
        }
        for (leader, own) in answers.iter().flat_map(|leader| answers.iter().map(move |own| (leader, own))) {
            let both = Testimony { leader: leader.clone(), own: own.clone(), is_dropped: false }.retention();
            for version in (1..6).flat_map(|generation| (0..4).map(move |sequence| v(generation, sequence))) {
                let is_needed = leader.keeps(version) || own.keeps(version);
                assert!(both.keeps(version) || !is_needed, "{version} of {leader:?} and {own:?}");
            }
            assert!(leader != own || both == *leader, "two that agree keep no more than one");
        }
    }
}
