//! What the tests of the leader's state machines have in common.

use shardvol_format::catalog::{Leased, Poll};
use shardvol_format::stored::rows::Writer;
use shardvol_format::{ClientId, Gfid, LeaseId, VolumeId};

use super::clients::roster::Attached;

pub const A: ClientId = ClientId(1);
pub const B: ClientId = ClientId(2);
pub const C: ClientId = ClientId(3);
pub const REIGN: u64 = 7;

pub fn volume() -> VolumeId {
    VolumeId::from_slice(&[1; 16]).unwrap()
}

pub fn other_volume() -> VolumeId {
    VolumeId::from_slice(&[2; 16]).unwrap()
}

pub fn gfid(number: u8) -> Gfid {
    Gfid::from_slice(&[number; 16]).unwrap()
}

/// These clients, all on [`volume`].
pub fn attached(clients: &[ClientId]) -> Attached {
    clients.iter().map(|client| (*client, volume())).collect()
}

/// A lease on the one file that tests share.
pub fn leased(lease: u64) -> Leased {
    Leased { volume: volume(), gfid: gfid(1), lease: LeaseId(lease) }
}

pub fn writer(client: ClientId, lease: u64) -> Writer {
    Writer { client, lease: LeaseId(lease), durable_size: 0, told: 0, abandoned: false }
}

/// A write lease that is left to recovery.
pub fn abandoned(client: ClientId, lease: u64) -> Writer {
    Writer { abandoned: true, ..writer(client, lease) }
}

/// A poll of [`REIGN`], which acknowledges the orders up to `after`.
pub fn poll(client: ClientId, after: u64) -> Poll {
    Poll { client, reign: REIGN, after }
}
