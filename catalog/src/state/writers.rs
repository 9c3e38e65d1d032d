//! Write leases, and the shards that are open under them.
//!
//! While a shard is open, its row may name a version that a cut has noted and that is not durable
//! yet. No client reads it: the lease ends first, and that sets every row to what is durable.

use shardvol_format::brick::Source;
use shardvol_format::catalog::{
    Abandon, CatalogError, CloseFile, Closed, CreateLeased, FsError, Inode, Kind, Leased, MAX_FILE_SIZE, NewGeneration,
    OpenShard, Opened, Part, Progress, Recover, Report, Shard, TakeLease, Truncate, Written,
};
use shardvol_format::{BLOCK, BrickId, Generation, Gfid, ShardId, ShardIndex, Version, VolumeId, encode};

use super::tables::{OPEN, OpenShardState, WRITERS, Writer};
use super::tree::{NOW, shard_key};
use super::{Outcome, State};
use crate::placement::{place, thaw};

/// A lease whose writer is gone, and what recovery needs to know of it.
#[derive(Clone, Debug)]
pub struct Abandoned {
    pub file: Leased,
    pub shard_size: u64,
    pub shards: Vec<OpenShardState>,
}

impl State {
    pub(crate) async fn writer(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writer>> {
        self.store.get(WRITERS, &(volume, gfid)).await
    }

    pub(crate) async fn writers(&mut self, volume: VolumeId) -> Outcome<Vec<(Gfid, Writer)>> {
        let writers = self.store.scan(WRITERS.under(&volume), usize::MAX).await?;
        Ok(writers.into_iter().map(|((_, gfid), writer)| (gfid, writer)).collect())
    }

    async fn open_shards(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<OpenShardState>> {
        let open = self.store.scan(OPEN.under(&(volume, gfid)), usize::MAX).await?;
        Ok(open.into_iter().map(|(_, open)| open).collect())
    }

    pub(crate) async fn abandoned(&mut self) -> Outcome<Vec<Abandoned>> {
        let mut found = Vec::new();
        for ((volume, gfid), writer) in self.store.scan(WRITERS.under(&()), usize::MAX).await? {
            if writer.abandoned {
                let shard_size = self.inode(volume, gfid).await?.shard_size;
                let shards = self.open_shards(volume, gfid).await?;
                found.push(Abandoned { file: Leased { volume, gfid, lease: writer.lease }, shard_size, shards });
            }
        }
        Ok(found)
    }

    /// The lease, if it is this one and is in that condition.
    pub(super) async fn held(&mut self, file: Leased, abandoned: bool) -> Outcome<Writer> {
        let writer = self.writer(file.volume, file.gfid).await?;
        writer
            .filter(|writer| writer.lease == file.lease && writer.abandoned == abandoned)
            .ok_or(CatalogError::LeaseLost)
    }

    pub(super) async fn take_lease(&mut self, TakeLease { client, file }: TakeLease) -> Outcome {
        let Leased { volume, gfid, lease } = file;
        self.check_writable(volume)?;
        if self.site.clients.get(&client) != Some(&volume) {
            return Err(CatalogError::Expired);
        }
        if self.writer(volume, gfid).await?.is_some() {
            return Err(CatalogError::Busy);
        }
        let durable_size = self.file(volume, gfid).await?.size;
        self.outdate(volume, gfid);
        self.store.put(WRITERS, &(volume, gfid), &Writer { client, lease, durable_size, told: 0, abandoned: false });
        Ok(())
    }

    pub(super) async fn create_leased(
        &mut self,
        CreateLeased { create, client, lease, crowded }: CreateLeased,
    ) -> Outcome<(Inode, (Opened, u64))> {
        let file = Leased { volume: create.volume, gfid: create.gfid, lease };
        let inode = self.create(create).await?;
        self.take_lease(TakeLease { client, file }).await?;
        Ok((inode, self.open_shard(OpenShard { file, index: ShardIndex(0), staged: false, crowded }).await?))
    }

    /// The inode, which must be that of a regular file.
    pub(crate) async fn file(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Inode> {
        let inode = self.inode(volume, gfid).await?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(FsError::IsDirectory.into()),
            _ => Err(FsError::Invalid.into()),
        }
    }

    pub(super) async fn new_generation(&mut self, _: NewGeneration) -> Outcome<Generation> {
        self.next_generation().await
    }

    pub(super) async fn open_shard(
        &mut self,
        OpenShard { file, index, staged, crowded }: OpenShard,
    ) -> Outcome<(Opened, u64)> {
        self.held(file, false).await?;
        let shard = ShardId { gfid: file.gfid, index };
        let opened = match self.store.get(OPEN, &(file.volume, shard)).await? {
            // The writer asks again only if it never got the answer, and so has written nothing.
            Some(open) if open.staged == staged => open.opened,
            Some(_) => return Err(FsError::Invalid.into()),
            None => {
                let row = self.row(&shard_key(file.volume, shard)).await?;
                self.begin_generation(file.volume, shard, row, staged, &crowded).await?
            }
        };
        Ok((opened, self.reserved(file.volume).await?))
    }

    /// Opens a shard on top of `row`, or on nothing.
    pub(super) async fn begin_generation(
        &mut self,
        volume: VolumeId,
        shard: ShardId,
        row: Option<Shard>,
        staged: bool,
        crowded: &[BrickId],
    ) -> Outcome<Opened> {
        let generation = self.next_generation().await?;
        let site = self.site.clone();
        let rule = self.rule(&site.volume(volume)?.volume, shard.gfid).await?;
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
        self.store.put(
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

    pub(super) async fn report(&mut self, Report { progress }: Report) -> Outcome {
        self.advance(progress, true).await
    }

    /// Brings a file's rows up to what its writer says, unless it has said more since.
    pub(super) async fn advance(&mut self, progress: Progress, durable: bool) -> Outcome {
        let Progress { file, written, shards } = progress;
        let mut writer = self.held(file, false).await?;
        for (index, version, blocks) in shards {
            let key = (file.volume, ShardId { gfid: file.gfid, index });
            let open = self.store.get(OPEN, &key).await?;
            let mut open = open
                .filter(|open| open.opened.generation == version.generation && !open.staged)
                .ok_or(CatalogError::LeaseLost)?;
            if self.row::<Shard>(&shard_key(key.0, key.1)).await?.is_none_or(|row| row.version < version) {
                self.set_shard(file.volume, &open, Closed { version, blocks, ..open.as_reported() }).await?;
            }
            if durable && open.reported < version {
                (open.reported, open.blocks) = (version, blocks);
                self.store.put(OPEN, &key, &open);
            }
        }
        if durable {
            writer.durable_size = writer.durable_size.max(written.size);
        }
        self.take_in(file, &mut writer, written).await?;
        self.store.put(WRITERS, &(file.volume, file.gfid), &writer);
        Ok(())
    }

    async fn take_in(&mut self, file: Leased, writer: &mut Writer, written: Written) -> Outcome {
        if written.size > MAX_FILE_SIZE {
            return Err(FsError::TooLarge.into());
        }
        let mut inode = self.inode(file.volume, file.gfid).await?;
        inode.size = inode.size.max(written.size);
        if writer.told < written.writes {
            (inode.mtime, inode.ctime) = (written.mtime, inode.ctime.max(written.mtime));
            (inode.reserved, writer.told) = (written.reserved, written.writes);
        }
        self.put_row(&(file.volume, file.gfid, Part::Inode), &inode).await
    }

    /// Gives a shard a row, or none, and keeps the count of its file's blocks. A secondary is sent that.
    pub(super) async fn put_shard(&mut self, volume: VolumeId, shard: ShardId, row: Option<Shard>) -> Outcome {
        let (key, blocks) =
            (shard_key(volume, shard), |row: &Option<Shard>| row.as_ref().map_or(0, |row| u64::from(row.blocks)));
        let (before, after) = (blocks(&self.row_at(&key, NOW).await?), blocks(&row));
        if before != after && self.site.volume(volume)?.inbound.is_none() {
            let mut inode = self.inode(volume, shard.gfid).await?;
            inode.blocks = (inode.blocks + after).saturating_sub(before);
            self.put_row(&(volume, shard.gfid, Part::Inode), &inode).await?;
        }
        self.set_row(&key, row.map(|row| encode(&row).into())).await
    }

    pub(super) async fn set_shard(&mut self, volume: VolumeId, open: &OpenShardState, closed: Closed) -> Outcome {
        self.put_shard(volume, closed.shard, open.row(closed)).await
    }

    /// Closes a file's open shards: at `closed`, and those not listed where they were last reported.
    pub(super) async fn end_lease(&mut self, volume: VolumeId, gfid: Gfid, mut closed: Vec<Closed>) -> Outcome {
        if self.writer(volume, gfid).await?.is_none() {
            return Ok(());
        }
        closed.sort_by_key(|closed| closed.shard);
        for open in self.open_shards(volume, gfid).await? {
            let Opened { shard, generation, .. } = open.opened;
            let found = closed.binary_search_by_key(&shard, |closed| closed.shard).ok().map(|at| &closed[at]);
            let closed = match found {
                Some(closed) if closed.generation == generation && closed.version >= open.reported => closed.clone(),
                Some(_) => return Err(CatalogError::LeaseLost),
                None => open.as_reported(),
            };
            if closed.version == open.opened.base || closed.blocks == 0 {
                self.note_dropped(shard, &open.opened.bricks);
            }
            if closed.blocks == 0 {
                self.put_shard(volume, shard, None).await?;
            } else if open.opened.lender.is_none() {
                self.set_shard(volume, &open, closed).await?;
            }
            self.store.delete(OPEN, &(volume, shard));
        }
        self.store.delete(WRITERS, &(volume, gfid));
        Ok(())
    }

    pub(super) async fn close_file(&mut self, CloseFile { file, written, shards }: CloseFile) -> Outcome {
        let mut writer = self.held(file, false).await?;
        if let Some(written) = written {
            self.take_in(file, &mut writer, written).await?;
        }
        // A new shard that its own writer closes with no record has reached no brick.
        for Closed { shard, generation, .. } in shards.iter().filter(|closed| closed.version == Version::EMPTY) {
            let open = self.store.get(OPEN, &(file.volume, *shard)).await?;
            if open.is_some_and(|open| (open.opened.generation, open.reported) == (*generation, Version::EMPTY)) {
                self.store.delete(OPEN, &(file.volume, *shard));
            }
        }
        self.end_lease(file.volume, file.gfid, shards).await
    }

    pub(super) async fn truncate(&mut self, Truncate { file, size, trimmed }: Truncate) -> Outcome {
        let Leased { volume, gfid, .. } = file;
        self.held(file, false).await?;
        if size > MAX_FILE_SIZE {
            return Err(FsError::TooLarge.into());
        }
        self.end_lease(volume, gfid, trimmed.into_iter().collect()).await?;
        let shard_size = self.inode(volume, gfid).await?.shard_size;
        for (index, _) in self.shards(volume, gfid, size.div_ceil(shard_size.max(1))..u64::MAX).await? {
            self.put_shard(volume, ShardId { gfid, index }, None).await?;
        }
        let resize = |inode: &mut Inode| {
            if size <= inode.size {
                inode.reserved = inode.reserved.min(size.div_ceil(BLOCK as u64).saturating_sub(inode.blocks));
            }
            (inode.size, inode.mtime) = (size, inode.ctime);
        };
        self.change_inode(volume, gfid, resize).await.map(drop)
    }

    pub(super) async fn abandon(&mut self, Abandon { file }: Abandon) -> Outcome {
        self.give_up(file).await
    }

    /// Leaves a lease to recovery, or ends it if it has written nothing.
    pub(super) async fn give_up(&mut self, file: Leased) -> Outcome {
        let key = (file.volume, file.gfid);
        let Some(writer) = self.writer(key.0, key.1).await?.filter(|writer| writer.lease == file.lease) else {
            return Ok(());
        };
        if self.store.scan(OPEN.under(&key), 1).await?.is_empty() {
            self.store.delete(WRITERS, &key);
        } else {
            self.store.put(WRITERS, &key, &Writer { abandoned: true, ..writer });
            self.abandonments += 1;
        }
        Ok(())
    }

    pub(super) async fn recover(&mut self, Recover { file, size, shards }: Recover) -> Outcome {
        let size = size.max(self.held(file, true).await?.durable_size);
        let reported = self.inode(file.volume, file.gfid).await?.blocks;
        self.end_lease(file.volume, file.gfid, shards).await?;
        let change = |inode: &mut Inode| {
            // The writer did not live to say that these blocks have used up what it had reserved.
            inode.reserved = inode.reserved.saturating_sub(inode.blocks.saturating_sub(reported));
            (inode.size, inode.mtime) = (size, inode.ctime);
        };
        self.change_inode(file.volume, file.gfid, change).await.map(drop)
    }
}
