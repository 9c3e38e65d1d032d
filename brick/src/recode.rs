//! Makes a fragment from replicas or from other fragments, a replica from fragments, and repairs fragments.
//!
//! As with a catch-up, the new version is one step that is unseen until it is whole, and its source is only read.

use std::ops::Range;

use futures::{StreamExt, stream};
use shardvol_changelog::{Header, Span, StepPart};
use shardvol_erasure::{Reader, Stripe, difference, manifest, within};
use shardvol_format::brick::{BrickError, Head, Recode, Repair, Source};
use shardvol_format::{Extent, Fragment, Version};
use shardvol_task::blocking;

use crate::brick::{check, check_ranges};
use crate::{Brick, Bricks};

/// How many stripes are fetched and coded at once.
const AT_ONCE: usize = 4;

type Outcome<T = ()> = Result<T, BrickError>;

impl Bricks {
    pub(crate) async fn recode(&self, brick: &Brick, Recode { piece: name, from, source, .. }: &Recode) -> Outcome {
        let (piece, to) = (brick.piece(*name), source.version);
        if source.shard.fragment().is_some() || (name.fragment().is_some() && name.whole() != source.shard) {
            return Err(BrickError::OutOfBounds);
        }
        let _rewriting = piece.rewriting.lock().await;
        let made = match (piece.nearest(*from, to).await?, name.fragment()) {
            (from, _) if from == to => Ok(()),
            (from, Some(fragment)) => self.make_fragment(brick, fragment, from, source).await,
            (from, None) => {
                let read = |ranges: Vec<Range<u32>>| async move { self.read_from(source, &ranges).await };
                async { brick.add_step(*name, (from, to), self.changes_in(source, from).await?, read).await }.await
            }
        };
        // The caller would take a source's silence for this brick's.
        made.map_err(|error| match error {
            BrickError::Rpc(_) | BrickError::Offline => BrickError::NotHeld { shard: source.shard, version: to },
            error => error,
        })?;
        brick.adopt(*name).await
    }

    /// Writes only the blocks that differ from those of `from`, so the versions of snapshots share the rest.
    async fn make_fragment(&self, brick: &Brick, fragment: Fragment, from: Version, source: &Source) -> Outcome {
        let (name, list) = (source.shard.part(fragment), self.changes_in(source, Version::EMPTY).await?);
        let (piece, head) = (brick.piece(name), Head { version: source.version, end: list.end });
        let part = |span, last| Header::Part(StepPart { head, parent: from, span, last });
        let write = async |place: Range<u32>, new: Vec<Extent>| {
            let old = brick.read(name, from, std::slice::from_ref(&place)).await?;
            let changed = difference(&old, &new, &place);
            changed.iter().try_for_each(|extent| check(name, extent))?;
            // A fragment that takes the place of a replica frees room, and so may use the reserve.
            if source.code.is_some() || !source.bricks.contains(&brick.id()) {
                brick.reserve(name, changed.iter().map(|extent| extent.bytes().len()).sum()).await?;
            }
            let records = changed.iter().map(|extent| (part(Span::of(extent, head.version), false), extent.bytes()));
            piece.append_parts(&Vec::from_iter(records)).await
        };
        let mut stripes = Vec::new();
        for change in list.changes.iter().filter(|it| it.writer > from && !(it.hole && from == Version::EMPTY)) {
            stripes.extend(Stripe::split(fragment.code, change.blocks.clone()).map(|(stripe, _)| stripe));
        }
        stripes.dedup();
        let unit = |stripe: Stripe| async move { (stripe, self.unit(source, fragment, stripe).await) };
        let mut units = stream::iter(stripes).map(unit).buffered(AT_ONCE);
        while let Some((stripe, unit)) = units.next().await {
            write(stripe.place(fragment.position), unit?).await?;
        }
        if manifest::is_in(fragment) {
            write(manifest::BLOCKS, vec![manifest::encode(&list)]).await?;
        }
        piece.append_parts(&[(part(Span::default(), true), &[])]).await
    }

    /// What a fragment is to hold of a stripe.
    async fn unit(&self, source: &Source, fragment: Fragment, stripe: Stripe) -> Outcome<Vec<Extent>> {
        if let Some(reader) = Reader::new(self, source)
            && let Some(copy) = reader.copy_of(fragment, stripe).await
        {
            return Ok(copy);
        }
        let extents = self.read_from(source, &[stripe.blocks()]).await?;
        blocking(move || stripe.cut(fragment.position, &extents).ok_or(BrickError::OutOfBounds)).await
    }

    /// Replaces the bad blocks of a fragment with what the others say that they were.
    pub(crate) async fn repair_fragment(&self, fragment: Fragment, Repair { read, sources }: &Repair) -> Outcome<u32> {
        check_ranges(&read.ranges)?;
        let (shard, bricks, lagging) = (read.shard.whole(), sources.clone(), vec![read.brick]);
        let source = &Source { shard, version: read.version, bricks, lagging, code: Some(fragment.code) };
        // Rot tends to take neighbours, which one decoding gives back together.
        let last = &tokio::sync::Mutex::new(None);
        let fetch = |block: u32| async move {
            let (stripe, mut last) = (Stripe::in_fragment(fragment, block), last.lock().await);
            if last.as_ref().is_none_or(|(made, _)| *made != stripe) {
                let made = match stripe {
                    Some(stripe) => self.unit(source, fragment, stripe).await,
                    None => self.changes_in(source, Version::EMPTY).await.map(|list| vec![manifest::encode(&list)]),
                };
                *last = Some((stripe, made.unwrap_or_default()));
            }
            within(&last.as_ref()?.1, &(block..block + 1)).pop()
        };
        self.get(read.brick)?.piece(read.shard).repair(read.version, &read.ranges, fetch).await
    }
}
