//! Write leases, and the shards that are open under them.
//!
//! While a shard is open, its row may name a version that a cut has noted and that is not durable
//! yet. No client reads it: the lease ends first, and that sets every row to what is durable.

mod open;

use std::collections::BTreeMap;

use shardvol_format::catalog::{
    Abandon, CatalogError, CloseFile, Closed, CreateLeased, FsError, Inode, Leased, MAX_FILE_SIZE, OpenShard, Opened,
    Progress, Recover, Report, Shard, TakeLease, Truncate, Written,
};
use shardvol_format::stored::rows::{OpenShardState, Writer};
use shardvol_format::{BLOCK, Gfid, ShardId, ShardIndex, Version, VolumeId};

pub(crate) use self::open::{
    all_open, begin_generation, copied, doubt_brick, drop_open, find_open, forget_open, note_return, open_shard,
};
use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::shard_key;
use crate::{Outcome, files, replicas, tree, volumes};

own! {
    WRITERS: (VolumeId, Gfid) => Writer;
    OPEN: (VolumeId, ShardId) => OpenShardState;
}

/// A lease whose writer is gone, and what recovery needs to know of it.
#[derive(Clone, Debug)]
pub struct Abandoned {
    pub file: Leased,
    pub shard_size: u64,
    pub shards: Vec<OpenShardState>,
}

/// A file under a write lease. The bricks of its open shards know more than its rows do.
#[derive(Default)]
pub struct Writing {
    pub durable_size: u64,
    pub shards: BTreeMap<ShardIndex, OpenShardState>,
}

