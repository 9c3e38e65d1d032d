//! Which pool each set is in, and which policy each file follows: that of the nearest directory above it that has one.
//!
//! Policies belong to a site, as its layout does, and so are no rows of the tree. A volume that has none pays nothing.

use std::collections::BTreeSet;

use shardvol_format::catalog::{
    Brick, CatalogError, DEFAULT_POOL, FsError, Inode, Kind, MAX_POLICIES, Part, Policy, Pool, PoolError, Redundancy,
    SetPolicy, Volume, is_name,
};
use shardvol_format::stored::rows::Lineage;
use shardvol_format::stored::state::Site;
use shardvol_format::{BrickId, Gfid, VolumeId};

use super::choice::Rule;
use super::cooling;
use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::{MAX_DEPTH, parse};
use crate::{Outcome, refuse_if, tree};

own! {
    HOMES: (VolumeId, Gfid) => [Gfid; 2];
}

/// Puts bricks of whole sets, which are for `redundancy`, into a pool. It is made if there is none of that name.
pub(super) fn assign(volume: &mut Volume, name: &str, redundancy: Redundancy, bricks: &[BrickId]) -> Outcome {
    if !is_name(name, "-_.") {
        return Err(CatalogError::BadName { name: name.to_owned() });
    }
    if let Some(own) = volume.pool(name).filter(|own| *own != redundancy) {
        return Err(PoolError::Mismatch { name: name.to_owned(), own, other: redundancy }.into());
    }
    volume.pools.values_mut().for_each(|pool| pool.bricks.retain(|brick| !bricks.contains(brick)));
    if name != DEFAULT_POOL {
        let pool = volume.pools.entry(name.to_owned()).or_insert(Pool { redundancy, bricks: BTreeSet::new() });
        pool.bricks.extend(bricks);
    }
    Ok(())
}

/// Forgets the bricks that have left the sets, and the pools that have none.
pub(super) fn prune(Volume { bricks, pools, .. }: &mut Volume) {
    pools.values_mut().for_each(|pool| pool.bricks.retain(|id| bricks.iter().any(|brick| brick.id == *id)));
    pools.retain(|_, pool| !pool.bricks.is_empty());
}

/// Checks that a layout has a place for the files under a policy of the volume `owner`.
fn check_policy(layout: &Volume, owner: &str, policy: &Policy) -> Outcome {
    let (name, wanted) = (policy.pool.clone(), layout.redundancy_under(policy));
    match layout.sets_of(&policy.pool).find(|set| layout.is_staying(set[0].id)).map(<[Brick]>::len) {
        None if name == DEFAULT_POOL => Err(PoolError::LastDefaultSet.into()),
        None => Err(PoolError::InUse { name, volume: owner.to_owned() }.into()),
        Some(width) if width < wanted.width() => Err(PoolError::TooNarrow { name, wanted, width }.into()),
        Some(_) => wanted.check_sets(wanted.width()),
    }
}

/// Checks that all files of a volume and its clones would have a place in a new layout.
pub(super) fn check_policies(site: &Site, layout: &Volume) -> Outcome {
    check_policy(layout, &layout.name, &Policy::default())?;
    for state in site.family(layout.id)?.into_iter().filter_map(|id| site.volumes.get(&id)) {
        state.policies.values().try_for_each(|policy| check_policy(layout, &state.volume.name, policy))?;
    }
    Ok(())
}

/// As it is now, or as the last cut that has it sees it.
fn last_inode(lineage: &Lineage) -> Outcome<Option<Inode>> {
    lineage.iter().rev().find_map(|(_, value)| value.as_ref()).map(parse).transpose()
}

pub(crate) async fn set_policy(cx: &mut Context, command: SetPolicy) -> Outcome {
    let SetPolicy { name, directory, pool, redundancy } = command;
    let site = cx.site.clone();
    let (state, layout) = site.named(&name).map(|state| (state, &state.volume))?;
    state.check_idle()?;
    refuse_if(tree::inode(cx, layout.id, directory).await?.kind != Kind::Directory, FsError::NotDirectory)?;
    if pool.is_none() && redundancy.is_none() {
        cx.volume_mut(layout.id)?.policies.remove(&directory).ok_or(PoolError::NoPolicy)?;
        return walk_again(cx, layout.id);
    }
    let (_, Policy { pool: present, .. }) = policy(cx, layout.id, directory).await?;
    let policy = Policy { pool: pool.unwrap_or(present), redundancy };
    if !layout.sets_of(&policy.pool).any(|set| layout.is_staying(set[0].id)) {
        return Err(PoolError::Unknown { name: policy.pool, volume: name }.into());
    }
    check_policy(layout, &name, &policy)?;
    let state = cx.volume_mut(layout.id)?;
    state.policies.insert(directory, policy);
    state.had_policies = true;
    if state.policies.len() > MAX_POLICIES {
        return Err(PoolError::TooManyPolicies.into());
    }
    walk_again(cx, layout.id)
}

