//! The calls that wait for a version to arrive at a piece.
//!
//! Hundreds of records may have overtaken one. Were all woken for each that is written, a brick that is behind would
//! spend its time on them, and fall behind until they give up and are sent again.

use parking_lot::Mutex;
use shardvol_format::Version;
use tokio::sync::oneshot;

#[derive(Default)]
pub(super) struct Arrivals(Mutex<Vec<(Version, oneshot::Sender<()>)>>);

impl Arrivals {
    /// The answer comes once the piece holds this version or a later one, or has been fenced.
    pub fn expect(&self, version: Version) -> oneshot::Receiver<()> {
        let (wake, woken) = oneshot::channel();
        let mut waiting = self.0.lock();
        waiting.retain(|(_, wake)| !wake.is_closed());
        waiting.push((version, wake));
        woken
    }

    pub fn note_newest(&self, newest: Version) {
        for (_, wake) in self.0.lock().extract_if(.., |(awaited, _)| *awaited <= newest) {
            let _it_may_have_given_up = wake.send(());
        }
    }

    pub fn note_fence(&self) {
        for (_, wake) in self.0.lock().drain(..) {
            let _it_may_have_given_up = wake.send(());
        }
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::Generation;

    use super::*;

    #[test]
    fn a_record_wakes_only_those_that_it_may_let_in_and_a_fence_wakes_all() {
        let arrivals = Arrivals::default();
        let version = |sequence| Version::new(Generation(1), sequence);
        let mut waiting = [3, 1, 2].map(|sequence| arrivals.expect(version(sequence)));
        arrivals.note_newest(version(2));
        assert_eq!(waiting.each_mut().map(|woken| woken.try_recv().is_ok()), [false, true, true]);
        arrivals.note_fence();
        assert_eq!(waiting[0].try_recv(), Ok(()));
    }

    #[test]
    fn those_that_have_given_up_take_no_room() {
        let arrivals = Arrivals::default();
        (1..100).for_each(|sequence| drop(arrivals.expect(Version::new(Generation(1), sequence))));
        assert_eq!(arrivals.0.lock().len(), 1);
    }
}
