//! Ordered records in SQLite, behind the changes that have not been written yet.
//!
//! A statement costs a thread wake-up, so changes gather in memory and go out in one transaction.
//! The Raft log makes up for those that a crash takes.

mod cache;

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
pub(crate) use shardvol_format::stored::tables::{Key, Span, Table};
use shardvol_wire::catalog::CatalogError;
use shardvol_wire::{Message, decode, encode};
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use self::cache::{Cache, Records, extent};
use crate::database::storage;

/// A look-up that has to ask SQLite fetches this many records, and a scan at most that many at once.
const NEIGHBOURS: usize = 4;
const MAX_FETCHED: usize = 4096;
/// About what a record costs in memory beside its key and value.
const OVERHEAD: usize = 96;
/// SQLite takes up to 32,766 values in a statement.
const ROWS_PER_STATEMENT: usize = 256;

/// A record's value, or its known absence.
type Slot = Option<Bytes>;

#[derive(Default)]
pub(crate) struct Store {
    /// Without one, all records stay in `changed`.
    connection: Option<SqliteConnection>,
    changed: BTreeMap<Vec<u8>, Slot>,
    changed_bytes: usize,
    /// What `changed` held for each key before the writes since `mark`.
    undo: Vec<(Vec<u8>, Option<Slot>)>,
    /// Records as SQLite has them.
    cache: Cache,
}

impl Store {
    pub fn new(connection: SqliteConnection) -> Self {
        Self { connection: Some(connection), ..Self::default() }
    }

    pub fn in_memory() -> Self {
        Self::default()
    }

    pub async fn get<K: Key, V: Message>(&mut self, table: Table<K, V>, key: &K) -> Result<Option<V>, CatalogError> {
        let key = table.encode(key);
        let slot = match self.changed.get(&key).cloned().or_else(|| self.cache.get(&key)) {
            Some(slot) => slot,
            None => {
                let (records, _) = self.stored(&key, &[key[0] + 1], NEIGHBOURS).await?;
                records.into_iter().next().filter(|(first, _)| *first == key).map(|(_, value)| value)
            }
        };
        slot.map(|bytes| decode(&bytes).map_err(storage)).transpose()
    }

    /// At most `limit` of SQLite's records from `start` on, and up to where those are all.
    async fn stored(&mut self, start: &[u8], end: &[u8], limit: usize) -> Result<(Records, Vec<u8>), CatalogError> {
        let Some(connection) = &mut self.connection else { return Ok((Vec::new(), end.to_vec())) };
        if let Some(cached) = self.cache.scan(start, end, limit) {
            return Ok(cached);
        }
        let query = sqlx::query_as("SELECT key, value FROM records WHERE key >= ? AND key < ? ORDER BY key LIMIT ?");
        let rows: Vec<(Vec<u8>, Vec<u8>)> =
            query.bind(start).bind(end).bind(limit as i64).fetch_all(connection).await.map_err(storage)?;
        let records: Records = rows.into_iter().map(|(key, value)| (key, value.into())).collect();
        let end = extent(&records, end, limit);
        self.cache.learn(start.to_vec(), end.clone(), records.clone());
        Ok((records, end))
    }

    pub fn put<K: Key, V: Message>(&mut self, table: Table<K, V>, key: &K, value: &V) {
        self.set(table.encode(key), Some(encode(value).into()));
    }

    pub fn delete<K: Key, V>(&mut self, table: Table<K, V>, key: &K) {
        self.set(table.encode(key), None);
    }

    fn set(&mut self, key: Vec<u8>, slot: Slot) {
        self.changed_bytes += weight(&key, &slot);
        let before = self.changed.insert(key.clone(), slot);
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
        span: Span<K, V>,
        limit: usize,
    ) -> Result<Vec<(K, V)>, CatalogError> {
        let (mut start, mut found) = (span.start, Vec::new());
        while found.len() < limit && start < span.end {
            let (stored, end) = self.stored(&start, &span.end, limit.min(MAX_FETCHED)).await?;
            let mut merged: BTreeMap<_, _> = stored.into_iter().map(|(key, value)| (key, Some(value))).collect();
            let mut room = limit;
            for (key, slot) in self.changed.range(start..end.clone()) {
                match slot {
                    None => drop(merged.remove(key)),
                    Some(_) if room == 0 => break,
                    Some(_) => {
                        room -= 1;
                        merged.insert(key.clone(), slot.clone());
                    }
                }
            }
            for (key, slot) in merged.into_iter().take(limit - found.len()) {
                let key = K::take(&mut &key[1..]).ok_or_else(|| storage("a record has a damaged key"))?;
                found.push((key, decode(&slot.unwrap_or_default()).map_err(storage)?));
            }
            start = end;
        }
        Ok(found)
    }

