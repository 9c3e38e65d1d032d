//! Which clients cache which inodes, and which of them must be told of a change. It does no I/O.
//!
//! A watch is given under the same lock as the answer that it covers, and a change is noted under
//! that lock too. So no answer that is older than a change goes unnoticed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shardvol_format::catalog::WATCH_TIME;
use shardvol_format::{ClientId, Gfid, VolumeId};
use tokio::time::Instant;

/// The time to spare covers clocks that run at different rates, and the kernel's coarse one.
pub(crate) const LIFE: Duration = WATCH_TIME.saturating_add(Duration::from_millis(150));
/// About 25 MiB. Beyond it, answers are not to be cached.
const MAX_WATCHED: usize = 200_000;

#[derive(Default)]
pub(crate) struct Watches {
    /// Each with when it ends.
    watchers: BTreeMap<(VolumeId, Gfid, ClientId), Instant>,
    /// What clients have yet to be told, and when the last of those watches would have ended.
    due: BTreeMap<(VolumeId, ClientId), (Vec<Gfid>, Instant)>,
    /// The volumes that are about to show another state as a whole.
    pub closed: BTreeSet<VolumeId>,
}

impl Watches {
    /// Says whether the client may cache the inode.
    pub fn add(&mut self, volume: VolumeId, gfid: Gfid, client: ClientId) -> bool {
        let may = self.watchers.len() < MAX_WATCHED && !self.closed.contains(&volume);
        self.watchers.extend(may.then(|| ((volume, gfid, client), Instant::now() + LIFE)));
        may
    }

    /// Ends the watches on these inodes, but for those of the client that changes them.
    pub fn end(&mut self, volume: VolumeId, gfids: std::ops::RangeInclusive<Gfid>, author: Option<ClientId>) {
        let range = (volume, *gfids.start(), ClientId(0))..=(volume, *gfids.end(), ClientId(u64::MAX));
        for ((_, gfid, client), until) in self.watchers.extract_if(range, |(_, _, client), _| Some(*client) != author) {
            let (gfids, last) = self.due.entry((volume, client)).or_insert((Vec::new(), until));
            gfids.push(gfid);
            *last = until.max(*last);
        }
    }

    pub fn take_due(&mut self) -> BTreeMap<(VolumeId, ClientId), (Vec<Gfid>, Instant)> {
        std::mem::take(&mut self.due)
    }

    pub fn expire(&mut self) {
        let now = Instant::now();
        self.watchers.retain(|_, until| *until > now);
    }
}
