//! Commands on names, with the rules of a local file system.
//!
//! A file that loses its last name becomes an orphan, since a client may still have it open.

use std::collections::BTreeSet;

use shardvol_format::catalog::{
    CatalogError, Child, Create, Destroy, FsError, Inode, Kind, Link, MAX_LINKS, MAX_TARGET, Part, Place, QuotaPart,
    Remove, Rename, Renaming, SET_GID,
};
use shardvol_format::stored::rows::RowKey;
use shardvol_format::{Gfid, VolumeId};

use super::{any_row, attributes, inodes};
use crate::context::Context;
use crate::tree::entry_key;
use crate::{Outcome, placement, quotas, refuse_if, tree, volumes, writers};

fn orphan_key(volume: VolumeId, gfid: Gfid) -> RowKey {
    (volume, Gfid::ROOT, Part::Orphan(gfid))
}

async fn add_name(cx: &mut Context, volume: VolumeId, at: &Place, child: Child) -> Outcome {
    refuse_if(tree::child(cx, volume, at).await?.is_some(), FsError::Exists)?;
    tree::put_plain(cx, &entry_key(volume, at), &child).await?;
    touch_directory(cx, volume, at.parent, i32::from(child.kind == Kind::Directory)).await
}

async fn drop_name(cx: &mut Context, volume: VolumeId, at: &Place, child: Child) -> Outcome {
    tree::set_plain(cx, &entry_key(volume, at), None).await?;
    quotas::name_dropped(cx, volume, child.gfid, at).await?;
    touch_directory(cx, volume, at.parent, -i32::from(child.kind == Kind::Directory)).await
}

async fn touch_directory(cx: &mut Context, volume: VolumeId, gfid: Gfid, links: i32) -> Outcome {
    let touch =
        |inode: &mut Inode| (inode.mtime, inode.links) = (inode.ctime, inode.links.saturating_add_signed(links));
    inodes::change_inode(cx, volume, gfid, touch).await.map(drop)
}

pub(crate) async fn create(cx: &mut Context, Create { volume, at, gfid, mut new }: Create) -> Outcome<Inode> {
    volumes::check_writable(&cx.site, volume)?;
    let own = &cx.site.volume(volume)?.volume;
    let binding = own.encryption.as_ref().map(|_| gfid).filter(|_| new.kind == Kind::File);
    refuse_if(new.target.len() > own.room_for(MAX_TARGET), FsError::NameTooLong)?;
    refuse_if(new.target.is_empty() == (new.kind == Kind::Symlink), FsError::Invalid)?;
    let key = (volume, gfid, Part::Inode);
    refuse_if(gfid == Gfid::default() || !tree::lineage(&mut cx.store, &key).await?.is_empty(), FsError::Invalid)?;
    let is_nameless = at.name.is_empty() && new.kind == Kind::File;
    if is_nameless {
        tree::put_plain(cx, &orphan_key(volume, gfid), &()).await?;
    } else {
        add_name(cx, volume, &at, Child { gfid, kind: new.kind }).await?;
    }
    let parent = tree::inode(cx, volume, at.parent).await?;
    if parent.mode & SET_GID != 0 {
        new.gid = parent.gid;
        new.mode |= if new.kind == Kind::Directory { SET_GID } else { 0 };
    }
    let (umask, mut inode) = (new.umask, attributes::new_inode(cx, volume, new, at.clone())?);
    (inode.links, inode.binding) = (inode.links - u32::from(is_nameless), binding);
    attributes::inherit(cx, volume, at.parent, gfid, inode, umask).await
}

pub(crate) async fn link(cx: &mut Context, Link { volume, at, gfid }: Link) -> Outcome {
    volumes::check_writable(&cx.site, volume)?;
    let inode = inodes::change_inode(cx, volume, gfid, |inode| inode.links = inode.links.saturating_add(1)).await?;
    refuse_if(inode.kind == Kind::Directory, FsError::NotPermitted)?;
    refuse_if(inode.links > MAX_LINKS, FsError::TooManyLinks)?;
    if inode.links == 1 {
        tree::set_plain(cx, &orphan_key(volume, gfid), None).await?;
    }
    add_name(cx, volume, &at, Child { gfid, kind: inode.kind }).await?;
    quotas::name_given(cx, volume, gfid, &at).await
}

