//! The names and attributes that the catalog watches for this client.
//!
//! An answer is kept only if nothing has been forgotten of its inode since it was asked for, and is used only for
//! `WATCH_TIME` from when it was asked for.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::Gfid;
use shardvol_format::catalog::{Found, Place, Stat, WATCH_TIME};
use tokio::time::Instant;

/// About 30 MiB. No more than `WATCH_TIME` of answers are kept in any case.
const MAX_ANSWERS: usize = 100_000;

#[derive(Default)]
pub struct Known {
    inodes: BTreeMap<Gfid, Memory>,
    answers: usize,
    /// Counts the times that anything was forgotten.
    forgettings: u64,
    /// What that count was when all was last forgotten.
    cleared: u64,
    disownings: Disownings,
}

/// Each fact comes with the time until which it may be used.
#[derive(Default)]
struct Memory {
    stat: Option<(Stat, Instant)>,
    names: BTreeMap<Vec<u8>, (Option<Gfid>, Instant)>,
    /// Its names are being read, so they are likely to be looked up in order.
    listed: Option<Instant>,
    /// It has been looked up, and may be opened even if its name goes meanwhile.
    claimed: Option<Instant>,
    /// The count at which something of it was last forgotten. It is kept until all earlier questions have run out.
    forgotten: Option<(u64, Instant)>,
}

/// When a question was put.
#[derive(Clone, Copy, Debug)]
pub struct Asked {
    forgettings: u64,
    until: Instant,
}

/// Counts the times that the catalog has been told which removed files are not in use.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Disownings(u64);

/// What is known of a name.
#[allow(clippy::large_enum_variant, reason = "a box would cost each lookup an allocation")]
pub enum Name {
    Present(Stat),
    Absent,
    /// Ask the catalog, and with `ahead` for the names that follow too.
    Unknown {
        asked: Asked,
        ahead: bool,
    },
}

fn fresh<T>(fact: Option<&(T, Instant)>, now: Instant) -> Option<&T> {
    fact.filter(|(_, until)| now < *until).map(|(value, _)| value)
}

impl Known {
    /// Call it before the question is sent, and give the result back with the answer.
    pub fn ask(&self, now: Instant) -> Asked {
        Asked { forgettings: self.forgettings, until: now + WATCH_TIME }
    }

    pub fn stat(&self, gfid: Gfid, now: Instant) -> Option<Stat> {
        fresh(self.inodes.get(&gfid)?.stat.as_ref(), now).cloned()
    }

    /// How much longer its attributes may be used.
    pub fn life(&self, gfid: Gfid, now: Instant) -> Duration {
        let stat = self.inodes.get(&gfid).and_then(|memory| memory.stat.as_ref());
        stat.map(|(_, until)| until.saturating_duration_since(now)).unwrap_or_default()
    }

    pub fn name(&self, at: &Place, now: Instant) -> Name {
        let directory = self.inodes.get(&at.parent);
        let unknown = || {
            let ahead = directory.is_some_and(|memory| memory.listed > Some(now));
            Name::Unknown { asked: self.ask(now), ahead }
        };
        match directory.and_then(|memory| fresh(memory.names.get(&at.name), now)) {
            Some(Some(gfid)) => self.stat(*gfid, now).map_or_else(unknown, Name::Present),
            Some(None) => Name::Absent,
            None => unknown(),
        }
    }

    /// How much longer a name may be taken to stand for `gfid`.
    pub fn name_life(&self, at: &Place, gfid: Gfid, now: Instant) -> Duration {
        let name = self.inodes.get(&at.parent).and_then(|memory| memory.names.get(&at.name));
        let until = name.filter(|(found, _)| *found == Some(gfid)).map(|(_, until)| *until);
        until.map(|until| until.saturating_duration_since(now)).unwrap_or_default()
    }

    pub fn note_listed(&mut self, gfid: Gfid, now: Instant) {
        self.inodes.entry(gfid).or_default().listed = Some(now + WATCH_TIME);
    }

