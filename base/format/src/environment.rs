//! Chance and the wall clock, from which ids and timestamps come. A simulation puts its own in their place, to replay
//! a run exactly.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

pub trait Environment {
    fn random(&self) -> u64;
    fn now(&self) -> SystemTime;
    /// How long the next piece of blocking work takes to start.
    fn delay(&self) -> Duration;
}

thread_local! {
    static SIMULATED: RefCell<Option<Rc<dyn Environment>>> = const { RefCell::new(None) };
}

/// Replaces this thread's environment, or with nothing puts the real one back.
pub fn simulate(environment: Option<Rc<dyn Environment>>) {
    SIMULATED.set(environment);
}

/// What the simulated environment answers, if this thread has one.
pub fn simulated<T>(ask: impl FnOnce(&dyn Environment) -> T) -> Option<T> {
    SIMULATED.with_borrow(|environment| environment.as_deref().map(ask))
}

pub fn random() -> u64 {
    simulated(|environment| environment.random()).unwrap_or_else(rand::random)
}

pub fn now() -> SystemTime {
    simulated(|environment| environment.now()).unwrap_or_else(SystemTime::now)
}
