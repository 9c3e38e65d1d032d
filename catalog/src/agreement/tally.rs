//! What the nodes have said of their digests, and what follows for the leader. It does no I/O.
//!
//! Each digest covers the one before. So a node that agrees at one entry agrees at all before it.

use std::collections::BTreeMap;

use shardvol_format::catalog::quorum;
use shardvol_format::stored::checks::{Digest, Mark};

#[derive(Default)]
pub(super) struct Tally(BTreeMap<String, Heard>);

#[derive(Clone, Copy, Default)]
struct Heard {
    agrees_up_to: Option<u64>,
    /// Its last answer, if that differed from the leader's.
    dissent: Option<Mark>,
}

impl Tally {
    /// Takes in a node's digest for the entry of the leader's `own` mark.
    pub fn hear(&mut self, node: &str, own: Mark, theirs: Digest) {
        let heard = self.0.entry(node.to_owned()).or_default();
        if theirs == own.digest {
            *heard = Heard { agrees_up_to: heard.agrees_up_to.max(Some(own.index)), dissent: None };
        } else {
            heard.dissent = Some(Mark { digest: theirs, ..own });
        }
    }

    fn heard(&self, node: &str) -> Heard {
        self.0.get(node).copied().unwrap_or_default()
    }

    pub fn agrees(&self, node: &str, index: u64) -> bool {
        self.heard(node).agrees_up_to >= Some(index)
    }

    pub fn majority_agrees(&self, voters: &[&str], index: u64) -> bool {
        voters.iter().filter(|voter| self.agrees(voter, index)).count() >= quorum(voters.len())
    }

    /// The entry at which a majority has one and the same digest, which is not the leader's.
    pub fn outvoted_at(&self, voters: &[&str]) -> Option<u64> {
        let dissents: Vec<_> = voters.iter().filter_map(|voter| self.heard(voter).dissent).collect();
        let has_majority = |mark: &&Mark| dissents.iter().filter(|other| other == mark).count() >= quorum(voters.len());
        dissents.iter().find(has_majority).map(|mark| mark.index)
    }

    /// The voters that differ from the leader at an entry on which no majority has sided with it.
    pub fn dissenters(&self, voters: &[&str]) -> Vec<String> {
        let is_undecided = |dissent: Mark| !self.majority_agrees(voters, dissent.index);
        let dissenting = voters.iter().filter(|voter| self.heard(voter).dissent.is_some_and(is_undecided));
        dissenting.map(|voter| voter.to_string()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VOTERS: &[&str] = &["leader", "b", "c"];

    fn mark(index: u64, digest: u8) -> Mark {
        Mark { index, digest: Digest([digest; 16]) }
    }

    fn tally(answers: &[(&str, u64, u8)]) -> Tally {
        let mut tally = Tally::default();
        for (node, index, digest) in [("leader", 9, 0)].iter().chain(answers) {
            tally.hear(node, mark(*index, 0), Digest([*digest; 16]));
        }
        tally
    }

    #[test]
    fn a_majority_of_the_voters_decides_and_a_tie_decides_nothing() {
        type Case = (&'static [(&'static str, u64, u8)], bool, Option<u64>);
        let cases: [Case; 8] = [
            (&[], false, None),
            (&[("b", 7, 0)], true, None),
            (&[("b", 6, 0)], false, None),
            (&[("learner", 7, 0)], false, None),
            (&[("b", 7, 1), ("c", 8, 0)], true, None),
            (&[("b", 7, 1)], false, None),
            (&[("b", 7, 1), ("c", 7, 2)], false, None),
            (&[("b", 7, 1), ("c", 7, 1)], false, Some(7)),
        ];
        for (answers, agrees, outvoted_at) in cases {
            let tally = tally(answers);
            assert_eq!(tally.majority_agrees(VOTERS, 7), agrees, "{answers:?}");
            assert_eq!(tally.outvoted_at(VOTERS), outvoted_at, "{answers:?}");
        }
    }

    #[test]
    fn a_node_that_has_mended_itself_no_longer_dissents() {
        assert_eq!(tally(&[("b", 7, 1)]).dissenters(VOTERS), ["b"]);
        assert!(tally(&[("b", 7, 1), ("b", 8, 0)]).dissenters(VOTERS).is_empty());
    }

    #[test]
    fn a_node_that_has_been_outvoted_or_has_no_vote_holds_nothing_up() {
        assert!(tally(&[("b", 7, 1), ("c", 7, 0)]).dissenters(VOTERS).is_empty());
        assert!(tally(&[("learner", 7, 1)]).dissenters(VOTERS).is_empty());
        assert_eq!(tally(&[("b", 7, 1), ("c", 6, 0)]).dissenters(VOTERS), ["b"]);
    }
}
