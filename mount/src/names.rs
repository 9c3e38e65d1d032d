//! Lets the kernel keep names for a moment. It does no I/O.
//!
//! Taking a name back needs its directory's lock, which a call that waits for another mount may hold.
//! But a path walk checks each directory's attributes first, and those can be dropped with no lock. So
//! when another client changes a directory, its attributes are withheld until its names have run out.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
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
pub(crate) struct Names(Mutex<HashMap<Gfid, Directory>>);

#[derive(Default)]
struct Directory {
    lent_until: Option<Instant>,
    shared_until: Option<Instant>,
}

impl Names {
    fn with<T>(&self, gfid: Gfid, work: impl FnOnce(&mut Directory, Instant) -> T) -> T {
        let (mut all, now) = (self.0.lock(), Instant::now());
        if all.len() >= MAX_DIRECTORIES && all.len().is_power_of_two() && !all.contains_key(&gfid) {
            all.retain(|_, directory| directory.lent_until > Some(now));
        }
        work(all.entry(gfid).or_default(), now)
    }

    /// Says whether the kernel may keep a name of this directory, provided that it is still true afterwards.
    pub fn lend(&self, directory: Gfid) -> bool {
        self.with(directory, |directory, now| {
            directory.shared_until.take_if(|until| *until <= now);
            directory.shared_until.is_none().then(|| directory.lent_until = Some(now + SPAN)).is_some()
        })
    }

    /// A name has moved. If the kernel may still have it, this says whether its new directory lends names.
    pub fn carry_over(&self, from: Gfid, to: Gfid) -> Option<bool> {
        let until = self.with(from, |directory, now| directory.lent_until.filter(|until| *until > now))?;
        Some(self.with(to, |directory, now| {
            directory.lent_until = directory.lent_until.max(Some(until));
            directory.shared_until.is_none_or(|until| until <= now)
        }))
    }

    pub fn note_changed(&self, directory: Gfid) {
        self.with(directory, |directory, now| directory.shared_until = Some(now + SHARED));
    }

    /// Until when the kernel may have names of this directory that are out of date.
    pub fn doubted_until(&self, directory: Gfid) -> Option<Instant> {
        let all = self.0.lock();
        all.get(&directory)
            .filter(|directory| directory.shared_until.is_some())?
            .lent_until
            .filter(|until| *until > Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_changed_directory_is_doubted_once_and_then_lends_nothing_for_a_while() {
        let (names, directory, other) = (Names::default(), Gfid::random(), Gfid::random());
        assert!(names.lend(directory) && names.doubted_until(directory).is_none());
        names.note_changed(directory);
        assert_eq!(names.doubted_until(directory), Some(Instant::now() + SPAN));
        assert!(!names.lend(directory) && names.lend(other));
        (0..4 * MAX_DIRECTORIES).for_each(|_| names.note_changed(Gfid::random()));
        assert!(names.doubted_until(directory).is_some() && names.0.lock().len() <= MAX_DIRECTORIES);
        tokio::time::advance(SPAN).await;
        names.note_changed(directory);
        assert!(names.doubted_until(directory).is_none() && !names.lend(directory));
        tokio::time::advance(SHARED).await;
        assert!(names.lend(directory));
    }
}
