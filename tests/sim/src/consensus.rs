//! A model of what Raft promises: one log, and a leader while most voters reach each other.
//!
//! It keeps what makes Raft hard to build on. A deposed leader does not know it, followers lag, an
//! entry whose proposer gave up may still be committed, and a restarted leader keeps its term.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use shardvol_catalog::{Batch, Catalog, Consensus, Peer};
use shardvol_format::Network;
use shardvol_format::catalog::{CatalogError, Command};
use tokio::sync::{Notify, oneshot};

use crate::network::address;
use crate::world::{Due, Event, Host, HostId, Process, Time, World};

/// A follower that has not heard from its leader for this long stands for election.
const ELECTION: Time = 1200;

type Replies = Vec<Result<Bytes, CatalogError>>;

pub struct Group {
    pub nodes: Range<HostId>,
    pub leader: HostId,
    term: u64,
    pub log: Vec<(u64, Batch)>,
    /// What the leader has taken in while it had no majority.
    limbo: Vec<(Batch, oneshot::Sender<Replies>)>,
    /// By their entry's index.
    waiting: BTreeMap<usize, (HostId, oneshot::Sender<Replies>)>,
    /// For some lengths of the log: the first host that wrote its state there, and a hash of that.
    pub hashes: BTreeMap<usize, (HostId, u64)>,
    last_majority: Time,
    bells: Vec<Arc<Notify>>,
}

impl Group {
    pub fn new(nodes: Range<HostId>) -> Self {
        let (bells, (log, limbo, waiting, hashes)) =
            (nodes.clone().map(|_| Arc::default()).collect(), Default::default());
        Self { leader: nodes.start, nodes, term: 1, log, limbo, waiting, hashes, last_majority: 0, bells }
    }
}

impl World {
    fn reaches(&self, from: HostId, to: HostId) -> bool {
        let takes_part = |host: &Host| host.is_up && !host.is_frozen && !host.catalog.is_mending;
        takes_part(&self.hosts[from]) && takes_part(&self.hosts[to]) && self.connects(from, to)
    }

    fn has_majority(&self, site: usize, host: HostId) -> bool {
        let voters = self.nodes(site).take(3);
        2 * voters.clone().filter(|voter| self.reaches(host, *voter)).count() > voters.len()
    }

    fn commit_limbo(&mut self, site: usize, count: usize) {
        let (leader, term) = (self.groups[site].leader, self.groups[site].term);
        for (batch, reply) in std::mem::take(&mut self.groups[site].limbo).into_iter().take(count) {
            let group = &mut self.groups[site];
            group.waiting.insert(group.log.len(), (leader, reply));
            group.log.push((term, batch.clone()));
            for proposal in &batch.proposals {
                self.history.switches += u64::from(matches!(proposal.command, Command::Publish(_)));
                self.witness(leader, &Event::Logged(&proposal.command));
            }
        }
    }

    /// Commits what can be, and elects if it is time. Followers catch up at their next turn.
    pub fn run_consensus(&mut self, site: usize) {
        if self.has_majority(site, self.groups[site].leader) {
            self.groups[site].last_majority = self.now;
            self.commit_limbo(site, usize::MAX);
        } else if self.now >= self.groups[site].last_majority + ELECTION {
            let able: Vec<_> = self.nodes(site).take(3).filter(|host| self.has_majority(site, *host)).collect();
            if !able.is_empty() {
                let (leader, survivors) = (able[self.pick(0..able.len())], self.pick(0..2));
                self.commit_limbo(site, survivors);
                let group = &mut self.groups[site];
                (group.leader, group.term, group.last_majority) = (leader, group.term + 1, self.now);
            }
        }
        self.groups[site].bells.iter().for_each(|bell| bell.notify_one());
    }
}

pub struct Member {
    pub process: Process,
    pub site: usize,
    /// Told when the node stops taking part.
    stopped: Notify,
}

impl Member {
    pub fn new(process: Process, site: usize) -> Self {
        Self { process, site, stopped: Notify::new() }
    }

