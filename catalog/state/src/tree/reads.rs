//! What clients and the leader ask of the tree.

use std::collections::BTreeMap;

use bytes::Bytes;
use shardvol_format::catalog::{
    Child, FsError, Glance, Inode, Kind, MAX_NAME, Part, Place, QuotaPart, SHARD_PAGE, Shard, check_name,
};
use shardvol_format::stored::rows::{Lineage, RowKey};
use shardvol_format::{CutId, Gfid, ShardIndex, VolumeId};

use super::{PAGE, TREE, parse, value_at};
use crate::context::Context;
use crate::store::{OwnSpan, Store};
use crate::{Outcome, refuse_if};

/// More names than this do not fit into a path of Linux.
pub(crate) const MAX_DEPTH: usize = 2048;

/// All rows of one inode.
pub struct Described {
    pub inode: Inode,
    pub entries: Vec<(Vec<u8>, Child)>,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub shards: BTreeMap<ShardIndex, Shard>,
}

pub(crate) async fn next_shard(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    from: ShardIndex,
) -> Outcome<Option<ShardIndex>> {
    Ok(match rows_from(cx, volume, gfid, Part::Shard(from), 1).await?.first() {
        Some((Part::Shard(index), _)) => Some(*index),
        _ => None,
    })
}

pub(crate) async fn list_directory(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    after: Vec<u8>,
    limit: usize,
) -> Outcome<Vec<(Vec<u8>, Child)>> {
    if inode(cx, volume, gfid).await?.kind != Kind::Directory {
        return Err(FsError::NotDirectory.into());
    }
    let span = |volume| {
        TREE.under(&(volume, gfid, Part::Entry(Vec::new()))).after(Some(&(volume, gfid, Part::Entry(after.clone()))))
    };
    let mut entries = Vec::new();
    for (part, value) in rows(cx, volume, span, limit).await? {
        if let Part::Entry(name) = part {
            entries.push((name, parse(&value)?));
        }
    }
    Ok(entries)
}

pub(crate) async fn xattr(cx: &mut Context, volume: VolumeId, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
    inode(cx, volume, gfid).await?;
    Ok(super::row(cx, &(volume, gfid, Part::Xattr(name))).await?.ok_or(FsError::NoAttribute)?)
}

pub(crate) async fn xattrs(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
    inode(cx, volume, gfid).await?;
    let rows = rows(cx, volume, |volume| TREE.under(&(volume, gfid, Part::Xattr(Vec::new()))), usize::MAX).await?;
    Ok(rows.into_iter().filter_map(|(part, _)| if let Part::Xattr(name) = part { Some(name) } else { None }).collect())
}

pub(crate) async fn shard_page(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    page: u64,
) -> Outcome<Vec<(ShardIndex, Shard)>> {
    let first = page.saturating_mul(SHARD_PAGE);
    shards(cx, volume, gfid, first..first.saturating_add(SHARD_PAGE)).await
}

pub(crate) async fn glance(
    cx: &mut Context,
    Glance { volume, gfid, bytes }: Glance,
) -> Outcome<(Inode, Vec<(ShardIndex, Shard)>)> {
    let inode = file(cx, volume, gfid).await?;
    let (first, end) = (bytes.start / inode.shard_size.max(1), bytes.end.div_ceil(inode.shard_size.max(1)));
    Ok((inode, shards(cx, volume, gfid, first..end.clamp(first, first.saturating_add(SHARD_PAGE))).await?))
}

pub(crate) async fn shards(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    indexes: std::ops::Range<u64>,
) -> Outcome<Vec<(ShardIndex, Shard)>> {
    let edge = |volume, index| (volume, gfid, Part::Shard(ShardIndex(index)));
    let span = |volume| TREE.under(&volume).from(&edge(volume, indexes.start)).before(&edge(volume, indexes.end));
    let mut shards = Vec::new();
    for (part, value) in rows(cx, volume, span, usize::MAX).await? {
        if let Part::Shard(index) = part {
            shards.push((index, parse(&value)?));
        }
    }
    Ok(shards)
}

/// The names that lead to an inode at a cut, by the last that it was given.
pub(crate) async fn path_at(store: &mut Store, volume: VolumeId, mut gfid: Gfid, cut: CutId) -> Outcome<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    while gfid != Gfid::ROOT
        && names.len() < MAX_DEPTH
        && let Some(inode) = super::row_at::<Inode>(store, &(volume, gfid, Part::Inode), cut).await?
    {
        names.push(inode.name);
        gfid = inode.parent;
    }
    names.reverse();
    Ok(names)
}

