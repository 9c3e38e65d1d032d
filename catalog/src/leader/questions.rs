//! Puts a question to several clients at once, and drives a [`Round`] of their answers.
//!
//! An answer reaches only the question that it names, and only while that is open.

pub(super) mod round;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_format::catalog::{CatalogError, Order, Progress};
use shardvol_format::{ClientId, CutId, Gfid};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use self::round::Round;
use super::{Clients, Office};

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

pub(crate) struct Questions {
    office: Arc<Office>,
    clients: Arc<Clients>,
    open: Mutex<BTreeMap<u64, mpsc::Sender<(ClientId, Answer)>>>,
}

/// Answers that come after it has been dropped are ignored.
pub(super) struct Question<'a> {
    questions: &'a Questions,
    number: u64,
    clients: Vec<ClientId>,
    answers: mpsc::Receiver<(ClientId, Answer)>,
}

/// Not all have answered.
pub(super) struct Unanswered {
    pub late: Vec<ClientId>,
    pub cause: CatalogError,
}

impl Questions {
    pub(super) fn new(office: &Arc<Office>, clients: &Arc<Clients>) -> Self {
        Self { office: office.clone(), clients: clients.clone(), open: Mutex::default() }
    }

    pub(super) fn ask(&self, clients: Vec<ClientId>, order: impl Fn(u64) -> Order) -> Question<'_> {
        // Random, so that an answer to an earlier leader fits no question of this one.
        let number = shardvol_format::environment::random();
        let (sender, answers) = mpsc::channel(2 * clients.len() + 1);
        self.open.lock().insert(number, sender);
        for client in &clients {
            self.clients.order(*client, order(number));
        }
        Question { questions: self, number, clients, answers }
    }

    pub fn answer(&self, question: u64, client: ClientId, answer: Answer) {
        if let Some(asker) = self.open.lock().get(&question) {
            let _repeated_too_often = asker.try_send((client, answer));
        }
    }
}

impl Question<'_> {
    /// What `pick` takes from each client's answer. It fails if one detaches or is late.
    pub async fn gather<T: Sync>(
        &mut self,
        deadline: Instant,
        pick: impl Fn(Answer) -> Option<T>,
    ) -> Result<BTreeMap<ClientId, T>, Unanswered> {
        let mut round = Round::new(&self.clients);
        let mut site = self.questions.office.watch_site();
        let mut cause = CatalogError::Busy;
        while !round.is_complete() {
            let answer = tokio::select! {
                biased;
                answer = timeout_at(deadline, self.answers.recv()) => answer.ok().flatten(),
                _ = site.wait_for(|site| round.is_hopeless(&site.clients)) => {
                    cause = CatalogError::Expired;
                    None
                }
            };
            let Some((client, answer)) = answer else { break };
            if let Some(value) = pick(answer) {
                round.hear(client, value);
            }
        }
        round.end().map_err(|late| Unanswered { late, cause })
    }
}

impl Drop for Question<'_> {
    fn drop(&mut self) {
        self.questions.open.lock().remove(&self.number);
    }
}
