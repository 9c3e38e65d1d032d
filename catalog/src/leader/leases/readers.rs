//! The read leases that this leader has granted, and their recall. It does no I/O.
//!
//! A lease stays here until its client has let go of it or has detached. A client counts its leases up, so of two on
//! one file the higher is the later, in whatever order their calls arrive.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use shardvol_format::catalog::{Leased, Order};
use shardvol_format::{ClientId, Gfid, LeaseId, VolumeId};

use crate::leader::clients::roster::Attached;

type Key = (VolumeId, Gfid, ClientId);

#[derive(Default)]
pub(super) struct Readers(BTreeMap<Key, LeaseId>);

fn key(client: ClientId, file: Leased) -> Key {
    (file.volume, file.gfid, client)
}

fn keys(volume: VolumeId, gfids: RangeInclusive<Gfid>) -> RangeInclusive<Key> {
    (volume, *gfids.start(), ClientId(0))..=(volume, *gfids.end(), ClientId(u64::MAX))
}

impl Readers {
    pub fn grant(&mut self, client: ClientId, file: Leased) {
        let held = self.0.entry(key(client, file)).or_insert(file.lease);
        *held = file.lease.max(*held);
    }

    /// A client asks for a lease, which it does only once it has let go of its earlier ones on the file.
    pub fn asked(&mut self, client: ClientId, file: Leased) {
        if self.0.get(&key(client, file)).is_some_and(|held| *held <= file.lease) {
            self.0.remove(&key(client, file));
        }
    }

    pub fn released(&mut self, file: Leased) {
        self.0.extract_if(keys(file.volume, file.gfid..=file.gfid), |_, held| *held == file.lease).for_each(drop);
    }

    pub fn forget_detached(&mut self, attached: &Attached) {
        self.0.retain(|(_, _, client), _| attached.contains_key(client));
    }

    /// The leases on these files.
    pub fn of(&self, volume: VolumeId, gfids: RangeInclusive<Gfid>) -> Vec<(ClientId, Leased)> {
        let leases = self.0.range(keys(volume, gfids));
        leases.map(|(&(volume, gfid, client), &lease)| (client, Leased { volume, gfid, lease })).collect()
    }

    fn holds(&self, client: ClientId, file: Leased) -> bool {
        self.0.get(&key(client, file)) == Some(&file.lease)
    }
}

/// The wait for some readers, and for any of earlier reigns, to let go.
pub(super) struct ReaderRecall {
    awaited: Vec<(ClientId, Leased)>,
}

impl ReaderRecall {
    pub fn new(leases: Vec<(ClientId, Leased)>) -> Self {
        Self { awaited: leases }
    }

    /// The orders to give, once, before the wait.
    pub fn orders(&self) -> impl Iterator<Item = (ClientId, Order)> {
        self.awaited.iter().map(|(client, file)| (*client, Order::Recall(*file)))
    }

    /// `knows_readers` says whether all of the volume's clients have dropped the read leases of earlier reigns.
    pub fn is_over(&mut self, readers: &Readers, attached: &Attached, knows_readers: impl FnOnce() -> bool) -> bool {
        self.awaited.retain(|(client, file)| attached.contains_key(client) && readers.holds(*client, *file));
        self.awaited.is_empty() && knows_readers()
    }
}
