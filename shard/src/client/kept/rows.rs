//! The rows of a leased file's shards, fetched a page at a time. No other client changes their versions meanwhile.

use std::collections::BTreeMap;

use shardvol_format::catalog::{Leased, ListShards, SHARD_PAGE, Shard};
use shardvol_format::{Allocation, ShardIndex};

use crate::client::contact::Contact;
use crate::error::Outcome;

/// The pages of a file's shards that are kept: about 12 MiB.
const MAX_PAGES: usize = 64;

pub(in crate::client) struct Rows {
    file: Leased,
    pages: BTreeMap<u64, BTreeMap<ShardIndex, Shard>>,
    /// The closed shard whose blocks were last asked for.
    mapped: Option<(ShardIndex, Allocation)>,
}

impl Rows {
    pub fn new(file: Leased, first_page: Vec<(ShardIndex, Shard)>) -> Self {
        Self { file, pages: BTreeMap::from([(0, first_page.into_iter().collect())]), mapped: None }
    }

    /// Makes `get` know the shards from `first` to `last`. Says whether that took a call,
    /// after which the lease must be checked again.
    pub async fn load(&mut self, contact: &Contact, first: u64, last: u64) -> Outcome<bool> {
        let wanted = first / SHARD_PAGE..=last / SHARD_PAGE;
        let mut has_asked = false;
        for page in wanted.clone() {
            if !self.pages.contains_key(&page) {
                let shards = contact.ask(ListShards { volume: self.file.volume, gfid: self.file.gfid, page }).await?;
                if self.pages.len() >= MAX_PAGES {
                    self.pages.retain(|page, _| wanted.contains(page));
                }
                self.pages.insert(page, shards.into_iter().collect());
                has_asked = true;
            }
        }
        Ok(has_asked)
    }

    pub fn get(&self, index: ShardIndex) -> Option<&Shard> {
        self.pages.get(&(index.0 / SHARD_PAGE))?.get(&index)
    }

    pub fn next_in_page(&self, from: ShardIndex) -> Option<ShardIndex> {
        self.pages.get(&(from.0 / SHARD_PAGE))?.range(from..).next().map(|(index, _)| *index)
    }

    /// A shard's bricks can change under a lease, though its version cannot.
    pub fn forget(&mut self) {
        self.pages.clear();
    }

    pub fn allocation(&self, index: ShardIndex) -> Option<&Allocation> {
        self.mapped.as_ref().filter(|(mapped, _)| *mapped == index).map(|(_, allocation)| allocation)
    }

    pub fn keep_allocation(&mut self, index: ShardIndex, allocation: Allocation) -> &Allocation {
        &self.mapped.insert((index, allocation)).1
    }
}
