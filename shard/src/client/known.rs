//! The names and attributes that the catalog watches for this client. It does no I/O.
//!
//! An answer is kept only if nothing has been forgotten of its inode since it was asked for.

use std::collections::BTreeMap;
use std::time::Duration;

use shardvol_format::Gfid;
use shardvol_format::catalog::{Found, Place, Stat, WATCH_TIME};
use tokio::time::Instant;

/// About 30 MiB. No more than `WATCH_TIME` of answers are kept in any case.
const MAX_ANSWERS: usize = 100_000;

#[derive(Default)]
pub(super) struct Known {
    inodes: BTreeMap<Gfid, Memory>,
    answers: usize,
    /// Counts the times that anything was forgotten, and says when all was.
    clock: u64,
    cleared: u64,
    /// Counts the times that the catalog has been told which removed files are not in use.
    pub disownings: u64,
}

/// Each part comes with the time until which it may be used.
#[derive(Default)]
struct Memory {
    stat: Option<(Stat, Instant)>,
    names: BTreeMap<Vec<u8>, (Option<Gfid>, Instant)>,
    /// Its names are being read, so they are likely to be looked up in order.
    listed: Option<Instant>,
    /// It has been looked up, and may be opened even if its name goes meanwhile.
    claimed: Option<Instant>,
    forgotten: Option<(u64, Instant)>,
}

/// When a question was put.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    clock: u64,
    until: Instant,
}

fn fresh<T>(part: Option<&(T, Instant)>) -> Option<&T> {
    part.filter(|(_, until)| Instant::now() < *until).map(|(value, _)| value)
}

impl Known {
    pub fn ask(&self) -> Asked {
        Asked { clock: self.clock, until: Instant::now() + WATCH_TIME }
    }

    pub fn stat(&self, gfid: Gfid) -> Option<Stat> {
        fresh(self.inodes.get(&gfid)?.stat.as_ref()).cloned()
    }

    /// How much longer its attributes may be used.
    pub fn life(&self, gfid: Gfid) -> Duration {
        let stat = self.inodes.get(&gfid).and_then(|memory| memory.stat.as_ref());
        stat.map(|(_, until)| until.saturating_duration_since(Instant::now())).unwrap_or_default()
    }

    /// The inner value is absent for a name that is known not to exist.
    pub fn name(&self, at: &Place) -> Option<Option<Gfid>> {
        fresh(self.inodes.get(&at.parent)?.names.get(&at.name)).copied()
    }

    pub fn name_life(&self, at: &Place, gfid: Gfid) -> Duration {
        let name = self.inodes.get(&at.parent).and_then(|memory| memory.names.get(&at.name));
        let until = name.filter(|(found, _)| *found == Some(gfid)).map(|(_, until)| *until);
        until.map(|until| until.saturating_duration_since(Instant::now())).unwrap_or_default()
    }

    pub fn is_listed(&self, gfid: Gfid) -> bool {
        self.inodes.get(&gfid).is_some_and(|memory| memory.listed > Some(Instant::now()))
    }

    pub fn note_listed(&mut self, gfid: Gfid) {
        self.inodes.entry(gfid).or_default().listed = Some(Instant::now() + WATCH_TIME);
    }

    pub fn is_claimed(&self, gfid: Gfid) -> bool {
        self.inodes.get(&gfid).is_some_and(|memory| memory.claimed > Some(Instant::now()))
    }

    /// It is too late if the file may have been disowned while it was looked up.
    pub fn claim(&mut self, gfid: Gfid, disownings: u64) {
        if disownings == self.disownings {
            self.inodes.entry(gfid).or_default().claimed = Some(Instant::now() + WATCH_TIME);
        }
    }

    fn admit(&mut self, asked: Asked, stat: &Stat) -> Option<&mut Memory> {
        (stat.is_watched && self.cleared <= asked.clock && self.answers < MAX_ANSWERS).then_some(())?;
        self.answers += 1;
        Some(self.inodes.entry(stat.gfid).or_default())
            .filter(|memory| memory.forgotten.is_none_or(|(clock, _)| clock <= asked.clock))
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

    fn forgetting(&mut self, gfid: Gfid) -> &mut Memory {
        self.clock += 1;
        let memory = self.inodes.entry(gfid).or_default();
        (memory.stat, memory.forgotten) = (None, Some((self.clock, Instant::now() + WATCH_TIME)));
        memory
    }

    pub fn forget_attributes(&mut self, gfid: Gfid) {
        self.forgetting(gfid);
    }

    pub fn forget_name(&mut self, at: &Place) {
        self.forgetting(at.parent).names.remove(&at.name);
    }

    pub fn forget(&mut self, gfid: Gfid) {
        self.forgetting(gfid).names.clear();
    }

    /// Returns the inodes of which anything may have been passed on.
    pub fn clear(&mut self) -> Vec<Gfid> {
        self.clock += 1;
        self.cleared = self.clock;
        std::mem::take(&mut self.inodes).into_keys().collect()
    }

    /// Drops what has run out.
    pub fn sweep(&mut self) {
        let now = Instant::now();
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
mod tests {
    use shardvol_format::catalog::{Inode, Kind};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_dropped_if_it_was_overtaken_and_runs_out_otherwise() {
        let now = shardvol_format::Timestamp::now();
        let inode = Inode {
            kind: Kind::Directory,
            mode: 0o755,
            uid: 0,
            gid: 0,
            links: 2,
            size: 0,
            blocks: 0,
            reserved: 0,
            atime: now,
            mtime: now,
            ctime: now,
            shard_size: 0,
            parent: Gfid::ROOT,
            name: Vec::new(),
            target: Vec::new(),
            device: 0,
            xattr_names: 0,
            binding: None,
        };
        let (mut known, stat) = (Known::default(), Stat { gfid: Gfid::ROOT, inode, writer: None, is_watched: true });
        for overtake in [|known: &mut Known| known.forget(Gfid::ROOT), |known: &mut Known| drop(known.clear())] {
            let asked = known.ask();
            overtake(&mut known);
            known.sweep();
            known.learn(asked, &stat);
            assert!(known.stat(Gfid::ROOT).is_none());
        }
        let asked = known.ask();
        tokio::time::advance(WATCH_TIME / 2).await;
        known.learn(asked, &stat);
        assert_eq!(known.life(Gfid::ROOT), WATCH_TIME / 2);
        tokio::time::advance(WATCH_TIME / 2).await;
        assert!(known.stat(Gfid::ROOT).is_none());
    }
}
