//! Finds a volume's snapshots, and says which may be made or dropped.

use super::{Outcome, Site, VolumeState, Work};
use crate::sent::catalog::CatalogError;
use crate::stored::catalog::{MAX_SNAPSHOTS, Snapshot, is_name};
use crate::{SnapshotId, VolumeId};

/// What a name may hold besides letters and digits.
pub const SNAPSHOT_SIGNS: &str = "-_.";

impl VolumeState {
    pub fn snapshot(&self, id: SnapshotId) -> Outcome<&Snapshot> {
        self.snapshots.get(&id).ok_or(CatalogError::NoSnapshot { name: id.to_string() })
    }

    pub fn has_snapshot(&self, name: &str) -> bool {
        self.snapshots.values().any(|other| other.name == name && !other.is_doomed())
    }

    /// `name`, with a number after it if a snapshot has it.
    pub fn free_name(&self, name: &str) -> String {
        let numbered = (2..).map(|number| format!("{name}.{number}"));
        [name.to_owned()].into_iter().chain(numbered).find(|name| !self.has_snapshot(name)).unwrap_or_default()
    }

    pub fn check_new_snapshot(&self, name: &str) -> Outcome {
        self.check_idle()?;
        if !is_name(name, SNAPSHOT_SIGNS) {
            Err(CatalogError::BadName { name: name.to_owned() })
        } else if self.has_snapshot(name) {
            Err(CatalogError::SnapshotExists { name: name.to_owned() })
        } else if self.snapshots.len() >= MAX_SNAPSHOTS {
            Err(CatalogError::TooManySnapshots { name: self.volume.name.clone() })
        } else {
            Ok(())
        }
    }
}

impl Site {
    /// Whether a client is attached to a snapshot, or a restore or a clone reads it.
    pub fn uses(&self, volume: VolumeId, snapshot: &Snapshot) -> bool {
        let reads = |state: &std::sync::Arc<VolumeState>| match &state.work {
            Some(Work::Restore { cuts, .. }) => {
                state.volume.id == volume && [cuts.0, cuts.1].contains(&snapshot.cut.id)
            }
            Some(Work::Clone { source, cut, .. }) => (*source, *cut) == (volume, snapshot.cut.id),
            _ => false,
        };
        self.clients_of(volume.view(snapshot.id)).next().is_some() || self.volumes.values().any(reads)
    }
}
