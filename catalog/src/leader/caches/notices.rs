//! The orders to forget that clients have been given, and the replies that wait for them. It does no I/O.
//!
//! A change's reply never comes before each watch that it ended has been forgotten or has run out. The watches that
//! earlier leaders gave are not known, so it also waits until their clients have polled or all such watches have run
//! out.

#[cfg(test)]
mod tests;

use shardvol_format::catalog::CatalogError;
use shardvol_format::stored::rows::Writer;
use shardvol_format::{ClientId, VolumeId};
use tokio::time::Instant;

use crate::state::Outcome;
use crate::watches::LIFE;

/// No client acknowledges this number, so an order that was dropped is waited for until its watches have run out.
const DROPPED: u64 = u64::MAX;

/// Whether a watch would tell `client` of every change to a file with this writer. Another client's writes change a
/// file with no command.
pub(super) fn can_be_watched(client: ClientId, writer: Option<&Writer>) -> bool {
    writer.is_none_or(|writer| writer.client == client && !writer.abandoned)
}

pub(super) struct Notices {
    /// When the watches of earlier reigns have run out.
    inherited_until: Instant,
    notices: Vec<Notice>,
}

/// An order to forget that may not have been carried out.
#[derive(Clone, Copy)]
struct Notice {
    volume: VolumeId,
    client: ClientId,
    number: u64,
    until: Instant,
}

impl Notices {
    /// For a reign that begins `now`.
    pub fn new(now: Instant) -> Self {
        Self { inherited_until: now + LIFE, notices: Vec::new() }
    }

    /// A client has been told to forget watches that last `until` then. `number` is nothing if the order was dropped.
    pub fn told(&mut self, volume: VolumeId, client: ClientId, number: Option<u64>, until: Instant) {
        self.notices.push(Notice { volume, client, number: number.unwrap_or(DROPPED), until });
    }

    /// Drops the notices that have been obeyed, or whose watches have run out.
    pub fn retire(&mut self, now: Instant, has_obeyed: impl Fn(ClientId, u64) -> bool) {
        self.notices.retain(|notice| notice.until > now && !has_obeyed(notice.client, notice.number));
    }

    /// The wait for all that a volume's clients have been told so far. Later notices do not prolong it.
    pub fn forgetting(&self, volume: VolumeId, deadline: Instant) -> Forgetting {
        let notices = self.notices.iter().filter(|notice| notice.volume == volume).copied().collect();
        Forgetting { phase: Phase::Inherited { until: self.inherited_until }, notices, deadline }
    }
}

/// One reply's wait.
pub(super) struct Forgetting {
    phase: Phase,
    notices: Vec<Notice>,
    deadline: Instant,
}

/// What is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The clients that may have watches of an earlier reign.
    Inherited {
        until: Instant,
    },
    /// The notice at this index.
    Told(usize),
    Forgotten,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Reply,
    /// Look again when a client has polled or gone. Call `timed_out` first if that time comes.
    WaitUntil(Instant),
}

impl Forgetting {
    /// `knows_clients` says whether all of the volume's clients have polled in this reign.
    pub fn look(
        &mut self,
        now: Instant,
        knows_clients: impl Fn() -> bool,
        has_obeyed: impl Fn(ClientId, u64) -> bool,
    ) -> Action {
        while let Some(until) = self.until() {
            let is_over = match self.phase {
                Phase::Inherited { .. } => now >= until || knows_clients(),
                Phase::Told(at) => has_obeyed(self.notices[at].client, self.notices[at].number),
                Phase::Forgotten => true,
            };
            if !is_over {
                return Action::WaitUntil(until.min(self.deadline));
            }
            self.advance();
        }
        Action::Reply
    }

    /// The time of the last `WaitUntil` has come. It fails if that was the deadline, and the watches last longer.
    pub fn timed_out(&mut self) -> Outcome {
        debug_assert_ne!(self.phase, Phase::Forgotten, "nothing was waited for");
        if self.until().is_some_and(|until| until > self.deadline) {
            return Err(CatalogError::Busy);
        }
        self.advance();
        Ok(())
    }

    /// When the watches that are waited for have run out.
    fn until(&self) -> Option<Instant> {
        match self.phase {
            Phase::Inherited { until } => Some(until),
            Phase::Told(at) => Some(self.notices[at].until),
            Phase::Forgotten => None,
        }
    }

    fn advance(&mut self) {
        let next = match self.phase {
            Phase::Inherited { .. } => 0,
            Phase::Told(at) => at + 1,
            Phase::Forgotten => return,
        };
        self.phase = if next < self.notices.len() { Phase::Told(next) } else { Phase::Forgotten };
    }
}
