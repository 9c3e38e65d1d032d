//! Changes to a whole volume. They go a page of rows at a time, so that none stalls the log, and
//! any leader can finish one that another began. No data is copied.

use shardvol_format::catalog::{
    Advance, CatalogError, Child, CloneSnapshot, DeleteVolume, Inode, Part, RestoreSnapshot, Row, Shard, Volume,
};
use shardvol_format::stored::state::{Cursor, Site, VolumeState, Work};
use shardvol_format::{CutId, Gfid, ShardId, VolumeId, encode};

use crate::context::Context;
use crate::tree::{Difference, PAGE, parse};
use crate::{Outcome, cuts, files, generations, placement, quotas, replicas, sessions, tree, writers};

pub(crate) async fn advance_work(cx: &mut Context, Advance { volume }: Advance) -> Outcome<bool> {
    let rest = match cx.site.volumes.get(&volume).and_then(|state| state.work.clone()) {
        None => return Ok(true),
        Some(Work::Purge) => return purge(cx, volume).await,
        Some(Work::Promote { term }) => sessions::go_on_promoting(cx, volume, term).await?,
        Some(Work::Restore { cuts, cursor }) => go_on_restoring(cx, volume, cuts, &cursor).await?,
        Some(Work::Clone { source, cut, after }) => go_on_cloning(cx, volume, source, cut, after).await?,
    };
    let work = &mut cx.volume_mut(volume)?.work;
    *work = rest;
    Ok(work.is_none())
}

/// Checks that nobody can see a volume change. Its clients leave soon after it is stopped.
fn check_deserted(site: &Site, state: &VolumeState) -> Outcome {
    state.check_idle()?;
    if state.volume.started {
        Err(CatalogError::NotStopped { name: state.volume.name.clone() })
    } else if site.clients_of(state.volume.id).next().is_some() {
        Err(CatalogError::Busy)
    } else {
        Ok(())
    }
}

pub(crate) async fn restore_snapshot(
    cx: &mut Context,
    RestoreSnapshot { volume, snapshot }: RestoreSnapshot,
) -> Outcome<String> {
    let state = cx.site.volume(volume)?;
    if state.inbound.is_some() {
        return Err(CatalogError::IsSecondary { name: state.volume.name.clone() });
    }
    if state.volume.is_frozen {
        return Err(CatalogError::SwitchingOver);
    }
    check_deserted(&cx.site, state)?;
    let (then, now) = (state.snapshot(snapshot)?.cut.id, cuts::cut_at_rest(cx, volume).await?);
    let name = cuts::keep_cut(cx, volume, "before-restore", now, None).await?;
    cx.volume_mut(volume)?.work = Some(Work::Restore { cuts: (then, now.id), cursor: Cursor::after(then) });
    Ok(name)
}

async fn go_on_restoring(
    cx: &mut Context,
    volume: VolumeId,
    cuts: (CutId, CutId),
    cursor: &Cursor,
) -> Outcome<Option<Work>> {
    let (differences, following) = tree::differences(cx, volume, cuts, cursor).await?;
    // An old version does not descend from the present one, and a session must not think so.
    let origin = generations::next_generation(&mut cx.store).await?;
    for Difference { gfid, part, mut old, new } in differences {
        if let (Part::Shard(_), Some(value)) = (&part, &mut old) {
            let (row, now): (Shard, Option<Shard>) = (parse(value)?, new.as_ref().map(parse).transpose()?);
            if now.is_some_and(|now| now.label() == row.label()) {
                continue;
            }
            *value = encode(&Shard { origin, cloned: None, ..row }).into();
        }
        files::set_any_row(cx, &(volume, gfid, part), old).await?;
    }
    Ok(following.map(|cursor| Work::Restore { cuts, cursor }))
}

