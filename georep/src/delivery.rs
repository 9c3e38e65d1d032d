//! Sends one cut: the rows that differ from the secondary's, and the shards among them.
//!
//! The secondary shows nothing of it before the last call, so a delivery may be dropped at any await.

mod offer;
mod plan;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use shardvol_catalog::Difference;
use shardvol_format::brick::{BrickError, Source};
use shardvol_format::catalog::{Row, Stage, StageRows, Standing};
use shardvol_format::{BrickId, Timestamp, encode};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use self::offer::offer;
pub(crate) use self::plan::PageMark;
use self::plan::{Page, Pass};
use crate::SessionError;
use crate::changes::{Changed, sort};
use crate::end::End;
use crate::error::Outcome;
use crate::meter::{Meter, pace};
use crate::packing::{Packed, Packing};
use crate::protocol::{FinishCut, Key, ListDiverged, ListRepairs, Log, SendShard};
use crate::worker::{BATCH, Job, Pace, Report, share_of};

/// A small shard waits for round trips and not for the link, so this many count as one job.
const SMALL_PER_JOB: u32 = 8;

pub(crate) struct Delivery<'a> {
    end: &'a End,
    meter: &'a Mutex<Meter>,
    stage: Stage,
    /// It is called for each shard that is whole at the secondary, if that took any data.
    shard_arrived: &'a (dyn Fn() + Sync),
}

impl<'a> Delivery<'a> {
    pub fn new(end: &'a End, meter: &'a Mutex<Meter>, stage: Stage, shard_arrived: &'a (dyn Fn() + Sync)) -> Self {
        Self { end, meter, stage, shard_arrived }
    }

    /// Returns where the secondary stands, once it shows the cut. `mark` tells the next try how far this one got.
    pub async fn run(&self, peer: &Standing, mark: &mut Option<PageMark>) -> Outcome<Standing> {
        if peer.wants_repairs {
            self.send_repairs().await?;
        }
        let mut next = Some(PageMark::first(mark.take(), peer, self.stage));
        while let Some(at) = next {
            let at = mark.insert(at);
            next = at.next(self.send_page(at).await?, self.stage);
        }
        self.end.link.call(&FinishCut { stage: self.stage }).await
    }

    async fn send_repairs(&self) -> Outcome {
        let mut after = None;
        loop {
            let keys = self.end.link.ask(ListRepairs { session: self.stage.session, after }).await?;
            let Some(last) = keys.last() else { return Ok(()) };
            after = Some(last.clone());
            self.send_keys(keys).await?;
        }
    }

    async fn send_page(&self, at: &PageMark) -> Outcome<Page> {
        let Stage { session, from, to, .. } = self.stage;
        if at.pass == Pass::Diverged {
            let (keys, following) = self.end.link.ask(ListDiverged { session, cursor: at.cursor.clone() }).await?;
            self.send_keys(keys).await?;
            return Ok(Page { following, left_clones: false });
        }
        let (differences, following) = self.end.leader.differences(self.end.volume, (from, to.id), &at.cursor).await?;
        let (rows, shards) = sort(differences)?;
        let (clones, others): (Vec<_>, Vec<_>) =
            shards.into_iter().filter(Changed::is_new).partition(|changed| changed.source().is_some());
        if at.pass == Pass::Changes {
            self.send_all(rows, others).await?;
            return Ok(Page { following, left_clones: !clones.is_empty() });
        }
        for wave in plan::waves(clones) {
            self.send_all(Vec::new(), wave).await?;
        }
        Ok(Page { following, left_clones: false })
    }

    /// Sends rows that the secondary has asked for.
    async fn send_keys(&self, keys: Vec<Key>) -> Outcome {
        self.pay(None, encode(&keys).len() as u64).await;
        let mut differences = Vec::new();
        for (gfid, part) in keys {
            let at = |cut| self.end.leader.value_at(self.end.volume, gfid, part.clone(), cut);
            let old = at(self.stage.from).await?;
            let new = at(self.stage.to.id).await?;
            differences.push(Difference { gfid, part, old, new });
        }
        let (rows, shards) = sort(differences)?;
        self.send_all(rows, shards).await
    }

