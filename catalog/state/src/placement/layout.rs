//! Commands that change a volume's bricks. They move no shard, and no brick is forgotten while a row names it.

use shardvol_format::catalog::{
    Brick, CatalogError, ChangeLayout, LayoutChange, LayoutError, MAX_REPLICAS, Retired, Task, TaskKind, TaskState,
    Volume,
};
use shardvol_format::stored::state::{Shares, Site};
use shardvol_format::{BrickId, RequestId, VolumeId};

use super::pools::check_policies;
use super::targets::shares;
use super::{moves, pools, uses};
use crate::context::Context;
use crate::store::Store;
use crate::{Outcome, generations, replicas};

/// The bricks in the order of their ids, if each is the volume's and is named once.
fn sorted(volume: &Volume, mut named: Vec<BrickId>) -> Outcome<Vec<BrickId>> {
    named.sort_unstable();
    let found = volume.bricks.iter().filter(|brick| named.contains(&brick.id)).count();
    if found > 0 && found == named.len() { Ok(named) } else { Err(no_brick(volume)) }
}

fn no_brick(volume: &Volume) -> CatalogError {
    LayoutError::NoBrick { name: volume.name.clone() }.into()
}

fn named_in(set: &[Brick], named: &[BrickId]) -> usize {
    set.iter().filter(|brick| named.contains(&brick.id)).count()
}

fn check_whole_sets(volume: &Volume, named: &[BrickId]) -> Outcome {
    match volume.replica_sets().find(|set| ![0, set.len()].contains(&named_in(set, named))) {
        Some(set) => Err(LayoutError::PartOfSet { replica: set.len() }.into()),
        None if named.len() == volume.bricks.len() => Err(LayoutError::LastSet.into()),
        None => Ok(()),
    }
}

fn uneven(volume: &Volume, to: usize) -> CatalogError {
    let (from, each) = (volume.replica, volume.replica.abs_diff(to));
    LayoutError::Uneven { from, to, each, all: each * volume.replica_sets().count() }.into()
}

/// Checks that the sets can have this replica count. Only where a set's bricks are its replicas can that change.
fn check_count(volume: &Volume, replica: usize) -> Outcome {
    if replica != volume.replica && (volume.code.is_some() || !volume.pools.is_empty()) {
        return Err(LayoutError::FixedSets { name: volume.name.clone() }.into());
    }
    Ok(())
}

fn add(volume: &mut Volume, bricks: Vec<Brick>, replica: usize) -> Outcome {
    check_count(volume, replica)?;
    let more = replica.checked_sub(volume.replica).ok_or(LayoutError::WrongWay { replica: volume.replica })?;
    if more == 0 {
        volume.redundancy().check_sets(bricks.len())?;
        volume.bricks.extend(bricks);
    } else if replica > MAX_REPLICAS || bricks.is_empty() {
        return Err(CatalogError::BadLayout { bricks: bricks.len(), replica });
    } else if bricks.len() == more * volume.replica_sets().count() {
        let sets = volume.replica_sets().zip(bricks.chunks(more)).flat_map(|(old, new)| [old, new].concat());
        (volume.bricks, volume.replica) = (sets.collect(), replica);
    } else {
        return Err(uneven(volume, replica));
    }
    Ok(())
}

/// Those whose heir it was pass to its own.
fn retire(volume: &mut Volume, brick: Brick, heir: Option<BrickId>) {
    volume.retired.iter_mut().filter(|other| other.heir == Some(brick.id)).for_each(|other| other.heir = heir);
    volume.retired.push(Retired { is_given_up: brick.down, brick, heir });
}

