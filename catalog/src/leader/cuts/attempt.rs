//! One try at a cut of a volume, from the look at its writers to the command that completes it. It does no I/O.
//!
//! A cut is logged only while the gate is closed and every writer is paused. It is completed only when each of them has
//! waited for that, and has then made what it noted durable. Otherwise it is dropped.
//!
//! Each event returns the next [`Action`], which names the event that follows it. If an action fails, the attempt is
//! dropped, and the leader's chores drop a cut that it has logged.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shardvol_format::catalog::{BeginCut, CatalogError, Cut, Progress, Purpose};
use shardvol_format::stored::rows::Writer;
use shardvol_format::{ClientId, CutId, Gfid, VolumeId};
use tokio::time::Instant;

use super::backoff::Backoff;
use crate::state::Outcome;

/// How long a slow client gets to close its files before it loses its leases.
const CLOSING: Duration = Duration::from_secs(5);
/// How long writers get to commit what they noted.
const SETTLING: Duration = Duration::from_secs(60);

pub(super) struct Attempt<'a> {
    backoff: &'a mut Backoff,
    volume: VolumeId,
    since: CutId,
    is_lasting: bool,
    /// The clients that are asked to pause.
    writers: Vec<ClientId>,
    phase: Phase,
}

#[derive(Debug, PartialEq, Eq)]
enum Phase {
    Screening,
    ClosingGate,
    /// From here until the writers go on, no lease is granted.
    FindingSlowFiles {
        slow: Vec<ClientId>,
    },
    Sidelining,
    FindingWriters,
    Pausing,
    Logging,
    Resuming,
    Settling,
    Completing,
    Dropping,
    /// The cut is complete, or there was nothing new to note.
    Succeeded,
    Failed,
}

#[derive(Debug)]
pub(super) enum Action {
    /// Read the volume's write leases: `screened`.
    Screen,
    /// Close the volume's gate: `gate_closed`.
    CloseGate,
    /// Read the volume's write leases: `found_slow_files`.
    FindSlowFiles,
    /// Recall these write leases, and revoke a client that keeps one beyond the deadline: `sidelined`.
    Sideline {
        files: Vec<(Gfid, ClientId)>,
        deadline: Instant,
    },
    /// Read the volume's write leases: `found_writers`.
    FindWriters,
    /// Ask these clients to pause: `paused`, or `missed`.
    Pause {
        clients: Vec<ClientId>,
        deadline: Instant,
    },
    /// Log it: `logged`.
    Log(BeginCut),
    /// Let the writers go on, and open the gate: `resumed`.
    Resume(Cut),
    /// Hear whether each writer has made its notes durable: `settled`.
    AwaitSettling {
        cut: Cut,
        deadline: Instant,
    },
    /// Log `CompleteCut`: `completed`.
    Complete(Cut),
    /// Log `DropCut`: `dropped`.
    Drop(Cut),
    End(Outcome<Option<Cut>>),
}

impl<'a> Attempt<'a> {
    /// No cut is taken if the volume is as at `since`.
    pub fn begin(backoff: &'a mut Backoff, volume: VolumeId, purpose: &Purpose, since: CutId) -> (Self, Action) {
        let is_lasting = matches!(purpose, Purpose::Snapshot(_));
        (Self { backoff, volume, since, is_lasting, writers: Vec::new(), phase: Phase::Screening }, Action::Screen)
    }

    /// A pause that one writer is sure to miss would only hold up the others.
    pub fn screened(&mut self, writers: &[(Gfid, Writer)], is_deaf: impl Fn(ClientId) -> bool) -> Action {
        debug_assert_eq!(self.phase, Phase::Screening);
        if writers.iter().any(|(_, writer)| !writer.abandoned && is_deaf(writer.client)) {
            return self.fail(CatalogError::CutDropped);
        }
        self.enter(Phase::ClosingGate, Action::CloseGate)
    }

