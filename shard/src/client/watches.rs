//! Gives `Known` its lock and its clock.
//!
//! The clock is read under the lock, so the machine never sees time go back.

use parking_lot::Mutex;
use tokio::time::Instant;

use super::machines::known::Known;

#[derive(Default)]
pub(super) struct Watches(Mutex<Known>);

impl Watches {
    /// For what depends on the time.
    pub fn now<T>(&self, step: impl FnOnce(&mut Known, Instant) -> T) -> T {
        let mut known = self.0.lock();
        step(&mut known, Instant::now())
    }

    /// For what does not.
    pub fn with<T>(&self, step: impl FnOnce(&mut Known) -> T) -> T {
        step(&mut self.0.lock())
    }
}
