//! Deals out a volume's throttle to its clients. All of them book from one pacer for each flow, so together they keep
//! to its rate.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_format::VolumeId;
use shardvol_format::catalog::TakeTurn;
use shardvol_format::sent::pace::Turn;
use shardvol_task::Pacer;

use super::Office;
use crate::state::Outcome;

pub(crate) struct Throttles {
    office: Arc<Office>,
    /// One for each flow.
    pacers: Mutex<BTreeMap<VolumeId, [Pacer; 2]>>,
}

impl Throttles {
    pub(super) fn new(office: &Arc<Office>) -> Self {
        Self { office: office.clone(), pacers: Mutex::default() }
    }

    /// The clients of a volume's snapshots share its limits.
    pub fn take_turn(&self, TakeTurn { volume, flow }: TakeTurn) -> Outcome<Option<Turn>> {
        let site = self.office.site();
        let volume = &site.viewed(volume)?.0.volume;
        let rate = volume.options().volume_rates.of(flow);
        Ok(self.pacers.lock().entry(volume.id).or_default()[flow as usize].book(rate))
    }
}
