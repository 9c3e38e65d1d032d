//! Which clients cache which inodes, and which of them must be told of a change. It does no I/O.
//!
//! A watch is *given* with an answer. It then *runs out*, or a change *ends* it and it is *due*. The leader's caches
//! take it from there: its client is *told*, and has *obeyed* once it polls again.
//!
//! A watch is given under the same lock as the answer that it covers, and a change is noted under
//! that lock too. So no answer that is older than a change goes unnoticed.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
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
    /// Each with when it runs out.
    given: BTreeMap<(VolumeId, Gfid, ClientId), Instant>,
    /// What clients have yet to be told, and when the last of those watches would have run out.
    due: BTreeMap<(VolumeId, ClientId), (Vec<Gfid>, Instant)>,
    /// The volumes that are about to show another state as a whole.
    closed: BTreeSet<VolumeId>,
}

/// A client must be told to forget these inodes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Due {
    pub volume: VolumeId,
    pub client: ClientId,
    pub gfids: Vec<Gfid>,
    /// By then it has forgotten them, even if it never hears.
    pub until: Instant,
}

impl Watches {
    /// Says whether the client may cache the inode.
    pub fn give(&mut self, volume: VolumeId, gfid: Gfid, client: ClientId, now: Instant) -> bool {
        if self.given.len() >= MAX_WATCHED || self.closed.contains(&volume) {
            return false;
        }
        let earlier = self.given.insert((volume, gfid, client), now + LIFE);
        debug_assert!(earlier.is_none_or(|until| until <= now + LIFE), "a watch is never cut short");
        true
    }

    /// Ends the watches on these inodes, but for those of the client that changes them.
    pub fn end(&mut self, volume: VolumeId, gfids: RangeInclusive<Gfid>, author: Option<ClientId>) {
        let range = (volume, *gfids.start(), ClientId(0))..=(volume, *gfids.end(), ClientId(u64::MAX));
        for ((_, gfid, client), until) in self.given.extract_if(range, |(_, _, client), _| Some(*client) != author) {
            let (gfids, last) = self.due.entry((volume, client)).or_insert((Vec::new(), until));
            gfids.push(gfid);
            *last = until.max(*last);
        }
    }

    /// Ends all watches on a volume, and gives none until `reopen`.
    pub fn close(&mut self, volume: VolumeId) {
        self.closed.insert(volume);
        self.end(volume, Gfid::default()..=Gfid::LAST, None);
        debug_assert!(self.given.keys().all(|(watched, ..)| *watched != volume));
    }

    pub fn reopen(&mut self, volume: VolumeId) {
        self.closed.remove(&volume);
    }

    /// Who must be told what. A client whose watches have all run out meanwhile is left alone.
    pub fn take_due(&mut self, now: Instant) -> impl Iterator<Item = Due> + use<> {
        let all = std::mem::take(&mut self.due).into_iter();
        let all = all.map(|((volume, client), (gfids, until))| Due { volume, client, gfids, until });
        all.filter(move |due| due.until > now)
    }

    /// Drops the watches that have run out.
    pub fn expire(&mut self, now: Instant) {
        self.given.retain(|_, until| *until > now);
    }
}