    pub fn is_claimed(&self, gfid: Gfid, now: Instant) -> bool {
        self.inodes.get(&gfid).is_some_and(|memory| memory.claimed > Some(now))
    }

    /// Call it before a lookup, and give the result to [`claim`](Self::claim).
    pub fn disownings(&self) -> Disownings {
        self.disownings
    }

    /// Takes in that the catalog is about to be told which removed files are not in use.
    pub fn disown(&mut self) {
        self.disownings.0 += 1;
    }

    /// It is too late if the file may have been disowned while it was looked up.
    pub fn claim(&mut self, gfid: Gfid, before: Disownings, now: Instant) {
        if before == self.disownings {
            self.inodes.entry(gfid).or_default().claimed = Some(now + WATCH_TIME);
        }
    }

    /// Where to keep an answer, unless it may be out of date or there is no room.
    fn admit(&mut self, asked: Asked, stat: &Stat) -> Option<&mut Memory> {
        debug_assert!(asked.forgettings.max(self.cleared) <= self.forgettings, "the count only rises");
        let is_cleared_since = self.cleared > asked.forgettings;
        if !stat.is_watched || is_cleared_since || self.answers >= MAX_ANSWERS {
            return None;
        }
        self.answers += 1;
        let memory = self.inodes.entry(stat.gfid).or_default();
        let is_forgotten_since = memory.forgotten.is_some_and(|(count, _)| count > asked.forgettings);
        (!is_forgotten_since).then_some(memory)
    }

    pub fn learn(&mut self, asked: Asked, stat: &Stat) {
        if let Some(memory) = self.admit(asked, stat) {
            memory.stat = Some((stat.clone(), asked.until));
        }
    }

    pub fn learn_names(&mut self, asked: Asked, name: &[u8], Found { directory, entries }: &Found) {
        entries.iter().map(|(_, stat)| stat).chain([directory]).for_each(|stat| self.learn(asked, stat));
        let Some(memory) = self.admit(asked, directory) else { return };
        memory.names.insert(name.to_vec(), (None, asked.until));
        memory.names.extend(entries.iter().map(|(name, stat)| (name.clone(), (Some(stat.gfid), asked.until))));
    }

    fn forgetting(&mut self, gfid: Gfid, now: Instant) -> &mut Memory {
        self.forgettings += 1;
        let memory = self.inodes.entry(gfid).or_default();
        debug_assert!(memory.stat.as_ref().is_none_or(|(_, until)| *until <= now + WATCH_TIME), "time only goes on");
        memory.stat = None;
        memory.forgotten = Some((self.forgettings, now + WATCH_TIME));
        memory
    }

    pub fn forget_attributes(&mut self, gfid: Gfid, now: Instant) {
        self.forgetting(gfid, now);
    }

    /// Forgets a name, and its directory's attributes.
    pub fn forget_name(&mut self, at: &Place, now: Instant) {
        self.forgetting(at.parent, now).names.remove(&at.name);
    }

    /// Forgets an inode's attributes, and all names in it.
    pub fn forget(&mut self, gfid: Gfid, now: Instant) {
        self.forgetting(gfid, now).names.clear();
    }

    /// Forgets all. Returns the inodes of which anything may have been passed on.
    pub fn clear(&mut self) -> Vec<Gfid> {
        self.forgettings += 1;
        self.cleared = self.forgettings;
        std::mem::take(&mut self.inodes).into_keys().collect()
    }

    /// Drops what has run out.
    pub fn sweep(&mut self, now: Instant) {
        self.inodes.retain(|_, memory| {
            memory.names.retain(|_, (_, until)| *until > now);
            let ends = [
                memory.stat.as_ref().map(|(_, until)| *until),
                memory.listed,
                memory.claimed,
                memory.forgotten.map(|(_, until)| until),
            ];
            !memory.names.is_empty() || ends.iter().any(|until| *until > Some(now))
        });
        self.answers = self.inodes.values().map(|memory| 1 + memory.names.len() / 4).sum();
    }
}

#[cfg(test)]
mod tests;
