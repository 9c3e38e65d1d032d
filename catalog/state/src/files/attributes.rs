//! Commands on an inode's attributes, xattrs and ACLs.

use shardvol_format::catalog::{
    ACCESS_ACL, DEFAULT_ACL, FsError, Inode, Kind, MAX_NAME, MAX_XATTR, NewInode, Part, Place, SetAttributes, SetXattr,
};
use shardvol_format::options::SHARD_SIZES;
use shardvol_format::{BLOCK, Gfid, VolumeId, encode};

use super::acl::Acl;
use super::inodes;
use crate::context::Context;
use crate::{Outcome, refuse_if, tree, volumes};

const MODE_BITS: u16 = 0o7777;
/// Linux cannot list more.
const MAX_XATTR_NAMES: u32 = 64 << 10;

pub(crate) fn new_inode(
    cx: &Context,
    volume: VolumeId,
    new: NewInode,
    Place { parent, name }: Place,
) -> Outcome<Inode> {
    let (NewInode { kind, mode, uid, gid, target, device, shard_size, .. }, now) = (new, cx.now);
    let shard_size = shard_size.unwrap_or(cx.site.volume(volume)?.volume.options().shard_size);
    refuse_if(!SHARD_SIZES.contains(&shard_size) || !shard_size.is_multiple_of(BLOCK as u64), FsError::Invalid)?;
    let is_directory = kind == Kind::Directory;
    Ok(Inode {
        kind,
        mode: mode & MODE_BITS,
        uid,
        gid,
        links: 1 + u32::from(is_directory),
        size: target.len() as u64,
        atime: now,
        mtime: now,
        ctime: now,
        shard_size: if kind == Kind::File { shard_size } else { 0 },
        parent,
        name,
        target,
        device,
        blocks: 0,
        reserved: 0,
        xattr_names: 0,
        binding: None,
    })
}

pub(crate) async fn set_attributes(cx: &mut Context, SetAttributes { volume, gfid, change }: SetAttributes) -> Outcome {
    volumes::check_writable(&cx.site, volume)?;
    let set = |inode: &mut Inode| {
        inode.mode = change.mode.unwrap_or(inode.mode) & MODE_BITS;
        inode.uid = change.uid.unwrap_or(inode.uid);
        inode.gid = change.gid.unwrap_or(inode.gid);
        inode.atime = change.atime.unwrap_or(inode.atime);
        inode.mtime = change.mtime.unwrap_or(inode.mtime);
    };
    let mode = inodes::change_inode(cx, volume, gfid, set).await?.mode;
    if change.mode.is_some()
        && let Some(mut acl) = acl(cx, volume, gfid, ACCESS_ACL).await?.as_deref().and_then(Acl::parse)
    {
        acl.follow(mode);
        store_xattr(cx, volume, gfid, ACCESS_ACL, acl.extended()).await?;
    }
    Ok(())
}

async fn acl(cx: &mut Context, volume: VolumeId, gfid: Gfid, name: &[u8]) -> Outcome<Option<Vec<u8>>> {
    if tree::inode(cx, volume, gfid).await?.xattr_names == 0 {
        return Ok(None);
    }
    tree::row(cx, &(volume, gfid, Part::Xattr(name.to_vec()))).await
}

/// Gives a new inode its directory's default ACL, or else applies the umask.
pub(super) async fn inherit(
    cx: &mut Context,
    volume: VolumeId,
    parent: Gfid,
    gfid: Gfid,
    mut inode: Inode,
    umask: u16,
) -> Outcome<Inode> {
    let default = acl(cx, volume, parent, DEFAULT_ACL).await?.filter(|_| inode.kind != Kind::Symlink);
    let acl = default.as_deref().and_then(Acl::parse);
    inode.mode &= acl.as_ref().map_or(!umask, |acl| acl.in_mode(MODE_BITS));
    inodes::set_inode(cx, volume, gfid, Some(&inode)).await?;
    let Some(mut acl) = acl else { return Ok(inode) };
    acl.follow(inode.mode);
    store_xattr(cx, volume, gfid, ACCESS_ACL, acl.extended()).await?;
    store_xattr(cx, volume, gfid, DEFAULT_ACL, default.filter(|_| inode.kind == Kind::Directory)).await
}

async fn store_xattr(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    name: &[u8],
    value: Option<Vec<u8>>,
) -> Outcome<Inode> {
    let key = (volume, gfid, Part::Xattr(name.to_vec()));
    let growth = (i32::from(value.is_some()) - i32::from(tree::row::<Vec<u8>>(cx, &key).await?.is_some()))
        * (name.len() as i32 + 1);
    tree::set_plain(cx, &key, value.map(|value| encode(&value).into())).await?;
    let inode = inodes::change_inode(cx, volume, gfid, |inode| {
        inode.xattr_names = inode.xattr_names.saturating_add_signed(growth)
    })
    .await?;
    refuse_if(inode.xattr_names > MAX_XATTR_NAMES, FsError::TooManyAttributes).map(|()| inode)
}

pub(crate) async fn set_xattr(
    cx: &mut Context,
    SetXattr { volume, gfid, name, mut value, exists }: SetXattr,
) -> Outcome {
    volumes::check_writable(&cx.site, volume)?;
    refuse_if(name.is_empty() || name.contains(&0), FsError::Invalid)?;
    let own = &cx.site.volume(volume)?.volume;
    refuse_if(
        name.len() > own.room_for(MAX_NAME)
            || value.as_ref().is_some_and(|value| value.len() > own.room_for(MAX_XATTR)),
        FsError::TooLarge,
    )?;
    if [ACCESS_ACL, DEFAULT_ACL].contains(&&name[..]) {
        let acl = value.as_deref().map(|value| Acl::parse(value).ok_or(FsError::Invalid)).transpose()?;
        if let Some(acl) = acl.filter(|_| name == ACCESS_ACL) {
            inodes::change_inode(cx, volume, gfid, |inode| inode.mode = acl.in_mode(inode.mode)).await?;
            value = acl.extended();
        }
    } else if let Some(wanted) = exists {
        let found = tree::row::<Vec<u8>>(cx, &(volume, gfid, Part::Xattr(name.clone()))).await?.is_some();
        refuse_if(found != wanted, if found { FsError::Exists } else { FsError::NoAttribute })?;
    }
    store_xattr(cx, volume, gfid, &name, value).await.map(drop)
}
