//! Has a majority confirm what each entry did, before the leader tells anybody or acts on it.
//!
//! Raft makes the nodes' logs the same, and this their states. The leader asks each node for its digest after the latest
//! entry. A node that differs from a majority raises its own alarm, be it the leader or not. Below op-version 2 there
//! are no digests, and the leader's word is enough.

mod support;
mod tally;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use shardvol_format::catalog::CatalogError;
use shardvol_format::sent::catalog::checks::CompareState;
use shardvol_format::stored::checks::{Digest, Mark};
use shardvol_net::Dialer;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

pub(crate) use self::support::Support;
use self::tally::Tally;
use crate::alarm::Fault;
use crate::log::{Consensus, Peer};
use crate::shared::{Progress, Shared};
use crate::state::{Outcome, Site};

/// How long a node waits to have applied the entry that it is asked about.
const APPLY_PATIENCE: Duration = Duration::from_secs(1);
/// Before a node is asked again that did not answer, or differed.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Nobody waits for a node that has no vote.
const LEARNER_PAUSE: Duration = Duration::from_millis(500);

/// What a majority has confirmed in one term. Clones share it.
#[derive(Clone)]
pub(crate) struct Agreement {
    /// The last step of the leader's `Progress` that is confirmed, and the site as of that.
    step: watch::Sender<u64>,
    site: watch::Sender<Arc<Site>>,
    /// The nodes that differ from the leader, while no majority has sided with it.
    dissenters: watch::Sender<Vec<String>>,
    progress: watch::Receiver<Progress>,
    ended: CancellationToken,
}

impl Agreement {
    pub fn start(comparer: Comparer, ended: CancellationToken) -> Self {
        let agreement = Self {
            step: watch::Sender::default(),
            site: watch::Sender::default(),
            dissenters: watch::Sender::default(),
            progress: comparer.shared.progress.subscribe(),
            ended: ended.clone(),
        };
        tokio::spawn(ended.run_until_cancelled_owned(comparer.run(agreement.clone())));
        agreement
    }

    /// Waits until all that this node has applied so far is confirmed. It fails if the term ends first.
    pub async fn catch_up(&self) -> Outcome {
        let wanted = self.progress.borrow().step;
        if *self.step.borrow() >= wanted {
            return Ok(());
        }
        let mut steps = self.step.subscribe();
        let reached = self.ended.run_until_cancelled(async { steps.wait_for(|step| *step >= wanted).await.is_ok() });
        if reached.await == Some(true) { Ok(()) } else { Err(CatalogError::NotLeader { leader: None }) }
    }

    /// Whether the term is over. A leader that has been outvoted ends it before Raft does.
    pub fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    pub fn site(&self) -> Arc<Site> {
        self.site.borrow().clone()
    }

    pub fn watch_site(&self) -> watch::Receiver<Arc<Site>> {
        self.site.subscribe()
    }

    pub fn dissenters(&self) -> Vec<String> {
        self.dissenters.borrow().clone()
    }

    fn confirm(&self, Step { number, site, .. }: Step) {
        self.site.send_if_modified(|own| !Arc::ptr_eq(&std::mem::replace(own, site), own));
        self.step.send_replace(number);
    }
}

/// The leader's state at one moment.
struct Step {
    number: u64,
    site: Arc<Site>,
    mark: Option<Mark>,
}

/// What the leader needs to ask the others.
pub(crate) struct Comparer {
    pub address: String,
    pub dialer: Dialer,
    pub shared: Shared,
    pub consensus: Arc<dyn Consensus>,
}

impl Comparer {
    async fn run(self, agreement: Agreement) {
        let mut progress = self.shared.progress.subscribe();
        let mut tally = Tally::default();
        let mut unconfirmed = VecDeque::<Step>::new();
        let mut agreed = None;
        let mut questions = FuturesUnordered::new();
        let mut asked = BTreeSet::new();
        let mut pauses = BTreeMap::new();
        loop {
            let latest = {
                let now = progress.borrow_and_update();
                Step { number: now.step, site: now.site.clone(), mark: now.marks.back().copied() }
            };
            let own = latest.mark;
            if latest.number > unconfirmed.back().map_or(*agreement.step.borrow(), |step| step.number) {
                unconfirmed.push_back(latest);
            }
            let Some(peers) = (if own.is_some() { self.consensus.peers() } else { Some(Vec::new()) }) else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            let voters: Vec<_> = peers.iter().filter(|peer| peer.votes).map(|peer| &*peer.address).collect();
            own.inspect(|own| tally.hear(&self.address, *own, own.digest));

            let is_confirmed =
                |step: &mut Step| step.mark.is_none_or(|mark| tally.majority_agrees(&voters, mark.index));
            while let Some(step) = unconfirmed.pop_front_if(is_confirmed) {
                agreed = step.mark;
                agreed.inspect(|agreed| self.shared.support.confirm(*agreed));
                agreement.confirm(step);
            }
            if let Some(index) = tally.outvoted_at(&voters) {
                self.shared.alarm.raise(Fault::Diverged { index });
                return agreement.ended.cancel();
            }
            agreement.dissenters.send_replace(tally.dissenters(&voters));

            for peer in &peers {
                if let Some(own) = own.filter(|own| !tally.agrees(&peer.address, own.index))
                    && asked.insert(peer.address.clone())
                {
                    let pause = pauses.remove(&peer.address).unwrap_or_default();
                    questions.push(self.ask(peer.clone(), own, agreed, pause));
                }
            }
            tokio::select! {
                biased;
                Some((peer, own, answer)) = questions.next() => {
                    asked.remove(&peer.address);
                    answer.inspect(|theirs| tally.hear(&peer.address, own, *theirs));
                    if !peer.votes {
                        pauses.insert(peer.address, LEARNER_PAUSE);
                    } else if answer != Some(own.digest) {
                        pauses.insert(peer.address, RETRY_PAUSE);
                    }
                }
                _ = progress.changed() => {}
                // The voters may change meanwhile.
                () = sleep(RETRY_PAUSE), if !unconfirmed.is_empty() => {}
            }
        }
    }

    async fn ask(&self, peer: Peer, own: Mark, agreed: Option<Mark>, pause: Duration) -> (Peer, Mark, Option<Digest>) {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let answer = self.dialer.call(&peer.address, &CompareState { own, agreed }).await;
        (peer, own, answer.ok().flatten())
    }
}

/// A node's answer to its leader.
pub(crate) async fn compare(shared: &Shared, CompareState { own: leaders, agreed }: CompareState) -> Option<Digest> {
    let index = leaders.index;
    let mut changes = shared.progress.subscribe();
    let has_applied = |progress: &Progress| progress.marks.back().is_some_and(|last| last.index >= index);
    let _applied_or_late = timeout(APPLY_PATIENCE, changes.wait_for(has_applied)).await.is_ok();
    let progress = changes.borrow();
    if let Some(agreed) = agreed.filter(|agreed| progress.mark_at(agreed.index).is_some_and(|own| own != *agreed)) {
        shared.alarm.raise(Fault::Diverged { index: agreed.index });
    }
    let own = progress.mark_at(index).filter(|_| shared.alarm.fault().is_none())?;
    shared.support.compare(own, leaders);
    Some(own.digest)
}
