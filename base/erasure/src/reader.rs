//! Reads a coded shard. A stripe comes from its data fragments, or is restored if one of those fails.

use std::ops::Range;

use futures::future::{self, BoxFuture};
use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::brick::{BrickError, ChangeList, Read, Source};
use shardvol_format::{BrickId, Code, Extent, Fragment, Version};
use shardvol_task::blocking;

use crate::{Stripe, Unit, manifest, within};

/// How many stripes of one read are on their way at once.
const AT_ONCE: usize = 8;

/// A way to the bricks.
pub trait Fetch: Sync {
    /// Reads a piece of `source`, and checks the checksums.
    fn read<'a>(&'a self, source: &'a Source, read: Read) -> BoxFuture<'a, Result<Vec<Extent>, BrickError>>;
    fn is_up(&self, brick: BrickId) -> bool;
}

/// Its errors are ones that may pass, if any brick gave such a one.
pub struct Reader<'a> {
    fetch: &'a dyn Fetch,
    source: &'a Source,
    code: Code,
}

fn note(failure: &mut Option<BrickError>, error: BrickError) {
    *failure = failure.take().filter(BrickError::may_pass).or(Some(error));
}

impl<'a> Reader<'a> {
    /// Nothing, unless the source is coded.
    pub fn new(fetch: &'a dyn Fetch, source: &'a Source) -> Option<Self> {
        source.code.map(|code| Self { fetch, source, code })
    }

    fn is_doubtful(&self, position: usize) -> bool {
        let is_sound = |brick: &BrickId| self.fetch.is_up(*brick) && !self.source.lagging.contains(brick);
        !self.source.bricks.get(position).is_some_and(is_sound)
    }

    /// The fragments, in the order in which to ask them.
    fn positions(&self) -> Vec<usize> {
        let mut positions = Vec::from_iter(0..self.code.width());
        positions.sort_by_cached_key(|position| self.is_doubtful(*position));
        positions
    }

    async fn unit(&self, position: usize, place: Range<u32>) -> Result<Unit, BrickError> {
        let brick = *self.source.bricks.get(position).ok_or(BrickError::OutOfBounds)?;
        let shard = self.source.shard.part(Fragment { code: self.code, position });
        let read = Read { brick, shard, version: self.source.version, ranges: Vec::from([place]) };
        Ok((position, self.fetch.read(self.source, read).await?))
    }

    /// A fragment's part of a stripe, if the source has that very fragment and it is sound.
    pub async fn copy_of(&self, Fragment { code, position }: Fragment, stripe: Stripe) -> Option<Vec<Extent>> {
        if code != self.code || self.is_doubtful(position) {
            return None;
        }
        self.unit(position, stripe.place(position)).await.ok().map(|(_, extents)| extents)
    }

    /// What was written after `from`, which is an ancestor of the source's version.
    pub async fn changes(&self, from: Version) -> Result<ChangeList, BrickError> {
        let (code, mut failure) = (self.code, None);
        for position in self.positions().into_iter().filter(|&position| manifest::is_in(Fragment { code, position })) {
            match self.unit(position, manifest::BLOCKS).await.map(|(_, extents)| manifest::decode(&extents)) {
                Ok(Some(mut list)) => {
                    list.changes.retain(|change| change.writer > from);
                    return Ok(list);
                }
                Ok(None) => note(&mut failure, BrickError::Damaged { shard: self.source.shard, position: 0 }),
                Err(error) => note(&mut failure, error),
            }
        }
        Err(failure.unwrap_or(BrickError::Offline))
    }

    /// The data in `ranges`, exactly as a replica would give it.
    pub async fn read(&self, ranges: &[Range<u32>]) -> Result<Vec<Extent>, BrickError> {
        let parts: Vec<_> = ranges.iter().flat_map(|range| Stripe::split(self.code, range.clone())).collect();
        let stripes = parts.chunk_by(|(a, before), (b, after)| a == b && before.end <= after.start);
        let reads: Vec<_> = stripes.map(|parts| self.read_parts(parts)).collect();
        stream::iter(reads).buffered(AT_ONCE).try_concat().await
    }

    /// They are of one stripe, and in order.
    async fn read_parts(&self, parts: &[(Stripe, Range<u32>)]) -> Result<Vec<Extent>, BrickError> {
        let (Some((stripe, first)), Some((_, last))) = (parts.first(), parts.last()) else { return Ok(Vec::new()) };
        let extents = match self.join(*stripe, first.start..last.end).await {
            Some(extents) => extents,
            None => self.restore(*stripe).await?,
        };
        Ok(parts.iter().flat_map(|(_, blocks)| within(&extents, blocks)).collect())
    }

    async fn join(&self, stripe: Stripe, blocks: Range<u32>) -> Option<Vec<Extent>> {
        let places = stripe.places_of(&blocks);
        if places.iter().any(|(position, _)| self.is_doubtful(*position)) {
            return None;
        }
        let units = future::try_join_all(places.into_iter().map(|(position, place)| self.unit(position, place))).await;
        units.ok().map(|units| stripe.join(&units))
    }

    async fn restore(&self, stripe: Stripe) -> Result<Vec<Extent>, BrickError> {
        let (mut rest, mut units, mut failure) = (self.positions().into_iter(), Vec::new(), None);
        while let wanted @ 1.. = self.code.data() - units.len() {
            if rest.len() < wanted {
                return Err(failure.unwrap_or(BrickError::Offline));
            }
            let reads: Vec<_> = rest.by_ref().take(wanted).map(|at| self.unit(at, stripe.place(at))).collect();
            for outcome in future::join_all(reads).await {
                outcome.map_or_else(|error| note(&mut failure, error), |unit| units.push(unit));
            }
        }
        let misfit = BrickError::Checksum { shard: self.source.shard, block: stripe.blocks().start };
        blocking(move || stripe.restore(&units).ok_or(misfit)).await
    }
}
