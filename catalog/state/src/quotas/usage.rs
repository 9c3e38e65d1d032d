//! Keeps each directory's account equal to the sum of the counted inodes in it and below it.
//!
//! Accounts are rows of the tree, and change in the same command as the inodes. So every cut has true ones, and
//! restores, clones and sessions only copy them.

use std::collections::BTreeSet;

use shardvol_format::catalog::{CountAgain, Inode, Kind, Part, QuotaPart, Usage};
use shardvol_format::stored::rows::{Account, RowKey};
use shardvol_format::stored::state::Site;
use shardvol_format::{Gfid, VolumeId, encode};

use super::census;
use super::limits::limits_key;
use crate::context::Context;
use crate::{Outcome, files, tree};

pub(super) fn account_key(volume: VolumeId, directory: Gfid) -> RowKey {
    (volume, directory, Part::Quota(QuotaPart::Account))
}

/// Whether a file has lost its last name, and has not been found to stay open since.
fn is_just_removed(inode: &Inode) -> bool {
    inode.links == 0 && !inode.name.is_empty()
}

/// The directory in which an inode counts, and as what.
pub(crate) fn charge(gfid: Gfid, inode: &Inode) -> (Gfid, Usage) {
    let (blocks, nothing) = (inode.blocks.saturating_add(inode.reserved), Usage::default());
    match inode.kind {
        Kind::Directory => (gfid, Usage { directories: 1, ..nothing }),
        _ if is_just_removed(inode) => (inode.parent, Usage { removed: 1, ..nothing }),
        _ => (inode.parent, Usage { blocks, files: 1, ..nothing }),
    }
}

/// It wraps, so that whatever number a client has reported can be taken out again.
fn exchanged(sum: Usage, old: Usage, new: Usage) -> Usage {
    let field = |of: fn(Usage) -> u64| of(sum).wrapping_sub(of(old)).wrapping_add(of(new));
    Usage {
        blocks: field(|usage| usage.blocks),
        files: field(|usage| usage.files),
        directories: field(|usage| usage.directories),
        removed: field(|usage| usage.removed),
    }
}

pub(crate) fn has_quotas(site: &Site, volume: VolumeId) -> bool {
    site.volumes.get(&volume).is_some_and(|state| state.volume.has_quotas)
}

/// Brings the accounts up to an inode whose row has just changed from `old` to `new`.
pub(crate) async fn recount(
    cx: &mut Context,
    volume: VolumeId,
    gfid: Gfid,
    old: Option<&Inode>,
    new: Option<&Inode>,
) -> Outcome {
    let above = |inode: Option<&Inode>| inode.filter(|it| it.kind == Kind::Directory).map(|it| it.parent);
    match (above(old), above(new)) {
        (Some(_), None) => tree::set_plain(cx, &limits_key(volume, gfid), None).await?,
        (before, Some(parent)) if before != Some(parent) => move_account(cx, volume, gfid, parent).await?,
        _ => {}
    }
    let [old, new] = [old, new].map(|inode| inode.map(|inode| charge(gfid, inode)));
    if old == new || !census::is_counted(cx, volume, gfid).await? {
        return Ok(());
    }
    if let (Some((from, old)), Some((to, new))) = (old, new)
        && from == to
    {
        return exchange(cx, volume, to, old, new).await.map(drop);
    }
    if let Some((from, old)) = old {
        exchange(cx, volume, from, old, Usage::default()).await?;
    }
    if let Some((to, new)) = new {
        exchange(cx, volume, to, Usage::default(), new).await?;
    }
    Ok(())
}

async fn move_account(cx: &mut Context, volume: VolumeId, directory: Gfid, parent: Gfid) -> Outcome {
    let key = account_key(volume, directory);
    let Some(Account { parent: before, usage }) = tree::row(cx, &key).await? else { return Ok(()) };
    exchange(cx, volume, before, usage, Usage::default()).await?;
    tree::set_plain(cx, &key, Some(encode(&Account { parent, usage }).into())).await?;
    exchange(cx, volume, parent, Usage::default(), usage).await.map(drop)
}

/// Puts `new` in the place of `old` in a directory and all above it. Returns how many those are.
pub(super) async fn exchange(
    cx: &mut Context,
    volume: VolumeId,
    directory: Gfid,
    old: Usage,
    new: Usage,
) -> Outcome<usize> {
    let accounts = accounts(cx, volume, directory).await?;
    for (directory, account) in &accounts {
        let usage = exchanged(account.usage, old, new);
        let value = (usage != Usage::default()).then(|| encode(&Account { usage, ..*account }).into());
        tree::set_plain(cx, &account_key(volume, *directory), value).await?;
    }
    Ok(accounts.len())
}

/// Those of a directory and of all above it, nearest first.
pub(super) async fn accounts(cx: &mut Context, volume: VolumeId, mut directory: Gfid) -> Outcome<Vec<(Gfid, Account)>> {
    // The root is its own parent, and rows from another site may lead in any circle.
    let (mut accounts, mut passed) = (Vec::new(), BTreeSet::new());
    while passed.insert(directory) {
        let account = match tree::row(cx, &account_key(volume, directory)).await? {
            Some(account) => account,
            None => {
                let inode = tree::row::<Inode>(cx, &(volume, directory, Part::Inode)).await?;
                Account { parent: inode.map_or(Gfid::ROOT, |inode| inode.parent), usage: Usage::default() }
            }
        };
        accounts.push((directory, account));
        directory = account.parent;
    }
    Ok(accounts)
}

/// The directory in which an inode counts, and as what. One that is gone is nothing.
pub(crate) async fn charged(cx: &mut Context, volume: VolumeId, gfid: Gfid) -> Outcome<(Gfid, Usage)> {
    let inode = tree::row::<Inode>(cx, &(volume, gfid, Part::Inode)).await?;
    Ok(inode.map_or((gfid, Usage::default()), |inode| charge(gfid, &inode)))
}

/// A removal gives room at once, though its file is ended only later. One that stays open must not stay free.
pub(crate) async fn count_again(cx: &mut Context, CountAgain { volume, orphans }: CountAgain) -> Outcome {
    census::check_own_tree(&cx.site, volume)?;
    for gfid in orphans {
        let key = (volume, gfid, Part::Inode);
        if let Some(inode) = tree::row::<Inode>(cx, &key).await?.filter(is_just_removed) {
            files::set_inode(cx, volume, gfid, Some(&Inode { name: Vec::new(), ..inode })).await?;
        }
    }
    Ok(())
}
