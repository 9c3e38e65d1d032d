//! Finds the step of each version. A writer's versions and their steps both rise by one, so a whole
//! run of them takes one entry.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use shardvol_format::Version;

/// The steps of each run, by its first version.
pub(crate) struct Numbering(BTreeMap<Version, RangeInclusive<usize>>);

impl Default for Numbering {
    /// The empty version is step 0.
    fn default() -> Self {
        Self(BTreeMap::from([(Version::EMPTY, 0..=0)]))
    }
}

impl Numbering {
    /// The version must be new, and the step higher than any before.
    pub fn insert(&mut self, version: Version, step: usize) {
        match self.0.range_mut(Version::new(version.generation, 0)..=version).next_back() {
            Some((first, steps))
                if steps.end() + 1 == step && version.sequence - first.sequence == (step - steps.start()) as u64 =>
            {
                *steps = *steps.start()..=step;
            }
            _ => drop(self.0.insert(version, step..=step)),
        }
    }

    pub fn get(&self, version: Version) -> Option<usize> {
        self.up_to(version).filter(|(found, _)| *found == version).map(|(_, step)| step)
    }

    /// The last version of `limit`'s generation that is not past `limit`, and its step.
    pub fn up_to(&self, limit: Version) -> Option<(Version, usize)> {
        let (first, steps) = self.0.range(Version::new(limit.generation, 0)..=limit).next_back()?;
        let ahead = (limit.sequence - first.sequence).min((steps.end() - steps.start()) as u64);
        Some((Version::new(first.generation, first.sequence + ahead), steps.start() + ahead as usize))
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::Generation;

    use super::*;

    #[test]
    fn it_answers_as_a_map_of_single_versions_does() {
        let v = |(generation, sequence)| Version::new(Generation(generation), sequence);
        let added = [(1, 1), (1, 2), (1, 3), (1, 7), (2, 1), (1, 8), (1, 4), (1, 5), (2, 2), (2, u64::MAX)];
        let (mut runs, mut plain) = (Numbering::default(), BTreeMap::from([(Version::EMPTY, 0)]));
        for (step, version) in (1..).zip(added.map(v)) {
            runs.insert(version, step);
            plain.insert(version, step);
            for limit in (0..4).flat_map(|generation| (0..10).chain([u64::MAX]).map(move |at| v((generation, at)))) {
                let last = plain.range(Version::new(limit.generation, 0)..=limit).next_back();
                assert_eq!(runs.up_to(limit), last.map(|(version, step)| (*version, *step)), "{limit}");
                assert_eq!(runs.get(limit), plain.get(&limit).copied(), "{limit}");
            }
        }
        assert_eq!(runs.0.len(), 8);
    }
}
