//! Spans of keys whose records are all in memory. It does no I/O.
//!
//! Most look-ups are for a key that does not exist yet, and a span answers those too.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use bytes::Bytes;

use super::chain::{Around, END};
use super::{Slot, weight};

/// The bytes in each of the two generations.
const CAPACITY: usize = 12 << 20;

pub(super) type Records = Vec<(Vec<u8>, Bytes)>;

/// When the newer generation is full, the older one is dropped.
#[derive(Default)]
pub(super) struct Cache {
    newer: Generation,
    older: Generation,
}

#[derive(Default)]
struct Generation {
    records: BTreeMap<Vec<u8>, Bytes>,
    /// From each start up to its end. No two touch.
    spans: BTreeMap<Vec<u8>, Vec<u8>>,
    bytes: usize,
}

/// The first key after `key`.
fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Generation {
    fn last_span_from(&self, key: &[u8]) -> Option<(&Vec<u8>, &Vec<u8>)> {
        self.spans.range::<[u8], _>((Unbounded, Included(key))).next_back()
    }

    /// The end of the span that `key` lies in.
    fn reach(&self, key: &[u8]) -> Option<&[u8]> {
        self.last_span_from(key).map(|(_, end)| &end[..]).filter(|end| key < *end)
    }

    /// Nothing, unless one span holds the key and both its neighbours, or reaches the end on a side that has none.
    fn around(&self, key: &[u8]) -> Option<Around> {
        let (start, end) = self.last_span_from(key).filter(|(_, end)| key < &end[..])?;
        let before = self.records.range::<[u8], _>((Included(&start[..]), Excluded(key))).next_back();
        let after = self.records.range::<[u8], _>((Excluded(key), Excluded(&end[..]))).next();
        let knows_both = (before.is_some() || start.is_empty()) && (after.is_some() || end == END);
        knows_both.then(|| Around {
            before: before.map(|(key, value)| (key.clone(), value.clone())),
            value: self.records.get(key).cloned(),
            after: after.map(|(key, _)| key.clone()),
        })
    }

    fn learn(&mut self, mut start: Vec<u8>, mut end: Vec<u8>, records: Records) {
        self.bytes += weight(&start, &None) + end.len();
        while let Some((first, last)) = self.last_span_from(&end).filter(|(_, last)| **last >= start) {
            let first = first.clone();
            end = end.max(last.clone());
            self.spans.remove(&first);
            start = start.min(first);
        }
        self.spans.insert(start, end);
        records.into_iter().for_each(|(key, value)| self.set(key, Some(value)));
    }

    fn set(&mut self, key: Vec<u8>, slot: Slot) {
        let (length, added) = (key.len(), slot.as_ref().map_or(0, |_| weight(&key, &slot)));
        let before = match slot {
            Some(value) => self.records.insert(key, value),
            None => self.records.remove(&key),
        };
        self.bytes = self.bytes + added - before.map_or(0, |value| super::OVERHEAD + length + value.len());
    }
}

impl Cache {
    pub fn get(&self, key: &[u8]) -> Option<Slot> {
        self.covering(key).map(|(generation, _)| generation.records.get(key).cloned())
    }

    pub fn around(&self, key: &[u8]) -> Option<Around> {
        self.newer.around(key).or_else(|| self.older.around(key))
    }

    fn covering(&self, key: &[u8]) -> Option<(&Generation, &[u8])> {
        [&self.newer, &self.older].into_iter().find_map(|generation| Some((generation, generation.reach(key)?)))
    }

    /// At most `limit` records from `start` on, and up to where those are all. That is no further than `end`.
    pub fn scan(&self, start: &[u8], end: &[u8], limit: usize) -> Option<(Records, Vec<u8>)> {
        let (generation, reach) = self.covering(start)?;
        let end = end.min(reach);
        let records = generation.records.range::<[u8], _>((Included(start), Excluded(end))).take(limit);
        let records: Records = records.map(|(key, value)| (key.clone(), value.clone())).collect();
        let end = extent(&records, end, limit);
        Some((records, end))
    }

    /// Takes in all the records from `start` up to `end`.
    pub fn learn(&mut self, start: Vec<u8>, end: Vec<u8>, records: Records) {
        self.make_room();
        self.newer.learn(start, end, records);
    }

    /// Follows a change that has been stored.
    pub fn update(&mut self, key: Vec<u8>, slot: Slot) {
        self.make_room();
        if self.older.reach(&key).is_some() {
            self.older.set(key.clone(), slot.clone());
        }
        if self.newer.reach(&key).is_some() {
            self.newer.set(key, slot);
        }
    }

    fn make_room(&mut self) {
        if self.newer.bytes + self.older.bytes > 2 * CAPACITY || self.newer.bytes > CAPACITY {
            self.older = std::mem::take(&mut self.newer);
        }
    }
}

/// Up to where `records` are all, if they are the first `limit` of those before `end`.
fn extent(records: &Records, end: &[u8], limit: usize) -> Vec<u8> {
    records.get(limit - 1).map_or_else(|| end.to_vec(), |(key, _)| successor(key))
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn what_it_answers_is_what_is_stored() {
        let (mut rng, mut cache, mut stored) = (SmallRng::seed_from_u64(1), Cache::default(), BTreeMap::new());
        let (large, mut answers) = (Bytes::from(vec![0; CAPACITY / 16]), 0);
        for _ in 0..20_000 {
            let (start, limit) = (vec![rng.random_range(0..200)], rng.random_range(1..6));
            let end = vec![start[0] + rng.random_range(1..20)];
            let within = |end: &Vec<u8>| -> Records {
                stored
                    .range(start.clone()..end.clone())
                    .map(|(key, value): (&Vec<u8>, &Bytes)| (key.clone(), value.clone()))
                    .collect()
            };
            let lengths = |records: Records| Vec::from_iter(records.into_iter().map(|(key, value)| (key, value.len())));
            if let Some((records, reached)) = cache.scan(&start, &end, limit) {
                assert!(start < reached && reached <= end && records.len() <= limit);
                assert_eq!(lengths(records), lengths(within(&reached)));
                assert_eq!(cache.get(&start).unwrap().map(|value| value.len()), stored.get(&start).map(Bytes::len));
                answers += 1;
            } else {
                cache.learn(start.clone(), end.clone(), within(&end));
            }
            let slot = rng.random_bool(0.4).then(|| large.slice(rng.random_range(0..large.len())..));
            cache.update(end.clone(), slot.clone());
            let _before = match slot {
                Some(value) => stored.insert(end, value),
                None => stored.remove(&end),
            };
        }
        assert!((5000..19_000).contains(&answers), "{answers}");
    }
}
