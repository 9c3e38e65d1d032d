//! Clones: rows that read a frozen version in another shard's piece, on that piece's bricks.
//!
//! The first write to a clone has each brick copy the version into the shard's own piece. So a read
//! never follows a chain, however often a clone is cloned.

use shardvol_format::catalog::{
    CatalogError, Copied, FsError, Inode, Leased, MAX_FILE_SIZE, Opened, ReplaceShards, Shard, Template,
};
use shardvol_format::{BLOCK, ShardId, ShardIndex, Version};

use super::replicas::set_lagging;
use super::tables::OPEN;
use super::{Outcome, State};

impl State {
    pub(super) async fn replace_shards(
        &mut self,
        ReplaceShards { file, indexes, source, size }: ReplaceShards,
    ) -> Outcome {
        let Leased { volume, gfid, .. } = file;
        self.held(file, false).await?;
        self.end_lease(volume, gfid, Vec::new()).await?;
        let (before, count) = (self.file(volume, gfid).await?, indexes.end.saturating_sub(indexes.start));
        if size > MAX_FILE_SIZE || indexes.end > size.max(before.size).div_ceil(before.shard_size) {
            return Err(FsError::TooLarge.into());
        }
        let (mut clones, mut binding) = (Vec::new(), before.binding);
        if let Some(Template { gfid: template, first, size }) = source {
            let found = self.file(volume, template).await?;
            if (found.size, found.shard_size) != (size, before.shard_size)
                || !before.can_share(indexes.start, &found, first.0)
                || self.writer(volume, template).await?.is_some()
            {
                return Err(CatalogError::SourceChanged);
            }
            binding = found.binding;
            let origin = self.next_generation().await?;
            for (index, row) in self.shards(volume, template, first.0..first.0.saturating_add(count)).await? {
                let (piece, shard) = (
                    row.piece(ShardId { gfid: template, index }),
                    ShardId { gfid, index: ShardIndex(index.0 - first.0 + indexes.start) },
                );
                let cloned = Some((ShardId { gfid: template, index }, row.label()));
                clones.push((shard, Shard { origin, cloned, lender: (piece != shard).then_some(piece), ..row }));
            }
        }
        let mut freed = 0;
        for (index, row) in self.shards(volume, gfid, indexes).await? {
            freed += u64::from(row.blocks);
            self.put_shard(volume, ShardId { gfid, index }, None).await?;
        }
        for (shard, row) in clones {
            self.put_shard(volume, shard, Some(row)).await?;
        }
        let holes = count.saturating_mul(before.shard_size / BLOCK as u64).saturating_sub(freed);
        let change = |inode: &mut Inode| {
            inode.binding = binding;
            (inode.size, inode.mtime, inode.reserved) =
                (inode.size.max(size), inode.ctime, inode.reserved.saturating_sub(holes));
        };
        self.change_inode(volume, gfid, change).await.map(drop)
    }

    pub(super) async fn copied(&mut self, Copied { volume, shard, generation, laggards }: Copied) -> Outcome<Opened> {
        let open = self.store.get(OPEN, &(volume, shard)).await?;
        let mut open = open.filter(|open| open.opened.generation == generation).ok_or(CatalogError::LeaseLost)?;
        // Recovery may have been shown the shard as one that has no records.
        if self.writer(volume, shard.gfid).await?.is_some_and(|writer| writer.abandoned) {
            return Err(CatalogError::LeaseLost);
        }
        if open.opened.lender.take().is_some() {
            open.opened.laggards = laggards;
            open.doubted.iter().for_each(|brick| set_lagging(&mut open.opened.laggards, *brick, Version::EMPTY));
            self.store.put(OPEN, &(volume, shard), &open);
        }
        Ok(open.opened)
    }
}
