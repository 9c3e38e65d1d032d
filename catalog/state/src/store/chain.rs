//! The checksums that chain a store's records. It does no I/O.
//!
//! Each covers a record's key, its value, and the key of the next record. So a reader that holds a record knows that no
//! other lies before that next one, and a record that has gone, or whose key has rotted, breaks its neighbour's checksum.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use shardvol_format::stored::checks::Record;

use super::Slot;
use crate::{Outcome, storage};

/// After every key, since no table has this number.
pub(super) const END: &[u8] = &[u8::MAX];

/// Records that are all that there are from `start` up to `end`.
#[derive(Debug)]
pub(super) struct Stretch {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub records: Vec<Record>,
}

/// What is stored at and beside a key.
pub(super) struct Around {
    pub before: Option<(Vec<u8>, Bytes)>,
    pub value: Slot,
    pub after: Option<Vec<u8>>,
}

/// Whether the record with this key has a checksum, if those before `frontier` have.
pub(super) fn is_chained(key: &[u8], frontier: &[u8]) -> bool {
    frontier == END || key < frontier
}

fn checksum(key: &[u8], value: &[u8], next: Option<&[u8]>) -> u32 {
    let lengths = [key.len(), value.len()].map(|length| (length as u32).to_le_bytes());
    [lengths.as_flattened(), key, value, next.unwrap_or(END)].into_iter().fold(0, crc32c::crc32c_append)
}

/// A record's part in the sum of all, which tells an old version of a record from the present one.
pub(super) fn share(key: &[u8], value: &[u8]) -> u128 {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&(key.len() as u32).to_le_bytes()).update(key).update(value);
    let mut bytes = [0; 16];
    hasher.finalize_xof().fill(&mut bytes);
    u128::from_le_bytes(bytes)
}

/// What the answer to `Backing::read` proves. It reaches from before `start` to beyond it.
pub(super) fn check(
    mut records: Vec<Record>,
    (start, end, limit): (&[u8], &[u8], usize),
    frontier: &[u8],
) -> Outcome<Stretch> {
    let following = records.iter().filter(|record| record.key[..] >= *start).count();
    let beyond = records.iter().filter(|record| record.key[..] >= *end).count();
    let has_last_record = following < limit && beyond < 2;
    // Unless it is the last of all, the last record lacks its successor. Only its key can be used.
    let reach = if has_last_record { None } else { records.pop().map(|record| record.key) };

    for (at, record) in records.iter().enumerate() {
        let next = records.get(at + 1).map(|next| &next.key[..]).or(reach.as_deref());
        let is_sound = record.checksum == Some(checksum(&record.key, &record.value, next));
        if is_chained(&record.key, frontier) && !is_sound {
            return Err(storage(format!("a record of table {} fails its checksum", table_of(&record.key))));
        }
        if next.is_some_and(|next| *next <= record.key[..]) {
            return Err(storage(format!("the records of table {} are out of order", table_of(&record.key))));
        }
    }
    let first = records.first().map(|record| record.key.clone()).filter(|key| key[..] < *start);
    let begins_with_header = records.first().is_some_and(|record| record.key == super::HEADER);
    let is_anchored = frontier.is_empty() || first.is_some() || begins_with_header;
    let end = reach.unwrap_or_else(|| END.to_vec());
    if !is_anchored || end[..] <= *start {
        return Err(storage(format!("records of table {} are missing", table_of(start))));
    }
    Ok(Stretch { start: first.unwrap_or_default(), end, records })
}

fn table_of(key: &[u8]) -> u8 {
    key.first().copied().unwrap_or(0)
}

/// The records to write for these changes: those that are put, and those whose successor changes.
pub(super) fn relink(changes: &[(&Vec<u8>, &Slot, Around)], frontier: &[u8]) -> Vec<Record> {
    let mut keys = BTreeSet::<&[u8]>::new();
    let mut values = BTreeMap::<&[u8], &Bytes>::new();
    for (_, slot, around) in changes {
        let comes_or_goes = slot.is_some() != around.value.is_some();
        if let Some((key, value)) = around.before.as_ref().filter(|_| comes_or_goes) {
            keys.insert(key);
            values.insert(key, value);
        }
        keys.extend(around.after.as_deref());
    }
    for (key, slot, _) in changes {
        if let Some(value) = slot {
            keys.insert(key);
            values.insert(key, value);
        } else {
            keys.remove(&key[..]);
            values.remove(&key[..]);
        }
    }
    let record = |(key, value): (&[u8], &Bytes)| {
        let next = keys.range::<&[u8], _>(key..).nth(1).copied();
        let checksum = is_chained(key, frontier).then(|| checksum(key, value, next));
        Record { key: key.to_vec(), value: value.clone(), checksum }
    };
    values.into_iter().map(record).collect()
}
