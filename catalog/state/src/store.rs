//! Ordered records in a backing, behind the changes that have not been written yet.
//!
//! A statement of SQLite costs a thread wake-up, so changes gather in memory and go out in one transaction.
//! The Raft log makes up for those that a crash takes.
//!
//! From op-version 2 on, no record is used before it has been checked, and neither is the absence of one.

mod backing;
mod cache;
mod chain;
mod disk;
mod tables;
mod walk;

use std::collections::BTreeMap;

use bytes::Bytes;
use shardvol_format::catalog::CatalogError;
use shardvol_format::stored::checks::{Header, Mark};
use shardvol_format::stored::tables::{Key, SITE};
use shardvol_format::{Message, decode, encode};

pub use self::backing::{Backing, Pages};
use self::cache::Records;
use self::chain::END;
use self::disk::Disk;
pub(crate) use self::tables::{HasOneOwner, TableNumber, own};
pub use self::tables::{OwnSpan, OwnTable};
pub use self::walk::{pages, verify};
use crate::{Outcome, storage};

/// A scan fetches at most this many records at once.
const MAX_FETCHED: usize = 4096;
/// About what a record costs in memory beside its key and value.
const OVERHEAD: usize = 96;
/// The first of all keys, so every other has a record before it.
const HEADER: &[u8] = &[shardvol_format::stored::tables::HEADER.number()];
/// The records before this key are put at each flush, and not by commands. So nodes have them as of different entries.
const FIRST_SUMMED: &[u8] = &[SITE.number() + 1];

/// A record's value, or its known absence.
type Slot = Option<Bytes>;
type Changes = BTreeMap<Vec<u8>, Slot>;

fn is_summed(key: &[u8], frontier: &[u8]) -> bool {
    key >= FIRST_SUMMED && chain::is_chained(key, frontier)
}

/// Whether the node trusts its copy of the catalog.
#[derive(Default)]
enum Soundness {
    /// No node runs on it, so damage fails only the read that meets it.
    #[default]
    Unheeded,
    Sound,
    Unsound {
        cause: String,
    },
}

/// The default one is closed.
#[derive(Default)]
pub struct Store {
    disk: Disk,
    changed: Changes,
    changed_bytes: usize,
    /// What `changed` held for each key before the writes since `mark`.
    undo: Vec<(Vec<u8>, Option<Slot>)>,
    /// Nothing, while records have no checksums.
    header: Option<Header>,
    /// What `changed` held for each key that has been written since the header's sum was last true.
    unsummed: BTreeMap<Vec<u8>, Option<Slot>>,
    soundness: Soundness,
    /// The first failure that has been reported since `take_damage`.
    damage: Option<CatalogError>,
    /// While this is set, reads fail as they do on a node that does not lead.
    pub(crate) is_withheld: bool,
    /// The same for good, since a read that comes after `close` has met no damage.
    has_closed: bool,
}

impl Store {
    pub async fn open(backing: Box<dyn Backing>) -> Outcome<Self> {
        let (disk, header) = Disk::open(backing).await?;
        Ok(Self { disk, header, ..Self::default() })
    }

    /// Says that a node runs on it, and why that node holds its copy to be unsound, if it does.
    pub fn heed(&mut self, fault: Option<String>) {
        debug_assert!(self.damage.is_none(), "the node has yet to hear of damage, and must not overrule it");
        self.soundness = fault.map_or(Soundness::Sound, |cause| Soundness::Unsound { cause });
    }

    /// The failure that has made it unsound, if the node has yet to hear of that.
    pub fn take_damage(&mut self) -> Option<CatalogError> {
        self.damage.take()
    }

    /// Fails once the node's copy of the catalog is known to be unsound.
    pub fn check_sound(&self) -> Outcome {
        match &self.soundness {
            Soundness::Unheeded | Soundness::Sound => Ok(()),
            Soundness::Unsound { cause } => Err(storage(cause)),
        }
    }

    pub fn check_readable(&self) -> Outcome {
        if self.is_withheld || self.has_closed || self.check_sound().is_err() { Err(ask_another()) } else { Ok(()) }
    }

