//! One client's request for a lease, from its arrival to its grant. It does no I/O.
//!
//! A lease is recorded only in the file's turn, inside the volume's gate, and when the file has no other writer. A
//! write lease also waits until it has no reader. So a file has one writer or many readers.
//!
//! Each event returns the next [`Action`], which names the event that follows it. If an action fails, the request is
//! dropped with its turn and its place in the gate, and the client asks again.

use shardvol_format::ClientId;
use shardvol_format::catalog::{Acquire, Leased};
use shardvol_format::stored::rows::Writer;

use super::writer::Vacancy;

pub(super) struct Acquisition {
    client: ClientId,
    file: Leased,
    is_for_writing: bool,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Arrived,
    AbandoningEarlier,
    Queued,
    /// From here on it has the file's turn.
    AwaitingWriter,
    AwaitingReaders,
    AtGate(Vacancy),
    Recording,
    AwaitingCaches,
    Granted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Read the file's write lease: `found_writer`.
    FindWriter,
    /// Log that this lease is given up: `abandoned`.
    Abandon(Leased),
    /// Tell `Readers::asked`, and wait for the file's turn: `got_turn`.
    Queue,
    /// Run a `WriterRecall`: `writer_gone`.
    RecallWriter,
    /// Run a `ReaderRecall` of the file's readers: `readers_gone`.
    RecallReaders,
    /// Wait for a place in the volume's gate: `in_gate`.
    EnterGate,
    /// Tell `Readers::grant`: `recorded`.
    AddReader,
    /// Log the write lease: `recorded`.
    LogWriter,
    /// Have the next cut expect writes, leave the gate, and wait until no other client caches the inode: `uncached`.
    Uncache,
    Grant,
}

impl Acquisition {
    pub fn begin(&Acquire { client, file, write }: &Acquire) -> (Self, Action) {
        (Self { client, file, is_for_writing: write, phase: Phase::Arrived }, Action::FindWriter)
    }

    /// A client asks only once it has let go of its earlier leases on the file. Waiting for it
    /// to answer their recall would wait for this very call.
    pub fn found_writer(&mut self, writer: Option<&Writer>) -> Action {
        debug_assert_eq!(self.phase, Phase::Arrived);
        let is_own_earlier =
            |writer: &&Writer| writer.client == self.client && writer.lease < self.file.lease && !writer.abandoned;
        match writer.filter(is_own_earlier) {
            Some(earlier) => {
                self.enter(Phase::AbandoningEarlier, Action::Abandon(Leased { lease: earlier.lease, ..self.file }))
            }
            None => self.enter(Phase::Queued, Action::Queue),
        }
    }

    pub fn abandoned(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::AbandoningEarlier);
        self.enter(Phase::Queued, Action::Queue)
    }

    pub fn got_turn(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::Queued);
        self.enter(Phase::AwaitingWriter, Action::RecallWriter)
    }

    pub fn writer_gone(&mut self, vacancy: Vacancy) -> Action {
        debug_assert_eq!(self.phase, Phase::AwaitingWriter);
        // The readers had gone before a lease that is held was logged.
        if self.is_for_writing && vacancy == Vacancy::NoWriter {
            self.enter(Phase::AwaitingReaders, Action::RecallReaders)
        } else {
            self.enter(Phase::AtGate(vacancy), Action::EnterGate)
        }
    }

    pub fn readers_gone(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::AwaitingReaders);
        self.enter(Phase::AtGate(Vacancy::NoWriter), Action::EnterGate)
    }

    pub fn in_gate(&mut self) -> Action {
        debug_assert!(matches!(self.phase, Phase::AtGate(_)));
        if !self.is_for_writing {
            self.enter(Phase::Recording, Action::AddReader)
        } else if self.phase == Phase::AtGate(Vacancy::AlreadyHeld) {
            self.enter(Phase::AwaitingCaches, Action::Uncache)
        } else {
            self.enter(Phase::Recording, Action::LogWriter)
        }
    }

    pub fn recorded(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::Recording);
        if self.is_for_writing {
            self.enter(Phase::AwaitingCaches, Action::Uncache)
        } else {
            self.enter(Phase::Granted, Action::Grant)
        }
    }

    pub fn uncached(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::AwaitingCaches);
        self.enter(Phase::Granted, Action::Grant)
    }

    fn enter(&mut self, phase: Phase, action: Action) -> Action {
        self.phase = phase;
        action
    }
}
