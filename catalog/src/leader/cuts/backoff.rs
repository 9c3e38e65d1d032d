//! How long a volume's writers get to answer the next pause, and which of them are too slow for any. It does no I/O.
//!
//! The time stays between the shortest and the longest pause. Only a client that has missed the longest is called slow.

use std::time::Duration;

use shardvol_format::ClientId;

/// How long writers get to answer a pause. It doubles at each try that one of them misses.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(800);

pub(super) struct Backoff {
    patience: Duration,
    /// The clients that missed the longest pause. They must close their files first.
    slow: Vec<ClientId>,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { patience: SHORTEST_PAUSE, slow: Vec::new() }
    }
}

impl Backoff {
    pub fn patience(&self) -> Duration {
        self.patience
    }

    /// All writers have answered a pause in time.
    pub fn answered(&mut self) {
        self.patience = (self.patience / 2).max(SHORTEST_PAUSE);
    }

    pub fn missed(&mut self, late: Vec<ClientId>) {
        debug_assert!(self.slow.is_empty(), "slow clients are dealt with before a pause");
        if self.patience == LONGEST_PAUSE {
            self.slow = late;
        }
        self.patience = (self.patience * 2).min(LONGEST_PAUSE);
    }

    /// Each is named once for each pause that it misses.
    pub fn take_slow(&mut self) -> Vec<ClientId> {
        std::mem::take(&mut self.slow)
    }
}
