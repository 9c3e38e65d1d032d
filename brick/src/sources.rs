//! Reads a version of a shard from wherever it lies: replicas or fragments, on this node or on others.

use std::ops::Range;

use futures::future::BoxFuture;
use shardvol_erasure::{Fetch, Reader};
use shardvol_format::brick::{BrickError, ChangeList, Changes, Read, Source};
use shardvol_format::{BrickId, Extent, Version};

use crate::Bricks;

impl Fetch for Bricks {
    fn read<'a>(&'a self, _: &'a Source, read: Read) -> BoxFuture<'a, Result<Vec<Extent>, BrickError>> {
        Box::pin(async move {
            let extents = match self.get(read.brick) {
                Ok(brick) => brick.read(read.shard, read.version, &read.ranges).await?,
                Err(_) => self.peers().call(read.brick, &read).await?,
            };
            let checked = extents.iter().try_for_each(Extent::verify);
            checked.map(|()| extents).map_err(|block| BrickError::Checksum { shard: read.shard, block })
        })
    }

    fn is_up(&self, brick: BrickId) -> bool {
        !self.peers().is_suspect(brick)
    }
}

impl Bricks {
    /// The first answer of a replica. Those of this node are asked first.
    async fn ask_replicas<T, F: Future<Output = Result<T, BrickError>>>(
        &self,
        source: &Source,
        ask: impl Fn(BrickId) -> F,
    ) -> Result<T, BrickError> {
        let (mut bricks, mut outcome) = (source.bricks.clone(), Err(BrickError::Offline));
        bricks.sort_by_cached_key(|id| (!self.is_up(*id), source.lagging.contains(id), self.get(*id).is_err()));
        for brick in bricks {
            if outcome.is_err() {
                outcome = ask(brick).await;
            }
        }
        outcome
    }

    /// The data in `ranges`, with sound checksums.
    pub async fn read_from(&self, source: &Source, ranges: &[Range<u32>]) -> Result<Vec<Extent>, BrickError> {
        let Source { shard, version, .. } = *source;
        match Reader::new(self, source) {
            Some(reader) => reader.read(ranges).await,
            None => {
                let read = |brick| self.read(source, Read { brick, shard, version, ranges: ranges.to_vec() });
                self.ask_replicas(source, read).await
            }
        }
    }

    /// What was written after `from`, which is an ancestor of the source's version.
    pub async fn changes_in(&self, source: &Source, from: Version) -> Result<ChangeList, BrickError> {
        let Source { shard, version: to, .. } = *source;
        let ask = |brick| async move {
            match self.get(brick) {
                Ok(brick) => brick.changes(shard, from, to).await,
                Err(_) => self.peers().call(brick, &Changes { brick, shard, from, to }).await,
            }
        };
        match Reader::new(self, source) {
            Some(reader) => reader.changes(from).await,
            None => self.ask_replicas(source, ask).await,
        }
    }
}
