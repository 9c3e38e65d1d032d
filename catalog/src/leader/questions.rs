//! Questions that the leader puts to several clients at once, and their answers.

use std::collections::BTreeMap;

use shardvol_format::catalog::{CatalogError, Order, Progress};
use shardvol_format::{ClientId, CutId, Gfid};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::Leader;
use crate::state::Outcome;

pub(crate) enum Answer {
    /// The client waits for `resume`, which names the cut if one was logged.
    Paused {
        notes: Vec<Progress>,
        resume: oneshot::Sender<CutId>,
    },
    Settled {
        sound: bool,
    },
    StillOpen(Vec<Gfid>),
}

#[derive(Default)]
pub(super) struct Questions(BTreeMap<u64, mpsc::Sender<(ClientId, Answer)>>);

/// Answers that come after it has been dropped are ignored.
pub(super) struct Question {
    leader: Leader,
    number: u64,
    clients: Vec<ClientId>,
    /// Those that had not answered when `gather` gave up.
    pub late: Vec<ClientId>,
    answers: mpsc::Receiver<(ClientId, Answer)>,
}

impl Leader {
    pub(super) fn ask(&self, clients: &[ClientId], order: impl Fn(u64) -> Order) -> Question {
        // Random, so that an answer to an earlier leader fits no question of this one.
        let number = shardvol_format::environment::random();
        let (sender, answers) = mpsc::channel(2 * clients.len() + 1);
        self.0.questions.lock().0.insert(number, sender);
        clients.iter().for_each(|client| _ = self.order(*client, order(number)));
        Question { leader: self.clone(), number, clients: clients.to_vec(), late: Vec::new(), answers }
    }

    pub(crate) fn answer(&self, question: u64, client: ClientId, answer: Answer) {
        if let Some(asker) = self.0.questions.lock().0.get(&question) {
            let _repeated_too_often = asker.try_send((client, answer));
        }
    }
}

impl Question {
    /// What `pick` takes from each client's answer. It fails if one detaches or is late.
    pub async fn gather<T>(&mut self, deadline: Instant, pick: impl Fn(Answer) -> Option<T>) -> Outcome<Vec<T>> {
        let (mut picked, mut site) = (BTreeMap::new(), self.leader.watch_site());
        while picked.len() < self.clients.len() {
            let awaited =
                self.clients.iter().filter(|client| !picked.contains_key(*client)).copied().collect::<Vec<_>>();
            self.late.clone_from(&awaited);
            let one_left = site.wait_for(|site| awaited.iter().any(|client| !site.clients.contains_key(client)));
            let (client, answer) = tokio::select! {
                biased;
                answer = timeout_at(deadline, self.answers.recv()) => answer.ok().flatten().ok_or(CatalogError::Busy)?,
                _ = one_left => return Err(CatalogError::Expired),
            };
            if awaited.contains(&client) {
                picked.extend(pick(answer).map(|value| (client, value)));
            }
        }
        Ok(picked.into_values().collect())
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        self.leader.0.questions.lock().0.remove(&self.number);
    }
}