pub(crate) async fn clone_snapshot(
    cx: &mut Context,
    CloneSnapshot { volume: source, snapshot, clone: id, name }: CloneSnapshot,
) -> Outcome {
    let (state, host) = (cx.site.volume(source)?, Some(cx.site.host(source)?.volume.id));
    let Volume { replica, code, pools, bricks, draining, retired, mut reconfigured, encryption, own_wrapping, .. } =
        state.volume.clone();
    reconfigured.remove("features.read-only");
    let (volume, cut) = (
        Volume {
            id,
            name,
            replica,
            code,
            pools,
            bricks,
            draining,
            retired,
            reconfigured,
            host,
            encryption,
            own_wrapping,
            ..Volume::default()
        },
        state.snapshot(snapshot)?.cut.id,
    );
    cx.site.info().check_name(&volume)?;
    let policies = state.policies.iter().map(|(directory, policy)| (id.adopt(*directory), policy.clone()));
    let (policies, had_policies) = (policies.collect(), state.had_policies);
    super::add_volume(cx, volume, Some(Work::Clone { source, cut, after: None }));
    let clone = cx.volume_mut(id)?;
    (clone.policies, clone.had_policies) = (policies, had_policies);
    Ok(())
}

async fn go_on_cloning(
    cx: &mut Context,
    volume: VolumeId,
    source: VolumeId,
    cut: CutId,
    after: Option<(Gfid, Part)>,
) -> Outcome<Option<Work>> {
    let ((rows, after), origin) =
        (tree::walk(&mut cx.store, source, cut, after).await?, generations::next_generation(&mut cx.store).await?);
    for Row { gfid, mut part, value } in rows {
        if part == Part::Inode {
            placement::adopt_home(cx, volume, source, gfid).await?;
        }
        let value = value.unwrap_or_default();
        let value = match &mut part {
            Part::Inode => {
                parse(&value).map(|inode: Inode| encode(&Inode { parent: volume.adopt(inode.parent), ..inode }))?
            }
            Part::Entry(_) => {
                parse(&value).map(|child: Child| encode(&Child { gfid: volume.adopt(child.gfid), ..child }))?
            }
            Part::Shard(index) => {
                let row: Shard = parse(&value)?;
                encode(&Shard { origin, lender: Some(row.piece(ShardId { gfid, index: *index })), cloned: None, ..row })
            }
            Part::Orphan(orphan) => {
                *orphan = volume.adopt(*orphan);
                value.into()
            }
            Part::Xattr(_) => value.into(),
            Part::Quota(part) => {
                match quotas::adopt_quota_row(&mut cx.store, volume, (source, cut), part, value).await? {
                    Some(value) => value,
                    None => continue,
                }
            }
        };
        files::set_any_row(cx, &(volume, volume.adopt(gfid), part), Some(value.into())).await?;
    }
    Ok(after.is_some().then_some(Work::Clone { source, cut, after }))
}

pub(crate) async fn delete_volume(cx: &mut Context, DeleteVolume { name }: DeleteVolume) -> Outcome<VolumeId> {
    let state = cx.site.named(&name)?;
    let volume = state.volume.id;
    check_deserted(&cx.site, state)?;
    let has_clones = cx.site.volumes.values().any(|other| other.volume.host == Some(volume));
    let held = [
        (!state.sessions.is_empty(), "geo-replication sessions"),
        (!state.snapshots.is_empty(), "snapshots"),
        (has_clones, "clones"),
    ];
    if let Some((_, what)) = held.into_iter().find(|(has, _)| *has) {
        return Err(CatalogError::StillHas { name, what: what.to_owned() });
    }
    writers::drop_open(cx, volume).await?;
    sessions::forget_arrivals(cx, volume).await?;
    cx.volume_mut(volume)?.work = Some(Work::Purge);
    Ok(volume)
}

/// A clone's pieces are collected. Bricks that were the volume's own are out of service by now, and keep theirs.
async fn purge(cx: &mut Context, volume: VolumeId) -> Outcome<bool> {
    let rows = tree::lineages(&mut cx.store, volume, None, PAGE).await?;
    let mut is_done = rows.len() < PAGE;
    for (key, lineage) in rows {
        files::save_any_row(cx, &key, lineage, &Vec::new()).await?;
    }
    is_done &= sessions::forget_wanted(&mut cx.store, volume, PAGE).await? < PAGE;
    let own = cx.site.volume(volume)?.volume.clone();
    for brick in own.all_bricks().filter(|_| own.host.is_none()) {
        is_done &= replicas::forget_dropped(&mut cx.store, brick.id, PAGE).await? < PAGE;
    }
    if is_done {
        files::forget_reserved(&mut cx.store, volume);
        sessions::forget_count_of_arrivals(&mut cx.store, volume);
        cx.site_mut().volumes.remove(&volume);
    }
    Ok(is_done)
}
