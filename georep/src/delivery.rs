//! Sends one cut: the rows that differ from the secondary's, and the shards among them.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_catalog::{Cursor, Difference};
use shardvol_format::brick::{BrickError, Source};
use shardvol_format::catalog::*;
use shardvol_format::{BrickId, CutId, ShardId, Version, decode, encode};
use tokio::sync::Semaphore;

use crate::SessionError;
use crate::error::Outcome;
use crate::packing::{Packed, Packing};
use crate::protocol::{FinishCut, Key, ListDiverged, ListRepairs, Log, SendShard};
use crate::runner::Runner;
use crate::worker::{BATCH, Job, LONG, Report, share_of};

/// A small shard waits for round trips and not for the link, so this many count as one job.
const SMALL_PER_JOB: u32 = 8;
/// The bytes after which no more rows go into one message.
const ROW_BYTES: usize = 256 << 10;

/// A shard whose data the secondary may lack.
pub(crate) struct Changed {
    pub shard: ShardId,
    pub row: Shard,
    /// Its version at the last common cut, if `row` descends from that.
    pub from: Option<Version>,
}

impl Changed {
    pub fn is_new(&self) -> bool {
        self.from != Some(self.row.version)
    }

    /// The shard that it is a new clone of.
    fn source(&self) -> Option<(ShardId, Label)> {
        self.row.cloned.filter(|_| self.from.is_none())
    }
}

/// How far a delivery has got, for the next try.
#[derive(Clone)]
pub(crate) struct Place {
    to: CutId,
    pass: Pass,
    cursor: Cursor,
    has_clones: bool,
}

#[derive(Clone, Copy)]
enum Pass {
    /// What the secondary has changed by itself.
    Diverged,
    Changes,
    /// They come last, so that their sources are there.
    Clones,
}

/// Splits differences into rows that go as they are, and shards for the workers.
pub(crate) fn sort(differences: Vec<Difference>) -> Result<(Vec<Row>, Vec<Changed>), CatalogError> {
    let (mut rows, mut shards) = (Vec::new(), Vec::new());
    for Difference { gfid, part, old, new } in differences {
        match (part, new) {
            (Part::Shard(index), Some(new)) => {
                let (row, old): (Shard, Option<Shard>) = (decode(&new)?, old.map(|old| decode(&old)).transpose()?);
                let from = old.filter(|old| old.origin == row.origin).map(|old| old.version);
                shards.push(Changed { shard: ShardId { gfid, index }, row, from });
            }
            (part, value) => rows.push(Row { gfid, part, value }),
        }
    }
    Ok((rows, shards))
}

impl Runner {
    /// Returns where the secondary stands, once it shows the cut.
    pub(crate) async fn deliver(&self, peer: &Standing, stage: Stage) -> Outcome<Standing> {
        let (session, mut after) = (stage.session, None);
        while peer.wants_repairs
            && let keys = self.link.ask(ListRepairs { session, after }).await?
            && let Some(last) = keys.last()
        {
            after = Some(last.clone());
            self.send_keys(stage, keys).await?;
        }
        let start = |pass, cut| Place { to: stage.to.id, pass, cursor: Cursor::after(cut), has_clones: false };
        let earlier =
            self.progress.lock().place.take().filter(|place| place.to == stage.to.id && peer.staging == Some(place.to));
        let first =
            if peer.is_diverged { start(Pass::Diverged, peer.position) } else { start(Pass::Changes, stage.from) };
        let mut next = Some(earlier.unwrap_or(first));
        while let Some(mut place) = next {
            self.progress.lock().place = Some(place.clone());
            next = match (self.send_page(stage, &mut place).await?, place.pass) {
                (Some(cursor), _) => Some(Place { cursor, ..place }),
                (None, Pass::Diverged) => Some(start(Pass::Changes, stage.from)),
                (None, Pass::Changes) if place.has_clones => Some(start(Pass::Clones, stage.from)),
                (None, _) => None,
            };
        }
        self.link.call(&FinishCut { stage }).await
    }