fn retire_all(volume: &mut Volume, named: &[BrickId], replica: usize) -> Outcome {
    check_count(volume, replica)?;
    match volume.replica.checked_sub(replica).ok_or(LayoutError::WrongWay { replica: volume.replica })? {
        _ if replica == 0 => return Err(CatalogError::BadLayout { bricks: named.len(), replica }),
        0 => check_whole_sets(volume, named)?,
        fewer if volume.replica_sets().all(|set| named_in(set, named) == fewer) => {}
        _ => return Err(uneven(volume, replica)),
    }
    volume.options().multi_write.check(replica)?;
    let before = volume.clone();
    volume.bricks.clear();
    for set in before.replica_sets() {
        let (leaving, staying): (Vec<_>, Vec<_>) = set.iter().cloned().partition(|brick| named.contains(&brick.id));
        leaving.into_iter().for_each(|brick| retire(volume, brick, staying.first().map(|heir| heir.id)));
        volume.bricks.extend(staying);
    }
    volume.replica = replica;
    Ok(())
}

pub(crate) async fn change_layout(
    cx: &mut Context,
    ChangeLayout { name, change, dry_run }: ChangeLayout,
) -> Outcome<Volume> {
    let (before, mut volume) = (cx.site.clone(), cx.site.named(&name)?.volume.clone());
    let (id, host) = (volume.id, before.host(volume.id)?);
    if host.volume.id != id {
        return Err(LayoutError::IsClone { name, host: host.volume.name.clone() }.into());
    }
    host.check_idle()?;
    // A dead node's bricks are known to be down only after some seconds, and a new one's to be up.
    volume.bricks.iter_mut().for_each(|brick| brick.down |= !before.addresses().contains(&brick.node));
    let starting = |brick| Brick { down: true, ..brick };
    match change {
        LayoutChange::Add { bricks, replica } => {
            check_no_task(&cx.site, &volume)?;
            before.info().check_bricks(&name, &bricks)?;
            add(&mut volume, bricks.into_iter().map(starting).collect(), replica)?;
        }
        LayoutChange::Extend { pool, redundancy, bricks } => {
            check_no_task(&cx.site, &volume)?;
            before.info().check_bricks(&name, &bricks)?;
            pools::assign(&mut volume, &pool, redundancy, &Vec::from_iter(bricks.iter().map(|brick| brick.id)))?;
            redundancy.check_sets(bricks.len())?;
            volume.bricks.extend(bricks.into_iter().map(starting));
        }
        LayoutChange::Assign { pool, bricks } => {
            check_no_task(&cx.site, &volume)?;
            let bricks = sorted(&volume, bricks)?;
            check_whole_sets(&volume, &bricks)?;
            for brick in bricks {
                pools::assign(&mut volume, &pool, host.volume.pool_of(brick).1, &[brick])?;
            }
        }
        LayoutChange::Replace { old, new } => {
            before.info().check_bricks(&name, std::slice::from_ref(&new))?;
            let place = volume.bricks.iter().position(|brick| brick.id == old).ok_or_else(|| no_brick(&volume))?;
            if volume.draining.contains(&old) {
                return Err(LayoutError::Removing { name }.into());
            }
            let (pool, redundancy) = host.volume.pool_of(old);
            pools::assign(&mut volume, pool, redundancy, &[new.id])?;
            let (heir, old) = (new.id, std::mem::replace(&mut volume.bricks[place], starting(new)));
            retire(&mut volume, old, Some(heir));
        }
        LayoutChange::Retire { bricks, replica } => {
            let bricks = sorted(&volume, bricks)?;
            if volume.draining == bricks {
                volume.draining.clear();
                cx.volume_mut(id)?.moving.task = None;
            }
            check_no_task(&cx.site, &volume)?;
            retire_all(&mut volume, &bricks, replica)?;
        }
        LayoutChange::Drain { task, bricks } => {
            check_no_task(&cx.site, &volume)?;
            volume.draining = sorted(&volume, bricks)?;
            check_whole_sets(&volume, &volume.draining)?;
            begin_task(cx, id, task, TaskKind::Removal(volume.draining.clone()))?;
        }
        LayoutChange::StopDrain { bricks } | LayoutChange::Commit { bricks }
            if sorted(&volume, bricks.clone())? != volume.draining =>
        {
            return Err(LayoutError::NoRemoval.into());
        }
        LayoutChange::StopDrain { .. } => {
            volume.draining.clear();
            end_task(cx, id, TaskState::Stopped)?;
        }
        LayoutChange::Commit { bricks } => {
            if !moves::are_empty(cx, id, &bricks).await? {
                return Err(LayoutError::NotEmpty.into());
            }
            volume.draining.clear();
            let replica = volume.replica;
            retire_all(&mut volume, &bricks, replica)?;
            cx.volume_mut(id)?.moving.task = None;
        }
        LayoutChange::Rebalance { task, fix_layout: true } => {
            check_no_task(&cx.site, &volume)?;
            begin_task(cx, id, task, TaskKind::FixLayout)?;
            end_task(cx, id, TaskState::Completed)?;
        }
        LayoutChange::Rebalance { task, fix_layout: false } => {
            check_no_task(&cx.site, &volume)?;
            begin_task(cx, id, task, TaskKind::Rebalance)?;
            cx.volume_mut(id)?.moving.shares = Some(share_out(&mut cx.store, &volume).await?);
        }
        LayoutChange::StopRebalance => {
            host.moving.shares.as_ref().ok_or(LayoutError::NoRebalance { name })?;
            end_task(cx, id, TaskState::Stopped)?;
        }
    }
    pools::prune(&mut volume);
    check_policies(&before, &volume)?;
    if dry_run {
        cx.store.roll_back();
        cx.site = before;
        return Ok(volume);
    }
    pools::walk_again(cx, id)?;
    set_layout(cx, &volume)?;
    forget_retired(cx, id).await?;
    Ok(cx.site.volume(id)?.volume.clone())
}

