//! What the writers do beside writing: they share a tree of directories, take locks, and spool files under a quota.
//!
//! Each chore has a file with what it does, what it records, and the checker of that.

pub mod locks;
pub mod spool;
pub mod tree;

use shardvol_format::catalog::{AdvanceCensus, Kind, Limit, Measure, NewInode, SetLimit, SwitchQuotas};
use shardvol_format::{BLOCK, Gfid, Role};
use shardvol_shard::internal::Client;

use crate::operator::Failure;
use crate::workload::place;
use crate::world::{Phase, Process};

/// Where the chores are done.
#[derive(Clone, Copy)]
pub struct Places {
    tree: Gfid,
    locks: Gfid,
    spool: Gfid,
}

pub async fn set_up(process: &Process, client: &Client) -> Result<(), Failure> {
    let create = async |name, kind| client.create(place(name), NewInode::new(kind, 0)).await.map(|(gfid, _)| gfid);
    let places = Places {
        tree: create("tree", Kind::Directory).await?,
        locks: create("locks", Kind::File).await?,
        spool: create("spool", Kind::Directory).await?,
    };
    let (catalog, volume) = (process.catalog(0, Role::Node), client.volume().id);
    catalog.propose(SwitchQuotas { volume, on: true }).await?;
    while !catalog.propose(AdvanceCensus { volume }).await? {}
    let limits =
        [(places.tree, Measure::Objects, tree::LIMIT), (places.spool, Measure::Bytes, spool::LIMIT * BLOCK as u64)];
    for (directory, measure, hard) in limits {
        catalog
            .propose(SetLimit { volume, directory, measure, limit: Some(Limit { hard, soft_percent: 100 }) })
            .await?;
    }
    process.sim.lock().history.places = Some(places);
    Ok(())
}

/// Works in bursts until the faults have ended.
pub async fn keep_doing(process: &Process, client: &Client) {
    let Some(places) = process.sim.lock().history.places else { return };
    let walker = tree::Walker::new(process, client, places.tree);
    while process.phase() == Phase::Faults {
        let outcome = match process.pick(0..5) {
            0..2 => walker.wander().await,
            2..4 => locks::hold_one(process, client, places.locks).await,
            _ => spool::spool_one(process, client, places.spool).await,
        };
        if let Err(error) = outcome {
            tracing::info!(%error, "a chore failed");
        }
        let longest = if process.pick(0..2) == 0 { 50 } else { 1000 };
        process.pause(process.pick(1..longest) as u64).await;
    }
}

/// Looks at all that the chores have left, once they have ended: at the primary, and at a secondary that follows it.
pub async fn inspect(process: &Process, sites: usize) {
    let Some(places) = process.sim.lock().history.places else { return };
    for site in 0..sites {
        let began = tree::Start::now(process);
        if site > 0 {
            process.await_secondary(0).await;
        }
        let client = process.attach(site).await;
        process.insist(|| async { tree::Walker::new(process, &client, places.tree).survey(began).await }).await;
        process.insist(|| spool::check_at_rest(process, &client, places.spool)).await;
        if site == 0 {
            process.insist(|| locks::check_all_free(&client, places.locks)).await;
        }
        let _expires_otherwise = client.detach().await;
    }
}
