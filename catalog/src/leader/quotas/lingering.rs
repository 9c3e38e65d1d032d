//! The removed files that count as nothing under quotas, though they are open. It does no I/O.
//!
//! One counts again only after it has been found open at every look for a time of grace.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::Gfid;
use shardvol_format::catalog::WATCH_TIME;
use tokio::time::Instant;

/// A client says that a removed file is open for as long as it may remember its name.
const GRACE: Duration = WATCH_TIME.saturating_add(Duration::from_secs(1));

/// Each with when it was first found to be open.
#[derive(Default)]
pub(super) struct Lingering(BTreeMap<Gfid, Instant>);

impl Lingering {
    /// A file has been found open and uncounted. Says whether it is to count again.
    pub fn found(&mut self, gfid: Gfid, now: Instant) -> bool {
        let is_due = now.duration_since(*self.0.entry(gfid).or_insert(now)) >= GRACE;
        if is_due {
            self.forget(gfid);
        }
        is_due
    }

    /// A file has been found closed, or counted.
    pub fn forget(&mut self, gfid: Gfid) {
        self.0.remove(&gfid);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_counts_again_only_after_an_unbroken_time_of_grace() {
        let start = Instant::now();
        let mut lingering = Lingering::default();
        assert!(!lingering.found(Gfid::ROOT, start));
        lingering.forget(Gfid::ROOT);
        assert!(!lingering.found(Gfid::ROOT, start + GRACE));
        assert!(!lingering.found(Gfid::ROOT, start + GRACE + GRACE / 2));
        assert!(lingering.found(Gfid::ROOT, start + 2 * GRACE));
    }
}