/// The next files that have no name.
pub(crate) async fn orphans(cx: &mut Context, volume: VolumeId, after: Gfid) -> Outcome<Vec<Gfid>> {
    let last = (volume, Gfid::ROOT, Part::Orphan(after));
    let end = (volume, Gfid::ROOT, Part::Quota(QuotaPart::Census));
    let rows = rows(cx, volume, |volume| TREE.under(&volume).after(Some(&last)).before(&end), PAGE).await?;
    Ok(rows.into_iter().filter_map(|(part, _)| if let Part::Orphan(gfid) = part { Some(gfid) } else { None }).collect())
}

pub(crate) async fn inode(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<Inode> {
    Ok(super::row(cx, &(volume, gfid, Part::Inode)).await?.ok_or(FsError::NotFound)?)
}

pub(crate) fn entry_key(volume: VolumeId, at: &Place) -> RowKey {
    (volume, at.parent, Part::Entry(at.name.clone()))
}

/// What a name stands for, once it is known to be a name in a directory.
pub(crate) async fn child(cx: &mut Context, volume: VolumeId, at: &Place) -> Outcome<Option<Child>> {
    refuse_if(inode(cx, volume, at.parent).await?.kind != Kind::Directory, FsError::NotDirectory)?;
    check_name(&at.name, cx.site.viewed(volume)?.0.volume.room_for(MAX_NAME))?;
    super::row(cx, &entry_key(volume, at)).await
}

pub(crate) async fn is_empty(cx: &mut Context, volume: VolumeId, directory: Gfid) -> Outcome<bool> {
    let entries = |volume| TREE.under(&(volume, directory, Part::Entry(Vec::new())));
    Ok(rows(cx, volume, entries, 1).await?.is_empty())
}

/// At least the first `limit` rows of a span, as clients see them.
async fn rows(
    cx: &mut Context,
    volume: VolumeId,
    span: impl Fn(VolumeId) -> OwnSpan<RowKey, Lineage>,
    limit: usize,
) -> Outcome<Vec<(Part, Bytes)>> {
    let ((volume, shown), mut rows, mut last) = (cx.site.view(volume)?, Vec::new(), None);
    let step = limit.clamp(16, PAGE);
    loop {
        let mut page = cx.store.scan(span(volume).after(last.as_ref()), step).await?;
        rows.extend(page.iter().filter_map(|(key, lineage)| Some((key.2.clone(), value_at(lineage, shown)?.clone()))));
        if page.len() < step || rows.len() >= limit {
            return Ok(rows);
        }
        last = page.pop().map(|(key, _)| key);
    }
}

/// The inode, which must be that of a regular file.
pub(crate) async fn file(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<Inode> {
    let inode = inode(cx, volume, gfid).await?;
    match inode.kind {
        Kind::File => Ok(inode),
        Kind::Directory => Err(FsError::IsDirectory.into()),
        _ => Err(FsError::Invalid.into()),
    }
}

/// All rows of a GFID, if the cut sees its inode.
pub(crate) async fn described(
    store: &mut Store,
    volume: VolumeId,
    cut: CutId,
    gfid: Gfid,
) -> Outcome<Option<Described>> {
    let Some(inode) = super::row_at(store, &(volume, gfid, Part::Inode), cut).await? else { return Ok(None) };
    let mut found = Described { inode, entries: Vec::new(), xattrs: Vec::new(), shards: BTreeMap::new() };
    for ((_, _, part), lineage) in super::lineages_of(store, volume, gfid).await? {
        match (part, value_at(&lineage, cut)) {
            (Part::Entry(name), Some(value)) => found.entries.push((name, parse(value)?)),
            (Part::Xattr(name), Some(value)) => found.xattrs.push((name, parse(value)?)),
            (Part::Shard(index), Some(value)) => drop(found.shards.insert(index, parse(value)?)),
            _ => {}
        }
    }
    Ok(Some(found))
}

/// All rows of a GFID, as clients see them.
pub(crate) async fn rows_of(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<(Part, Bytes)>> {
    rows(cx, volume, |volume| TREE.under(&(volume, gfid)), usize::MAX).await
}

/// At least `limit` of those, from `first` on.
pub(crate) async fn rows_from(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    first: Part,
    limit: usize,
) -> Outcome<Vec<(Part, Bytes)>> {
    rows(cx, volume, |volume| TREE.under(&(volume, gfid)).from(&(volume, gfid, first.clone())), limit).await
}

/// At least `limit` of those that follow `last`.
pub(crate) async fn rows_after(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    last: Part,
    limit: usize,
) -> Outcome<Vec<(Part, Bytes)>> {
    rows(cx, volume, |volume| TREE.under(&(volume, gfid)).after(Some(&(volume, gfid, last.clone()))), limit).await
}
