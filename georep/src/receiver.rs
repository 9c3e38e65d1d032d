//! The secondary's end of the link. It writes through the site's own write path and layout, as
//! versions that no reader sees until the whole cut is published.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_catalog::Catalog;
use shardvol_shard::internal::{ClientError, Pipeline, Replicas, Source, Stream};
use shardvol_wire::brick::MAX_CALL_BLOCKS;
use shardvol_wire::catalog::{
    BeginStage, CatalogClient, CatalogError, OpenStaged, Operation, Pair, Resume, Stage, StageRows, StageShard,
    Staging, Switch, Volume,
};
use shardvol_wire::options::SHARD_SIZES;
use shardvol_wire::{Allocation, Authority, BLOCK, Channel, Extent, Role, Router, SessionId, VolumeId};
use tokio::time::Instant;

use crate::delta::compute;
use crate::error::Outcome;
use crate::link::{FinishCut, Greet, PairSites, Reply, ResumeSession, SendRows, SendShard, Step};
use crate::worker::{MARGIN, WINDOW};
use crate::{SessionError, delta};

/// Clones share the write paths.
#[derive(Clone)]
pub struct Receiver(Arc<Shared>);

struct Shared {
    catalog: Catalog,
    client: CatalogClient,
    authority: Authority,
    pipelines: Mutex<BTreeMap<VolumeId, Arc<Pipeline>>>,
    /// The stage that this node last saw begin.
    begun: tokio::sync::Mutex<BTreeMap<SessionId, Stage>>,
}

fn session_of(role: Role) -> Outcome<SessionId> {
    if let Role::Remote(session) = role { Ok(session) } else { Err(here(CatalogError::NoSession)) }
}

/// The primary shows the error, and must not take it for one of its own.
fn here(error: CatalogError) -> SessionError {
    ClientError::from(error).into()
}

impl Receiver {
    pub fn new(catalog: Catalog, authority: Authority) -> Self {
        let (pipelines, begun) = Default::default();
        Self(Arc::new(Shared { client: catalog.client(), catalog, authority, pipelines, begun }))
    }

    pub fn serve(&self, router: &mut Router) {
        let remote = |role| matches!(role, Role::Remote(_));
        router.on(
            |role| role.invitation().is_some(),
            self,
            |receiver, role, PairSites { secondary, primary }| async move {
                let (invitation, session) = (role.invitation().ok_or(here(CatalogError::BadToken))?, primary.session);
                receiver.propose(Pair { invitation, secondary, primary }).await?;
                Ok((receiver.0.authority.issue(Role::Remote(session))?, receiver.links()))
            },
        );
        router.on(remote, &(), |(), _, Greet| async { Ok(()) });
        router.on(remote, self, |receiver, role, ResumeSession| async move {
            receiver.propose(Resume { session: session_of(role)? }).await
        });
        router.on(remote, self, |receiver, role, SendRows { stage, rows }| async move {
            receiver.begin(role, stage).await?;
            receiver.propose(StageRows { stage, rows }).await
        });
        router.on_exchange(remote, self, |receiver, role, send: SendShard, mut link| async move {
            let outcome = receiver.receive(role, send, &mut link).await;
            link.send(&outcome.map(|()| Reply::Staged)).await
        });
        router.on(remote, self, |receiver, role, FinishCut { stage }| async move {
            receiver.begin(role, stage).await?;
            receiver.0.client.call(&Switch { stage }).await.map_err(here)?;
            Ok(receiver.links())
        });
    }

    fn links(&self) -> Vec<String> {
        self.0.catalog.site().borrow().links()
    }

    async fn propose<O: Operation>(&self, operation: O) -> Outcome<O::Reply> {
        self.0.client.propose(operation).await.map_err(here)
    }

    /// Checks that the stage is the caller's, and that nothing of another cut is staged.
    async fn begin(&self, role: Role, stage: Stage) -> Outcome {
        if session_of(role)? != stage.session {
            return Err(here(CatalogError::NoSession));
        }
        let mut begun = self.0.begun.lock().await;
        if begun.get(&stage.session) != Some(&stage) {
            while !self.propose(BeginStage { stage }).await? {}
            begun.insert(stage.session, stage);
        }
        Ok(())
    }

    fn pipeline(&self, volume: Volume) -> Arc<Pipeline> {
        let new = || Arc::new(Pipeline::new(Replicas::new(self.0.client.dialer().clone(), volume.clone())));
        let pipeline = self.0.pipelines.lock().entry(volume.id).or_insert_with(new).clone();
        pipeline.replicas().update(volume);
        pipeline
    }

