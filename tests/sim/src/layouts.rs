//! The operator adds, replaces and removes bricks at both sites amid the faults.
//!
//! A set never has two bricks on a host, and never fewer than it began with. So the victim's disks stay a minority.

use shardvol_format::catalog::{
    Brick, ChangeLayout, DEFAULT_POOL, GetSite, GetTask, LayoutChange, Redundancy, SetPolicy, TaskState, Volume,
};
use shardvol_format::{BrickId, Code, Gfid, Network, RequestId, Role};

use crate::disk::Disk;
use crate::network::address;
use crate::operator::Failure;
use crate::workload::VOLUME;
use crate::world::{HostId, Phase, Process};

const MOST: usize = 8;

/// A brick on a new disk of a host.
pub fn new_brick(process: &Process, host: HostId) -> Brick {
    let disks = &mut process.sim.lock().hosts[host].disks;
    let id = BrickId((100 * host + disks.len()) as u64);
    disks.push(Disk::new(id));
    Brick { id, node: address(host, Network::Site), path: format!("/{id}"), capacity: 1, full: false, down: false }
}

/// One on a host that has none of the `others`, if there is such a host.
fn brick_apart(process: &Process, site: usize, others: &[Brick]) -> Option<Brick> {
    let is_free = |host: &HostId| others.iter().all(|brick| brick.node != address(*host, Network::Site));
    let free: Vec<_> = process.sim.lock().nodes(site).filter(is_free).collect();
    (!free.is_empty()).then(|| new_brick(process, free[process.pick(0..free.len())]))
}

fn choose(process: &Process, site: usize, volume: &Volume) -> Option<LayoutChange> {
    let (task, replica, sets) = (RequestId::random(), volume.replica, Vec::from_iter(volume.replica_sets()));
    let (set, least) = (sets[process.pick(0..sets.len())], process.sim.lock().nodes(site).len().min(3));
    let bricks = set.iter().map(|brick| brick.id).collect();
    Some(match process.pick(0..8) {
        0 if !volume.draining.is_empty() => LayoutChange::StopDrain { bricks: volume.draining.clone() },
        1..6 if !volume.draining.is_empty() => LayoutChange::Commit { bricks: volume.draining.clone() },
        0 => LayoutChange::StopRebalance,
        1 | 2 if sets.len() > 1 => LayoutChange::Rebalance { task, fix_layout: false },
        3 if sets.len() > 1 => LayoutChange::Drain { task, bricks },
        4 if sets.len() > 1 => LayoutChange::Retire { bricks, replica },
        1..5 => {
            let mut bricks = Vec::new();
            (0..set.len()).try_for_each(|_| brick_apart(process, site, &bricks).map(|brick| bricks.push(brick)))?;
            LayoutChange::Add { bricks, replica }
        }
        5 if replica > least => {
            let bricks = sets.iter().map(|set| set[process.pick(0..replica)].id).collect();
            LayoutChange::Retire { bricks, replica: replica - 1 }
        }
        5 => {
            let bricks = sets.iter().map(|set| brick_apart(process, site, set)).collect::<Option<_>>()?;
            LayoutChange::Add { bricks, replica: replica + 1 }
        }
        _ => {
            let mut others = set.to_vec();
            let old = others.remove(process.pick(0..set.len())).id;
            LayoutChange::Replace { old, new: brick_apart(process, site, &others)? }
        }
    })
}

pub async fn keep_changing(process: &Process) {
    let changes_layout = process.sim.lock().plan.changes_layout;
    for _ in (0..MOST).take_while(|_| changes_layout && process.phase() == Phase::Faults) {
        process.pause(process.pick(1..2500) as u64).await;
        let site = usize::from(process.pick(0..4) == 0);
        let catalog = process.catalog(site, Role::Admin);
        let Ok(info) = catalog.call(&GetSite {}).await else { continue };
        if let Some(change) = choose(process, site, &info.volumes[0]) {
            let _refused_or_not =
                catalog.propose(ChangeLayout { name: VOLUME.to_owned(), change, dry_run: false }).await;
        }
    }
}

/// Gives both sites a second pool, and the root one policy after another. Each bears the loss of the victim.
pub async fn keep_changing_policy(process: &Process) {
    if !process.sim.lock().plan.changes_policy {
        return;
    }
    let (name, other) = (|| VOLUME.to_owned(), "other");
    for site in 0..2 {
        let hosts = process.sim.lock().nodes(site);
        let bricks: Vec<_> =
            hosts.clone().cycle().take(hosts.len().max(3)).map(|host| new_brick(process, host)).collect();
        let redundancy = Redundancy { replica: 3, code: Code::new(bricks.len(), 1).ok() };
        let change = LayoutChange::Extend { pool: other.to_owned(), redundancy, bricks };
        let _refused_or_not =
            process.catalog(site, Role::Admin).propose(ChangeLayout { name: name(), change, dry_run: false }).await;
    }
    for _ in (0..MOST).take_while(|_| process.phase() == Phase::Faults) {
        process.pause(process.pick(1..2500) as u64).await;
        let pool = [None, Some(DEFAULT_POOL), Some(other), Some(other)][process.pick(0..4)].map(str::to_owned);
        let counts = |code| Some(Redundancy { replica: 3, code });
        let redundancy = [None, counts(None), counts(Code::new(3, 1).ok())][process.pick(0..3)];
        let catalog = process.catalog(usize::from(process.pick(0..3) == 0), Role::Admin);
        let _refused_or_not =
            catalog.propose(SetPolicy { name: name(), directory: Gfid::ROOT, pool, redundancy }).await;
    }
}

/// No task runs any more, and the bricks that were to leave are empty.
pub async fn check_settled(process: &Process, site: usize) -> Result<(), Failure> {
    let catalog = process.catalog(site, Role::Admin);
    let (volume, task) =
        (catalog.call(&GetSite {}).await?.volumes.remove(0), catalog.call(&GetTask { name: VOLUME.to_owned() }).await?);
    if !volume.retired.is_empty() || task.as_ref().is_some_and(|(task, _)| task.state == TaskState::Running) {
        return Err(format!("shards are still to move: {task:?}, {:?}", volume.retired).into());
    }
    Ok(())
}
