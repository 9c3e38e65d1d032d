//! Turns quotas on and off. The tree is counted, or cleared of their rows, a page at a time and while it is in use.
//!
//! How far that has got is a row of the tree too. So a restored or promoted volume goes on from where its cut was.

use bytes::Bytes;
use shardvol_format::catalog::{
    AdvanceCensus, CatalogError, Child, Kind, Limits, Part, Place, QuotaError, QuotaPart, Row, SwitchQuotas, Usage,
};
use shardvol_format::stored::rows::{Account, Census, Passed, RowKey};
use shardvol_format::stored::state::{NOW, Site};
use shardvol_format::{CutId, Gfid, VolumeId, decode, encode};

use super::{aliases, usage};
use crate::context::Context;
use crate::store::Store;
use crate::tree::{PAGE, Saved, parse, value_at};
use crate::{Outcome, tree};

/// How many accounts one step changes before it ends, since each inode costs as many as it is deep.
const MAX_CHANGES: usize = 2 * PAGE;

fn census_key(volume: VolumeId) -> RowKey {
    (volume, Gfid::ROOT, Part::Quota(QuotaPart::Census))
}

/// Checks that a row from another site can be read back.
pub(crate) fn is_sound_row(part: &QuotaPart, value: &[u8], longest_name: usize) -> bool {
    match part {
        QuotaPart::Census => decode::<Census>(value).is_ok(),
        QuotaPart::Limits(_) => decode::<Limits>(value).is_ok(),
        QuotaPart::Account => decode::<Account>(value).is_ok(),
        QuotaPart::Alias(_, name) => shardvol_format::catalog::check_name(name, longest_name).is_ok(),
    }
}

async fn census(cx: &mut Context, volume: VolumeId) -> Outcome<Option<Census>> {
    tree::row(cx, &census_key(volume)).await
}

async fn set_census(cx: &mut Context, volume: VolumeId, census: Option<&Census>) -> Outcome {
    let saved = tree::set(cx, &census_key(volume), census.map(|census| encode(census).into())).await?;
    follow_census(cx, volume, saved)
}

/// Keeps `has_quotas` true to its row, however that has come to change.
pub(crate) fn follow_census(cx: &mut Context, volume: VolumeId, saved: Option<Saved>) -> Outcome {
    let Some(Saved { new, .. }) = saved else { return Ok(()) };
    let census = value_at(&new, NOW).map(parse).transpose()?;
    let has_quotas = matches!(census, Some(Census::Counting(_) | Census::Complete));
    if usage::has_quotas(&cx.site, volume) != has_quotas {
        cx.volume_mut(volume)?.volume.has_quotas = has_quotas;
    }
    Ok(())
}

