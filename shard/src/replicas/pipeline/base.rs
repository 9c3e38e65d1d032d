//! Prepares the version that a generation builds on: learns which of its blocks hold data, and has
//! the bricks copy a clone's or a coded one into the shard's own piece.

use std::time::Duration;

use futures::future;
use shardvol_format::brick::{BrickError, CatchUp, Recode};
use shardvol_format::catalog::{Copied, Laggard, Opened, quorum};
use shardvol_format::{Allocation, BLOCK, BrickId, Version};
use shardvol_site::CatalogClient;
use tokio::time::{Instant, sleep};

use super::{Pipeline, Stream};
use crate::error::{ClientError, Outcome};
use crate::replicas::Source;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Pipeline {
    /// Starts writing a generation. It waits for bricks until `deadline`.
    pub async fn open(
        &self,
        catalog: &CatalogClient,
        mut opened: Opened,
        shard_size: u64,
        deadline: Instant,
    ) -> Outcome<Stream> {
        loop {
            let error = match self.prepare(catalog, &mut opened, shard_size).await {
                Ok(allocation) => return Ok(self.start(opened, allocation)),
                Err(error) => error,
            };
            if !error.may_pass() || Instant::now() >= deadline {
                return Err(error);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn prepare(&self, catalog: &CatalogClient, opened: &mut Opened, shard_size: u64) -> Outcome<Allocation> {
        let Opened { shard, generation, base, blocks, .. } = *opened;
        if opened.lender.is_some() {
            let (volume, laggards) = (self.replicas().volume().id, self.copy_base(opened).await?);
            *opened = catalog.propose(Copied { volume, shard, generation, laggards }).await?;
        }
        if blocks == 0 || u64::from(blocks) * BLOCK as u64 == shard_size {
            return Ok(Allocation::dense(blocks));
        }
        let lagging = opened.laggards.iter().map(|laggard| laggard.brick).collect();
        let source = Source { shard, version: base, bricks: opened.bricks.clone(), lagging, code: None };
        self.replicas().allocation(&source).await.map_err(|cause| ClientError::Unreadable { shard, cause })
    }

    /// Returns the bricks that have not made the copy, if they are a minority.
    async fn copy_base(&self, Opened { shard, bricks, base, lender, .. }: &Opened) -> Outcome<Vec<Laggard>> {
        let copy = |brick: BrickId| async move {
            let failed = |cause| (Laggard { brick, holds: Version::EMPTY }, cause);
            if let Some(coded) = lender.clone().filter(|lender| lender.code.is_some()) {
                let source = self.replicas().with_absentees(coded);
                let call = Recode { brick, piece: *shard, from: Version::EMPTY, source };
                return self.replicas().call(brick, &call).await.err().map(failed);
            }
            let others = bricks.iter().copied().filter(|other| *other != brick && self.replicas().is_up(*other));
            let call = CatchUp {
                brick,
                shard: *shard,
                from: Version::EMPTY,
                to: *base,
                sources: [brick].into_iter().chain(others).collect(),
                lender: lender.as_ref().map(|lender| lender.shard),
            };
            self.replicas().call(brick, &call).await.err().map(failed)
        };
        let (laggards, causes): (Vec<_>, Vec<_>) =
            future::join_all(bricks.iter().copied().map(copy)).await.into_iter().flatten().unzip();
        match causes
            .into_iter()
            .max_by_key(BrickError::may_pass)
            .filter(|_| bricks.len() - laggards.len() < quorum(bricks.len()))
        {
            None => Ok(laggards),
            Some(BrickError::NoSpace) => Err(ClientError::NoRoom),
            Some(cause) => Err(ClientError::Unreadable { shard: *shard, cause }),
        }
    }
}
