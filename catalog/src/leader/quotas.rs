//! The leader's part in quotas: claims of room, the census, and removed files that stay open.
//!
//! A volume's claims are judged one at a time, so no two are promised the same room.

mod claims;
mod lingering;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{AdvanceCensus, ClaimRoom, CountAgain};
use shardvol_format::{Gfid, VolumeId};
use tokio::time::Instant;

pub(crate) use self::claims::Claims;
use self::lingering::Lingering;
use super::Office;
use super::per_volume::PerVolume;
use crate::state::Outcome;

/// How long a census goes on before other chores get their turn.
const STINT: Duration = Duration::from_secs(1);

pub(crate) struct Quotas {
    office: Arc<Office>,
    claims: PerVolume<tokio::sync::Mutex<Claims>>,
    lingering: PerVolume<parking_lot::Mutex<Lingering>>,
}

impl Quotas {
    pub(super) fn new(office: &Arc<Office>) -> Self {
        Self { office: office.clone(), claims: PerVolume::default(), lingering: PerVolume::default() }
    }

    /// Returns the most blocks that the file may have.
    pub async fn claim_room(&self, claim: ClaimRoom) -> Outcome<u64> {
        self.office.site().volume(claim.file.volume)?;
        let claims = self.claims.of(claim.file.volume);
        let mut claims = claims.lock().await;
        claims.grant(&mut *self.office.state().await, claim).await
    }

    pub(super) async fn advance_census(&self, volume: VolumeId) -> Outcome {
        let began = Instant::now();
        while began.elapsed() < STINT && self.office.state().await.is_census_due(volume).await? {
            self.office.propose(AdvanceCensus { volume }).await?;
        }
        Ok(())
    }

    /// Takes note of which `orphans` are open, and has those count again that stay so.
    pub(super) async fn count_lingering(&self, volume: VolumeId, orphans: &[Gfid], open: &BTreeSet<Gfid>) -> Outcome {
        let office = &self.office;
        if !office.site().volume(volume)?.volume.has_quotas || office.state().await.check_own_tree(volume).is_err() {
            return Ok(());
        }
        let lingering = self.lingering.of(volume);
        let mut due = Vec::new();
        for gfid in orphans.iter().copied() {
            let is_free = open.contains(&gfid) && office.state().await.charged(volume, gfid).await?.1.removed > 0;
            if !is_free {
                lingering.lock().forget(gfid);
            } else if lingering.lock().found(gfid, Instant::now()) {
                due.push(gfid);
            }
        }
        if due.is_empty() { Ok(()) } else { office.propose(CountAgain { volume, orphans: due }).await }
    }
}
