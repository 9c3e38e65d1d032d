//! Takes a cut: pauses the volume's writers, logs what they note, and waits until it is durable.

use std::collections::BTreeSet;
use std::time::Duration;

use shardvol_format::catalog::{BeginCut, CatalogError, CompleteCut, Cut, DropCut, Leased, Order, Purpose, UseShown};
use shardvol_format::{ClientId, CutId, Gfid, LeaseId, VolumeId};
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use super::{Answer, Leader};
use crate::state::Outcome;
use crate::state::tables::Writer;

/// How long writers get to answer a pause. It doubles at each try that one of them misses.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(800);
/// How long a slow client gets to close its files before it loses its leases.
const CLOSING: Duration = Duration::from_secs(5);
/// How long writers get to commit what they noted.
const SETTLING: Duration = Duration::from_secs(60);

pub(super) struct Cutter {
    /// It is held for the whole of a cut, so that one is taken at a time.
    pause: Mutex<Pause>,
    /// Whether a client may have written what no cut has noted.
    written: watch::Sender<bool>,
}

/// How the next pause goes.
struct Pause {
    patience: Duration,
    /// The clients that missed the longest one. They must close their files first.
    slow: Vec<ClientId>,
}

impl Default for Cutter {
    fn default() -> Self {
        Self {
            pause: Mutex::new(Pause { patience: SHORTEST_PAUSE, slow: Vec::new() }),
            written: watch::Sender::new(true),
        }
    }
}

impl Cutter {
    /// A client says that it has written only once after each pause, and may have had no lease at the last cut.
    /// So a grant says it for the client.
    pub fn expect_writes(&self) {
        self.written.send_replace(true);
    }
}

impl Leader {
    pub(crate) fn has_written(&self, client: ClientId) -> Outcome {
        self.turns(self.attached(client)?).cutter.expect_writes();
        Ok(())
    }

    /// Waits until the volume may differ from the cut `since`.
    pub async fn changed_since(&self, volume: VolumeId, since: CutId) {
        let (mut site, mut written) = (self.watch_site(), self.turns(volume).cutter.written.subscribe());
        tokio::select! {
            biased;
            _ = written.wait_for(|written| *written) => {}
            _ = site.wait_for(|site| site.volume(volume).is_ok_and(|state| state.has_changed_since(since))) => {}
        }
    }

    /// Takes a cut and puts it to its purpose, unless the volume is as at `since`.
    pub async fn cut(&self, volume: VolumeId, purpose: Purpose, since: CutId) -> Outcome<Option<Cut>> {
        let turns = self.turns(volume);
        let mut pause = turns.cutter.pause.lock().await;
        turns.cutter.written.send_replace(false);
        let site = self.site();
        if site.volume(volume)?.volume.primary.is_some() {
            if !site.volume(volume)?.has_changed_since(since) {
                return Ok(None);
            }
            return self.propose(UseShown { volume, purpose }).await.map(Some);
        }
        let mut unfinished = Unfinished(Some(&turns.cutter.written));

        if self
            .state()
            .await
            .writers(volume)
            .await?
            .iter()
            .any(|(_, writer)| !writer.abandoned && self.is_deaf(writer.client))
        {
            return Err(CatalogError::CutDropped);
        }
        let gate = turns.gate.write().await;
        self.sideline(volume, &std::mem::take(&mut pause.slow)).await?;
        let writers = self.state().await.writers(volume).await?;
        if writers.iter().any(|(_, writer)| writer.abandoned) {
            return Err(CatalogError::Recovering);
        }
        let paused: Vec<_> = BTreeSet::from_iter(writers.iter().map(|(_, writer)| writer.client)).into_iter().collect();
        if paused.is_empty() && self.site().volume(volume)?.changed <= since {
            unfinished.0 = None;
            return Ok(None);
        }
        let mut question = self.ask(&paused, |question| Order::Pause { question });
        let answers = question.gather(Instant::now() + pause.patience, |answer| match answer {
            Answer::Paused { notes, resume } => Some((notes, resume)),
            _ => None,
        });
        let answers = answers.await;
        if answers.is_err() && pause.patience == LONGEST_PAUSE {
            pause.slow.clone_from(&question.late);
        }
        pause.patience =
            if answers.is_ok() { pause.patience / 2 } else { pause.patience * 2 }.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        let (notes, resumes): (Vec<_>, Vec<_>) = answers.map_err(|_| CatalogError::CutDropped)?.into_iter().unzip();
        let is_lasting = matches!(purpose, Purpose::Snapshot(_));
        let Some(cut) = self.propose(BeginCut { volume, since, paused, notes: notes.concat(), is_lasting }).await?
        else {
            unfinished.0 = None;
            return Ok(None);
        };
        let all_waited = resumes.into_iter().map(|resume| resume.send(cut.id)).filter(Result::is_err).count() == 0;
        drop(gate);

        let settled = question.gather(Instant::now() + SETTLING, |answer| match answer {
            Answer::Settled { sound } => Some(sound),
            _ => None,
        });
        if !(all_waited && settled.await.is_ok_and(|answers| answers.into_iter().all(|sound| sound))) {
            self.propose(DropCut { volume, cut: cut.id }).await?;
            return Err(CatalogError::CutDropped);
        }
        self.propose(CompleteCut { volume, cut, purpose }).await?;
        unfinished.0 = None;
        Ok(Some(cut))
    }

    /// Has slow clients give back their write leases, so that the cut need not ask them.
    async fn sideline(&self, volume: VolumeId, slow: &[ClientId]) -> Outcome {
        if slow.is_empty() {
            return Ok(());
        }
        let (mut writers, deadline) = (self.state().await.writers(volume).await?, Instant::now() + CLOSING);
        writers.retain(|(_, writer)| slow.contains(&writer.client) && !writer.abandoned);
        let close = |(gfid, writer): &(Gfid, Writer)| {
            let (file, client) = (Leased { volume, gfid: *gfid, lease: LeaseId::random() }, writer.client);
            async move { self.await_writer(file, deadline).await.inspect_err(|_| self.revoke(client)) }
        };
        futures::future::try_join_all(writers.iter().map(close)).await.map(drop).map_err(|_| CatalogError::CutDropped)
    }

    /// Drops a cut that was logged and that nobody is finishing.
    pub(super) async fn drop_stray_cut(&self, volume: VolumeId) -> Outcome {
        let turns = self.turns(volume);
        match (turns.cutter.pause.try_lock(), self.site().volume(volume)?.pending) {
            (Ok(_no_other_cut), Some(cut)) => self.propose(DropCut { volume, cut }).await,
            _ => Ok(()),
        }
    }
}

/// Raises the flag again if a cut fails or is cancelled, since what was noted for it is lost.
struct Unfinished<'a>(Option<&'a watch::Sender<bool>>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        self.0.map(|written| written.send_replace(true));
    }
}