    /// About how much has changed since the last `flush`.
    pub fn backlog(&self) -> usize {
        self.changed_bytes
    }

    /// Durably writes all changes, or none.
    pub async fn flush(&mut self) -> Result<(), CatalogError> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        let (puts, deletes): (Vec<_>, Vec<_>) = self.changed.iter().partition(|(_, slot)| slot.is_some());
        let mut transaction = connection.begin().await.map_err(storage)?;
        for rows in puts.chunks(ROWS_PER_STATEMENT) {
            let mut query = QueryBuilder::<Sqlite>::new("INSERT OR REPLACE INTO records ");
            query.push_values(rows, |mut row, (key, slot)| {
                row.push_bind(&key[..]).push_bind(slot.as_deref());
            });
            query.build().persistent(false).execute(&mut *transaction).await.map_err(storage)?;
        }
        for rows in deletes.chunks(ROWS_PER_STATEMENT) {
            let mut query = QueryBuilder::<Sqlite>::new("DELETE FROM records WHERE key IN (");
            let mut keys = query.separated(",");
            for (key, _) in rows {
                keys.push_bind(&key[..]);
            }
            query.push(")").build().persistent(false).execute(&mut *transaction).await.map_err(storage)?;
        }
        transaction.commit().await.map_err(storage)?;
        for (key, slot) in std::mem::take(&mut self.changed) {
            self.cache.update(key, slot);
        }
        self.changed_bytes = 0;
        self.mark();
        Ok(())
    }

    /// Lets go of the file, so that it can be moved.
    pub async fn close(&mut self) -> Result<(), CatalogError> {
        match self.connection.take() {
            Some(connection) => connection.close().await.map_err(storage),
            None => Ok(()),
        }
    }

    /// Takes all records from another file, in place of its own.
    pub async fn replace_from(&mut self, path: &Path) -> Result<(), CatalogError> {
        sqlx::query(
            "ATTACH ? AS other; BEGIN; DELETE FROM main.records;
             INSERT INTO main.records SELECT key, value FROM other.records; COMMIT; DETACH other",
        )
        .bind(path.to_string_lossy().into_owned())
        .persistent(false)
        .execute(self.connection.as_mut().ok_or_else(|| storage("it lives in memory"))?)
        .await
        .map_err(storage)?;
        (self.changed, self.changed_bytes, self.undo, self.cache) = Default::default();
        Ok(())
    }
}

fn weight(key: &[u8], slot: &Slot) -> usize {
    OVERHEAD + key.len() + slot.as_ref().map_or(0, Bytes::len)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::database;

    const NUMBERS: Table<(u64, u64), u64> = Table::new(9);

    #[tokio::test]
    async fn written_and_unwritten_records_read_as_one_map() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::new(database::open(&folder.path().join("state.db"), &database::STATE).await.unwrap());
        let (mut model, mut marked) = (BTreeMap::new(), BTreeMap::new());
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        for step in 0..4000 {
            let key = (rng.random_range(254..257), rng.random_range(0..30));
            match rng.random_range(0..100) {
                0 => {
                    store.flush().await.unwrap();
                    marked = model.clone();
                }
                1..5 => {
                    store.roll_back();
                    model = marked.clone();
                }
                5..25 => {
                    store.mark();
                    marked = model.clone();
                }
                25..60 => {
                    store.put(NUMBERS, &key, &step);
                    model.insert(key, step);
                }
                _ => {
                    store.delete(NUMBERS, &key);
                    model.remove(&key);
                }
            }
            let (key, limit) = ((key.0, rng.random_range(0..30)), rng.random_range(1..8));
            assert_eq!(store.get(NUMBERS, &key).await.unwrap(), model.get(&key).copied());
            let expected: Vec<_> =
                model.range((key.0, key.1 + 1)..(key.0 + 1, 0)).map(|(k, v)| (*k, *v)).take(limit).collect();
            assert_eq!(store.scan(NUMBERS.under(&key.0).after(Some(&key)), limit).await.unwrap(), expected);
        }
    }
}
