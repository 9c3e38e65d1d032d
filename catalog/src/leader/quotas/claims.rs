//! Says whether a file may grow under its quotas, before its writer accepts the write.
//!
//! The accounts lag behind writers, so the leader remembers what each has claimed. A claim is refused only for blocks
//! that others are known to have. On top of it comes an allowance, out of room that nobody else has been promised.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, ClaimRoom, FsError, Measure};
use shardvol_format::{BLOCK, Gfid, LeaseId, VolumeId};
use tokio::time::Instant;

use crate::state::{Outcome, State};

/// An allowance has run out by then, and its writer has reported.
const LIFE: Duration = Duration::from_secs(5);
/// In blocks: 256 KiB to 8 MiB. Within these, an allowance lets a file double.
const ALLOWANCES: (u64, u64) = (64, 2048);
/// An allowance takes at most one part in this many of the spare room.
const PARTS: u64 = 8;

#[derive(Default)]
pub(crate) struct Claims {
    files: BTreeMap<Gfid, Claim>,
    /// At least the blocks that those files may have and that the accounts lack.
    promised: u64,
    swept: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Claim {
    lease: LeaseId,
    writes: u64,
    /// What the file has after that write, and the most that it may have.
    blocks: u64,
    ceiling: u64,
    /// How far that was above the accounts.
    promised: u64,
    made: Instant,
}

/// The blocks that are left in a directory, if other writers use none of their allowances, and if they use all.
struct Room {
    free: u64,
    spare: u64,
}

impl Claims {
    fn sweep(&mut self) {
        self.files.retain(|_, claim| claim.made.elapsed() < LIFE);
        self.promised = self.files.values().fold(0, |sum, claim| sum.saturating_add(claim.promised));
        self.swept = Some(Instant::now());
    }

    fn add(&mut self, gfid: Gfid, claim: Claim) {
        let earlier = self.files.insert(gfid, claim).map_or(0, |earlier| earlier.promised);
        self.promised = self.promised.saturating_sub(earlier).saturating_add(claim.promised);
        if self.swept.is_none_or(|swept| swept.elapsed() >= LIFE) {
            self.sweep();
        }
    }

    /// Takes what the files other than `own` have claimed out of the rooms that they lie in.
    async fn deduct(
        &mut self,
        state: &mut State,
        volume: VolumeId,
        own: Gfid,
        rooms: &mut BTreeMap<Gfid, Room>,
    ) -> Outcome {
        self.sweep();
        for (gfid, claim) in self.files.clone().into_iter().filter(|(gfid, _)| *gfid != own) {
            let Some(writer) = state.writer(volume, gfid).await?.filter(|writer| writer.lease == claim.lease) else {
                self.files.remove(&gfid);
                self.promised = self.promised.saturating_sub(claim.promised);
                continue;
            };
            let counted = state.charged(volume, gfid).await?.1.blocks;
            let unreported = if writer.told < claim.writes { claim.blocks.saturating_sub(counted) } else { 0 };
            for quota in state.quotas_over(volume, gfid).await? {
                if let Some(Room { free, spare }) = rooms.get_mut(&quota.directory) {
                    *free = free.saturating_sub(unreported);
                    *spare = spare.saturating_sub(claim.ceiling.saturating_sub(counted));
                }
            }
        }
        Ok(())
    }

    /// Returns the most blocks that the file may have.
    pub async fn grant(&mut self, state: &mut State, ClaimRoom { file, blocks, writes }: ClaimRoom) -> Outcome<u64> {
        let (volume, gfid, lease) = (file.volume, file.gfid, file.lease);
        state.writer(volume, gfid).await?.filter(|writer| writer.lease == lease).ok_or(CatalogError::LeaseLost)?;
        let (counted, mut rooms) = (state.charged(volume, gfid).await?.1.blocks, BTreeMap::new());
        for quota in state.quotas_over(volume, gfid).await? {
            let free = quota.room(Measure::Bytes).map(|bytes| bytes / BLOCK as u64);
            rooms.extend(free.map(|free| (quota.directory, Room { free, spare: free })));
        }
        let growth = blocks.saturating_sub(counted);
        // Far from every limit, it does not matter where the other claims lie.
        let ample = growth.saturating_add(self.promised).saturating_add(PARTS * ALLOWANCES.1);
        if rooms.values().any(|room| room.free < ample) {
            self.deduct(state, volume, gfid, &mut rooms).await?;
        }
        if rooms.values().any(|room| room.free < growth) {
            return Err(FsError::QuotaExceeded.into());
        }
        let shares = rooms.values().map(|room| room.spare.saturating_sub(growth) / PARTS);
        let ceiling = blocks.saturating_add(shares.fold(blocks.clamp(ALLOWANCES.0, ALLOWANCES.1), u64::min));
        if !rooms.is_empty() {
            let promised = ceiling.saturating_sub(counted);
            self.add(gfid, Claim { lease, writes, blocks, ceiling, promised, made: Instant::now() });
        }
        Ok(ceiling)
    }
}
