//! What only the leader can count: the shards that bricks lack, and how far each session is behind.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::{join, join_all};
use shardvol_catalog::{Catalog, Lagging, Leader};
use shardvol_format::brick::MapBlocks;
use shardvol_format::catalog::{BrickHealth, GetHealth, Shard, Volume};
use shardvol_format::sent::monitor::{End, Layout};
use shardvol_format::sent::releases::Releases;
use shardvol_format::{BrickId, ShardId, VolumeId};
use shardvol_georep::admin::{ListSessions, Selection, SessionStatus};
use shardvol_net::Dialer;
use tokio::time::{Instant, timeout};

/// Half of the time that Prometheus gives a scrape by default.
const PATIENCE: Duration = Duration::from_secs(5);
const PROOF_PATIENCE: Duration = Duration::from_secs(2);
/// For a client, or a node of another site, to say its release. No verdict rests on that.
const RELEASE_PATIENCE: Duration = Duration::from_millis(500);
/// For how many shards of a volume the bricks are asked whether they have a copy after all.
const PROOFS: usize = 64;

pub(crate) struct Counts {
    pub leader: String,
    /// Those that could be counted in time.
    pub volumes: BTreeMap<VolumeId, Counted>,
    /// In the order of the layout.
    pub sessions: Vec<Option<SessionStatus>>,
    /// Without the nodes.
    pub releases: Releases,
    pub took: Duration,
}

pub(crate) struct Counted {
    pub bricks: Vec<BrickHealth>,
    pub without_copy: u64,
    pub recovering: u64,
}

impl Counts {
    pub async fn take(catalog: &Catalog, leader: &Leader, layout: &Layout) -> Self {
        let began = Instant::now();
        let volumes = join_all(layout.volumes.iter().map(|volume| timeout(PATIENCE, count(catalog, leader, volume))));
        let sessions = join_all(layout.sessions.iter().map(|end| timeout(PATIENCE, status(catalog, end))));
        let counting = async { (join(volumes, sessions).await, began.elapsed()) };
        let (((volumes, sessions), took), parties) =
            join(counting, catalog.ask_clients_and_sites(leader, RELEASE_PATIENCE)).await;
        Self {
            leader: catalog.address().to_owned(),
            volumes: volumes.into_iter().flatten().flatten().collect(),
            sessions: sessions.into_iter().map(Result::unwrap_or_default).collect(),
            releases: Releases { op_version: Some(leader.site().op_version), parties, has_all_parties: true },
            took,
        }
    }

    pub fn of_brick(&self, id: BrickId) -> Vec<&BrickHealth> {
        self.volumes.values().flat_map(|counted| &counted.bricks).filter(|health| health.brick.id == id).collect()
    }
}

async fn status(catalog: &Catalog, end: &End) -> Option<SessionStatus> {
    let call = ListSessions(Selection { volume: Some(end.volume.clone()), remote: Some(end.remote.clone()) });
    catalog.dialer().call(catalog.address(), &call).await.ok()?.into_iter().find(|found| found.remote == end.remote)
}

async fn count(catalog: &Catalog, leader: &Leader, volume: &Volume) -> Option<(VolumeId, Counted)> {
    let bricks = catalog.dialer().call(catalog.address(), &GetHealth { name: volume.name.clone() }).await.ok()?;
    let is_whole = bricks.iter().all(|health| health.to_heal == 0);
    let without_copy = if is_whole { 0 } else { without_copy(catalog.dialer(), leader, volume).await? };
    Some((volume.id, Counted { bricks, without_copy, recovering: leader.recovering(volume.id).await.ok()? }))
}

/// The closed shards that too few of the bricks that are up have.
///
/// A snapshot marks all bricks of an open shard as lagging until they have proved otherwise. That is
/// no loss, so the catalog is believed only once bricks have confirmed it for some shard.
async fn without_copy(dialer: &Dialer, leader: &Leader, volume: &Volume) -> Option<u64> {
    let (mut suspects, mut sample, mut after) = (0, Vec::new(), None);
    loop {
        let page = leader.lagging(volume.id, after).await.ok()?;
        let Some(last) = page.last() else { break };
        after = Some(last.shard);
        let mut counted = BTreeSet::new();
        for Lagging { shard, row, open } in page {
            if open.is_none() && !has_known_copy(volume, &row) && counted.insert(shard) {
                suspects += 1;
                sample.extend((sample.len() < PROOFS).then_some((shard, row)));
            }
        }
        // Pages come from memory, and this thread also serves the network.
        tokio::task::yield_now().await;
    }
    let proofs = join_all(sample.iter().map(|(shard, row)| is_held(dialer, volume, *shard, row))).await;
    let held = proofs.into_iter().filter(|is_held| *is_held).count();
    Some(if held == sample.len() { 0 } else { suspects - held as u64 })
}

fn has_known_copy(volume: &Volume, row: &Shard) -> bool {
    let lags = |id: BrickId| row.laggards.iter().any(|laggard| laggard.brick == id);
    row.bricks.iter().filter(|id| !lags(**id) && volume.brick(**id).is_some_and(|it| !it.down)).count() >= row.needs()
}

async fn is_held(dialer: &Dialer, volume: &Volume, shard: ShardId, row: &Shard) -> bool {
    let bricks: Vec<_> = row.bricks.iter().filter_map(|id| volume.brick(*id)).filter(|brick| !brick.down).collect();
    let mut held = 0;
    for brick in bricks {
        let call = MapBlocks { brick: brick.id, shard: row.piece_on(shard, brick.id), version: row.version };
        held += usize::from(matches!(timeout(PROOF_PATIENCE, dialer.call(&brick.node, &call)).await, Ok(Ok(_))));
        if held == row.needs() {
            return true;
        }
    }
    false
}