pub(crate) async fn remove(cx: &mut Context, Remove { volume, at, directory, only }: Remove) -> Outcome<Gfid> {
    volumes::check_writable(&cx.site, volume)?;
    let child = tree::child(cx, volume, &at).await?.ok_or(FsError::NotFound)?;
    let is_directory = child.kind == Kind::Directory;
    refuse_if(directory && !is_directory, FsError::NotDirectory)?;
    refuse_if(!directory && is_directory, FsError::IsDirectory)?;
    refuse_if(is_directory && !tree::is_empty(cx, volume, child.gfid).await?, FsError::NotEmpty)?;
    if let Some(seen) = only
        && (seen != (child.gfid, tree::inode(cx, volume, child.gfid).await?.mtime)
            || writers::writer(&mut cx.store, volume, child.gfid).await?.is_some())
    {
        return Err(CatalogError::SourceChanged);
    }
    drop_name(cx, volume, &at, child).await?;
    let inode =
        inodes::change_inode(cx, volume, child.gfid, |inode| inode.links = inode.links.saturating_sub(1)).await?;
    match (child.kind, inode.links) {
        (Kind::File, 0) => tree::put_plain(cx, &orphan_key(volume, child.gfid), &()).await?,
        (Kind::Directory, _) | (_, 0) => erase(cx, volume, child.gfid).await?,
        _ => quotas::keep_home(cx, volume, child.gfid).await?,
    }
    Ok(child.gfid)
}

pub(crate) async fn rename(cx: &mut Context, Rename { volume, from, to, how }: Rename) -> Outcome<Vec<Gfid>> {
    volumes::check_writable(&cx.site, volume)?;
    let child = tree::child(cx, volume, &from).await?.ok_or(FsError::NotFound)?;
    let other = tree::child(cx, volume, &to).await?;
    refuse_if(other.is_some() && how == Renaming::Refuse, FsError::Exists)?;
    refuse_if(other.is_none() && how == Renaming::Exchange, FsError::NotFound)?;
    if other == Some(child) {
        return Ok(Vec::new());
    }
    let swapped = other.filter(|_| how == Renaming::Exchange);
    let moves: Vec<_> = [(child, &from, &to)].into_iter().chain(swapped.map(|other| (other, &to, &from))).collect();
    for (child, _, to) in moves.iter().filter(|(child, ..)| child.kind == Kind::Directory) {
        // Rows from another site may lead in a circle.
        let (mut ancestor, mut passed) = (to.parent, BTreeSet::from([child.gfid]));
        while ancestor != Gfid::ROOT {
            refuse_if(!passed.insert(ancestor), FsError::Invalid)?;
            ancestor = tree::inode(cx, volume, ancestor).await?.parent;
        }
    }
    if other != swapped {
        remove(cx, Remove { volume, at: to.clone(), directory: child.kind == Kind::Directory, only: None }).await?;
    }
    for (child, from, _) in &moves {
        drop_name(cx, volume, from, *child).await?;
    }
    for (child, _, to) in moves {
        add_name(cx, volume, to, child).await?;
        quotas::name_given(cx, volume, child.gfid, to).await?;
        placement::follow_rename(cx, volume, child.gfid).await?;
    }
    Ok([child].iter().chain(&other).map(|child| child.gfid).collect())
}

pub(crate) async fn destroy(cx: &mut Context, Destroy { volume, orphans }: Destroy) -> Outcome {
    for gfid in orphans {
        let key = orphan_key(volume, gfid);
        if cx.site.volume(volume)?.inbound.is_none() && tree::row::<()>(cx, &key).await?.is_some() {
            writers::end_lease(cx, volume, gfid, Vec::new()).await?;
            erase(cx, volume, gfid).await?;
            tree::set_plain(cx, &key, None).await?;
        }
    }
    Ok(())
}

/// Ends all rows of an inode.
async fn erase(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome {
    cx.end_watches(volume, gfid);
    for (part, _) in tree::rows_of(cx, volume, gfid).await? {
        match part {
            Part::Inode => inodes::set_inode(cx, volume, gfid, None).await?,
            // It ends once nothing counts in it.
            Part::Quota(QuotaPart::Account) => {}
            _ => any_row::set_any_row(cx, &(volume, gfid, part), None).await?,
        }
    }
    Ok(())
}
