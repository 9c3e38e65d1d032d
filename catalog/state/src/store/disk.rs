//! The records that have been written, behind a cache. None gets into the cache before it has been checked.

use bytes::Bytes;
use shardvol_format::stored::checks::Header;

use super::backing::{Backing, Pages};
use super::cache::{Cache, Records};
use super::chain::{self, Around};
use super::{Changes, Slot, walk};
use crate::{Outcome, storage};

/// A look-up that has to ask the backing fetches this many records.
const NEIGHBOURS: usize = 6;

#[derive(Default)]
pub(super) struct Disk {
    /// Nothing, once it is closed.
    backing: Option<Box<dyn Backing>>,
    /// The records before this key have checksums.
    frontier: Vec<u8>,
    cache: Cache,
}

impl Disk {
    pub async fn open(mut backing: Box<dyn Backing>) -> Outcome<(Self, Option<Header>)> {
        let header = walk::header_of(&mut *backing).await?;
        let frontier = header.as_ref().map(|header| header.frontier.clone()).unwrap_or_default();
        Ok((Self { backing: Some(backing), frontier, cache: Cache::default() }, header))
    }

    pub fn backing(&mut self) -> Outcome<&mut dyn Backing> {
        match &mut self.backing {
            Some(backing) => Ok(&mut **backing),
            None => Err(storage("the state is closed")),
        }
    }

    /// Brings at least the first `wanted` records of a range into the cache, and the one on each side of them.
    async fn fetch(&mut self, start: &[u8], end: &[u8], wanted: usize) -> Outcome {
        let limit = wanted + 2;
        let records = self.backing()?.read(start, end, limit).await?;
        let stretch = chain::check(records, (start, end, limit), &self.frontier)?;
        let records = stretch.records.into_iter().map(|record| (record.key, record.value)).collect();
        self.cache.learn(stretch.start, stretch.end, records);
        Ok(())
    }

    pub async fn get(&mut self, key: &[u8]) -> Outcome<Option<Bytes>> {
        if let Some(slot) = self.cache.get(key) {
            return Ok(slot);
        }
        self.fetch(key, &[key[0] + 1], NEIGHBOURS).await?;
        self.cache.get(key).ok_or_else(not_fetched)
    }

    /// At most `limit` records from `start` on, and up to where those are all.
    pub async fn scan(&mut self, start: &[u8], end: &[u8], limit: usize) -> Outcome<(Records, Vec<u8>)> {
        if let Some(cached) = self.cache.scan(start, end, limit) {
            return Ok(cached);
        }
        self.fetch(start, end, limit).await?;
        self.cache.scan(start, end, limit).ok_or_else(not_fetched)
    }

    pub async fn around(&mut self, key: &[u8]) -> Outcome<Around> {
        if let Some(around) = self.cache.around(key) {
            return Ok(around);
        }
        self.fetch(key, &[key[0] + 1], NEIGHBOURS).await?;
        self.cache.around(key).ok_or_else(not_fetched)
    }

    /// Durably writes all changes, or none. The records before `frontier` then have checksums.
    pub async fn write(&mut self, changes: &Changes, frontier: &[u8]) -> Outcome {
        let mut placed = Vec::new();
        for (key, slot) in changes {
            let around = if frontier.is_empty() { unchained(slot) } else { self.around(key).await? };
            placed.push((key, slot, around));
        }
        let puts = chain::relink(&placed, frontier);
        let deletes: Vec<_> = changes.iter().filter(|(_, slot)| slot.is_none()).map(|(key, _)| key.clone()).collect();
        self.backing()?.write(&puts, &deletes).await?;
        self.frontier = frontier.to_vec();
        for (key, slot) in changes {
            self.cache.update(key.clone(), slot.clone());
        }
        Ok(())
    }

    /// Takes other records in place of its own, and returns their header.
    pub async fn replace(&mut self, pages: Pages<'_>) -> Outcome<Option<Header>> {
        self.backing()?.replace(pages).await?;
        let header = walk::header_of(self.backing()?).await?;
        self.frontier = header.as_ref().map(|header| header.frontier.clone()).unwrap_or_default();
        self.cache = Cache::default();
        Ok(header)
    }

    pub fn forget_cache(&mut self) {
        self.cache = Cache::default();
    }

    pub async fn close(&mut self) -> Outcome {
        match std::mem::take(self).backing {
            Some(backing) => backing.close().await,
            None => Ok(()),
        }
    }
}

/// Without checksums, a record's neighbours do not matter.
fn unchained(slot: &Slot) -> Around {
    Around { before: None, value: slot.clone(), after: None }
}

fn not_fetched() -> shardvol_format::catalog::CatalogError {
    storage("the state's records are not in the order of their keys")
}
