//! The client's share in one cut: pause, give notes, resume, commit what was noted, and settle.
//!
//! A cut is called sound only if the leader logged it during the pause, no file was spoiled at that instant, and all
//! that was noted has become durable. Until then its writes stay in the notes for the next cut.

use shardvol_format::catalog::{CatalogError, Paused, Settled};
use shardvol_format::{ClientId, CutId};

use super::ledger::{Ledger, Milestone, Note, Out};

pub struct Cut<S> {
    client: ClientId,
    question: u64,
    notes: Vec<Note<S>>,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The leader's reply to the notes is awaited.
    Answering {
        has_spoiled_files: bool,
    },
    /// The cut is logged, and what was noted is being made durable.
    Committing,
    Over,
}

/// What the driver is to do once the pause has ended.
pub enum Step {
    /// The leader has dropped the attempt, and wants to hear no more of it.
    Nothing,
    /// Make each note safe, and then call [`Cut::committed`] or [`Cut::commit_failed`].
    Commit,
    Settle(Settled),
}

impl<S: Clone> Cut<S> {
    /// Pauses the ledger and takes its notes. The driver resumes it once [`answer`](Self::answer) has had its reply,
    /// and also if it stops waiting for that.
    pub fn begin<F>(ledger: &mut Ledger<S, F>, client: ClientId, question: u64, out: impl Out<S, F>) -> Self {
        ledger.pause();
        let notes = ledger.notes(Milestone::Noted, out);
        let has_spoiled_files = !ledger.spoiled().is_empty();
        Self { client, question, notes, phase: Phase::Answering { has_spoiled_files } }
    }

    pub fn notes(&self) -> &[Note<S>] {
        &self.notes
    }

    pub fn answer(&self) -> Paused {
        let notes = self.notes.iter().map(|note| note.progress.clone()).collect();
        Paused { client: self.client, question: self.question, notes }
    }

    /// Takes in the reply to the answer.
    pub fn replied(&mut self, logged: Result<Option<CutId>, CatalogError>) -> Step {
        debug_assert!(matches!(self.phase, Phase::Answering { .. }), "an answer is given once");
        match (logged, self.phase) {
            (Ok(None), _) => {
                self.phase = Phase::Over;
                Step::Nothing
            }
            (Ok(Some(_)), Phase::Answering { has_spoiled_files: false }) => {
                self.phase = Phase::Committing;
                Step::Commit
            }
            // With no reply, the cut may have been logged after the pause had ended.
            (Ok(Some(_)) | Err(_), _) => Step::Settle(self.unsound()),
        }
    }

    pub fn committed<F>(&mut self, ledger: &mut Ledger<S, F>) -> Settled {
        debug_assert_eq!(self.phase, Phase::Committing);
        self.notes.iter().for_each(|note| ledger.pass(note, Milestone::Noted));
        self.phase = Phase::Over;
        Settled { client: self.client, question: self.question, sound: true }
    }

    pub fn commit_failed(&mut self) -> Settled {
        debug_assert_eq!(self.phase, Phase::Committing);
        self.unsound()
    }

    fn unsound(&mut self) -> Settled {
        self.phase = Phase::Over;
        Settled { client: self.client, question: self.question, sound: false }
    }
}

#[cfg(test)]
mod tests;
