//! Keeps writes within the quotas. One that does not fit is refused before it is queued, and so nothing is lost.
//!
//! Only a write that gives its file more blocks has to ask the catalog, and the answer covers those that follow.

use futures::future;
use shardvol_format::Gfid;
use shardvol_format::catalog::{ALLOWANCE_TIME, ClaimRoom, FsError, GetQuotas, Inode, MAX_FILE_SIZE, Quota};
use tokio::time::Instant;

use super::lease::Lease;
use super::ledger::{Entry, Stage};
use super::read::{blocks_of, segments};
use super::write::Edit;
use super::{Client, Core};
use crate::error::Outcome;

/// The blocks that a file may have, reserved ones included, and until when.
pub(super) type Allowance = Option<(u64, Instant)>;

impl Core {
    /// Gives a prepared edit back if it fits.
    pub(super) async fn within_quota(&self, lease: &mut Lease, edit: Edit<'_>, entry: Entry) -> Outcome<Entry> {
        if !self.replicas().volume().has_quotas {
            return Ok(entry);
        }
        let (filled, promised) = match edit {
            Edit::Write { data, is_accepted: false, .. } => (self.holes_before(lease, entry.end, data.len() as u64), 0),
            Edit::Reserve { is_accepted: false, .. } => (0, entry.reserved),
            _ => return Ok(entry),
        };
        self.make_room(lease, filled, promised).await.map(|()| entry)
    }

    pub(super) async fn foresee(
        &self,
        lease: &mut Lease,
        offset: Option<u64>,
        length: u64,
        is_reservation: bool,
    ) -> Outcome {
        let Inode { size, reserved, .. } = self.inode_under(lease);
        let start = offset.unwrap_or(size);
        let end = start.checked_add(length).filter(|end| *end <= MAX_FILE_SIZE).ok_or(FsError::TooLarge)?;
        let holes = self.holes_in(lease, &(start..end)).await?;
        if is_reservation {
            self.check_free(holes.saturating_sub(reserved)).await?;
        }
        if self.replicas().volume().has_quotas { self.make_room(lease, holes, 0).await } else { Ok(()) }
    }

    /// Gets the allowance to fill this many holes, and to reserve this many more.
    async fn make_room(&self, lease: &mut Lease, filled: u64, promised: u64) -> Outcome {
        let Inode { blocks, reserved, .. } = self.inode_under(lease);
        let had = blocks + reserved;
        let blocks = had + filled.saturating_sub(reserved) + promised;
        if blocks > had && lease.allowance.is_none_or(|(most, until)| blocks > most || until <= Instant::now()) {
            let writes = self.ledger.lock().writes(lease.file) + 1;
            lease.allowance = Box::pin(self.claim(ClaimRoom { file: lease.file, blocks, writes })).await?;
        }
        Ok(())
    }

    /// The blocks with no data among those of the `length` bytes before `end`, whose shards are open.
    fn holes_before(&self, lease: &Lease, end: u64, length: u64) -> u64 {
        let holes = |(index, bytes)| {
            let stream = self.ledger.lock().stream(lease.file, index)?;
            let allocation = stream.allocation();
            Some(blocks_of(&bytes).filter(|block| !allocation.has_any(*block..block + 1)).count() as u64)
        };
        segments(end - length..end, lease.inode.shard_size).filter_map(holes).sum()
    }

    /// A refusal holds only once the catalog knows what this client has freed.
    async fn claim(&self, claim: ClaimRoom) -> Outcome<Allowance> {
        let mut reply = self.ask(claim.clone()).await;
        if reply == Err(FsError::QuotaExceeded.into()) && self.report_usage().await {
            reply = self.ask(claim).await;
        }
        Ok(Some((reply?, Instant::now() + ALLOWANCE_TIME)))
    }

    /// Brings the accounts up to date with this client's writes. Says whether there were any.
    pub(super) async fn report_usage(&self) -> bool {
        if !self.replicas().volume().has_quotas {
            return false;
        }
        let notes = self.ledger.lock().notes(Stage::Reported);
        // A lease that has ended meanwhile has told the catalog by itself, or has recorded a loss.
        !future::join_all(notes.iter().map(|note| self.report(note))).await.is_empty()
    }
}

impl Client {
    /// The directory in which an inode counts, and then those above it that have a limit, nearest first.
    pub async fn quotas(&self, gfid: Gfid) -> Outcome<Vec<Quota>> {
        if !self.volume().has_quotas {
            return Ok(Vec::new());
        }
        self.core.ask(GetQuotas { volume: self.core.volume, gfid }).await
    }
}
