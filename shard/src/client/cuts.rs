//! Tells the catalog what has been written: in notes for a cut, and in reports now and then.

use std::sync::Arc;
use std::time::Duration;

use futures::future;
use shardvol_format::ClientId;
use shardvol_format::catalog::{HasWritten, Paused, Report, Settled};
use tokio::time::sleep;

use super::Core;
use super::ledger::{Note, Stage};
use crate::error::{ClientError, Outcome};

/// How often durable versions are reported. Bricks keep all records since the last report.
const REPORT_INTERVAL: Duration = Duration::from_secs(2);

/// While it exists, no write is entered.
struct Pause<'a>(&'a Core);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.ledger.lock().pauses -= 1;
        self.0.resumed.notify_waiters();
    }
}

impl Core {
    /// Waits until a note's writes are durable, and the lease is known to have held until then.
    pub(super) async fn make_safe(&self, note: &Note) -> Outcome {
        note.streams.iter().for_each(|(stream, last)| stream.start_commit(*last));
        for (stream, last) in &note.streams {
            match stream.commit(*last).await {
                Err(error @ ClientError::NoQuorum { .. }) => return Err(error),
                Err(error) => {
                    self.ledger.lock().spoil(note.progress.file, error.clone());
                    return Err(error);
                }
                Ok(()) => {}
            }
        }
        if self.in_good_standing().await?.client != note.client {
            return Err(ClientError::WritesLost);
        }
        self.ledger.lock().pass(note, Stage::Committed);
        Ok(())
    }

    pub(super) async fn pause_for_cut(&self, client: ClientId, question: u64) -> Outcome {
        let (pause, notes, is_sound) = {
            let mut ledger = self.ledger.lock();
            (ledger.pauses, ledger.has_hinted) = (ledger.pauses + 1, false);
            (Pause(self), ledger.notes(Stage::Noted), ledger.spoiled().is_empty())
        };
        // A second try would find the cut gone, and only make writers wait.
        let catalog = self.catalog.with_patience(Duration::ZERO);
        let answer = Paused { client, question, notes: notes.iter().map(|note| note.progress.clone()).collect() };
        let logged = catalog.call(&answer).await;
        drop(pause);
        if logged == Ok(None) {
            return Ok(());
        }
        let sound = is_sound
            && logged.is_ok()
            && future::try_join_all(notes.iter().map(|note| self.make_safe(note))).await.is_ok();
        if sound {
            notes.iter().for_each(|note| self.ledger.lock().pass(note, Stage::Noted));
        }
        self.ask(Settled { client, question, sound }).await
    }

    /// Lets the catalog know that a cut would find something new.
    pub(super) async fn keep_hinting(self: Arc<Self>) {
        loop {
            self.wrote.notified().await;
            let client = self.standing.borrow().client;
            if self.ask(HasWritten { client }).await.is_err() {
                self.wrote.notify_one();
                sleep(REPORT_INTERVAL).await;
            }
        }
    }

    pub(super) async fn keep_reporting(self: Arc<Self>) {
        loop {
            sleep(REPORT_INTERVAL).await;
            let notes = self.ledger.lock().notes(Stage::Reported);
            future::join_all(notes.iter().map(|note| self.report(note))).await;
            // No cut is taken until a spoiled file has been recovered.
            let spoiled = self.ledger.lock().spoiled();
            future::join_all(spoiled.into_iter().map(|lease| self.give_back(lease))).await;
        }
    }

    pub(super) async fn report(&self, note: &Note) -> Outcome {
        self.make_safe(note).await?;
        self.propose(Report { progress: note.progress.clone() }).await?;
        self.ledger.lock().pass(note, Stage::Reported);
        Ok(())
    }
}
