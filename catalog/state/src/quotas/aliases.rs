//! Keeps a file with several names counted in a directory that has one of them.
//!
//! A file counts at its *home*, the place in its inode. Under quotas it keeps that for as long as it has the name, and
//! its other names are listed as *aliases*, so that one can take over.

use shardvol_format::catalog::{Child, Inode, Part, Place, QuotaPart};
use shardvol_format::stored::rows::RowKey;
use shardvol_format::{Gfid, VolumeId};

use super::usage;
use crate::context::Context;
use crate::{Outcome, files, tree};

fn alias_key(volume: VolumeId, gfid: Gfid, at: &Place) -> RowKey {
    (volume, gfid, Part::Quota(QuotaPart::Alias(at.parent, at.name.clone())))
}

/// An inode's home, unless it has lost that name.
async fn home(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Place>> {
    let Some(Inode { parent, name, .. }) = tree::row(cx, &(volume, gfid, Part::Inode)).await? else { return Ok(None) };
    let child = tree::row::<Child>(cx, &(volume, parent, Part::Entry(name.clone()))).await?;
    Ok(child.filter(|child| child.gfid == gfid).map(|_| Place { parent, name }))
}

/// Takes note that an inode has been given a name.
pub(crate) async fn name_given(cx: &mut Context, volume: VolumeId, gfid: Gfid, at: &Place) -> Outcome {
    if usage::has_quotas(&cx.site, volume) && home(cx, volume, gfid).await?.is_some() {
        files::change_inode(cx, volume, gfid, |_| {}).await?;
        return Box::pin(name_found(cx, volume, gfid, at)).await;
    }
    files::change_inode(cx, volume, gfid, |inode| (inode.parent, inode.name) = (at.parent, at.name.clone()))
        .await
        .map(drop)
}

/// Makes a name that an inode has an alias, or its home if it has none.
pub(super) async fn name_found(cx: &mut Context, volume: VolumeId, gfid: Gfid, at: &Place) -> Outcome {
    match home(cx, volume, gfid).await? {
        Some(home) if home == *at => Ok(()),
        Some(_) => tree::put_plain(cx, &alias_key(volume, gfid, at), &()).await,
        None => {
            let key = (volume, gfid, Part::Inode);
            let Some(inode) = tree::row::<Inode>(cx, &key).await? else { return Ok(()) };
            name_dropped(cx, volume, gfid, at).await?;
            files::set_inode(cx, volume, gfid, Some(&Inode { parent: at.parent, name: at.name.clone(), ..inode })).await
        }
    }
}

pub(crate) async fn name_dropped(cx: &mut Context, volume: VolumeId, gfid: Gfid, at: &Place) -> Outcome {
    if usage::has_quotas(&cx.site, volume) {
        tree::set_plain(cx, &alias_key(volume, gfid, at), None).await
    } else {
        Ok(())
    }
}

/// Has an alias take over, if the name that a file has lost was its home.
pub(crate) async fn keep_home(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome {
    if !usage::has_quotas(&cx.site, volume) {
        return Ok(());
    }
    let (_, _, first) = alias_key(volume, gfid, &Place { parent: Gfid::default(), name: Vec::new() });
    match tree::rows_from(cx, volume, gfid, first, 1).await?.into_iter().next() {
        Some((Part::Quota(QuotaPart::Alias(parent, name)), _)) => {
            Box::pin(name_found(cx, volume, gfid, &Place { parent, name })).await
        }
        _ => Ok(()),
    }
}