pub(crate) async fn writer(store: &mut Store, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writer>> {
    store.get(WRITERS, &(volume, gfid)).await
}

pub(crate) async fn writers(store: &mut Store, volume: VolumeId) -> Outcome<Vec<(Gfid, Writer)>> {
    let writers = store.scan(WRITERS.under(&volume), usize::MAX).await?;
    Ok(writers.into_iter().map(|((_, gfid), writer)| (gfid, writer)).collect())
}

pub(crate) async fn abandoned(cx: &mut Context) -> Outcome<Vec<Abandoned>> {
    let mut found = Vec::new();
    for ((volume, gfid), writer) in cx.store.scan(WRITERS.under(&()), usize::MAX).await? {
        if writer.abandoned {
            let shard_size = tree::inode(cx, volume, gfid).await?.shard_size;
            let shards = open::open_shards(&mut cx.store, volume, gfid).await?;
            found.push(Abandoned { file: Leased { volume, gfid, lease: writer.lease }, shard_size, shards });
        }
    }
    Ok(found)
}

/// The lease, if it is this one and is in that condition.
pub(crate) async fn held(store: &mut Store, file: Leased, abandoned: bool) -> Outcome<Writer> {
    let writer = writer(store, file.volume, file.gfid).await?;
    writer.filter(|writer| writer.lease == file.lease && writer.abandoned == abandoned).ok_or(CatalogError::LeaseLost)
}

pub(crate) async fn take_lease(cx: &mut Context, TakeLease { client, file }: TakeLease) -> Outcome {
    let Leased { volume, gfid, lease } = file;
    volumes::check_writable(&cx.site, volume)?;
    if cx.site.clients.get(&client) != Some(&volume) {
        return Err(CatalogError::Expired);
    }
    if writer(&mut cx.store, volume, gfid).await?.is_some() {
        return Err(CatalogError::Busy);
    }
    let durable_size = tree::file(cx, volume, gfid).await?.size;
    cx.end_watches(volume, gfid);
    cx.store.put(WRITERS, &(volume, gfid), &Writer { client, lease, durable_size, told: 0, abandoned: false });
    Ok(())
}

pub(crate) async fn create_leased(
    cx: &mut Context,
    CreateLeased { create, client, lease, crowded }: CreateLeased,
) -> Outcome<(Inode, (Opened, u64))> {
    let file = Leased { volume: create.volume, gfid: create.gfid, lease };
    let inode = files::create(cx, create).await?;
    take_lease(cx, TakeLease { client, file }).await?;
    Ok((inode, open::open_shard(cx, OpenShard { file, index: ShardIndex(0), staged: false, crowded }).await?))
}

pub(crate) async fn report(cx: &mut Context, Report { progress }: Report) -> Outcome {
    advance(cx, progress, true).await
}

/// Brings a file's rows up to what its writer says, unless it has said more since.
pub(crate) async fn advance(cx: &mut Context, progress: Progress, durable: bool) -> Outcome {
    let Progress { file, written, shards } = progress;
    let mut writer = held(&mut cx.store, file, false).await?;
    for (index, version, blocks) in shards {
        let key = (file.volume, ShardId { gfid: file.gfid, index });
        let open = cx.store.get(OPEN, &key).await?;
        let mut open = open
            .filter(|open| open.opened.generation == version.generation && !open.staged)
            .ok_or(CatalogError::LeaseLost)?;
        if tree::row::<Shard>(cx, &shard_key(key.0, key.1)).await?.is_none_or(|row| row.version < version) {
            set_shard(cx, file.volume, &open, Closed { version, blocks, ..open.as_reported() }).await?;
        }
        if durable && open.reported < version {
            (open.reported, open.blocks) = (version, blocks);
            cx.store.put(OPEN, &key, &open);
        }
    }
    if durable {
        writer.durable_size = writer.durable_size.max(written.size);
    }
    take_in(cx, file, &mut writer, written).await?;
    cx.store.put(WRITERS, &(file.volume, file.gfid), &writer);
    Ok(())
}

async fn take_in(cx: &mut Context, file: Leased, writer: &mut Writer, written: Written) -> Outcome {
    if written.size > MAX_FILE_SIZE {
        return Err(FsError::TooLarge.into());
    }
    let mut inode = tree::inode(cx, file.volume, file.gfid).await?;
    inode.size = inode.size.max(written.size);
    if writer.told < written.writes {
        (inode.mtime, inode.ctime) = (written.mtime, inode.ctime.max(written.mtime));
        (inode.reserved, writer.told) = (written.reserved, written.writes);
    }
    files::set_inode(cx, file.volume, file.gfid, Some(&inode)).await
}

async fn set_shard(cx: &mut Context, volume: VolumeId, open: &OpenShardState, closed: Closed) -> Outcome {
    files::put_shard(cx, volume, closed.shard, open.row(closed)).await
}

/// Closes a file's open shards: at `closed`, and those not listed where they were last reported.
pub(crate) async fn end_lease(cx: &mut Context, volume: VolumeId, gfid: Gfid, mut closed: Vec<Closed>) -> Outcome {
    if writer(&mut cx.store, volume, gfid).await?.is_none() {
        return Ok(());
    }
    closed.sort_by_key(|closed| closed.shard);
    for open in open::open_shards(&mut cx.store, volume, gfid).await? {
        let Opened { shard, generation, .. } = open.opened;
        let found = closed.binary_search_by_key(&shard, |closed| closed.shard).ok().map(|at| &closed[at]);
        let closed = match found {
            Some(closed) if closed.generation == generation && closed.version >= open.reported => closed.clone(),
            Some(_) => return Err(CatalogError::LeaseLost),
            None => open.as_reported(),
        };
        if closed.version == open.opened.base || closed.blocks == 0 {
            replicas::note_dropped(cx, shard, &open.opened.bricks);
        }
        if closed.blocks == 0 {
            files::put_shard(cx, volume, shard, None).await?;
        } else if open.opened.lender.is_none() {
            set_shard(cx, volume, &open, closed).await?;
        }
        cx.store.delete(OPEN, &(volume, shard));
    }
    cx.store.delete(WRITERS, &(volume, gfid));
    Ok(())
}

pub(crate) async fn close_file(cx: &mut Context, CloseFile { file, written, shards }: CloseFile) -> Outcome {
    let mut writer = held(&mut cx.store, file, false).await?;
    if let Some(written) = written {
        take_in(cx, file, &mut writer, written).await?;
    }
    // A new shard that its own writer closes with no record has reached no brick.
    for Closed { shard, generation, .. } in shards.iter().filter(|closed| closed.version == Version::EMPTY) {
        let open = cx.store.get(OPEN, &(file.volume, *shard)).await?;
        if open.is_some_and(|open| (open.opened.generation, open.reported) == (*generation, Version::EMPTY)) {
            cx.store.delete(OPEN, &(file.volume, *shard));
        }
    }
    end_lease(cx, file.volume, file.gfid, shards).await
}

pub(crate) async fn truncate(cx: &mut Context, Truncate { file, size, trimmed }: Truncate) -> Outcome {
    let Leased { volume, gfid, .. } = file;
    held(&mut cx.store, file, false).await?;
    if size > MAX_FILE_SIZE {
        return Err(FsError::TooLarge.into());
    }
    end_lease(cx, volume, gfid, trimmed.into_iter().collect()).await?;
    let shard_size = tree::inode(cx, volume, gfid).await?.shard_size;
    for (index, _) in tree::shards(cx, volume, gfid, size.div_ceil(shard_size.max(1))..u64::MAX).await? {
        files::put_shard(cx, volume, ShardId { gfid, index }, None).await?;
    }
    let resize = |inode: &mut Inode| {
        if size <= inode.size {
            inode.reserved = inode.reserved.min(size.div_ceil(BLOCK as u64).saturating_sub(inode.blocks));
        }
        (inode.size, inode.mtime) = (size, inode.ctime);
    };
    files::change_inode(cx, volume, gfid, resize).await.map(drop)
}

pub(crate) async fn abandon(cx: &mut Context, Abandon { file }: Abandon) -> Outcome {
    give_up(cx, file).await
}

/// Leaves a lease to recovery, or ends it if it has written nothing.
pub(crate) async fn give_up(cx: &mut Context, file: Leased) -> Outcome {
    let key = (file.volume, file.gfid);
    let Some(writer) = writer(&mut cx.store, key.0, key.1).await?.filter(|writer| writer.lease == file.lease) else {
        return Ok(());
    };
    if cx.store.scan(OPEN.under(&key), 1).await?.is_empty() {
        cx.store.delete(WRITERS, &key);
    } else {
        cx.store.put(WRITERS, &key, &Writer { abandoned: true, ..writer });
        cx.note_abandoned();
    }
    Ok(())
}

pub(crate) async fn recover(cx: &mut Context, Recover { file, size, shards }: Recover) -> Outcome {
    let size = size.max(held(&mut cx.store, file, true).await?.durable_size);
    let reported = tree::inode(cx, file.volume, file.gfid).await?.blocks;
    end_lease(cx, file.volume, file.gfid, shards).await?;
    let change = |inode: &mut Inode| {
        // The writer did not live to say that these blocks have used up what it had reserved.
        inode.reserved = inode.reserved.saturating_sub(inode.blocks.saturating_sub(reported));
        (inode.size, inode.mtime) = (size, inode.ctime);
    };
    files::change_inode(cx, file.volume, file.gfid, change).await.map(drop)
}

pub(crate) async fn check_no_writers(store: &mut Store, volume: VolumeId) -> Outcome {
    if store.scan(WRITERS.under(&volume), 1).await?.is_empty() { Ok(()) } else { Err(CatalogError::Busy) }
}

pub(crate) async fn writing(store: &mut Store, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writing>> {
    let Some(writer) = writer(store, volume, gfid).await? else { return Ok(None) };
    let open = store.scan(OPEN.under(&(volume, gfid)), usize::MAX).await?;
    let shards = open.into_iter().map(|((_, shard), open)| (shard.index, open)).collect();
    Ok(Some(Writing { durable_size: writer.durable_size, shards }))
}