    /// Takes part in the group, except while the node mends its copy of the catalog.
    pub async fn take_part(&self, catalog: &Catalog) {
        loop {
            if let Ok(applied) = self.resume(catalog).await {
                let _the_catalog_has_the_fault = self.follow(catalog, applied).await;
            }
            catalog.lead(None);
            self.stopped.notify_waiters();
            self.mend(catalog).await;
        }
    }

    /// Applies what this node can see of the log, and tells it when it leads. It ends at a fault of the catalog.
    async fn follow(&self, catalog: &Catalog, mut applied: usize) -> Result<(), CatalogError> {
        let (Self { process, site, .. }, host) = (self, self.process.host);
        let bell = {
            let world = process.sim.lock();
            world.groups[*site].bells[host - world.nodes(*site).start].clone()
        };
        while catalog.fault().is_none() {
            let view = {
                let world = process.sim.lock();
                let group = &world.groups[*site];
                let term = (group.leader == host).then_some(group.term);
                (world.is_alive(process) && world.reaches(host, group.leader))
                    .then(|| (group.log[applied..].to_vec(), term))
            };
            if let Some((entries, leads)) = view {
                let covered = self.may_take_snapshot(catalog, applied).await.unwrap_or(applied);
                for (term, batch) in entries {
                    let switches =
                        batch.proposals.iter().any(|proposal| matches!(proposal.command, Command::Publish(_)));
                    let replies =
                        if applied < covered { None } else { Some(catalog.apply(term, applied as u64, batch).await?) };
                    let was_applied = replies.is_some();
                    self.answer(applied, replies, switches);
                    applied += 1;
                    if was_applied {
                        self.may_flush(catalog, applied).await?;
                    }
                }
                catalog.lead(leads);
            }
            bell.notified().await;
        }
        Ok(())
    }

    /// An entry that came in a snapshot has no replies.
    fn answer(&self, index: usize, replies: Option<Replies>, switches: bool) {
        let mut world = self.process.sim.lock();
        world.history.switches += u64::from(switches);
        let waiting = &mut world.groups[self.site].waiting;
        if waiting.get(&index).is_some_and(|(host, _)| *host == self.process.host) {
            let _given_up = waiting.remove(&index).zip(replies).map(|((_, reply), replies)| reply.send(replies));
        }
    }

    fn leads(&self, world: &World) -> bool {
        let host = self.process.host;
        world.is_alive(&self.process) && world.groups[self.site].leader == host && !world.hosts[host].catalog.is_mending
    }
}

impl Consensus for Member {
    fn commit(&self, batch: Batch) -> BoxFuture<'_, Option<Replies>> {
        let commit = async move {
            let (reply, replied) = oneshot::channel();
            self.process.pause(1).await;
            {
                let mut world = self.process.sim.lock();
                self.leads(&world).then(|| world.groups[self.site].limbo.push((batch, reply)))?;
                world.run_consensus(self.site);
                world.schedule(self.process.host, 1, Due::Timers);
            }
            tokio::select! {
                biased;
                replies = replied => replies.ok(),
                () = self.stopped.notified() => None,
            }
        };
        commit.boxed()
    }

    fn confirm(&self) -> BoxFuture<'_, Option<u64>> {
        let mut world = self.process.sim.lock();
        let is_confirmed = self.leads(&world) && world.has_majority(self.site, self.process.host);
        if is_confirmed {
            world.groups[self.site].last_majority = world.now;
        }
        std::future::ready(is_confirmed.then_some(world.groups[self.site].term)).boxed()
    }

    fn other_leader(&self) -> Option<String> {
        let world = self.process.sim.lock();
        let (leader, host) = (world.groups[self.site].leader, self.process.host);
        (leader != host && world.connects(host, leader)).then(|| address(leader, Network::Site))
    }

    fn peers(&self) -> Option<Vec<Peer>> {
        let nodes = self.process.sim.lock().nodes(self.site).enumerate();
        Some(nodes.map(|(place, host)| Peer { address: address(host, Network::Site), votes: place < 3 }).collect())
    }

    /// The model's one log is never lost.
    fn entries_after(&self, _: Option<u64>) -> BoxFuture<'_, Result<Vec<Bytes>, CatalogError>> {
        std::future::ready(Ok(Vec::new())).boxed()
    }
}
