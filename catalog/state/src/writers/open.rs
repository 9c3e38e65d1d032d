//! The shards that are open, under a write lease or for a session. Each has a generation of its own, and says which
//! of its bricks are in doubt.

use shardvol_format::brick::Source;
use shardvol_format::catalog::{CatalogError, Copied, FsError, OpenShard, Opened, Shard};
use shardvol_format::stored::rows::{OpenShardState, set_lagging};
use shardvol_format::{BrickId, Gfid, ShardId, Version, VolumeId};

use super::OPEN;
use crate::context::Context;
use crate::placement::{place, thaw};
use crate::store::Store;
use crate::tree::shard_key;
use crate::{Outcome, files, generations, placement, replicas, tree};

pub(crate) async fn find_open(store: &mut Store, volume: VolumeId, shard: ShardId) -> Outcome<Option<OpenShardState>> {
    store.get(OPEN, &(volume, shard)).await
}

/// Notes that a brick has been away while these shards were open.
pub(crate) async fn note_return(cx: &mut Context, host: VolumeId, brick: BrickId) -> Outcome {
    for volume in cx.site.family(host)? {
        for (key, mut open) in cx.store.scan(OPEN.under(&volume), usize::MAX).await? {
            if !open.staged && open.opened.bricks.contains(&brick) && !open.returned.contains(&brick) {
                open.returned.push(brick);
                cx.store.put(OPEN, &key, &open);
            }
        }
    }
    Ok(())
}

pub(crate) async fn copied(
    cx: &mut Context,
    Copied { volume, shard, generation, laggards }: Copied,
) -> Outcome<Opened> {
    let open = cx.store.get(OPEN, &(volume, shard)).await?;
    let mut open = open.filter(|open| open.opened.generation == generation).ok_or(CatalogError::LeaseLost)?;
    // Recovery may have been shown the shard as one that has no records.
    if super::writer(&mut cx.store, volume, shard.gfid).await?.is_some_and(|writer| writer.abandoned) {
        return Err(CatalogError::LeaseLost);
    }
    if open.opened.lender.take().is_some() {
        open.opened.laggards = laggards;
        open.doubted.iter().for_each(|brick| set_lagging(&mut open.opened.laggards, *brick, Version::EMPTY));
        cx.store.put(OPEN, &(volume, shard), &open);
    }
    Ok(open.opened)
}

pub(crate) async fn all_open(store: &mut Store, volume: VolumeId) -> Outcome<Vec<OpenShardState>> {
    Ok(store.scan(OPEN.under(&volume), usize::MAX).await?.into_iter().map(|(_, open)| open).collect())
}

/// Forgets the generations of shards that never arrived whole.
pub(crate) async fn drop_open(cx: &mut Context, volume: VolumeId) -> Outcome {
    for (key, open) in cx.store.scan(OPEN.under(&volume), usize::MAX).await? {
        cx.store.delete(OPEN, &key);
        replicas::note_dropped(cx, key.1, &open.opened.bricks);
    }
    Ok(())
}

pub(super) async fn open_shards(store: &mut Store, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<OpenShardState>> {
    let open = store.scan(OPEN.under(&(volume, gfid)), usize::MAX).await?;
    Ok(open.into_iter().map(|(_, open)| open).collect())
}

pub(crate) async fn open_shard(
    cx: &mut Context,
    OpenShard { file, index, staged, crowded }: OpenShard,
) -> Outcome<(Opened, u64)> {
    super::held(&mut cx.store, file, false).await?;
    let shard = ShardId { gfid: file.gfid, index };
    let opened = match cx.store.get(OPEN, &(file.volume, shard)).await? {
        // The writer asks again only if it never got the answer, and so has written nothing.
        Some(open) if open.staged == staged => open.opened,
        Some(_) => return Err(FsError::Invalid.into()),
        None => {
            let row = tree::row(cx, &shard_key(file.volume, shard)).await?;
            begin_generation(cx, file.volume, shard, row, staged, &crowded).await?
        }
    };
    Ok((opened, files::reserved(&mut cx.store, file.volume).await?))
}

/// Opens a shard on top of `row`, or on nothing.
pub(crate) async fn begin_generation(
    cx: &mut Context,
    volume: VolumeId,
    shard: ShardId,
    row: Option<Shard>,
    staged: bool,
    crowded: &[BrickId],
) -> Outcome<Opened> {
    let generation = generations::next_generation(&mut cx.store).await?;
    let site = cx.site.clone();
    let rule = placement::rule(cx, &site.volume(volume)?.volume, shard.gfid).await?;
    let lender =
        row.as_ref().filter(|row| row.lender.is_some() || row.code.is_some()).map(|row| Source::of(shard, row));
    let Shard { bricks, version: base, origin, laggards, blocks, cloned, .. } = match row {
        Some(row @ Shard { code: Some(_), .. }) => {
            Shard { bricks: thaw(rule, shard, &row.bricks, crowded), laggards: Vec::new(), ..row }
        }
        Some(row) => row,
        None => {
            let bricks = place(rule, shard, crowded);
            Shard {
                bricks,
                version: Version::EMPTY,
                origin: generation,
                laggards: Vec::new(),
                blocks: 0,
                lender: None,
                cloned: None,
                code: None,
            }
        }
    };
    let opened = Opened { shard, bricks, generation, base, laggards, blocks, lender };
    cx.store.put(
        OPEN,
        &(volume, shard),
        &OpenShardState {
            opened: opened.clone(),
            origin,
            cloned,
            reported: base,
            blocks,
            staged,
            doubted: Vec::new(),
            returned: Vec::new(),
        },
    );
    Ok(opened)
}

/// Takes the vote on an open shard from a brick that has lost its piece.
pub(crate) async fn doubt_brick(store: &mut Store, volume: VolumeId, shard: ShardId, brick: BrickId) -> Outcome {
    if let Some(mut open) = find_open(store, volume, shard).await?
        && open.opened.bricks.contains(&brick)
        && !open.doubted.contains(&brick)
    {
        open.doubted.push(brick);
        set_lagging(&mut open.opened.laggards, brick, Version::EMPTY);
        store.put(OPEN, &(volume, shard), &open);
    }
    Ok(())
}

/// Ends the generation of a shard that has arrived whole.
pub(crate) fn forget_open(store: &mut Store, volume: VolumeId, shard: ShardId) {
    store.delete(OPEN, &(volume, shard));
}
