//! Lets the kernel keep names for a moment. It does no I/O.
//!
//! Taking a name back needs its directory's lock, which a call that waits for another mount may hold.
//! But a path walk checks each directory's attributes first, and those can be dropped with no lock. So
//! when another client changes a directory, its attributes are withheld until its names have run out.

use std::collections::HashMap;
use std::time::Duration;

use shardvol_format::Gfid;
use tokio::time::Instant;

/// Long enough for the calls that a program makes on one file.
pub(crate) const LIFE: Duration = Duration::from_millis(100);
/// The kernel counts a name's life from when the calling thread runs again, which may be this much later.
pub(crate) const SPAN: Duration = LIFE.saturating_add(Duration::from_millis(400));
/// How long a directory that another client has changed lends no names.
const SHARED: Duration = Duration::from_secs(600);
/// Beyond this, those that only lend no names are forgotten too.
const MAX_DIRECTORIES: usize = 16_384;

#[derive(Default)]
pub(crate) struct Names(HashMap<Gfid, Directory>);

#[derive(Default)]
struct Directory {
    lent_until: Option<Instant>,
    shared_until: Option<Instant>,
}

impl Names {
    fn directory(&mut self, gfid: Gfid, now: Instant) -> &mut Directory {
        let all = &mut self.0;
        if all.len() >= MAX_DIRECTORIES && all.len().is_power_of_two() && !all.contains_key(&gfid) {
            all.retain(|_, directory| directory.lent_until > Some(now));
        }
        all.entry(gfid).or_default()
    }

    /// Says whether the kernel may keep a name of this directory, provided that it is still true afterwards.
    pub fn lend(&mut self, directory: Gfid, now: Instant) -> bool {
        let directory = self.directory(directory, now);
        directory.shared_until.take_if(|until| *until <= now);
        let lends = directory.shared_until.is_none();
        if lends {
            directory.lent_until = Some(now + SPAN);
        }
        lends
    }

    /// A name has moved. If the kernel may still have it, this says whether its new directory lends names.
    pub fn carry_over(&mut self, from: Gfid, to: Gfid, now: Instant) -> Option<bool> {
        let until = self.directory(from, now).lent_until.filter(|until| *until > now)?;
        let target = self.directory(to, now);
        target.lent_until = target.lent_until.max(Some(until));
        Some(target.shared_until.is_none_or(|until| until <= now))
    }

    pub fn note_changed(&mut self, directory: Gfid, now: Instant) {
        self.directory(directory, now).shared_until = Some(now + SHARED);
    }

    /// Until when the kernel may have names of this directory that are out of date.
    pub fn doubted_until(&self, directory: Gfid, now: Instant) -> Option<Instant> {
        let changed = self.0.get(&directory).filter(|directory| directory.shared_until.is_some())?;
        changed.lent_until.filter(|until| *until > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_directory_is_doubted_once_and_then_lends_nothing_for_a_while() {
        let (directory, other) = (Gfid::random(), Gfid::random());
        let mut names = Names::default();
        let mut now = Instant::now();
        assert!(names.lend(directory, now) && names.doubted_until(directory, now).is_none());
        names.note_changed(directory, now);
        assert_eq!(names.doubted_until(directory, now), Some(now + SPAN));
        assert!(!names.lend(directory, now) && names.lend(other, now));
        (0..4 * MAX_DIRECTORIES).for_each(|_| names.note_changed(Gfid::random(), now));
        assert!(names.doubted_until(directory, now).is_some() && names.0.len() <= MAX_DIRECTORIES);
        now += SPAN;
        names.note_changed(directory, now);
        assert!(names.doubted_until(directory, now).is_none() && !names.lend(directory, now));
        now += SHARED;
        assert!(names.lend(directory, now));
    }

    #[test]
    fn a_name_that_moves_takes_the_rest_of_its_life_along() {
        let (from, to) = (Gfid::random(), Gfid::random());
        let mut names = Names::default();
        let lent = Instant::now();
        assert_eq!(names.carry_over(from, to, lent), None);
        assert!(names.lend(from, lent));
        assert_eq!(names.carry_over(from, to, lent + LIFE), Some(true));
        names.note_changed(to, lent + LIFE);
        assert_eq!(names.doubted_until(to, lent + LIFE), Some(lent + SPAN));
        assert_eq!(names.carry_over(from, to, lent + LIFE), Some(false));
        assert_eq!(names.carry_over(from, to, lent + SPAN), None);
    }
}
