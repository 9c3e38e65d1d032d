//! One value for each volume, made when it is first needed. It is kept for the whole term, so all who ask share it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_format::VolumeId;

#[derive(Default)]
pub(crate) struct PerVolume<T>(Mutex<BTreeMap<VolumeId, Arc<T>>>);

impl<T: Default> PerVolume<T> {
    pub fn of(&self, volume: VolumeId) -> Arc<T> {
        self.0.lock().entry(volume).or_default().clone()
    }
}
