//! Directories' limits, and the check of the commands that could pass one.
//!
//! Only those are checked that add a name or a clone. What a writer reports has been accepted already, and so has all
//! that a session brings.

use shardvol_format::catalog::{
    FsError, Growth, Kind, Limits, Measure, Part, Quota, QuotaError, QuotaPart, SetLimit, Usage,
};
use shardvol_format::stored::rows::{Account, RowKey};
use shardvol_format::{BLOCK, Gfid, VolumeId, encode};

use super::usage::account_key;
use super::{census, usage};
use crate::context::Context;
use crate::tree::{PAGE, parse};
use crate::{Outcome, refuse_if, tree};

/// The quotas that a command may add to, as they were before it.
pub(crate) struct Bounds {
    volume: VolumeId,
    quotas: Vec<Quota>,
    creates: bool,
}

/// All lie under the root, so that they can be listed.
pub(super) fn limits_key(volume: VolumeId, directory: Gfid) -> RowKey {
    (volume, Gfid::ROOT, Part::Quota(QuotaPart::Limits(directory)))
}

pub(crate) async fn set_limit(cx: &mut Context, SetLimit { volume, directory, measure, limit }: SetLimit) -> Outcome {
    census::check_own_tree(&cx.site, volume)?;
    if !usage::has_quotas(&cx.site, volume) {
        return Err(QuotaError::Disabled { name: cx.site.volume(volume)?.volume.name.clone() }.into());
    }
    refuse_if(tree::inode(cx, volume, directory).await?.kind != Kind::Directory, FsError::NotDirectory)?;
    refuse_if(limit.is_some_and(|limit| limit.hard == 0 || limit.soft_percent > 100), FsError::Invalid)?;
    let key = limits_key(volume, directory);
    let mut limits: Limits = tree::row(cx, &key).await?.unwrap_or_default();
    let slot = match measure {
        Measure::Bytes => &mut limits.bytes,
        Measure::Objects => &mut limits.objects,
    };
    std::mem::replace(slot, limit).or(limit).ok_or(QuotaError::NoLimit)?;
    tree::set_plain(cx, &key, (limits != Limits::default()).then(|| encode(&limits).into())).await
}

async fn usage(cx: &mut Context, volume: VolumeId, directory: Gfid) -> Outcome<Usage> {
    Ok(tree::row::<Account>(cx, &account_key(volume, directory))
        .await?
        .map(|account| account.usage)
        .unwrap_or_default())
}

/// The next directories that have a limit.
pub(crate) async fn quotas(cx: &mut Context, volume: VolumeId, after: Gfid) -> Outcome<Vec<Quota>> {
    let (_, root, last) = limits_key(volume, after);
    let mut quotas = Vec::new();
    for (part, value) in tree::rows_after(cx, volume, root, last, PAGE).await? {
        if let Part::Quota(QuotaPart::Limits(directory)) = part {
            quotas.push(Quota { directory, limits: parse(&value)?, usage: usage(cx, volume, directory).await? });
        }
    }
    Ok(quotas)
}

/// The directory in which an inode counts, and then those above it that have a limit, nearest first.
pub(crate) async fn quotas_over(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Quota>> {
    let ((nearest, _), mut quotas) = (usage::charged(cx, volume, gfid).await?, Vec::new());
    for (directory, Account { usage, .. }) in usage::accounts(cx, volume, nearest).await? {
        let limits = tree::row(cx, &limits_key(volume, directory)).await?;
        if limits.is_some() || directory == nearest {
            quotas.push(Quota { directory, limits: limits.unwrap_or_default(), usage });
        }
    }
    Ok(quotas)
}

/// The quotas that a command adds to, before it is applied.
pub(crate) async fn bounds(cx: &mut Context, growth: Option<Growth>) -> Outcome<Option<Bounds>> {
    let Some(Growth { volume, gfids, creates }) = growth else { return Ok(None) };
    if !usage::has_quotas(&cx.site, volume) {
        return Ok(None);
    }
    let mut quotas = Vec::new();
    for gfid in gfids.into_iter().flatten() {
        quotas.extend(Box::pin(quotas_over(cx, volume, gfid)).await?);
    }
    Ok(Some(Bounds { volume, quotas, creates }))
}

/// Refuses a command that has added to a directory which is then over a limit. As in Gluster, nothing can be
/// created where no block can be written.
pub(crate) async fn check_bounds(cx: &mut Context, Bounds { volume, quotas, creates }: Bounds) -> Outcome {
    for before in quotas {
        let after = Quota { usage: usage(cx, volume, before.directory).await?, ..before };
        let passes = |measure| {
            before.limit(measure).is_some_and(|limit| after.used(measure) > limit.hard.max(before.used(measure)))
        };
        let is_full = creates && before.room(Measure::Bytes).is_some_and(|room| room < BLOCK as u64);
        refuse_if(is_full || passes(Measure::Bytes) || passes(Measure::Objects), FsError::QuotaExceeded)?;
    }
    Ok(())
}