    async fn receive(&self, role: Role, send: SendShard, link: &mut Channel) -> Outcome {
        let SendShard { stage, shard, label, is_whole, .. } = send;
        if !SHARD_SIZES.contains(&send.shard_size) {
            return Err(SessionError::Protocol { shard });
        }
        self.begin(role, stage).await?;
        let staging = self.propose(OpenStaged { stage, shard, label, fresh: is_whole }).await?;
        let Staging::Open { volume, opened, basis, since } = staging else { return Ok(()) };
        let (pipeline, source) = (self.pipeline(*volume), basis.map(|row| Source::of(shard, &row)));
        let stream = pipeline.open(&self.0.client, *opened, send.shard_size, Instant::now()).await?;
        let mut intake = Intake { stream, pipeline, send, source, basis: Arc::default() };
        let mut reply = Some(Reply::Ready { has_basis: intake.source.is_some(), since });
        loop {
            if let Some(reply) = reply {
                link.send(&Outcome::Ok(reply)).await?;
            }
            reply = match link.receive().await? {
                Step::Extents(extents) => intake.write(extents).await.map(|()| None)?,
                Step::Sign(blocks) => Some(intake.sign(blocks).await?),
                Step::Rebuild { first, delta } => Some(Reply::Rebuilt(intake.rebuild(first, delta).await?)),
                Step::End => break,
            };
        }
        self.propose(StageShard { stage, label, closed: intake.stream.finish().await? }).await
    }
}

/// One shard on its way in.
struct Intake {
    send: SendShard,
    pipeline: Arc<Pipeline>,
    stream: Stream,
    /// What the secondary has of the shard.
    source: Option<Source>,
    /// The blocks that were last signed, and the first one's number.
    basis: Arc<(u32, Vec<u8>)>,
}

impl Intake {
    fn disagreement(&self) -> SessionError {
        SessionError::Protocol { shard: self.send.shard }
    }

    async fn write(&self, extents: Vec<Extent>) -> Outcome {
        let SendShard { shard, shard_size, file_size, .. } = self.send;
        let in_file = file_size.saturating_sub(shard.index.0.saturating_mul(shard_size)).min(shard_size);
        let fits = |extent: &Extent| {
            let (blocks, is_hole) = (extent.range(), extent.bytes().is_empty());
            let limit = if is_hole { shard_size } else { in_file }.div_ceil(BLOCK as u64);
            u64::from(blocks.end) <= limit
                && (is_hole || blocks.len() <= MAX_CALL_BLOCKS as usize)
                && extent.verify().is_ok()
        };
        if !extents.iter().all(fits) {
            return Err(self.disagreement());
        }
        self.pipeline.room().await?;
        self.stream.ready().await?;
        self.stream.push(extents, 0);
        Ok(())
    }

    /// A basis that cannot be read is no failure: the blocks then come as they are.
    async fn sign(&mut self, blocks: Range<u32>) -> Outcome<Reply> {
        let source = self.source.as_ref().filter(|_| blocks.len() <= (WINDOW + 2 * MARGIN) as usize);
        let read =
            self.pipeline.replicas().read(source.ok_or(self.disagreement())?, std::slice::from_ref(&blocks)).await;
        let extents = read.unwrap_or_default();
        if extents.is_empty() {
            return Ok(Reply::Signature(None));
        }
        let signed = compute(move || {
            let basis = Extent::flatten(&extents, &blocks);
            (delta::sign(&basis), (blocks.start, basis))
        });
        let (signature, basis) = signed.await.ok_or(self.disagreement())?;
        self.basis = Arc::new(basis);
        Ok(Reply::Signature(Some(signature)))
    }

    async fn rebuild(&mut self, first: u32, delta: delta::Delta) -> Outcome<bool> {
        let (basis, pipeline) = (std::mem::take(&mut self.basis), self.pipeline.clone());
        let had = self.stream.allocation().clone();
        let rebuilt = compute(move || {
            let data = delta::apply(&basis.1, &delta, WINDOW as usize * BLOCK)?;
            // Blocks that the secondary has in the same place need not be written again.
            let old = basis.1.get(first.checked_sub(basis.0)? as usize * BLOCK..);
            Some(differing(&pipeline, first, &data, old.unwrap_or_default(), &had))
        });
        match rebuilt.await {
            Some(Some(extents)) => self.write(extents).await.map(|()| true),
            _ => Ok(false),
        }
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
    runs.flat_map(|(at, end)| pipeline.extents(first.saturating_add(at as u32), &new[at * BLOCK..end.min(new.len())]))
        .collect()
}