    async fn send_all(&self, rows: Vec<Row>, shards: Vec<Changed>) -> Outcome {
        let room = self.end.session()?.settings().jobs * SMALL_PER_JOB as usize;
        let jobs = &Semaphore::new(room);
        let send = |changed: Changed| async move {
            let weight = (changed.row.blocks * SMALL_PER_JOB).div_ceil(BATCH).clamp(1, SMALL_PER_JOB);
            let _turn = jobs.acquire_many(weight).await;
            self.send_shard(changed).await
        };
        let sends = stream::iter(shards).map(send).buffer_unordered(room).try_collect::<()>();
        futures::try_join!(self.send_rows(rows), sends).map(drop)
    }

    async fn send_rows(&self, mut rows: Vec<Row>) -> Outcome {
        while !rows.is_empty() {
            let compresses = self.end.session()?.settings().compression;
            let command = StageRows { stage: self.stage, rows: rows.drain(..plan::fitting(&rows)).collect() };
            let call = Log(Packed::new(command.into(), compresses).await);
            self.end.link.call(&call).await?;
            self.pay(None, encode(&call).len() as u64).await;
        }
        Ok(())
    }

    async fn send_shard(&self, mut changed: Changed) -> Outcome {
        loop {
            let Err(error) = self.send_from_any(&changed).await else { return Ok(()) };
            changed.row = self.end.moved(changed.shard, &changed.row, self.stage.to.id).await?.ok_or(error)?;
        }
    }

    /// Asks one brick after another, for any of them may be down or lack the version.
    async fn send_from_any(&self, changed: &Changed) -> Outcome {
        let replicas = &self.end.replicas;
        let send = SendShard { stage: self.stage, offer: offer(self.end, self.stage, changed).await? };
        let mut bricks = changed.row.sources(changed.shard);
        bricks.sort_by_key(|brick| !replicas.is_up(*brick));
        let mut outcome = Ok(());
        for brick in bricks {
            let job = Job {
                brick,
                session: self.end.id,
                source: share_of(&Source::of(changed.shard, &changed.row), brick),
                send: send.clone(),
                pace: self.pay(None, 0).await,
            };
            outcome = replicas.watch(brick, self.follow(brick, job)).await.unwrap_or_else(|error| Err(error.into()));
            if !matches!(outcome, Err(SessionError::Brick(_) | SessionError::Here(_))) {
                break;
            }
        }
        outcome
    }

    /// The outer error is a failure to reach the worker, and the inner one the worker's own.
    async fn follow(&self, brick: BrickId, job: Job) -> Result<Outcome, BrickError> {
        let mut worker = self.end.replicas.open(brick, &job).await?;
        worker.be_patient();
        let mut has_sent = false;
        loop {
            let report: Report = match worker.receive().await? {
                Ok(report) => report,
                Err(error) => return Ok(Err(error)),
            };
            self.meter.lock().cover(report.covered);
            has_sent |= report.covered > 0;
            let pace = self.pay(Some(brick), report.traffic).await;
            if report.is_last {
                if has_sent {
                    (self.shard_arrived)();
                }
                return Ok(Ok(()));
            }
            worker.send(&pace).await?;
        }
    }

    /// Counts bytes that have been sent, and waits until the limit allows more.
    async fn pay(&self, brick: Option<BrickId>, bytes: u64) -> Pace {
        let settings =
            self.end.leader.site().session(self.end.id).map(|(_, session)| session.settings()).unwrap_or_default();
        let limit = settings.limit_at(Timestamp::now());
        let due = self.meter.lock().spend(brick, bytes, limit, Instant::now());
        if due > Instant::now() {
            sleep_until(due).await;
        }
        pace(&settings, limit)
    }
}
