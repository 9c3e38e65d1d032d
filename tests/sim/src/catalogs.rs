//! Each node's copy of the catalog: when it is written, rots and is mended, and that all nodes' copies agree.
//!
//! The store is the production one, over records in memory that outlive the node's process.

use std::hash::{DefaultHasher, Hash, Hasher};

use rand::Rng;
use rand::seq::IndexedRandom;
use shardvol_catalog::{Backing, Catalog, Fault, Memory};
use shardvol_format::catalog::{CatalogError, RaiseOpVersion};
use shardvol_format::sent::catalog::checks::FetchCatalog;
use shardvol_format::{Network, OpVersion, Role};

use crate::consensus::Member;
use crate::network::address;
use crate::world::{Process, Time};

/// All nodes write their state after every so many entries, and must then have the same records.
const COMPARED_EVERY: usize = 32;
/// A node that is this far behind its leader's disk may be sent that as a snapshot.
const SNAPSHOT_LAG: usize = 16;

#[derive(Default)]
pub struct Stored {
    records: Memory,
    /// How many entries the records cover.
    entries: usize,
    has_rotted: bool,
    /// Meanwhile the node neither votes nor leads.
    pub is_mending: bool,
}

/// When a site's op-version is raised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Raise {
    AtOnce,
    /// So long after the faults have begun.
    After(Time),
    Never,
}

impl Raise {
    pub fn random(rng: &mut impl Rng) -> Self {
        match rng.random_range(0..8) {
            0 => Self::Never,
            1..4 => Self::AtOnce,
            _ => Self::After(rng.random_range(0..6000)),
        }
    }
}

pub async fn raise(process: &Process, site: usize) {
    let catalog = process.catalog(site, Role::Node);
    process.insist(|| catalog.propose(RaiseOpVersion { to: OpVersion::LATEST })).await;
}

pub async fn raise_in_time(process: &Process, site: usize) {
    let when = process.sim.lock().plan.raises[site];
    if let Raise::After(time) = when {
        process.pause(time).await;
        raise(process, site).await;
    }
}

impl Stored {
    /// Spoils one record, if all have checksums.
    pub fn rot(&mut self, rng: &mut impl Rng) {
        let records = self.records.records();
        if records.iter().any(|record| record.checksum.is_none()) {
            return;
        }
        let Some(chosen) = records.choose(rng) else { return };
        let kind = rng.random_range(0..4);
        let place = rng.random::<u32>();
        let bit = rng.random_range(0..8);
        tracing::warn!(kind, key = ?chosen.key, "the catalog rots");
        let flip = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            let at = place as usize % bytes.len().max(1);
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << bit);
            bytes
        };
        self.has_rotted = true;
        self.records.tamper(&chosen.key, |mut record| {
            match kind {
                0 => return None,
                1 => record.key = flip(&record.key),
                2 => record.value = flip(&record.value).into(),
                _ => record.checksum = record.checksum.map(|checksum| checksum ^ 1 << bit),
            }
            Some(record)
        });
    }
}

impl Member {
    fn stored<T>(&self, work: impl FnOnce(&mut Stored) -> T) -> T {
        work(&mut self.process.sim.lock().hosts[self.process.host].catalog)
    }

    /// Goes on from the node's disk, and returns how many entries that covers.
    pub async fn resume(&self, catalog: &Catalog) -> Result<usize, CatalogError> {
        let entries = catalog.resume(Box::new(self.stored(|stored| stored.records.clone()))).await? as usize;
        self.stored(|stored| (stored.entries, stored.is_mending) = (entries, false));
        Ok(entries)
    }

    /// Writes the state now and then, once it has applied so many entries.
    pub async fn may_flush(&self, catalog: &Catalog, entries: usize) -> Result<(), CatalogError> {
        let compares = entries.is_multiple_of(COMPARED_EVERY);
        if !compares && self.process.pick(0..10) > 0 {
            return Ok(());
        }
        catalog.flush().await?;
        self.stored(|stored| stored.entries = entries);
        if let Some(records) = self.stored(|stored| (compares && !stored.has_rotted).then(|| stored.records.records()))
        {
            let (mut hasher, mut world) = (DefaultHasher::new(), self.process.sim.lock());
            records.iter().for_each(|record| (&record.key, &record.value, record.checksum).hash(&mut hasher));
            let (host, own) = (self.process.host, hasher.finish());
            let (first, theirs) = *world.groups[self.site].hashes.entry(entries).or_insert((host, own));
            world.history.comparisons += usize::from(first != host);
            if theirs != own {
                world.failures.push(format!("after {entries} entries, the states of hosts {first} and {host} differ"));
            }
        }
        Ok(())
    }

    /// Sometimes takes the leader's disk as a snapshot, if that is far ahead. Returns how many entries it then covers.
    pub async fn may_take_snapshot(&self, catalog: &Catalog, applied: usize) -> Option<usize> {
        let mut records = {
            let mut world = self.process.sim.lock();
            let theirs = &world.hosts[world.groups[self.site].leader].catalog;
            let offered = (theirs.entries > applied + SNAPSHOT_LAG).then(|| theirs.records.clone());
            offered.filter(|_| world.chance(50))?
        };
        let entries = catalog.restore(records.view().await.ok()?).await.ok()? as usize;
        self.stored(|stored| (stored.entries, stored.has_rotted) = (entries, false));
        Some(entries)
    }

    /// Takes the state of another node, or else starts from none, since the model's log is never purged.
    pub async fn mend(&self, catalog: &Catalog) {
        let (Self { process, site, .. }, fault) = (self, catalog.fault());
        if !matches!(fault, Some(Fault::Damaged { .. })) || !self.stored(|stored| stored.has_rotted) {
            process.sim.lock().failures.push(format!("host {} has had no rot, and yet: {fault:?}", process.host));
        }
        self.stored(|stored| stored.is_mending = true);
        process.pause(process.pick(1..2000) as Time).await;
        let (mut records, nodes) = (Memory::default(), process.sim.lock().nodes(*site));
        for other in nodes.filter(|other| *other != process.host) {
            let (call, mut copy) = (FetchCatalog { must_lead: process.pick(0..2) == 0 }, Memory::default());
            if shardvol_catalog::fetch(catalog.dialer(), &address(other, Network::Site), call, &mut copy).await.is_ok()
            {
                records = copy;
                break;
            }
        }
        self.stored(|stored| *stored = Stored { records, is_mending: true, ..Stored::default() });
        process.sim.lock().history.mends += 1;
    }
}
