//! Takes a cut: pauses the volume's writers, logs what they note, and waits until it is durable.
//!
//! It drives an [`Attempt`]. A volume has one at a time, and one that fails or is cancelled leaves the volume marked as
//! written, so that another follows.

mod attempt;
mod backoff;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{CatalogError, CompleteCut, Cut, DropCut, Order, Progress, Purpose, Snapshot, UseShown};
use shardvol_format::stored::rows::Writer;
use shardvol_format::{ClientId, CutId, Gfid, VolumeId};
use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep};

use self::attempt::{Action, Attempt};
use self::backoff::Backoff;
use super::gates::Gate;
use super::per_volume::PerVolume;
use super::questions::{Question, Unanswered};
use super::{Answer, Clients, Gates, Leases, Office, Questions};
use crate::state::Outcome;

/// How long a snapshot is tried: long enough for a dead writer to expire and be recovered.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(25);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Cuts {
    office: Arc<Office>,
    gates: Arc<Gates>,
    clients: Arc<Clients>,
    questions: Arc<Questions>,
    leases: Arc<Leases>,
    /// Each is held for the whole of a cut, so that one is taken at a time.
    backoffs: PerVolume<Mutex<Backoff>>,
}

impl Cuts {
    pub(super) fn new(
        office: &Arc<Office>,
        gates: &Arc<Gates>,
        clients: &Arc<Clients>,
        questions: &Arc<Questions>,
        leases: &Arc<Leases>,
    ) -> Self {
        Self {
            office: office.clone(),
            gates: gates.clone(),
            clients: clients.clone(),
            questions: questions.clone(),
            leases: leases.clone(),
            backoffs: PerVolume::default(),
        }
    }

    pub fn has_written(&self, client: ClientId) -> Outcome {
        self.gates.of(self.clients.volume_of(client)?).expect_writes();
        Ok(())
    }

    /// Waits until the volume may differ from the cut `since`.
    pub(super) async fn changed_since(&self, volume: VolumeId, since: CutId) {
        let mut site = self.office.watch_site();
        let mut written = self.gates.of(volume).watch_writes();
        tokio::select! {
            biased;
            _ = written.wait_for(|written| *written) => {}
            _ = site.wait_for(|site| site.volume(volume).is_ok_and(|state| state.has_changed_since(since))) => {}
        }
    }

    /// Takes a cut and puts it to its purpose, unless the volume is as at `since`.
    pub(super) async fn take(&self, volume: VolumeId, purpose: Purpose, since: CutId) -> Outcome<Option<Cut>> {
        let gate = self.gates.of(volume);
        let backoff = self.backoffs.of(volume);
        let mut backoff = backoff.lock().await;
        gate.clear_writes();
        let site = self.office.site();
        let state = site.volume(volume)?;
        // A secondary has no writers, and shows a cut already.
        if state.volume.primary.is_some() {
            if !state.has_changed_since(since) {
                return Ok(None);
            }
            return self.office.propose(UseShown { volume, purpose }).await.map(Some);
        }
        let (attempt, action) = Attempt::begin(&mut backoff, volume, &purpose, since);
        self.drive(&mut Underway { attempt, gate: &gate }, action, volume, purpose).await
    }

    async fn drive(
        &self,
        Underway { attempt, gate }: &mut Underway<'_>,
        mut action: Action,
        volume: VolumeId,
        purpose: Purpose,
    ) -> Outcome<Option<Cut>> {
        let mut no_grants = None;
        let mut pause = Pause::default();
        loop {
            action = match action {
                Action::Screen => attempt.screened(&self.writers(volume).await?, |client| self.clients.is_deaf(client)),
                Action::CloseGate => {
                    no_grants = Some(gate.close().await);
                    attempt.gate_closed()
                }
                Action::FindSlowFiles => attempt.found_slow_files(&self.writers(volume).await?, Instant::now()),
                Action::Sideline { files, deadline } => attempt.sidelined(self.sideline(volume, files, deadline).await),
                Action::FindWriters => {
                    let writers = self.writers(volume).await?;
                    let changed = self.office.site().volume(volume).map(|state| state.changed);
                    attempt.found_writers(&writers, changed, Instant::now())
                }
                Action::Pause { clients, deadline } => match pause.begin(&self.questions, clients, deadline).await {
                    Ok(notes) => attempt.paused(notes),
                    Err(Unanswered { late, .. }) => attempt.missed(late),
                },
                Action::Log(command) => attempt.logged(self.office.propose(command).await?),
                Action::Resume(cut) => {
                    let waiting = pause.resume(cut.id);
                    drop(no_grants.take());
                    attempt.resumed(cut, waiting, Instant::now())
                }
                Action::AwaitSettling { cut, deadline } => attempt.settled(cut, &pause.soundness(deadline).await),
                Action::Complete(cut) => {
                    self.office.propose(CompleteCut { volume, cut, purpose: purpose.clone() }).await?;
                    attempt.completed(cut)
                }
                Action::Drop(cut) => {
                    self.office.propose(DropCut { volume, cut: cut.id }).await?;
                    attempt.dropped()
                }
                Action::End(outcome) => return outcome,
            };
        }
    }