    /// Returns where the pass goes on.
    async fn send_page(&self, stage: Stage, place: &mut Place) -> Outcome<Option<Cursor>> {
        if let Pass::Diverged = place.pass {
            let (keys, following) =
                self.link.ask(ListDiverged { session: stage.session, cursor: place.cursor.clone() }).await?;
            return self.send_keys(stage, keys).await.map(|()| following);
        }
        let (differences, following) =
            self.leader.differences(self.volume, (stage.from, stage.to.id), &place.cursor).await?;
        let (rows, shards) = sort(differences)?;
        let (mut clones, others): (Vec<_>, Vec<_>) =
            shards.into_iter().filter(Changed::is_new).partition(|changed| changed.source().is_some());
        if let Pass::Changes = place.pass {
            place.has_clones |= !clones.is_empty();
            return self.send_all(stage, rows, others).await.map(|()| following);
        }
        clones.sort_by_key(|changed| changed.row.origin);
        while !clones.is_empty() {
            let mut older = BTreeSet::new();
            let is_due = |changed: &mut Changed| {
                let waits = changed.source().is_some_and(|(source, _)| older.contains(&source));
                older.insert(changed.shard);
                !waits
            };
            let due = clones.extract_if(.., is_due).collect();
            self.send_all(stage, Vec::new(), due).await?;
        }
        Ok(following)
    }

    /// Sends rows that the secondary has asked for.
    async fn send_keys(&self, stage: Stage, keys: Vec<Key>) -> Outcome {
        self.pay(None, encode(&keys).len() as u64).await;
        let mut differences = Vec::new();
        for (gfid, part) in keys {
            let at = |cut| self.leader.value_at(self.volume, gfid, part.clone(), cut);
            differences.push(Difference { old: at(stage.from).await?, new: at(stage.to.id).await?, gfid, part });
        }
        let (rows, shards) = sort(differences)?;
        self.send_all(stage, rows, shards).await
    }

    async fn send_all(&self, stage: Stage, rows: Vec<Row>, shards: Vec<Changed>) -> Outcome {
        let room = self.session()?.settings().jobs * SMALL_PER_JOB as usize;
        let jobs = &Semaphore::new(room);
        let send = |changed: Changed| async move {
            let _turn =
                jobs.acquire_many((changed.row.blocks * SMALL_PER_JOB).div_ceil(BATCH).clamp(1, SMALL_PER_JOB)).await;
            self.send_shard(stage, changed).await
        };
        let sends = stream::iter(shards).map(send).buffer_unordered(room).try_collect::<()>();
        futures::try_join!(self.send_rows(stage, rows), sends).map(drop)
    }

    async fn send_rows(&self, stage: Stage, mut rows: Vec<Row>) -> Outcome {
        while !rows.is_empty() {
            let mut bytes = 0;
            let fitting = rows.iter().take_while(|row| {
                let has_room = bytes < ROW_BYTES;
                bytes += encode(row).len();
                has_room
            });
            let (count, compresses) = (fitting.count(), self.session()?.settings().compression);
            let call =
                Log(Packed::new(StageRows { stage, rows: rows.drain(..count).collect() }.into(), compresses).await);
            self.link.call(&call).await?;
            self.pay(None, encode(&call).len() as u64).await;
        }
        Ok(())
    }

