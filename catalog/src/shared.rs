//! A node's state, and the parts of it that tasks follow. It outlives the state itself, which a mend replaces.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use shardvol_format::stored::checks::Mark;
use tokio::sync::{Mutex, MutexGuard, watch};

use crate::agreement::Support;
use crate::alarm::Alarm;
use crate::state::{Site, State};
use crate::watches::Watches;

/// The leader asks about its latest entry, so a node is seldom more than a few ahead of the question.
const MARKS_KEPT: usize = 1024;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Shared {
    state: Arc<Mutex<State>>,
    pub site: watch::Sender<Arc<Site>>,
    /// The index of the entry that `site` is as of.
    furthest: Arc<AtomicU64>,
    pub progress: watch::Sender<Progress>,
    pub watches: Arc<parking_lot::Mutex<Watches>>,
    pub alarm: Alarm,
    pub support: Support,
}

/// How far the state has got.
#[derive(Default)]
pub(crate) struct Progress {
    /// It rises whenever the state may have changed.
    pub step: u64,
    pub site: Arc<Site>,
    /// Those of the latest entries, oldest first. There are none below op-version 2.
    pub marks: VecDeque<Mark>,
}

impl Progress {
    pub fn mark_at(&self, index: u64) -> Option<Mark> {
        self.marks.iter().rev().find(|mark| mark.index == index).copied()
    }
}

impl Shared {
    /// It has a closed state until `replace`.
    pub fn new() -> Self {
        Self {
            state: Arc::default(),
            site: watch::Sender::default(),
            furthest: Arc::default(),
            progress: watch::Sender::default(),
            watches: Arc::default(),
            alarm: Alarm::default(),
            support: Support::default(),
        }
    }

    /// This node's own state. What others are told of it must come from `Leader::state`.
    pub async fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().await;
        state.withhold(false);
        state
    }

    /// Puts a sound state into service.
    pub async fn replace(&self, mut new: State) {
        let mut state = self.state().await;
        new.enter_service(self.watches.clone(), self.alarm.clone());
        *state = new;
        self.alarm.clear();
        self.support.forget();
        self.progress.send_modify(|progress| progress.marks.clear());
        self.announce(&mut state);
    }

    /// Whoever changes the state calls this before letting go of it.
    pub fn announce(&self, state: &mut State) {
        // A mend may go back to an older state. Those who follow the site are spared its history.
        let index = state.applied.last.map_or(0, |last| last.index);
        if self.furthest.fetch_max(index, Ordering::Relaxed) <= index {
            self.site.send_if_modified(|site| !Arc::ptr_eq(&std::mem::replace(site, state.site().clone()), site));
        }
        self.progress.send_modify(|progress| {
            progress.step += 1;
            progress.site = state.site().clone();
            progress.marks.extend(state.take_marks());
            progress.marks.drain(..progress.marks.len().saturating_sub(MARKS_KEPT));
        });
    }
}
