//! The wait for a file's writer to go. It does no I/O.
//!
//! A write lease is logged, so the wait ends only when the log has no other: its client has closed the file, or
//! recovery has fenced it. No time that has passed counts for that.

use shardvol_format::ClientId;
use shardvol_format::catalog::Leased;
use shardvol_format::stored::rows::Writer;

pub(super) struct WriterRecall {
    /// The lease for whose sake it waits.
    wanted: Leased,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Unsent,
    Sent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Order the client to give this lease back, and look again at the next change.
    Recall(ClientId, Leased),
    /// Look again at the next change.
    Wait,
    Proceed(Vacancy),
}

/// How a file has no other writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Vacancy {
    NoWriter,
    /// The very lease that is wanted is logged, by an earlier try of the same call.
    AlreadyHeld,
}

impl WriterRecall {
    pub fn new(wanted: Leased) -> Self {
        Self { wanted, phase: Phase::Unsent }
    }

    /// `writer` is the file's write lease, as the log has it now.
    pub fn look(&mut self, writer: Option<&Writer>) -> Action {
        match writer {
            None => Action::Proceed(Vacancy::NoWriter),
            // It has no client to ask, and recovery ends it.
            Some(writer) if writer.abandoned => Action::Wait,
            Some(writer) if writer.lease == self.wanted.lease => Action::Proceed(Vacancy::AlreadyHeld),
            Some(_) if self.phase == Phase::Sent => Action::Wait,
            Some(writer) => {
                self.phase = Phase::Sent;
                Action::Recall(writer.client, Leased { lease: writer.lease, ..self.wanted })
            }
        }
    }
}