    /// Takes a failure for damage if this is a store that can be mended, and says whether it is one. It then gives no
    /// more answers.
    pub(crate) fn report(&mut self, error: &CatalogError) -> bool {
        if self.header.is_none() || matches!(self.soundness, Soundness::Unheeded) {
            return false;
        }
        if matches!(self.soundness, Soundness::Sound) {
            let cause = match error {
                CatalogError::Storage { cause } => cause.clone(),
                other => other.to_string(),
            };
            self.soundness = Soundness::Unsound { cause };
        }
        self.damage.get_or_insert_with(|| error.clone());
        true
    }

    /// A caller who meets damage is sent to another node, so that it sees no error.
    fn failed_read(&mut self, error: CatalogError) -> CatalogError {
        if self.report(&error) { ask_another() } else { error }
    }

    pub async fn get<K: Key, V: Message>(&mut self, OwnTable(table): OwnTable<K, V>, key: &K) -> Outcome<Option<V>> {
        self.check_readable()?;
        let key = table.encode(key);
        let slot = match self.changed.get(&key) {
            Some(slot) => slot.clone(),
            None => self.disk.get(&key).await.map_err(|error| self.failed_read(error))?,
        };
        slot.map(|bytes| decode(&bytes).map_err(storage)).transpose()
    }

    pub fn put<K: Key, V: Message>(&mut self, OwnTable(table): OwnTable<K, V>, key: &K, value: &V) {
        self.set(table.encode(key), Some(encode(value).into()));
    }

    pub fn delete<K: Key, V>(&mut self, OwnTable(table): OwnTable<K, V>, key: &K) {
        self.set(table.encode(key), None);
    }

    fn set(&mut self, key: Vec<u8>, slot: Slot) {
        self.changed_bytes += weight(&key, &slot);
        let before = self.changed.insert(key.clone(), slot);
        if self.header.as_ref().is_some_and(|header| is_summed(&key, &header.frontier)) {
            self.unsummed.entry(key.clone()).or_insert_with(|| before.clone());
        }
        self.undo.push((key, before));
    }

    /// Sets the point that `roll_back` returns to.
    pub fn mark(&mut self) {
        self.undo.clear();
    }

    pub fn roll_back(&mut self) {
        while let Some((key, before)) = self.undo.pop() {
            match before {
                Some(slot) => self.changed.insert(key, slot),
                None => self.changed.remove(&key),
            };
        }
    }

    /// The first `limit` records of a span, in order.
    pub async fn scan<K: Key, V: Message>(
        &mut self,
        OwnSpan(span): OwnSpan<K, V>,
        limit: usize,
    ) -> Outcome<Vec<(K, V)>> {
        self.check_readable()?;
        let records = self.records(span.start, &span.end, limit).await.map_err(|error| self.failed_read(error))?;
        let parse = |(key, value): (Vec<u8>, Bytes)| {
            let key = K::take(&mut &key[1..]).ok_or_else(|| storage("a record has a damaged key"))?;
            Ok((key, decode(&value).map_err(storage)?))
        };
        records.into_iter().map(parse).collect()
    }

    async fn records(&mut self, mut start: Vec<u8>, end: &[u8], limit: usize) -> Outcome<Records> {
        let mut found = Vec::new();
        while found.len() < limit && start[..] < *end {
            let (stored, reach) = self.disk.scan(&start, end, limit.min(MAX_FETCHED)).await?;
            let mut merged = BTreeMap::from_iter(stored);
            let mut room = limit;
            for (key, slot) in self.changed.range(start..reach.clone()) {
                match slot {
                    None => drop(merged.remove(key)),
                    Some(_) if room == 0 => break,
                    Some(value) => {
                        room -= 1;
                        merged.insert(key.clone(), value.clone());
                    }
                }
            }
            found.extend(merged.into_iter().take(limit - found.len()));
            start = reach;
        }
        Ok(found)
    }

