//! Records in memory, which stand for a file in a simulation.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use shardvol_format::stored::checks::Record;

use super::{Backing, Pages};
use crate::state::Outcome;

/// Clones share the records, so one that is kept outlives a simulated crash.
#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Contents>>);

#[derive(Clone, Default)]
struct Contents {
    records: BTreeMap<Vec<u8>, Record>,
    has_checksums: bool,
}

impl Contents {
    fn put(&mut self, record: Record) {
        self.has_checksums |= record.checksum.is_some();
        self.records.insert(record.key.clone(), record);
    }
}

impl Memory {
    pub fn records(&self) -> Vec<Record> {
        self.0.lock().records.values().cloned().collect()
    }

    /// Changes or removes a record behind the store's back, as rot does.
    pub fn tamper(&self, key: &[u8], change: impl FnOnce(Record) -> Option<Record>) {
        let mut contents = self.0.lock();
        if let Some(record) = contents.records.remove(key).and_then(change) {
            contents.records.insert(record.key.clone(), record);
        }
    }
}

impl Backing for Memory {
    fn has_checksums(&self) -> bool {
        self.0.lock().has_checksums
    }

    fn read<'a>(&'a mut self, start: &'a [u8], end: &'a [u8], limit: usize) -> BoxFuture<'a, Outcome<Vec<Record>>> {
        let contents = self.0.lock();
        let range = |from, to| contents.records.range::<[u8], _>((from, to));
        let before = range(Unbounded, Excluded(start)).next_back();
        let beyond = range(Included(end), Unbounded).take(2);
        let following = range(Included(start), Excluded(end)).chain(beyond).take(limit);
        ready(Ok(before.into_iter().chain(following).map(|(_, record)| record.clone()).collect())).boxed()
    }

    fn write<'a>(&'a mut self, puts: &'a [Record], deletes: &'a [Vec<u8>]) -> BoxFuture<'a, Outcome> {
        let mut contents = self.0.lock();
        for record in puts {
            contents.put(record.clone());
        }
        for key in deletes {
            contents.records.remove(key);
        }
        ready(Ok(())).boxed()
    }

    fn replace<'a>(&'a mut self, mut pages: Pages<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let mut contents = Contents::default();
            while let Some(page) = pages.try_next().await? {
                page.into_iter().for_each(|record| contents.put(record));
            }
            *self.0.lock() = contents;
            Ok(())
        })
    }

    fn view(&mut self) -> BoxFuture<'_, Outcome<Box<dyn Backing>>> {
        let copy = Self(Arc::new(Mutex::new(self.0.lock().clone())));
        ready(Ok(Box::new(copy) as Box<dyn Backing>)).boxed()
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, Outcome> {
        ready(Ok(())).boxed()
    }
}
