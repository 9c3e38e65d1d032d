//! Checks what Raft stores and sends against the samples of each release. Most of it is openraft's to change.

use openraft::{LogId, Vote};
use shardvol_releases::Types as Released;

use super::*;
use crate::raft::{Applied, Entry};

fn call<C: Call>(types: &mut Released) {
    types.add_call::<C, C::Reply, C::Error>(C::METHOD);
}

#[test]
fn what_raft_stores_and_sends_is_as_released() {
    let mut types = Released::default();
    types.add::<Entry>("log entry");
    types.add::<Vote<u64>>("mark vote");
    types.add::<LogId<u64>>("mark purged");
    types.add::<Applied>("table 1 value");
    call::<For<AppendEntriesRequest<Types>>>(&mut types);
    call::<For<VoteRequest<u64>>>(&mut types);
    call::<For<InstallSnapshotRequest<Types>>>(&mut types);
    types.check("raft");
}
