//! A secondary's side of a session: rows and shards that no reader sees until one commit shows all.
//!
//! Staged values are written in the volume's epoch, and readers look at the cut before it.

use shardvol_format::catalog::{
    BeginStage, CatalogError, Child, Cut, FsError, Inode, Kind, MAX_NAME, Part, Publish, Resume, Row, Stage, StageRows,
    Standing, check_name,
};
use shardvol_format::options::SHARD_SIZES;
use shardvol_format::stored::rows::RowKey;
use shardvol_format::stored::state::{Cursor, Inbound, Site};
use shardvol_format::{Gfid, SessionId, VolumeId, decode};

use super::{arrivals, ends, wanted};
use crate::context::Context;
use crate::tree::{Difference, PAGE};
use crate::{Outcome, cuts, files, generations, quotas, tree, writers};

/// Checks that a row from the other site can be read back. Shards are stored by this site alone.
fn is_sound(row: &Row, longest_name: usize) -> bool {
    let Some(value) = &row.value else { return (row.gfid, &row.part) != (Gfid::ROOT, &Part::Inode) };
    match &row.part {
        Part::Inode => decode::<Inode>(value)
            .is_ok_and(|inode| inode.kind != Kind::File || SHARD_SIZES.contains(&inode.shard_size)),
        Part::Entry(name) => check_name(name, longest_name).is_ok() && decode::<Child>(value).is_ok(),
        Part::Xattr(_) => decode::<Vec<u8>>(value).is_ok(),
        Part::Orphan(_) => true,
        Part::Quota(part) => quotas::is_sound_row(part, value, longest_name),
        Part::Shard(_) => false,
    }
}

pub(crate) fn inbound_mut(cx: &mut Context, volume: VolumeId) -> Outcome<&mut Inbound> {
    cx.volume_mut(volume)?.inbound.as_mut().ok_or(CatalogError::NoSession)
}

pub(crate) async fn resume(cx: &mut Context, Resume { session }: Resume) -> Outcome<Standing> {
    let (state, end) = cx.site.session(session)?;
    if !end.is_sending {
        state.check_idle()?;
        fence_senders(cx, state.volume.id).await?;
    }
    ends::standing(cx, session).await
}

pub(crate) async fn fence_senders(cx: &mut Context, volume: VolumeId) -> Outcome {
    inbound_mut(cx, volume)?.sender = generations::next_generation(&mut cx.store).await?;
    writers::drop_open(cx, volume).await
}

pub(crate) async fn diverged(
    cx: &mut Context,
    session: SessionId,
    cursor: &Cursor,
) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
    let (state, session) = cx.site.fed_by(session)?;
    tree::differences(cx, state.volume.id, (session.position.id, state.shown()), cursor).await
}

/// The volume of a stage whose sender is the latest, and whether the stage has begun.
fn sending(site: &Site, stage: Stage) -> Outcome<(VolumeId, bool)> {
    let (state, session) = site.fed_by(stage.session)?;
    let inbound = state.inbound.filter(|inbound| inbound.sender == stage.sender && session.peer_cut == stage.from);
    Ok((state.volume.id, inbound.ok_or(CatalogError::Superseded)?.staging == Some(stage.to.id)))
}

pub(crate) fn staging(site: &Site, stage: Stage) -> Outcome<VolumeId> {
    let (volume, has_begun) = sending(site, stage)?;
    if has_begun { Ok(volume) } else { Err(CatalogError::Superseded) }
}

pub(crate) async fn begin_stage(cx: &mut Context, BeginStage { stage }: BeginStage) -> Outcome<bool> {
    let (volume, has_begun) = sending(&cx.site, stage)?;
    if has_begun {
        return Ok(true);
    }
    let is_clean = unstage(cx, volume).await?;
    inbound_mut(cx, volume)?.staging = is_clean.then_some(stage.to.id);
    Ok(is_clean)
}

/// Undoes a page of the staged rows. Says whether that was all.
pub(super) async fn unstage(cx: &mut Context, volume: VolumeId) -> Outcome<bool> {
    writers::drop_open(cx, volume).await?;
    let staged = tree::born_in(&mut cx.store, volume, cx.site.volume(volume)?.epoch).await?;
    for key in &staged {
        unstage_row(cx, key).await?;
    }
    Ok(staged.len() < PAGE)
}

pub(super) async fn unstage_row(cx: &mut Context, key: &RowKey) -> Outcome {
    let (epoch, old) = (cx.site.volume(key.0)?.epoch, tree::lineage(&mut cx.store, key).await?);
    let shown = old.iter().filter(|(born, _)| *born != epoch).cloned().collect();
    files::save_any_row(cx, key, old, &shown).await
}

pub(crate) async fn stage_rows(cx: &mut Context, StageRows { stage, rows }: StageRows) -> Outcome {
    let volume = staging(&cx.site, stage)?;
    for row in rows {
        if !is_sound(&row, cx.site.volume(volume)?.volume.room_for(MAX_NAME)) {
            return Err(FsError::Invalid.into());
        }
        files::set_any_row(cx, &(volume, row.gfid, row.part), row.value).await?;
    }
    Ok(())
}

/// Whether any row of a file is staged.
pub(crate) async fn is_staged(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<bool> {
    let epoch = cx.site.volume(volume)?.epoch;
    tree::has_row_born_in(&mut cx.store, volume, epoch, gfid).await
}

pub(crate) async fn publish(cx: &mut Context, Publish { stage }: Publish) -> Outcome<Standing> {
    let (volume, now) = (staging(&cx.site, stage)?, cx.now);
    fence_senders(cx, volume).await?;
    arrivals::forget_arrivals(cx, volume).await?;
    wanted::forget_wanted(&mut cx.store, volume, usize::MAX).await?;
    cuts::retain_shown(cx, stage.session).await?;
    let (before, (state, session)) = (*inbound_mut(cx, volume)?, cx.site.session(stage.session)?);
    let (shown, epoch, left) = (state.shown(), state.epoch, session.position);
    let shown_since = (left.id == shown).then_some(now);
    *inbound_mut(cx, volume)? = Inbound { staging: None, taken: Some(stage.to.time), shown_since, ..before };
    let (_, session) = cx.session_mut(stage.session)?;
    (session.position, session.peer_cut) = (Cut { id: epoch, ..stage.to }, stage.to.id);
    cx.volume_mut(volume)?.epoch.0 += 1;
    cuts::forget_cut(cx, volume, left.id).await?;
    ends::standing(cx, stage.session).await
}
