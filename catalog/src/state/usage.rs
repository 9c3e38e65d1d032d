//! Keeps each directory's account equal to the sum of the counted inodes in it and below it.
//!
//! Accounts are rows of the tree, and change in the same command as the inodes. So every cut has true ones, and
//! restores, clones and sessions only copy them.

use std::collections::BTreeSet;

use bytes::Bytes;
use shardvol_format::catalog::{CountAgain, Inode, Kind, Part, QuotaPart, Usage};
pub(super) use shardvol_format::stored::rows::Account;
use shardvol_format::{Gfid, VolumeId, encode};

use super::quotas::limits_key;
use super::tables::RowKey;
use super::tree::parse;
use super::{Outcome, State};

pub(super) fn account_key(volume: VolumeId, directory: Gfid) -> RowKey {
    (volume, directory, Part::Quota(QuotaPart::Account))
}

/// Whether a file has lost its last name, and has not been found to stay open since.
fn is_just_removed(inode: &Inode) -> bool {
    inode.links == 0 && !inode.name.is_empty()
}

/// The directory in which an inode counts, and as what.
pub(super) fn charge(gfid: Gfid, inode: &Inode) -> (Gfid, Usage) {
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

impl State {
    pub(super) fn has_quotas(&self, volume: VolumeId) -> bool {
        self.site.volumes.get(&volume).is_some_and(|state| state.volume.has_quotas)
    }

    /// Gives an inode's row a value or ends it, for a command that changes the inode and does not just copy its row.
    pub(super) async fn set_inode(&mut self, key: &RowKey, value: Option<Bytes>) -> Outcome {
        if self.has_quotas(key.0) {
            Box::pin(self.set_and_recount(key, value)).await
        } else {
            self.set_row(key, value).await
        }
    }

    async fn set_and_recount(&mut self, key: &RowKey, value: Option<Bytes>) -> Outcome {
        let (volume, gfid, _) = *key;
        let (old, new) = (self.row::<Inode>(key).await?, value.as_ref().map(parse::<Inode>).transpose()?);
        self.set_row(key, value).await?;
        let above = |inode: &Option<Inode>| inode.as_ref().filter(|it| it.kind == Kind::Directory).map(|it| it.parent);
        match (above(&old), above(&new)) {
            (Some(_), None) => self.set_row(&limits_key(volume, gfid), None).await?,
            (before, Some(parent)) if before != Some(parent) => self.move_account(volume, gfid, parent).await?,
            _ => {}
        }
        let [old, new] = [old, new].map(|inode| inode.map(|inode| charge(gfid, &inode)));
        if old == new || !self.is_counted(volume, gfid).await? {
            return Ok(());
        }
        if let (Some((from, old)), Some((to, new))) = (old, new)
            && from == to
        {
            return self.exchange(volume, to, old, new).await.map(drop);
        }
        if let Some((from, old)) = old {
            self.exchange(volume, from, old, Usage::default()).await?;
        }
        if let Some((to, new)) = new {
            self.exchange(volume, to, Usage::default(), new).await?;
        }
        Ok(())
    }

    async fn move_account(&mut self, volume: VolumeId, directory: Gfid, parent: Gfid) -> Outcome {
        let key = account_key(volume, directory);
        let Some(Account { parent: before, usage }) = self.row(&key).await? else { return Ok(()) };
        self.exchange(volume, before, usage, Usage::default()).await?;
        self.set_row(&key, Some(encode(&Account { parent, usage }).into())).await?;
        self.exchange(volume, parent, Usage::default(), usage).await.map(drop)
    }

    /// Puts `new` in the place of `old` in a directory and all above it. Returns how many those are.
    pub(super) async fn exchange(
        &mut self,
        volume: VolumeId,
        directory: Gfid,
        old: Usage,
        new: Usage,
    ) -> Outcome<usize> {
        let accounts = self.accounts(volume, directory).await?;
        for (directory, account) in &accounts {
            let usage = exchanged(account.usage, old, new);
            let value = (usage != Usage::default()).then(|| encode(&Account { usage, ..*account }).into());
            self.set_row(&account_key(volume, *directory), value).await?;
        }
        Ok(accounts.len())
    }

    /// Those of a directory and of all above it, nearest first.
    pub(super) async fn accounts(&mut self, volume: VolumeId, mut directory: Gfid) -> Outcome<Vec<(Gfid, Account)>> {
        // The root is its own parent, and rows from another site may lead in any circle.
        let (mut accounts, mut passed) = (Vec::new(), BTreeSet::new());
        while passed.insert(directory) {
            let account = match self.row(&account_key(volume, directory)).await? {
                Some(account) => account,
                None => {
                    let inode = self.row::<Inode>(&(volume, directory, Part::Inode)).await?;
                    Account { parent: inode.map_or(Gfid::ROOT, |inode| inode.parent), usage: Usage::default() }
                }
            };
            accounts.push((directory, account));
            directory = account.parent;
        }
        Ok(accounts)
    }

    /// The directory in which an inode counts, and as what. One that is gone is nothing.
    pub(crate) async fn charged(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<(Gfid, Usage)> {
        let inode = self.row::<Inode>(&(volume, gfid, Part::Inode)).await?;
        Ok(inode.map_or((gfid, Usage::default()), |inode| charge(gfid, &inode)))
    }

    /// A removal gives room at once, though its file is ended only later. One that stays open must not stay free.
    pub(super) async fn count_again(&mut self, CountAgain { volume, orphans }: CountAgain) -> Outcome {
        self.check_own_tree(volume)?;
        for gfid in orphans {
            let key = (volume, gfid, Part::Inode);
            if let Some(inode) = self.row::<Inode>(&key).await?.filter(is_just_removed) {
                self.put_row(&key, &Inode { name: Vec::new(), ..inode }).await?;
            }
        }
        Ok(())
    }
}
