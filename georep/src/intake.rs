//! One shard on its way into a secondary. It is written through the site's own write path and
//! layout, as versions that no reader sees until the whole cut is published.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use shardvol_crypt::Codec;
use shardvol_format::brick::MAX_CALL_BLOCKS;
use shardvol_format::catalog::{Have, Intake, Offer, StageShard, Stretch};
use shardvol_format::{Allocation, BLOCK, Extent};
use shardvol_net::Channel;
use shardvol_shard::internal::{ClientError, Pipeline, Source, Stream};
use shardvol_site::CatalogClient;
use tokio::time::Instant;

use crate::SessionError;
use crate::delta::{self, compute};
use crate::error::Outcome;
use crate::packing::{Packed, Packing};
use crate::protocol::{Delta, Reply, SendShard, Step};
use crate::worker::{MARGIN, WINDOW};

/// How often what has arrived of a shard is made durable, so that a broken transfer goes on from there.
const KEEP_INTERVAL: Duration = Duration::from_secs(3);

struct Arrival {
    offer: Offer,
    pipeline: Arc<Pipeline>,
    stream: Stream,
    basis: Vec<Stretch>,
    is_base: bool,
    /// The blocks that were last signed, and the first one's number.
    signed: Arc<(u32, Vec<u8>)>,
    /// All blocks before this one have arrived.
    edge: u32,
}

pub(crate) async fn take_in(
    catalog: &CatalogClient,
    pipeline: Arc<Pipeline>,
    SendShard { stage, offer }: SendShard,
    start: Intake,
    link: &mut Channel,
) -> Outcome {
    let (Intake { opened, have, basis, is_base, diverged: own, .. }, Offer { shard, label, shard_size, .. }) =
        (start, offer.clone());
    let mut diverged = Allocation::default();
    if let Some((row, from)) = own {
        let changes = pipeline.replicas().changes(&Source::of(shard, &row), from).await;
        let changes = changes.map_err(|cause| ClientError::Unreadable { shard, cause })?.changes;
        changes.into_iter().for_each(|change| diverged.set(change.blocks, true));
    }
    let stream = pipeline.open(catalog, opened, shard_size, Instant::now()).await?;
    // No block of ciphertext is like any other.
    let basis = if pipeline.replicas().volume().encryption.is_some() { Vec::new() } else { basis };
    link.send(&Outcome::Ok(Reply::Ready { have, diverged, has_basis: !basis.is_empty() })).await?;
    let (mut arrival, mut kept) =
        (Arrival { offer, pipeline, stream, basis, is_base, signed: Arc::default(), edge: 0 }, Instant::now());
    loop {
        let (reply, is_whole) = match link.receive::<Packed<Step>>().await?.open().await? {
            Step::Extents(extents) => (arrival.write(extents).await.map(|()| None)?, false),
            Step::Sign(blocks) => (Some(arrival.sign(blocks).await?), false),
            Step::Rebuild { first, delta } => (Some(Reply::Rebuilt(arrival.rebuild(first, delta).await?)), false),
            Step::End => (None, true),
        };
        if let Some(reply) = reply {
            link.send(&Outcome::Ok(reply)).await?;
        }
        if is_whole || (kept.elapsed() >= KEEP_INTERVAL && arrival.edge > have.edge) {
            let have =
                if is_whole { Have::all_of(label) } else { Have { edge: arrival.edge, below: label.version, ..have } };
            catalog
                .propose(StageShard { stage, have, closed: arrival.stream.finish().await? })
                .await
                .map_err(SessionError::There)?;
            kept = Instant::now();
        }
        if is_whole {
            return Ok(());
        }
    }
}

impl Arrival {
    fn disagreement(&self) -> SessionError {
        SessionError::Protocol { shard: self.offer.shard }
    }