    /// From now on it keeps checksums. The records that it has get theirs from `chain_more`.
    pub fn begin_checks(&mut self) {
        self.header.get_or_insert_with(|| Header { frontier: FIRST_SUMMED.to_vec(), sum: 0, mark: Mark::default() });
    }

    pub fn has_unchained_records(&self) -> bool {
        self.header.as_ref().is_some_and(|header| header.frontier != END)
    }

    /// Whether every record has a checksum.
    pub fn is_checked(&self) -> bool {
        self.header.is_some() && !self.has_unchained_records()
    }

    /// Gives the next `count` records their checksums. No `roll_back` undoes that.
    pub async fn chain_more(&mut self, count: usize) -> Outcome {
        self.sum().await?;
        let Some(mut header) = self.header.clone() else { return Ok(()) };
        let mut records = self.records(header.frontier, END, count + 1).await?;
        header.frontier = records.split_off(count.min(records.len())).pop().map_or(END.to_vec(), |(key, _)| key);
        for (key, value) in records {
            header.sum = header.sum.wrapping_add(chain::share(&key, &value));
            self.changed_bytes += weight(&key, &Some(value.clone()));
            self.changed.insert(key, Some(value));
        }
        self.header = Some(header);
        self.mark();
        Ok(())
    }

    /// The sum of all records, if it keeps one. It does not depend on the writes by which they came to be so.
    pub async fn sum(&mut self) -> Outcome<Option<u128>> {
        let Some(header) = &mut self.header else { return Ok(None) };
        while let Some((key, before)) = self.unsummed.pop_first() {
            let Some(now) = self.changed.get(&key) else { continue };
            let before = match before {
                Some(slot) => slot,
                // That also brings in the neighbours, which the flush needs.
                None => self.disk.around(&key).await?.value,
            };
            let share = |slot: &Slot| slot.as_ref().map_or(0, |value| chain::share(&key, value));
            header.sum = header.sum.wrapping_add(share(now)).wrapping_sub(share(&before));
        }
        Ok(Some(header.sum))
    }

    /// That of the last entry, if it keeps checksums.
    pub fn last_mark(&self) -> Option<Mark> {
        self.header.as_ref().map(|header| header.mark)
    }

    pub fn set_last_mark(&mut self, mark: Mark) {
        if let Some(header) = &mut self.header {
            header.mark = mark;
        }
    }

    /// About how much has changed since the last `flush`.
    pub fn backlog(&self) -> usize {
        self.changed_bytes
    }

    /// Durably writes all changes, or none.
    pub async fn flush(&mut self) -> Outcome {
        self.check_sound()?;
        self.sum().await?;
        if let Some(header) = &self.header {
            self.changed.insert(HEADER.to_vec(), Some(encode(header).into()));
        }
        let frontier = self.header.as_ref().map_or(&[][..], |header| &header.frontier);
        self.disk.write(&self.changed, frontier).await?;
        self.forget_changes();
        Ok(())
    }

    fn forget_changes(&mut self) {
        self.changed.clear();
        self.changed_bytes = 0;
        self.undo.clear();
        self.unsummed.clear();
    }

    /// For tests, so that the next reads go to the backing.
    #[doc(hidden)]
    pub fn forget_cache(&mut self) {
        self.disk.forget_cache();
    }

    /// The records as of the last `flush`.
    pub async fn view(&mut self) -> Outcome<Box<dyn Backing>> {
        self.disk.backing()?.view().await
    }

    /// Lets go of the file, so that it can be moved.
    pub async fn close(&mut self) -> Outcome {
        self.has_closed = true;
        self.forget_changes();
        self.disk.close().await
    }

    /// Takes all records from another backing, in place of its own, unless one of them is damaged.
    pub async fn replace_from(&mut self, other: Box<dyn Backing>) -> Outcome {
        self.header = self.disk.replace(walk::pages(other)).await?;
        self.forget_changes();
        Ok(())
    }
}

fn ask_another() -> CatalogError {
    CatalogError::NotLeader { leader: None }
}

fn weight(key: &[u8], slot: &Slot) -> usize {
    OVERHEAD + key.len() + slot.as_ref().map_or(0, Bytes::len)
}