    async fn writers(&self, volume: VolumeId) -> Outcome<Vec<(Gfid, Writer)>> {
        self.office.state().await.writers(volume).await
    }

    async fn sideline(&self, volume: VolumeId, files: Vec<(Gfid, ClientId)>, deadline: Instant) -> Outcome {
        let close = |(gfid, client)| {
            let closing = self.leases.recall_writer(volume, gfid, deadline);
            async move { closing.await.inspect_err(|_| self.clients.revoke(client)) }
        };
        futures::future::try_join_all(files.into_iter().map(close)).await.map(drop)
    }

    /// Repeating it is harmless.
    pub(super) async fn take_snapshot(&self, volume: VolumeId, snapshot: Snapshot) -> Outcome {
        let deadline = Instant::now() + SNAPSHOT_PATIENCE;
        loop {
            let site = self.office.site();
            if site.volume(volume)?.snapshots.contains_key(&snapshot.id) {
                return Ok(());
            }
            site.volume(volume)?.check_new_snapshot(&snapshot.name)?;
            match self.take(volume, Purpose::Snapshot(snapshot.clone()), CutId(0)).await {
                Err(CatalogError::CutDropped | CatalogError::Recovering) if Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await
                }
                Ok(_) | Err(CatalogError::SnapshotExists { .. }) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Drops a cut that was logged and that nobody is finishing.
    pub(super) async fn drop_stray(&self, volume: VolumeId) -> Outcome {
        let backoff = self.backoffs.of(volume);
        match (backoff.try_lock(), self.office.site().volume(volume)?.pending) {
            (Ok(_no_other_cut), Some(cut)) => self.office.propose(DropCut { volume, cut }).await,
            _ => Ok(()),
        }
    }
}

/// Marks the volume as written again if its attempt fails or is cancelled, since what was noted for it is lost.
struct Underway<'a> {
    attempt: Attempt<'a>,
    gate: &'a Gate,
}

impl Drop for Underway<'_> {
    fn drop(&mut self) {
        if !self.attempt.has_succeeded() {
            self.gate.expect_writes();
        }
    }
}

/// An attempt's conversation with the writers. Dropping it lets them go on, with no cut.
#[derive(Default)]
struct Pause<'a> {
    /// The replies that the paused writers wait for.
    resumes: Vec<oneshot::Sender<CutId>>,
    /// Writers answer the same question twice: when they have paused, and when they have settled.
    question: Option<Question<'a>>,
}

impl<'a> Pause<'a> {
    /// Returns the notes of each writer.
    async fn begin(
        &mut self,
        questions: &'a Questions,
        writers: Vec<ClientId>,
        deadline: Instant,
    ) -> Result<BTreeMap<ClientId, Vec<Progress>>, Unanswered> {
        let question = self.question.insert(questions.ask(writers, |question| Order::Pause { question }));
        let answers = question.gather(deadline, |answer| match answer {
            Answer::Paused { notes, resume } => Some((notes, resume)),
            _ => None,
        });
        let mut all_notes = BTreeMap::new();
        for (client, (notes, resume)) in answers.await? {
            all_notes.insert(client, notes);
            self.resumes.push(resume);
        }
        Ok(all_notes)
    }

    /// Returns how many writers were still waiting.
    fn resume(&mut self, cut: CutId) -> usize {
        self.resumes.drain(..).filter_map(|resume| resume.send(cut).ok()).count()
    }

    /// Whether each writer's notes are durable. It is empty unless all have answered.
    async fn soundness(&mut self, deadline: Instant) -> BTreeMap<ClientId, bool> {
        let Some(question) = &mut self.question else { return BTreeMap::new() };
        let answers = question.gather(deadline, |answer| match answer {
            Answer::Settled { sound } => Some(sound),
            _ => None,
        });
        answers.await.unwrap_or_default()
    }
}
