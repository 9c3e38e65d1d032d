//! Keeps writes within the quotas. One that does not fit is refused before it is queued, and so nothing is lost.
//!
//! Only a write that gives its file more blocks has to ask the catalog, and the answer covers those that follow.

use futures::future;
use shardvol_wire::Gfid;
use shardvol_wire::catalog::{ALLOWANCE_TIME, ClaimRoom, FsError, GetQuotas, Inode, Quota};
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
        let filled = match edit {
            Edit::Write { data, is_accepted: false, .. } => self.holes_before(lease, entry.end, data.len() as u64),
            _ => 0,
        };
        let Inode { blocks, reserved, .. } = self.inode_under(lease);
        let had = blocks + reserved;
        let blocks = had + filled.saturating_sub(reserved) + entry.reserved;
        if blocks > had && lease.allowance.is_none_or(|(most, until)| blocks > most || until <= Instant::now()) {
            let writes = self.ledger.lock().writes(lease.file) + 1;
            lease.allowance = Box::pin(self.claim(ClaimRoom { file: lease.file, blocks, writes })).await?;
        }
        Ok(entry)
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
