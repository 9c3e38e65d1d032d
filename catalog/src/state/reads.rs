//! What clients and the leader ask of the tree.

use shardvol_format::catalog::{Child, FsError, Glance, Inode, Kind, Part, QuotaPart, SHARD_PAGE, Shard};
use shardvol_format::{CutId, Gfid, ShardIndex, VolumeId};

use super::tables::{RESERVED, TREE};
use super::tree::{PAGE, parse};
use super::{Outcome, State};

/// More names than this do not fit into a path of Linux.
pub(super) const MAX_DEPTH: usize = 2048;

impl State {
    pub async fn reserved(&mut self, volume: VolumeId) -> Outcome<u64> {
        Ok(self.store.get(RESERVED, &volume).await?.unwrap_or(0))
    }

    pub async fn next_shard(&mut self, volume: VolumeId, gfid: Gfid, from: ShardIndex) -> Outcome<Option<ShardIndex>> {
        let span = |volume| TREE.under(&(volume, gfid)).from(&(volume, gfid, Part::Shard(from)));
        Ok(match self.rows(volume, span, 1).await?.first() {
            Some((Part::Shard(index), _)) => Some(*index),
            _ => None,
        })
    }

    pub async fn list_directory(
        &mut self,
        volume: VolumeId,
        gfid: Gfid,
        after: Vec<u8>,
        limit: usize,
    ) -> Outcome<Vec<(Vec<u8>, Child)>> {
        if self.inode(volume, gfid).await?.kind != Kind::Directory {
            return Err(FsError::NotDirectory.into());
        }
        let span = |volume| {
            TREE.under(&(volume, gfid, Part::Entry(Vec::new()))).after(Some(&(
                volume,
                gfid,
                Part::Entry(after.clone()),
            )))
        };
        let mut entries = Vec::new();
        for (part, value) in self.rows(volume, span, limit).await? {
            if let Part::Entry(name) = part {
                entries.push((name, parse(&value)?));
            }
        }
        Ok(entries)
    }

    pub async fn xattr(&mut self, volume: VolumeId, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
        self.inode(volume, gfid).await?;
        Ok(self.row(&(volume, gfid, Part::Xattr(name))).await?.ok_or(FsError::NoAttribute)?)
    }

    pub async fn xattrs(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        self.inode(volume, gfid).await?;
        let rows = self.rows(volume, |volume| TREE.under(&(volume, gfid, Part::Xattr(Vec::new()))), usize::MAX).await?;
        Ok(rows
            .into_iter()
            .filter_map(|(part, _)| if let Part::Xattr(name) = part { Some(name) } else { None })
            .collect())
    }

    pub async fn shard_page(&mut self, volume: VolumeId, gfid: Gfid, page: u64) -> Outcome<Vec<(ShardIndex, Shard)>> {
        let first = page.saturating_mul(SHARD_PAGE);
        self.shards(volume, gfid, first..first.saturating_add(SHARD_PAGE)).await
    }

    pub async fn glance(
        &mut self,
        Glance { volume, gfid, bytes }: Glance,
    ) -> Outcome<(Inode, Vec<(ShardIndex, Shard)>)> {
        let inode = self.file(volume, gfid).await?;
        let (first, end) = (bytes.start / inode.shard_size.max(1), bytes.end.div_ceil(inode.shard_size.max(1)));
        Ok((inode, self.shards(volume, gfid, first..end.clamp(first, first.saturating_add(SHARD_PAGE))).await?))
    }

    pub(super) async fn shards(
        &mut self,
        volume: VolumeId,
        gfid: Gfid,
        indexes: std::ops::Range<u64>,
    ) -> Outcome<Vec<(ShardIndex, Shard)>> {
        let edge = |volume, index| (volume, gfid, Part::Shard(ShardIndex(index)));
        let span = |volume| TREE.under(&volume).from(&edge(volume, indexes.start)).before(&edge(volume, indexes.end));
        let mut shards = Vec::new();
        for (part, value) in self.rows(volume, span, usize::MAX).await? {
            if let Part::Shard(index) = part {
                shards.push((index, parse(&value)?));
            }
        }
        Ok(shards)
    }

    /// The names that lead to an inode at a cut, by the last that it was given.
    pub async fn path_at(&mut self, volume: VolumeId, mut gfid: Gfid, cut: CutId) -> Outcome<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        while gfid != Gfid::ROOT
            && names.len() < MAX_DEPTH
            && let Some(inode) = self.row_at::<Inode>(&(volume, gfid, Part::Inode), cut).await?
        {
            names.push(inode.name);
            gfid = inode.parent;
        }
        names.reverse();
        Ok(names)
    }

    /// The next files that have no name.
    pub async fn orphans(&mut self, volume: VolumeId, after: Gfid) -> Outcome<Vec<Gfid>> {
        let last = (volume, Gfid::ROOT, Part::Orphan(after));
        let end = (volume, Gfid::ROOT, Part::Quota(QuotaPart::Census));
        let rows = self.rows(volume, |volume| TREE.under(&volume).after(Some(&last)).before(&end), PAGE).await?;
        Ok(rows
            .into_iter()
            .filter_map(|(part, _)| if let Part::Orphan(gfid) = part { Some(gfid) } else { None })
            .collect())
    }
}