    /// The nearest relative of a new clone: the shard that it was cloned from, or the one whose piece it reads.
    async fn kin(&self, stage: Stage, changed: &Changed) -> Outcome<Option<(ShardId, Kinship)>> {
        let Some((source, cloned)) = changed.source() else { return Ok(None) };
        for relative in [source].into_iter().chain(changed.row.lender) {
            let is_ancestor = |row: &Shard| match relative == source {
                true => row.origin == cloned.origin && row.version <= cloned.version,
                false => row.lender.is_none() && row.version == changed.row.version,
            };
            let ancestor = async |cut| {
                let row = self.leader.row_at(self.volume, relative.gfid, Part::Shard(relative.index), cut).await?;
                Outcome::Ok(row.filter(is_ancestor).map(|row| row.version))
            };
            match (ancestor(stage.from).await?, ancestor(stage.to.id).await?) {
                (common, Some(staged)) if common < Some(staged) => {
                    return Ok(Some((relative, Kinship::Staged(staged))));
                }
                (Some(common), _) => return Ok(Some((relative, Kinship::Common(common)))),
                _ => {}
            }
        }
        Ok(Some((source, Kinship::Similar)))
    }

    async fn offer(&self, stage: Stage, changed: &Changed) -> Outcome<Offer> {
        let Changed { shard, ref row, from } = *changed;
        let inode = |cut| self.leader.row_at::<Inode>(self.volume, shard.gfid, Part::Inode, cut);
        let Inode { shard_size, size, .. } = inode(stage.to.id).await?.ok_or(CatalogError::Fs(FsError::NotFound))?;
        let kin = self.kin(stage, changed).await?;
        let is_new_file = row.blocks as usize >= LONG && inode(stage.from).await?.is_none();
        let path =
            if is_new_file { self.leader.path_at(self.volume, shard.gfid, stage.to.id).await? } else { Vec::new() };
        Ok(Offer { shard, label: row.label(), from, shard_size, file_size: size, kin, path })
    }

    /// A shard's row at a cut, if it has moved to other bricks or been coded since `row` was read.
    pub(crate) async fn moved(&self, shard: ShardId, row: &Shard, cut: CutId) -> Outcome<Option<Shard>> {
        let now = self.leader.row_at::<Shard>(self.volume, shard.gfid, Part::Shard(shard.index), cut).await?;
        Ok(now.filter(|now| (&now.bricks, now.code) != (&row.bricks, row.code)))
    }

    async fn send_shard(&self, stage: Stage, mut changed: Changed) -> Outcome {
        loop {
            let Err(error) = self.send_from_any(stage, &changed).await else { return Ok(()) };
            changed.row = self.moved(changed.shard, &changed.row, stage.to.id).await?.ok_or(error)?;
        }
    }

    /// Asks one brick after another, for any of them may be down or lack the version.
    async fn send_from_any(&self, stage: Stage, changed: &Changed) -> Outcome {
        let send = SendShard { stage, offer: self.offer(stage, changed).await? };
        let (mut bricks, mut outcome) = (changed.row.sources(changed.shard), Ok(()));
        bricks.sort_by_key(|brick| !self.replicas.is_up(*brick));
        for brick in bricks {
            let job = Job {
                brick,
                session: self.id,
                source: share_of(&Source::of(changed.shard, &changed.row), brick),
                send: send.clone(),
                pace: self.pay(None, 0).await,
            };
            outcome =
                self.replicas.watch(brick, self.follow(brick, job)).await.unwrap_or_else(|error| Err(error.into()));
            if !matches!(outcome, Err(SessionError::Brick(_) | SessionError::Here(_))) {
                break;
            }
        }
        outcome
    }

    /// The outer error is a failure to reach the worker, and the inner one the worker's own.
    async fn follow(&self, brick: BrickId, job: Job) -> Result<Outcome, BrickError> {
        let (mut worker, mut has_sent) = (self.replicas.open(brick, &job).await?, false);
        worker.be_patient();
        loop {
            let report: Report = match worker.receive().await? {
                Ok(report) => report,
                Err(error) => return Ok(Err(error)),
            };
            self.progress.lock().covered += report.covered;
            has_sent |= report.covered > 0;
            let pace = self.pay(Some(brick), report.traffic).await;
            if report.is_last {
                // A cut that moves on is not failing, however long it takes.
                if has_sent {
                    self.set_fault(None);
                }
                return Ok(Ok(()));
            }
            worker.send(&pace).await?;
        }
    }
}