    async fn write(&mut self, extents: Vec<Extent>) -> Outcome {
        let Offer { shard, shard_size, file_size, .. } = self.offer;
        let in_file = file_size.saturating_sub(shard.index.0.saturating_mul(shard_size)).min(shard_size);
        for extent in &extents {
            let (blocks, is_hole) = (extent.range(), extent.bytes().is_empty());
            let limit = if is_hole { shard_size } else { in_file }.div_ceil(BLOCK as u64);
            let fits = u64::from(blocks.end) <= limit && (is_hole || blocks.len() <= MAX_CALL_BLOCKS as usize);
            if !fits || blocks.start < self.edge || extent.verify().is_err() {
                return Err(self.disagreement());
            }
            self.edge = if is_hole { self.edge } else { blocks.end };
        }
        self.pipeline.room().await?;
        self.stream.ready().await?;
        self.stream.push(extents, 0);
        Ok(())
    }

    /// A basis that cannot be read is no failure: the blocks then come as they are.
    async fn sign(&mut self, blocks: Range<u32>) -> Outcome<Reply> {
        if blocks.len() > (WINDOW + 2 * MARGIN) as usize {
            return Err(self.disagreement());
        }
        let mut stretches = Vec::new();
        for Stretch { shard, row, blocks: lying } in &self.basis {
            let (first, end) = (lying.start.max(blocks.start.into()), lying.end.min(blocks.end.into()));
            if first < end {
                let own = (first - lying.start) as u32..(end - lying.start) as u32;
                let read = self.pipeline.replicas().read(&Source::of(*shard, row), std::slice::from_ref(&own)).await;
                // Zeros in place of the base's blocks would pass for them, and not be written.
                let Ok(extents) = read else { return Ok(Reply::Signature(None)) };
                stretches.extend((!extents.is_empty()).then_some((
                    first as usize - blocks.start as usize,
                    own,
                    extents,
                )));
            }
        }
        if stretches.is_empty() {
            return Ok(Reply::Signature(None));
        }
        let signed = compute(move || {
            let mut basis = vec![0; blocks.len() * BLOCK];
            for (at, own, extents) in stretches {
                extents.iter().for_each(|extent| {
                    extent.copy_to(own.start as usize * BLOCK, &mut basis[at * BLOCK..][..own.len() * BLOCK])
                });
            }
            (delta::sign(&basis), (blocks.start, basis))
        });
        let (signature, basis) = signed.await.ok_or(self.disagreement())?;
        self.signed = Arc::new(basis);
        Ok(Reply::Signature(Some(signature)))
    }

    async fn rebuild(&mut self, first: u32, delta: Delta) -> Outcome<bool> {
        let (signed, pipeline) = (std::mem::take(&mut self.signed), self.pipeline.clone());
        let had = if self.is_base { self.stream.allocation().clone() } else { Allocation::default() };
        let rebuilt = compute(move || {
            let data = delta::apply(&signed.1, &delta, WINDOW as usize * BLOCK)?;
            // Blocks that the base has at the same offset need not be written again.
            let old = signed.1.get(first.checked_sub(signed.0)? as usize * BLOCK..);
            Some((differing(&pipeline, first, &data, old.unwrap_or_default(), &had), data.len() / BLOCK))
        });
        let Some(Some((extents, blocks))) = rebuilt.await else { return Ok(false) };
        self.write(extents).await?;
        self.edge = first.saturating_add(blocks as u32);
        Ok(true)
    }
}

/// The blocks of `new` that are not those of `old`, or that the shard has not `had`. Both start at block `first`.
fn differing(pipeline: &Pipeline, first: u32, new: &[u8], old: &[u8], had: &Allocation) -> Vec<Extent> {
    let (mut old, is_hole) = (old.chunks(BLOCK), |block: u32| !had.has_any(block..block.saturating_add(1)));
    let changed: Vec<_> = new
        .chunks(BLOCK)
        .enumerate()
        .filter(|(at, block)| old.next() != Some(block) || is_hole(first.saturating_add(*at as u32)))
        .map(|(at, _)| at)
        .collect();
    let runs = changed.chunk_by(|a, b| a + 1 == *b).map(|run| (run[0], (run[0] + run.len()) * BLOCK));
    runs.flat_map(|(at, end)| {
        pipeline.extents(&Codec::default(), first.saturating_add(at as u32), &new[at * BLOCK..end.min(new.len())])
    })
    .collect()
}
