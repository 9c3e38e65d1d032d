//! A volume's rows, each with the values that its retained cuts see.
//!
//! A value is written in the volume's epoch, and a cut ends the epoch. So the tree at a cut is one
//! look-up per row, and what changed between two cuts is one range of an index.

mod reads;
mod writes;

use bytes::Bytes;
use shardvol_format::catalog::{CatalogError, Part, Row};
use shardvol_format::stored::rows::{BirthKey, Lineage, RowKey};
use shardvol_format::stored::state::{Cursor, NOW};
use shardvol_format::{CutId, Gfid, Message, ShardId, VolumeId, decode};

pub use self::reads::Described;
pub(crate) use self::reads::{
    MAX_DEPTH, child, described, entry_key, file, glance, inode, is_empty, list_directory, next_shard, orphans,
    path_at, rows_after, rows_from, rows_of, shard_page, shards, xattr, xattrs,
};
pub(crate) use self::writes::{Saved, put_plain, save, set, set_plain, trim};
use crate::context::Context;
use crate::store::{Store, own};
use crate::{Outcome, storage};

own! {
    TREE: RowKey => Lineage;
    BORN: BirthKey => ();
    COVERING: BirthKey => ();
}

/// How many rows one step of a long walk looks at, which keeps the log from stalling.
pub const PAGE: usize = 512;

/// A row as two cuts see it.
#[derive(Clone, Debug)]
pub struct Difference {
    pub gfid: Gfid,
    pub part: Part,
    pub old: Option<Bytes>,
    pub new: Option<Bytes>,
}

/// Where the walk goes on after a page, if it does.
fn following(page: &[(BirthKey, ())]) -> Option<Cursor> {
    page.get(PAGE - 1).map(|((_, cut, gfid, part), ())| Cursor(*cut, *gfid, part.clone()))
}

fn entry_at(lineage: &Lineage, cut: CutId) -> Option<&(CutId, Option<Bytes>)> {
    lineage.iter().rev().find(|(born, _)| *born <= cut)
}

pub(crate) fn value_at(lineage: &Lineage, cut: CutId) -> Option<&Bytes> {
    entry_at(lineage, cut)?.1.as_ref()
}

pub(crate) fn parse<T: Message>(bytes: &Bytes) -> Outcome<T> {
    decode(bytes).map_err(storage)
}

pub(crate) fn shard_key(volume: VolumeId, shard: ShardId) -> RowKey {
    (volume, shard.gfid, Part::Shard(shard.index))
}

pub(crate) async fn lineage(store: &mut Store, key: &RowKey) -> Outcome<Lineage> {
    Ok(store.get(TREE, key).await?.unwrap_or_default())
}

pub(crate) async fn row_at<T: Message>(store: &mut Store, key: &RowKey, cut: CutId) -> Outcome<Option<T>> {
    value_at(&lineage(store, key).await?, cut).map(parse).transpose()
}

pub(crate) async fn value(store: &mut Store, key: &RowKey, cut: CutId) -> Outcome<Option<Bytes>> {
    Ok(value_at(&lineage(store, key).await?, cut).cloned())
}

/// The next rows that a retained cut sees, and where to go on.
pub(crate) async fn walk(
    store: &mut Store,
    volume: VolumeId,
    cut: CutId,
    after: Option<(Gfid, Part)>,
) -> Outcome<(Vec<Row>, Option<(Gfid, Part)>)> {
    let page = lineages(store, volume, after.map(|(gfid, part)| (volume, gfid, part)).as_ref(), PAGE).await?;
    let row = |((_, gfid, part), lineage): &(RowKey, Lineage)| {
        Some(Row { gfid: *gfid, part: part.clone(), value: Some(value_at(lineage, cut)?.clone()) })
    };
    Ok((page.iter().filter_map(row).collect(), page.get(PAGE - 1).map(|((_, gfid, part), _)| (*gfid, part.clone()))))
}

/// A row as clients see it.
pub(crate) async fn row<T: Message>(cx: &mut Context, key: &RowKey) -> Outcome<Option<T>> {
    let (volume, cut) = cx.site.view(key.0)?;
    row_at(&mut cx.store, &(volume, key.1, key.2.clone()), cut).await
}

/// The next rows that differ between two retained cuts, and where to go on.
pub(crate) async fn differences(
    cx: &mut Context,
    volume: VolumeId,
    (from, to): (CutId, CutId),
    cursor: &Cursor,
) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
    let retained: Vec<_> = cx.site.volume(volume)?.retained().chain([NOW]).collect();
    if !(retained.contains(&from) && retained.contains(&to)) {
        return Err(CatalogError::Superseded);
    }
    let span = BORN.under(&volume).after(Some(&cursor.key(volume))).before(&(volume, CutId(to.0.saturating_add(1))));
    let (page, mut found) = (cx.store.scan(span, PAGE).await?, Vec::new());
    for ((_, born, gfid, part), ()) in &page {
        let lineage = lineage(&mut cx.store, &(volume, *gfid, part.clone())).await?;
        let (old, new) = (value_at(&lineage, from).cloned(), value_at(&lineage, to).cloned());
        if old != new && entry_at(&lineage, to).is_some_and(|(seen, _)| seen == born) {
            found.push(Difference { gfid: *gfid, part: part.clone(), old, new });
        }
    }
    Ok((found, following(&page)))
}

/// The first `limit` rows of a volume after a key, whichever cuts see them.
pub(crate) async fn lineages(
    store: &mut Store,
    volume: VolumeId,
    after: Option<&RowKey>,
    limit: usize,
) -> Outcome<Vec<(RowKey, Lineage)>> {
    store.scan(TREE.under(&volume).after(after), limit).await
}

/// All rows of a GFID, whichever cuts see them.
pub(crate) async fn lineages_of(store: &mut Store, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<(RowKey, Lineage)>> {
    store.scan(TREE.under(&(volume, gfid)), usize::MAX).await
}

/// A page of the rows that were written in an epoch.
pub(crate) async fn born_in(store: &mut Store, volume: VolumeId, epoch: CutId) -> Outcome<Vec<RowKey>> {
    Ok(row_keys(store.scan(BORN.under(&(volume, epoch)), PAGE).await?))
}

pub(crate) async fn has_row_born_in(store: &mut Store, volume: VolumeId, epoch: CutId, gfid: Gfid) -> Outcome<bool> {
    Ok(!store.scan(BORN.under(&(volume, epoch, gfid)), 1).await?.is_empty())
}

/// The next rows that have a value on top of an older one, and where to go on.
pub(crate) async fn covering(
    store: &mut Store,
    volume: VolumeId,
    cursor: &Cursor,
) -> Outcome<(Vec<RowKey>, Option<Cursor>)> {
    let page = store.scan(COVERING.under(&volume).after(Some(&cursor.key(volume))), PAGE).await?;
    let rest = following(&page);
    Ok((row_keys(page), rest))
}

fn row_keys(page: Vec<(BirthKey, ())>) -> Vec<RowKey> {
    page.into_iter().map(|((volume, _, gfid, part), ())| (volume, gfid, part)).collect()
}