    pub fn gate_closed(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::ClosingGate);
        let slow = self.backoff.take_slow();
        if slow.is_empty() {
            self.enter(Phase::FindingWriters, Action::FindWriters)
        } else {
            self.enter(Phase::FindingSlowFiles { slow }, Action::FindSlowFiles)
        }
    }

    /// Slow clients give back their write leases, so that the cut need not ask them.
    pub fn found_slow_files(&mut self, writers: &[(Gfid, Writer)], now: Instant) -> Action {
        debug_assert!(matches!(self.phase, Phase::FindingSlowFiles { .. }));
        let is_slow = |client| matches!(&self.phase, Phase::FindingSlowFiles { slow } if slow.contains(&client));
        let files = writers.iter().filter(|(_, writer)| is_slow(writer.client) && !writer.abandoned);
        let files = files.map(|(gfid, writer)| (*gfid, writer.client)).collect();
        self.enter(Phase::Sidelining, Action::Sideline { files, deadline: now + CLOSING })
    }

    pub fn sidelined(&mut self, closing: Outcome) -> Action {
        debug_assert_eq!(self.phase, Phase::Sidelining);
        match closing {
            Ok(()) => self.enter(Phase::FindingWriters, Action::FindWriters),
            Err(_) => self.fail(CatalogError::CutDropped),
        }
    }

    /// `changed` is the first cut that sees the volume's latest logged change. It counts only if nobody writes.
    pub fn found_writers(&mut self, writers: &[(Gfid, Writer)], changed: Outcome<CutId>, now: Instant) -> Action {
        debug_assert_eq!(self.phase, Phase::FindingWriters);
        // What a dead writer left has no version that a cut could name.
        if writers.iter().any(|(_, writer)| writer.abandoned) {
            return self.fail(CatalogError::Recovering);
        }
        if writers.is_empty() {
            match changed {
                Ok(changed) if changed <= self.since => return self.succeed(None),
                Ok(_) => {}
                Err(error) => return self.fail(error),
            }
        }
        self.writers = BTreeSet::from_iter(writers.iter().map(|(_, writer)| writer.client)).into_iter().collect();
        let deadline = now + self.backoff.patience();
        self.enter(Phase::Pausing, Action::Pause { clients: self.writers.clone(), deadline })
    }

    /// Every writer has paused, and given its notes.
    pub fn paused(&mut self, notes: BTreeMap<ClientId, Vec<Progress>>) -> Action {
        debug_assert_eq!(self.phase, Phase::Pausing);
        debug_assert!(notes.keys().eq(&self.writers), "a cut has the notes of all writers, and of no others");
        self.backoff.answered();
        let command = BeginCut {
            volume: self.volume,
            since: self.since,
            paused: self.writers.clone(),
            notes: notes.into_values().flatten().collect(),
            is_lasting: self.is_lasting,
        };
        self.enter(Phase::Logging, Action::Log(command))
    }

    /// These writers had not paused when the time was up, or when one of them detached.
    pub fn missed(&mut self, late: Vec<ClientId>) -> Action {
        debug_assert_eq!(self.phase, Phase::Pausing);
        self.backoff.missed(late);
        self.fail(CatalogError::CutDropped)
    }

    /// `cut` is nothing if the notes had nothing new.
    pub fn logged(&mut self, cut: Option<Cut>) -> Action {
        debug_assert_eq!(self.phase, Phase::Logging);
        match cut {
            Some(cut) => self.enter(Phase::Resuming, Action::Resume(cut)),
            None => self.succeed(None),
        }
    }

    /// `waiting` writers were still paused. One that was not may have written before the cut was logged.
    pub fn resumed(&mut self, cut: Cut, waiting: usize, now: Instant) -> Action {
        debug_assert_eq!(self.phase, Phase::Resuming);
        if waiting == self.writers.len() {
            self.enter(Phase::Settling, Action::AwaitSettling { cut, deadline: now + SETTLING })
        } else {
            self.enter(Phase::Dropping, Action::Drop(cut))
        }
    }

    /// `soundness` says for each writer whether its notes are durable. One that it lacks has not answered.
    pub fn settled(&mut self, cut: Cut, soundness: &BTreeMap<ClientId, bool>) -> Action {
        debug_assert_eq!(self.phase, Phase::Settling);
        if self.writers.iter().all(|client| soundness.get(client) == Some(&true)) {
            self.enter(Phase::Completing, Action::Complete(cut))
        } else {
            self.enter(Phase::Dropping, Action::Drop(cut))
        }
    }

    pub fn completed(&mut self, cut: Cut) -> Action {
        debug_assert_eq!(self.phase, Phase::Completing);
        self.succeed(Some(cut))
    }

    pub fn dropped(&mut self) -> Action {
        debug_assert_eq!(self.phase, Phase::Dropping);
        self.fail(CatalogError::CutDropped)
    }

    /// Unless it has, what was written before it began still needs a cut.
    pub fn has_succeeded(&self) -> bool {
        self.phase == Phase::Succeeded
    }

    fn succeed(&mut self, cut: Option<Cut>) -> Action {
        self.enter(Phase::Succeeded, Action::End(Ok(cut)))
    }

    fn fail(&mut self, error: CatalogError) -> Action {
        self.enter(Phase::Failed, Action::End(Err(error)))
    }

    fn enter(&mut self, phase: Phase, action: Action) -> Action {
        self.phase = phase;
        action
    }
}
