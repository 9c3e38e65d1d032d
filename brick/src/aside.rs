//! The pieces that are *put aside*: the catalog would have them shrink or go, and the brick has a doubt.
//!
//! Such a piece keeps its name, its versions and its changelog. So it answers whoever asks for it, in any release and in
//! `salvage`, and only this list knows of the doubt. The list gives nothing up by itself: it says which pieces are due,
//! and the catalog is then asked once more. It does no I/O.
//!
//! Time is what the monotonic clock counts while the brick is served. Nothing is stored, so a restart starts the time
//! again, which only keeps a piece for longer.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::{ShardId, Version};
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Doubt {
    /// The piece lacks a version that it is told to keep. It is behind, or the version is wrong. No time ends this.
    Lacking,
    /// Nothing is said to need its newest version, but the log has not dropped it by name.
    Unnamed(Version),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ruling {
    Keep,
    GiveUp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Due {
    ForTime,
    ForRoom,
}

struct Entry {
    doubt: Doubt,
    /// The room that giving it up would free.
    bytes: u64,
    since: Instant,
    due: Option<Due>,
}

#[derive(Default)]
pub(crate) struct Aside {
    entries: BTreeMap<ShardId, Entry>,
    /// The sum of the entries' bytes.
    bytes: u64,
}

impl Aside {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Puts a piece aside, unless it has been for the same doubt and is due.
    pub fn rule(&mut self, shard: ShardId, doubt: Doubt, bytes: u64, now: Instant) -> Ruling {
        let known = self.take(shard).filter(|entry| entry.doubt == doubt);
        match known.as_ref().map(|entry| entry.due) {
            Some(Some(Due::ForTime)) => {
                tracing::info!(%shard, bytes, "giving up what was put aside, since nothing has needed it in its time");
                return Ruling::GiveUp;
            }
            Some(Some(Due::ForRoom)) => {
                tracing::warn!(%shard, bytes, "giving up what was put aside early, since the brick is nearly full");
                return Ruling::GiveUp;
            }
            Some(None) => {}
            None if doubt == Doubt::Lacking => {
                tracing::debug!(%shard, "a piece is not compacted while it lacks a version that it must keep");
            }
            None => tracing::info!(%shard, bytes, "a piece is put aside: it seems unused, but was not dropped by name"),
        }
        let since = known.map_or(now, |entry| entry.since);
        self.entries.insert(shard, Entry { doubt, bytes, since, due: None });
        self.bytes += bytes;
        Ruling::Keep
    }

    /// Ends the doubt about a piece. A later one starts its time anew.
    pub fn clear(&mut self, shard: ShardId) {
        self.take(shard);
    }

    fn take(&mut self, shard: ShardId) -> Option<Entry> {
        self.entries.remove(&shard).inspect(|entry| self.bytes -= entry.bytes)
    }

    /// The pieces that have waited for `time`, and as many of the oldest as free `shortage` bytes.
    pub fn due(&mut self, time: Duration, mut shortage: u64, now: Instant) -> Vec<ShardId> {
        for entry in self.entries.values_mut() {
            let is_over = entry.doubt != Doubt::Lacking && now - entry.since >= time;
            entry.due = is_over.then_some(Due::ForTime);
            if is_over {
                shortage = shortage.saturating_sub(entry.bytes);
            }
        }
        if shortage > 0 {
            let mut waiting: Vec<_> = self.entries.values_mut().filter(|entry| entry.due.is_none()).collect();
            waiting.sort_by_key(|entry| (entry.doubt == Doubt::Lacking, entry.since));
            for entry in waiting {
                entry.due = (shortage > 0).then_some(Due::ForRoom);
                shortage = shortage.saturating_sub(entry.bytes);
            }
        }
        self.entries.iter().filter(|(_, entry)| entry.due.is_some()).map(|(shard, _)| *shard).collect()
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::{Generation, Gfid, ShardIndex};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const DAY: Duration = Duration::from_secs(24 * 3600);
    const UNNAMED: Doubt = Doubt::Unnamed(Version::new(Generation(3), 7));

    fn shard(index: u64) -> ShardId {
        ShardId { gfid: Gfid::ROOT, index: ShardIndex(index) }
    }

    #[test]
    fn another_newest_version_starts_the_time_anew() {
        let start = Instant::now();
        let mut aside = Aside::default();
        aside.rule(shard(0), UNNAMED, 1, start);
        assert_eq!(aside.due(DAY, 0, start + DAY), [shard(0)]);
        let rewritten = Doubt::Unnamed(Version::new(Generation(4), 1));
        assert_eq!(aside.rule(shard(0), rewritten, 1, start + DAY), Ruling::Keep);
        assert_eq!(aside.due(DAY, 0, start + DAY + HOUR), []);
    }

    #[test]
    fn for_room_the_oldest_go_first_and_no_more_than_it_takes() {
        let start = Instant::now();
        let mut aside = Aside::default();
        for (hours, (index, doubt)) in (0..).zip([(0, Doubt::Lacking), (3, UNNAMED), (2, UNNAMED), (1, UNNAMED)]) {
            aside.rule(shard(index), doubt, 10, start + hours * HOUR);
        }
        let now = start + 5 * HOUR;
        assert_eq!(aside.due(DAY, 11, now), [shard(2), shard(3)]);
        assert_eq!(aside.rule(shard(3), UNNAMED, 10, now), Ruling::GiveUp);
        assert_eq!((aside.due(DAY, 0, now), aside.bytes()), (vec![], 30));
        assert_eq!(aside.rule(shard(2), UNNAMED, 10, now), Ruling::Keep, "there is room again");
        assert_eq!(aside.due(DAY, 0, now + 9 * DAY), [shard(1), shard(2)]);
    }
}