/// Has the leader go over all shards on a volume's bricks, from the first.
pub(super) fn walk_again(cx: &mut Context, volume: VolumeId) -> Outcome {
    let moving = &mut cx.volume_mut(cx.site.host(volume)?.volume.id)?.moving;
    (moving.round, moving.is_due) = (moving.round + 1, true);
    Ok(())
}

/// The policy that holds for an inode, and the directory that it is from. One that is left only in snapshots goes
/// by where it last was. If a directory on the way is gone or has yet to arrive, the root's holds, from nowhere.
pub(crate) async fn policy(cx: &mut Context, volume: VolumeId, mut gfid: Gfid) -> Outcome<(Option<Gfid>, Policy)> {
    let site = cx.site.clone();
    let policies = &site.volume(volume)?.policies;
    if let Some([home, governor]) = cx.store.get(HOMES, &(volume, gfid)).await? {
        gfid = if parent(&mut cx.store, volume, home).await?.is_some() { home } else { governor };
    }
    // Rows from another site may lead in a circle.
    for _ in 0..MAX_DEPTH {
        if gfid == Gfid::ROOT || policies.contains_key(&gfid) {
            return Ok((Some(gfid), policies.get(&gfid).cloned().unwrap_or_default()));
        }
        let Some(parent) = parent(&mut cx.store, volume, gfid).await? else { break };
        gfid = parent;
    }
    Ok((None, policies.get(&Gfid::ROOT).cloned().unwrap_or_default()))
}

async fn parent(store: &mut Store, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Gfid>> {
    Ok(last_inode(&tree::lineage(store, &(volume, gfid, Part::Inode)).await?)?.map(|inode| inode.parent))
}

/// Where a file's shards belong in the `layout` of its volume.
pub(crate) async fn rule<'a>(cx: &mut Context, layout: &'a Volume, gfid: Gfid) -> Outcome<Rule<'a>> {
    if cx.site.volume(layout.id)?.policies.is_empty() {
        return Ok(Rule::of(layout));
    }
    Ok(Rule::under(layout, &policy(cx, layout.id, gfid).await?.1))
}

/// Has shards follow an inode that has come under another policy.
pub(crate) async fn follow_inode(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    old: &Lineage,
    new: &Lineage,
) -> Outcome {
    let state = cx.site.volume(volume)?;
    let (has_any, has_own) = (state.had_policies, state.policies.contains_key(&gfid));
    if !has_any || new.is_empty() {
        return if has_any { forget_policy(cx, volume, gfid, has_own).await } else { Ok(()) };
    }
    let (Some(before), Some(after)) = (last_inode(old)?, last_inode(new)?) else { return Ok(()) };
    if before.parent == after.parent || has_own {
        return Ok(());
    }
    let has_home = cx.store.get(HOMES, &(volume, gfid)).await?.is_some();
    let (governor, was) = policy(cx, volume, if has_home { gfid } else { before.parent }).await?;
    // The inode has only its last name, and a link must not take the file out from under its policy.
    if after.kind == Kind::File && after.links > 1 {
        if !has_home {
            cx.store.put(HOMES, &(volume, gfid), &[before.parent, governor.unwrap_or(Gfid::ROOT)]);
        }
        return Ok(());
    }
    if has_home {
        cx.store.delete(HOMES, &(volume, gfid));
    }
    match policy(cx, volume, after.parent).await? {
        (Some(_), policy) if policy == was => Ok(()),
        // A walk that began anew at each such rename might never end.
        _ if after.kind == Kind::Directory => {
            let moving = &mut cx.volume_mut(cx.site.host(volume)?.volume.id)?.moving;
            (moving.is_due, moving.walks_again) = (true, true);
            Ok(())
        }
        _ => cooling::note_file(cx, volume, gfid).await,
    }
}

/// A file that is renamed with one name left follows that name, even within its directory.
pub(crate) async fn follow_rename(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome {
    let has_home = cx.site.volume(volume)?.had_policies && cx.store.get(HOMES, &(volume, gfid)).await?.is_some();
    if has_home && tree::inode(cx, volume, gfid).await?.links == 1 {
        cx.store.delete(HOMES, &(volume, gfid));
        cooling::note_file(cx, volume, gfid).await?;
    }
    Ok(())
}

/// No cut sees the inode any more, so no restore can bring it back.
async fn forget_policy(cx: &mut Context, volume: VolumeId, gfid: Gfid, has_own: bool) -> Outcome {
    if cx.store.get(HOMES, &(volume, gfid)).await?.is_some() {
        cx.store.delete(HOMES, &(volume, gfid));
    }
    if has_own {
        cx.volume_mut(volume)?.policies.remove(&gfid);
    }
    Ok(())
}

/// Has a file of a volume's clone follow the policy that it followed in `source`.
pub(crate) async fn adopt_home(cx: &mut Context, clone: VolumeId, source: VolumeId, gfid: Gfid) -> Outcome {
    if cx.site.volume(clone)?.had_policies
        && let Some(home) = cx.store.get(HOMES, &(source, gfid)).await?
    {
        cx.store.put(HOMES, &(clone, clone.adopt(gfid)), &home.map(|directory| clone.adopt(directory)));
    }
    Ok(())
}