/// Whether the accounts hold an inode.
pub(super) async fn is_counted(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<bool> {
    Ok(match census(cx, volume).await? {
        Some(Census::Counting(Some((last, _)))) => gfid <= last,
        census => census == Some(Census::Complete),
    })
}

pub(crate) async fn is_counting(cx: &mut Context, volume: VolumeId) -> Outcome<bool> {
    Ok(matches!(census(cx, volume).await?, Some(Census::Counting(_))))
}

/// Whether `AdvanceCensus` has anything to do.
pub(crate) async fn is_census_due(cx: &mut Context, volume: VolumeId) -> Outcome<bool> {
    Ok(check_own_tree(&cx.site, volume).is_ok() && !matches!(census(cx, volume).await?, None | Some(Census::Complete)))
}

/// Checks that this site may change a volume's rows, though perhaps no client may.
pub(crate) fn check_own_tree(site: &Site, volume: VolumeId) -> Outcome {
    let state = site.volume(volume)?;
    if state.inbound.is_some() {
        Err(CatalogError::IsSecondary { name: state.volume.name.clone() })
    } else if state.volume.is_frozen {
        Err(CatalogError::SwitchingOver)
    } else {
        state.check_idle()
    }
}

pub(crate) async fn switch_quotas(cx: &mut Context, SwitchQuotas { volume, on }: SwitchQuotas) -> Outcome {
    check_own_tree(&cx.site, volume)?;
    let census = match (census(cx, volume).await?, on) {
        (None, true) => Census::Counting(None),
        (Some(Census::Clearing(_)), true) => return Err(CatalogError::Busy),
        (Some(_), true) => return Err(QuotaError::AlreadyEnabled.into()),
        (None | Some(Census::Clearing(_)), false) => return Err(QuotaError::AlreadyDisabled.into()),
        (Some(_), false) => Census::Clearing(None),
    };
    set_census(cx, volume, Some(&census)).await
}

pub(crate) async fn advance_census(cx: &mut Context, AdvanceCensus { volume }: AdvanceCensus) -> Outcome<bool> {
    check_own_tree(&cx.site, volume)?;
    let census = match census(cx, volume).await? {
        None | Some(Census::Complete) => return Ok(true),
        Some(Census::Counting(after)) => Some(count_page(cx, volume, after).await?),
        Some(Census::Clearing(after)) => clear_page(cx, volume, after).await?,
    };
    set_census(cx, volume, census.as_ref()).await?;
    Ok(matches!(census, None | Some(Census::Complete)))
}

async fn count_page(cx: &mut Context, volume: VolumeId, after: Passed) -> Outcome<Census> {
    let (rows, following) = tree::walk(&mut cx.store, volume, NOW, after).await?;
    // Names come first. They may move a charge, which goes by the census as it is stored.
    for Row { gfid: parent, part, value } in &rows {
        if let (Part::Entry(name), Some(value)) = (part, value)
            && let Child { gfid, kind } = parse(value)?
            && kind != Kind::Directory
        {
            aliases::name_found(cx, volume, gfid, &Place { parent: *parent, name: name.clone() }).await?;
        }
    }
    let mut changes = 0;
    for Row { gfid, part, .. } in rows.into_iter().filter(|row| row.part == Part::Inode) {
        let (directory, usage) = usage::charged(cx, volume, gfid).await?;
        changes += usage::exchange(cx, volume, directory, Usage::default(), usage).await?;
        if changes >= MAX_CHANGES {
            return Ok(Census::Counting(Some((gfid, part))));
        }
    }
    Ok(if following.is_some() { Census::Counting(following) } else { Census::Complete })
}

async fn clear_page(cx: &mut Context, volume: VolumeId, after: Passed) -> Outcome<Option<Census>> {
    let (rows, following) = tree::walk(&mut cx.store, volume, NOW, after).await?;
    for Row { gfid, part, .. } in rows {
        if matches!(&part, Part::Quota(part) if *part != QuotaPart::Census) {
            tree::set_plain(cx, &(volume, gfid, part), None).await?;
        }
    }
    Ok(following.is_some().then_some(Census::Clearing(following)))
}

/// A row of a cut of `source` as its clone has it, if at all. A clone's GFIDs are in another order, so a walk that
/// had not ended begins anew.
pub(crate) async fn adopt_quota_row(
    store: &mut Store,
    clone: VolumeId,
    (source, cut): (VolumeId, CutId),
    part: &mut QuotaPart,
    value: Bytes,
) -> Outcome<Option<Vec<u8>>> {
    Ok(match part {
        QuotaPart::Census => Some(encode(&match parse(&value)? {
            Census::Counting(_) => Census::Counting(None),
            Census::Complete => Census::Complete,
            Census::Clearing(_) => Census::Clearing(None),
        })),
        QuotaPart::Account => {
            let (Account { parent, usage }, census) =
                (parse(&value)?, tree::row_at(store, &census_key(source), cut).await?);
            (census == Some(Census::Complete)).then(|| encode(&Account { parent: clone.adopt(parent), usage }))
        }
        QuotaPart::Limits(directory) | QuotaPart::Alias(directory, _) => {
            *directory = clone.adopt(*directory);
            Some(value.into())
        }
    })
}
