//! Keeps writes within the quotas, and reservations within the bricks' free space. One that does not fit is refused
//! before it is queued, and so nothing is lost.
//!
//! Only a write that gives its file more blocks has to ask the catalog, and the answer covers those that follow.

use std::ops::Range;
use std::sync::Arc;

use futures::future;
use shardvol_format::Gfid;
use shardvol_format::brick::Space;
use shardvol_format::catalog::{
    ALLOWANCE_TIME, Brick, ClaimRoom, FsError, GetQuotas, GetReserved, Inode, MAX_FILE_SIZE, Quota,
};
use tokio::time::Instant;

use super::Shared;
use super::contact::Contact;
use super::holes::Holes;
use super::kept::{Allowance, Lease};
use super::reporter::Reporter;
use super::segments::BLOCK_SIZE;
use super::writes::Writes;
use crate::error::{ClientError, Outcome};

pub(super) struct Room {
    contact: Arc<Contact>,
    writes: Arc<Writes>,
    reporter: Arc<Reporter>,
    holes: Arc<Holes>,
}

impl Room {
    pub fn new(shared: &Shared, reporter: Arc<Reporter>, holes: Arc<Holes>) -> Self {
        let Shared { contact, writes, .. } = shared.clone();
        Self { contact, writes, reporter, holes }
    }

    fn has_quotas(&self) -> bool {
        self.contact.replicas().volume().has_quotas
    }

    pub async fn quotas(&self, gfid: Gfid) -> Outcome<Vec<Quota>> {
        if !self.has_quotas() {
            return Ok(Vec::new());
        }
        self.contact.ask(GetQuotas { volume: self.contact.volume(), gfid }).await
    }

    /// Fails unless the quotas allow a write of the `length` bytes before `end`, whose shards are open.
    pub async fn admit_write(&self, lease: &mut Lease, end: u64, length: u64) -> Outcome {
        if !self.has_quotas() {
            return Ok(());
        }
        let filled = self.holes.count_before(lease, end, length);
        self.make_room(lease, filled, 0).await
    }

    /// Returns the blocks to promise for the holes of `range`. Only their number is kept, so it is capped by the
    /// file's holes. With `is_accepted` nothing refuses them.
    pub async fn reserve(&self, lease: &mut Lease, range: &Range<u64>, is_accepted: bool) -> Outcome<u64> {
        let Inode { size, blocks, reserved, .. } = self.writes.inode_under(lease);
        let unpromised = size.max(range.end).div_ceil(BLOCK_SIZE).saturating_sub(blocks + reserved);
        let promised = self.holes.count(lease, range).await?.min(unpromised);
        if !is_accepted {
            self.check_free(promised).await?;
            if self.has_quotas() {
                self.make_room(lease, 0, promised).await?;
            }
        }
        Ok(promised)
    }

    /// Fails if there is no room for all holes of a range. For a reservation the bricks must have it too.
    pub async fn foresee(&self, lease: &mut Lease, offset: Option<u64>, length: u64, is_reservation: bool) -> Outcome {
        let Inode { size, reserved, .. } = self.writes.inode_under(lease);
        let start = offset.unwrap_or(size);
        let end = start.checked_add(length).filter(|end| *end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?;
        let holes = self.holes.count(lease, &(start..end)).await?;
        if is_reservation {
            self.check_free(holes.saturating_sub(reserved)).await?;
        }
        if self.has_quotas() { self.make_room(lease, holes, 0).await } else { Ok(()) }
    }

    /// Gets the allowance to fill this many holes, and to reserve this many more.
    async fn make_room(&self, lease: &mut Lease, filled: u64, promised: u64) -> Outcome {
        let Inode { blocks, reserved, .. } = self.writes.inode_under(lease);
        let had = blocks + reserved;
        let blocks = had + filled.saturating_sub(reserved) + promised;
        let covers = |allowance: Allowance| blocks <= allowance.blocks && Instant::now() < allowance.until;
        if blocks > had && !lease.kept.allowance.is_some_and(covers) {
            let writes = self.writes.ledger().writes(lease.file()) + 1;
            let claim = ClaimRoom { file: lease.file(), blocks, writes };
            lease.kept.allowance = Some(Box::pin(self.claim(claim)).await?);
        }
        Ok(())
    }

    /// A refusal holds only once the catalog knows what this client has freed.
    async fn claim(&self, claim: ClaimRoom) -> Outcome<Allowance> {
        let mut reply = self.contact.ask(claim.clone()).await;
        if reply == Err(FsError::QuotaExceeded.into()) && self.reporter.report_usage().await {
            reply = self.contact.ask(claim).await;
        }
        Ok(Allowance { blocks: reply?, until: Instant::now() + ALLOWANCE_TIME })
    }

    async fn check_free(&self, blocks: u64) -> Outcome {
        if blocks > 0 && blocks * BLOCK_SIZE > self.space().await?.free { Err(ClientError::NoRoom) } else { Ok(()) }
    }

    /// Each replica set counts as its smallest brick that answers, or a dispersed one as that many times its data
    /// fragments. What is promised is not free.
    pub async fn space(&self) -> Outcome<Space> {
        let (volume, replicas) = (self.contact.replicas().volume(), self.contact.replicas());
        let ask = |brick| async move { replicas.survey(brick).await.ok().map(|pong| pong.space) };
        let spaces = future::join_all(volume.bricks.iter().map(|brick| ask(brick.id))).await;
        let sum = |of: fn(&Space) -> u64| -> u64 {
            let mut rest = &spaces[..];
            let room = |set: &[Brick]| {
                let least = rest.split_off(..set.len())?.iter().flatten().map(of).min()?;
                Some(least * volume.pool_of(set[0].id).1.yield_of())
            };
            volume.replica_sets().filter_map(room).sum()
        };
        let promised =
            self.contact.ask(GetReserved { volume: self.contact.volume() }).await?.saturating_mul(BLOCK_SIZE);
        Ok(Space { total: sum(|space| space.total), free: sum(|space| space.free).saturating_sub(promised) })
    }
}
