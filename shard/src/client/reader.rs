//! Reads a file: each shard at its durable version, with the queued writes laid over it.
//!
//! What to read is decided while the lease is known to hold. A version never changes, so the bytes
//! are the right ones even if they arrive after the lease has gone.

mod ahead;
mod glance;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::future;
use shardvol_crypt::Codec;
use shardvol_format::{Extent, ShardId};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

pub(super) use self::ahead::ReadAhead;
use super::Shared;
use super::contact::Contact;
use super::files::File;
use super::kept::Lease;
use super::leases::Leases;
use super::machines::lease::Access;
use super::secrecy::Secrecy;
use super::segments::{blocks_of, segments};
use super::writes::Writes;
use crate::error::{ClientError, Outcome};
use crate::replicas::Source;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Reader {
    contact: Arc<Contact>,
    secrecy: Arc<Secrecy>,
    writes: Arc<Writes>,
    leases: Arc<Leases>,
    /// A permit for each chunk that may be read ahead.
    chunks: Arc<Semaphore>,
}

/// The bytes of one shard that a read wants.
struct Segment {
    source: Source,
    bytes: Range<usize>,
    overlay: Vec<Extent>,
    codec: Codec,
}

impl Segment {
    /// Whether one queued write has all of it.
    fn is_queued(&self) -> bool {
        let blocks = blocks_of(&self.bytes);
        self.overlay.iter().any(|extent| extent.first <= blocks.start && blocks.end <= extent.range().end)
    }
}

/// Waits for another try, unless the error is final or has lasted too long.
pub(super) async fn pause_after(contact: &Contact, error: ClientError, started: Instant) -> Outcome {
    if !error.may_pass() || started.elapsed() >= contact.replicas().options().ping_timeout {
        return Err(error);
    }
    sleep(RETRY_PAUSE).await;
    Ok(())
}

impl Reader {
    pub fn new(shared: &Shared, leases: Arc<Leases>) -> Self {
        let Shared { contact, secrecy, writes, .. } = shared.clone();
        Self { contact, secrecy, writes, leases, chunks: Arc::new(Semaphore::new(ahead::MAX_CHUNKS)) }
    }

    /// Up to `length` bytes. Fewer mean that the file ends there.
    pub async fn read(
        &self,
        file: &Arc<File>,
        offset: u64,
        length: usize,
        ahead: &ReadAhead,
        access: Access,
    ) -> Outcome<Vec<u8>> {
        let started = Instant::now();
        let lookahead = ahead.expect(offset, length);
        loop {
            let mut turn = file.turn().lock().await;
            let lease = self.leases.hold(file, &mut turn, access).await?;
            let size = self.writes.size_under(lease);
            let shard_size = lease.inode.shard_size;
            let end = offset.saturating_add(length as u64).min(size);
            let horizon = end.saturating_add(lookahead).min(size);
            if offset >= end {
                return Ok(Vec::new());
            }
            if lease.kept.rows.load(&self.contact, offset / shard_size, (horizon - 1) / shard_size).await? {
                continue;
            }
            let (wanted, next) = (self.plan(lease, offset..end), self.plan(lease, end..horizon));
            // The ledger forgets a lease that is lost, and the plan would then lack its writes.
            if !self.leases.is_valid(lease).await? {
                continue;
            }
            drop(turn);
            if lookahead > 0 {
                ahead.start(self.contact.replicas(), &self.chunks, &wanted, &next);
            }
            match self.fetch(&wanted, Some(ahead)).await {
                Err(error) => pause_after(&self.contact, error, started).await?,
                fetched => return fetched,
            }
            if let Some(lease) = file.turn().lock().await.lease_mut() {
                lease.kept.rows.forget();
            }
        }
    }

    /// Exactly `length` bytes, within one shard, under a write lease. Past the end they are zeros.
    pub async fn read_held(&self, lease: &mut Lease, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        if length == 0 || offset >= self.writes.size_under(lease) {
            return Ok(vec![0; length]);
        }
        let (started, index) = (Instant::now(), offset / lease.inode.shard_size);
        loop {
            lease.kept.rows.load(&self.contact, index, index).await?;
            match self.fetch(&self.plan(lease, offset..offset + length as u64), None).await {
                Err(_) if !self.writes.ledger().is_sound(lease.file()) => return Err(ClientError::WritesLost),
                Err(error) => pause_after(&self.contact, error, started).await?,
                fetched => return fetched,
            }
            lease.kept.rows.forget();
        }
    }

    fn plan(&self, lease: &Lease, range: Range<u64>) -> Vec<Segment> {
        let segment = |(index, bytes)| {
            let shard = ShardId { gfid: lease.file().gfid, index };
            let stream = self.writes.ledger().stream(lease.file(), index);
            let (source, overlay) = match (stream, lease.kept.rows.get(index)) {
                (Some(stream), _) => stream.view(&blocks_of(&bytes)),
                (None, Some(row)) => (Source::of(shard, row), Vec::new()),
                (None, None) => (Source::empty(shard), Vec::new()),
            };
            Segment { source, bytes, overlay, codec: self.secrecy.codec(&lease.inode, index) }
        };
        segments(range, lease.inode.shard_size).map(segment).collect()
    }

    async fn fetch(&self, segments: &[Segment], ahead: Option<&ReadAhead>) -> Outcome<Vec<u8>> {
        let stored = future::try_join_all(segments.iter().map(|segment| self.fetch_stored(segment, ahead))).await?;
        let mut data = vec![0; segments.iter().map(|segment| segment.bytes.len()).sum()];
        let mut rest = &mut data[..];
        for (segment, stored) in segments.iter().zip(stored) {
            let out = rest.split_off_mut(..segment.bytes.len()).unwrap_or_default();
            for extent in stored.iter().chain(&segment.overlay) {
                let forged = |block| ClientError::Forged { shard: segment.source.shard, block };
                segment.codec.decode(extent, segment.bytes.start, out).map_err(forged)?;
            }
        }
        Ok(data)
    }

    async fn fetch_stored(&self, segment: &Segment, ahead: Option<&ReadAhead>) -> Outcome<Vec<Extent>> {
        if segment.is_queued() {
            return Ok(Vec::new());
        }
        if let Some(ahead) = ahead
            && let Some(extents) = ahead.take(segment).await
        {
            return Ok(extents);
        }
        let read = self.contact.replicas().read(&segment.source, &[blocks_of(&segment.bytes)]).await;
        read.map_err(|cause| ClientError::Unreadable { shard: segment.source.shard, cause })
    }
}
