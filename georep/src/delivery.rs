//! Sends one cut: the rows that differ from the secondary's, and the shards among them.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_catalog::{Cursor, Difference};
use shardvol_wire::catalog::{CatalogError, FsError, Label, Part, Row, Shard, Stage};
use shardvol_wire::{BrickId, ShardId, Version, decode, encode};

use crate::SessionError;
use crate::error::Outcome;
use crate::link::{FinishCut, Link, SendRows, SendShard};
use crate::runner::Runner;
use crate::worker::{Job, Report};

/// Each can hold some 20 MiB at the node that receives it.
const SHARDS_AT_ONCE: usize = 8;
/// The bytes after which no more rows go into one message.
const ROW_BYTES: usize = 256 << 10;

/// A shard whose data the secondary lacks.
pub(crate) struct Changed {
    pub shard: ShardId,
    pub row: Shard,
    /// The version that the secondary has, if `row` descends from it.
    pub from: Option<Version>,
}

/// Splits differences into rows that go as they are, and shards that a worker must send.
pub(crate) fn sort(differences: Vec<Difference>) -> Result<(Vec<Row>, Vec<Changed>), CatalogError> {
    let (mut rows, mut shards) = (Vec::new(), Vec::new());
    for Difference { gfid, part, old, new } in differences {
        match (part, new) {
            (Part::Shard(index), Some(new)) => {
                let (row, old): (Shard, Option<Shard>) = (decode(&new)?, old.map(|old| decode(&old)).transpose()?);
                let from = old.filter(|old| old.origin == row.origin).map(|old| old.version);
                if from != Some(row.version) {
                    shards.push(Changed { shard: ShardId { gfid, index }, row, from });
                }
            }
            (part, value) => rows.push(Row { gfid, part, value }),
        }
    }
    Ok((rows, shards))
}

impl Runner {
    /// Returns the secondary's link addresses, once it shows the cut.
    pub(crate) async fn deliver(self: &Arc<Self>, link: &Link, stage: Stage) -> Outcome<Vec<String>> {
        let mut next = Some(Cursor::after(stage.from));
        while let Some(cursor) = next {
            let (differences, following) =
                self.leader.differences(self.volume, (stage.from, stage.to), &cursor).await?;
            let (rows, shards) = sort(differences)?;
            let sends = stream::iter(shards).map(|changed| self.send_shard(link, stage, changed));
            futures::try_join!(
                self.send_rows(link, stage, rows),
                sends.buffer_unordered(SHARDS_AT_ONCE).try_collect::<()>()
            )?;
            next = following;
        }
        link.call(&FinishCut { stage }).await
    }

    async fn send_rows(&self, link: &Link, stage: Stage, mut rows: Vec<Row>) -> Outcome {
        while !rows.is_empty() {
            let mut bytes = 0;
            let fitting = rows.iter().take_while(|row| {
                let has_room = bytes < ROW_BYTES;
                bytes += if has_room { encode(row).len() } else { 0 };
                has_room
            });
            let count = fitting.count();
            link.call(&SendRows { stage, rows: rows.drain(..count).collect() }).await?;
            self.progress.lock().traffic.metadata += bytes as u64;
        }
        Ok(())
    }

    /// Asks one brick after another, for any of them may be down or lack the version.
    async fn send_shard(&self, link: &Link, stage: Stage, Changed { shard, row, from }: Changed) -> Outcome {
        let inode = self
            .leader
            .inode_at(self.volume, shard.gfid, stage.to)
            .await?
            .ok_or(CatalogError::Fs(FsError::NotFound))?;
        let send = SendShard {
            stage,
            shard,
            label: Label { origin: row.origin, version: row.version },
            is_whole: from.is_none(),
            shard_size: inode.shard_size,
            file_size: inode.size,
        };
        let (mut bricks, mut outcome) = (row.sources(shard), Ok(()));
        bricks.sort_by_key(|brick| !self.replicas.is_up(*brick));
        for brick in bricks {
            let (link, from) = (link.address_for(shard).to_owned(), from.unwrap_or(Version::EMPTY));
            let job = Job { brick, link, piece: row.piece(shard), from, send: send.clone() };
            outcome =
                self.replicas.watch(brick, self.follow(brick, job)).await.unwrap_or_else(|error| Err(error.into()));
            if !matches!(outcome, Err(SessionError::Brick(_) | SessionError::Primary(_))) {
                break;
            }
        }
        outcome
    }

    /// The outer error is a failure to reach the worker, and the inner one the worker's own.
    async fn follow(&self, brick: BrickId, job: Job) -> Result<Outcome, shardvol_wire::brick::BrickError> {
        let (mut worker, mut has_sent) = (self.replicas.open(brick, &job).await?, false);
        loop {
            let report: Report = match worker.receive().await? {
                Ok(report) => report,
                Err(error) => return Ok(Err(error)),
            };
            let mut progress = self.progress.lock();
            *progress.traffic.bricks.entry(brick).or_default() += report.traffic;
            progress.covered += report.covered;
            has_sent |= report.covered > 0;
            if report.is_last {
                // A cut that moves on is not failing, however long it takes.
                progress.fault.take_if(|_| has_sent);
                return Ok(Ok(()));
            }
        }
    }
}
