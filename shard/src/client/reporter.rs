//! Makes writes durable and tells the catalog of them: in notes for a cut, and in reports. It drives `Cut`.
//!
//! A write counts as safe only once it is durable and the client is known to have been attached until then.

use std::sync::Arc;
use std::time::Duration;

use futures::future;
use shardvol_format::ClientId;
use shardvol_format::catalog::{HasWritten, Report};
use tokio::time::sleep;

use super::Shared;
use super::contact::Contact;
use super::machines::cut::Step;
use super::writes::{Note, Writes};
use crate::error::Outcome;

/// How often durable versions are reported. Bricks keep all records since the last report.
pub(super) const REPORT_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Reporter {
    contact: Arc<Contact>,
    writes: Arc<Writes>,
}

impl Reporter {
    pub fn new(shared: &Shared) -> Self {
        let Shared { contact, writes, .. } = shared.clone();
        Self { contact, writes }
    }

    /// Waits until a note's writes are durable, and the lease is known to have held until then.
    pub async fn make_safe(&self, note: &Note) -> Outcome {
        note.streams.iter().for_each(|(stream, last)| stream.start_commit(*last));
        for (stream, last) in &note.streams {
            stream.commit(*last).await.inspect_err(|error| self.writes.commit_failed(note, error))?;
        }
        let tenure = self.contact.tenure_in_force().await?;
        self.writes.committed(note, tenure)
    }

    pub async fn pause_for_cut(&self, client: ClientId, question: u64) -> Outcome {
        let (mut cut, pause) = self.writes.begin_cut(client, question);
        // A second try would find the cut gone, and only make writers wait.
        let logged = self.contact.one_try().call(&cut.answer()).await;
        drop(pause);
        let settled = match cut.replied(logged) {
            Step::Nothing => return Ok(()),
            Step::Settle(settled) => settled,
            Step::Commit => {
                let safe = future::try_join_all(cut.notes().iter().map(|note| self.make_safe(note))).await;
                if safe.is_ok() { self.writes.cut_committed(&mut cut) } else { cut.commit_failed() }
            }
        };
        self.contact.ask(settled).await
    }

    /// Lets the catalog know that a cut would find something new.
    pub async fn keep_hinting(self: Arc<Self>) {
        loop {
            self.writes.hint_due().await;
            if self.contact.ask(HasWritten { client: self.contact.client() }).await.is_err() {
                self.writes.hint_again();
                sleep(REPORT_INTERVAL).await;
            }
        }
    }

    pub async fn report(&self, note: &Note) -> Outcome {
        self.make_safe(note).await?;
        self.contact.propose(Report { progress: note.progress.clone() }).await?;
        self.writes.reported(note);
        Ok(())
    }

    /// A lease that has ended meanwhile has told the catalog by itself, or has recorded a loss. Any other failure is
    /// left to the next report.
    pub async fn report_all(&self, notes: &[Note]) {
        future::join_all(notes.iter().map(|note| self.report(note))).await;
    }

    /// Brings the quotas' accounts up to date with this client's writes. Says whether there were any.
    pub async fn report_usage(&self) -> bool {
        if !self.contact.replicas().volume().has_quotas {
            return false;
        }
        let notes = self.writes.unreported();
        self.report_all(&notes).await;
        !notes.is_empty()
    }
}