fn check_no_task(site: &Site, volume: &Volume) -> Outcome {
    let name = volume.name.clone();
    if !volume.draining.is_empty() {
        Err(LayoutError::Removing { name }.into())
    } else if site.volume(volume.id)?.moving.shares.is_some() {
        Err(LayoutError::Rebalancing { name }.into())
    } else {
        Ok(())
    }
}

fn begin_task(cx: &mut Context, volume: VolumeId, id: RequestId, kind: TaskKind) -> Outcome {
    let (state, began) = (TaskState::Running, cx.now);
    let task = Task { id, kind, state, began, ended: None, moved: 0, bytes: 0, scanned: 0, failures: 0 };
    cx.volume_mut(volume)?.moving.task = Some(task);
    Ok(())
}

pub(super) fn end_task(cx: &mut Context, volume: VolumeId, state: TaskState) -> Outcome {
    let (now, moving) = (cx.now, &mut cx.volume_mut(volume)?.moving);
    moving.shares = None;
    if let Some(task) = &mut moving.task {
        (task.state, task.ended) = (state, task.ended.or(Some(now)));
    }
    Ok(())
}

async fn share_out(store: &mut Store, volume: &Volume) -> Outcome<Shares> {
    let mut counts = Vec::new();
    for set in volume.replica_sets() {
        counts.push(uses::most_on(store, set.iter().map(|brick| brick.id).collect()).await?);
    }
    Ok(shares(volume, &counts, generations::next_generation(store).await?))
}

/// Gives a volume and its clones these bricks.
fn set_layout(cx: &mut Context, layout: &Volume) -> Outcome {
    for id in cx.site.family(layout.id)? {
        let (volume, Volume { replica, pools, bricks, draining, retired, .. }) =
            (&mut cx.volume_mut(id)?.volume, layout.clone());
        (volume.replica, volume.bricks, volume.draining, volume.retired) = (replica, bricks, draining, retired);
        volume.pools = pools;
    }
    Ok(())
}

/// Forgets the retired bricks that hold nothing. Their folders stay as they are.
pub(super) async fn forget_retired(cx: &mut Context, id: VolumeId) -> Outcome {
    let mut volume = cx.site.volume(id)?.volume.clone();
    for retired in std::mem::take(&mut volume.retired) {
        let brick = retired.brick.id;
        if !moves::are_empty(cx, id, &[brick]).await? {
            volume.retired.push(retired);
            continue;
        }
        replicas::forget_dropped(&mut cx.store, brick, usize::MAX).await?;
        let state = cx.volume_mut(id)?;
        state.stamps.remove(&brick);
        state.scrubs.remove(&brick);
        state.moving.expected.retain(|(_, other)| *other != brick);
    }
    set_layout(cx, &volume)
}
