//! Clones: rows that read a frozen version in another shard's piece, on that piece's bricks.
//!
//! The first write to a clone has each brick copy the version into the shard's own piece. So a read
//! never follows a chain, however often a clone is cloned.

use shardvol_format::catalog::{CatalogError, FsError, Inode, Leased, MAX_FILE_SIZE, ReplaceShards, Shard, Template};
use shardvol_format::{BLOCK, ShardId, ShardIndex};

use super::{inodes, shards};
use crate::context::Context;
use crate::{Outcome, generations, tree, writers};

pub(crate) async fn replace_shards(
    cx: &mut Context,
    ReplaceShards { file, indexes, source, size }: ReplaceShards,
) -> Outcome {
    let Leased { volume, gfid, .. } = file;
    writers::held(&mut cx.store, file, false).await?;
    writers::end_lease(cx, volume, gfid, Vec::new()).await?;
    let (before, count) = (tree::file(cx, volume, gfid).await?, indexes.end.saturating_sub(indexes.start));
    if size > MAX_FILE_SIZE || indexes.end > size.max(before.size).div_ceil(before.shard_size) {
        return Err(FsError::TooLarge.into());
    }
    let (mut clones, mut binding) = (Vec::new(), before.binding);
    if let Some(Template { gfid: template, first, size }) = source {
        let found = tree::file(cx, volume, template).await?;
        if (found.size, found.shard_size) != (size, before.shard_size)
            || !before.can_share(indexes.start, &found, first.0)
            || writers::writer(&mut cx.store, volume, template).await?.is_some()
        {
            return Err(CatalogError::SourceChanged);
        }
        binding = found.binding;
        let origin = generations::next_generation(&mut cx.store).await?;
        for (index, row) in tree::shards(cx, volume, template, first.0..first.0.saturating_add(count)).await? {
            let (piece, shard) = (
                row.piece(ShardId { gfid: template, index }),
                ShardId { gfid, index: ShardIndex(index.0 - first.0 + indexes.start) },
            );
            let cloned = Some((ShardId { gfid: template, index }, row.label()));
            clones.push((shard, Shard { origin, cloned, lender: (piece != shard).then_some(piece), ..row }));
        }
    }
    let mut freed = 0;
    for (index, row) in tree::shards(cx, volume, gfid, indexes).await? {
        freed += u64::from(row.blocks);
        shards::put_shard(cx, volume, ShardId { gfid, index }, None).await?;
    }
    for (shard, row) in clones {
        shards::put_shard(cx, volume, shard, Some(row)).await?;
    }
    let holes = count.saturating_mul(before.shard_size / BLOCK as u64).saturating_sub(freed);
    let change = |inode: &mut Inode| {
        inode.binding = binding;
        (inode.size, inode.mtime, inode.reserved) =
            (inode.size.max(size), inode.ctime, inode.reserved.saturating_sub(holes));
    };
    inodes::change_inode(cx, volume, gfid, change).await.map(drop)
}
