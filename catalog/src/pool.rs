//! The site's nodes as members of the Raft group. One, three or five of them vote, and the others
//! only follow the log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future;
use openraft::ChangeMembers;
use shardvol_format::catalog::{
    AddNode, CatalogError, DetachNode, HasLeft, Identify, LayoutError, Node, Probe, RemoveNode, quorum,
};
use shardvol_format::sent::catalog::checks::GetCatalogHealth;
use shardvol_format::{NodeId, Role, RpcError};
use shardvol_net::Router;
use shardvol_site::releases::release_at;
use shardvol_task::{Job, Next, Progress};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::database::storage;
use crate::releases::{self, Admissions};
use crate::state::Outcome;
use crate::{Leader, Member, Site, raft};

/// How long a probe waits for the new node to take in the log.
const JOIN_PATIENCE: Duration = Duration::from_secs(50);
const PING_PATIENCE: Duration = Duration::from_secs(2);
/// How often a node asks whether it has been detached, which it may have been while it was cut off.
const ASK_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

fn voters_among(nodes: usize) -> usize {
    [5, 3].into_iter().find(|voters| nodes >= *voters).unwrap_or(1)
}

impl Member {
    /// Serves the catalog, Raft, and the calls by which nodes join and leave.
    pub fn serve(&self, router: &mut Router) {
        self.catalog.serve(router);
        raft::serve(&self.group, &self.node, router);
        let admissions = Admissions::default();
        releases::serve(&self.catalog, &admissions, router);
        router.on(
            Role::is_admin,
            &(self.clone(), admissions),
            |(member, admissions), _, Probe { address }| async move {
                let _no_raise = admissions.read().await;
                member.probe(&address).await
            },
        );
        router.on(Role::is_member, self, |member, _, Identify {}| async move { Ok((*member.node).clone()) });
        router.on(Role::is_admin, self, |member, _, call: DetachNode| async move { member.detach(call).await });
        router.on(Role::is_admin, self, |member, _, HasLeft { node }| async move { member.has_left(node).await });
        router.on(Role::is_admin, self, |member, _, GetCatalogHealth {}| async move { Ok(member.health().await) });
        self.serve_admission(router);
        self.serve_succession(router);
    }

    /// Adds the node at `address`, which must hold a certificate of this site and support its op-version. Says if it
    /// is new.
    pub(crate) async fn probe(&self, address: &str) -> Outcome<Outcome<bool>> {
        let leader = self.catalog.leader().await?;
        let node = match self.catalog.dialer().call(address, &Identify {}).await {
            Ok(node) => node,
            Err(error) => return Ok(Err(error)),
        };
        // Peers use the address that the node calls its own.
        match release_at(self.catalog.dialer(), &node.address).await {
            Ok(release) if release.supports(leader.site().op_version) => {}
            Ok(_) => return Ok(Err(RpcError::Incompatible { address: node.address }.into())),
            Err(error) => return Ok(Err(error)),
        }
        let (id, is_new) = (node.id.0, !leader.site().nodes.contains_key(&node.id));
        leader.propose(AddNode { node }).await?;
        let wanted = voters_among(leader.site().nodes.len());
        let mut metrics = self.raft()?.metrics();
        let joined = metrics.wait_for(|metrics| {
            let members = metrics.membership_config.membership();
            let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(&id)?);
            let has_members = matched >= *metrics.membership_config.log_id();
            has_members && members.get_joint_config().len() == 1 && members.voter_ids().count() >= wanted
        });
        timeout(JOIN_PATIENCE, joined).await.map_err(|_| CatalogError::Busy)?.map_err(storage)?;
        Ok(Ok(is_new))
    }

    /// Those of a site's nodes that answer.
    async fn living(&self, site: &Site) -> BTreeSet<u64> {
        let ask = async |node: &Node| {
            let found = timeout(PING_PATIENCE, self.catalog.dialer().call(&node.address, &Identify {})).await;
            found.is_ok_and(|found| found.is_ok_and(|found| found.id == node.id)).then_some(node.id.0)
        };
        let others = site.nodes.values().filter(|node| node.id != self.node.id);
        future::join_all(others.map(ask)).await.into_iter().flatten().chain([self.node.id.0]).collect()
    }

    async fn detach(&self, DetachNode { node, force }: DetachNode) -> Outcome {
        let leader = self.catalog.leader().await?;
        let site = leader.site();
        let (living, rest) = (self.living(&site).await, site.nodes.keys().filter(|other| **other != node));
        if let Some(down) = site.nodes.values().find(|node| !force && !living.contains(&node.id.0)) {
            return Err(LayoutError::PeerDown { address: down.address.clone() }.into());
        }
        let (count, up) = (rest.clone().count(), rest.filter(|other| living.contains(&other.0)).count());
        if count > 0 && up < quorum(voters_among(count)) {
            return Err(LayoutError::NoMajority.into());
        }
        leader.propose(RemoveNode { node, force }).await
    }

    /// A node is no member only after an entry that took its vote has been committed.
    async fn has_left(&self, node: NodeId) -> Outcome<bool> {
        let site = self.catalog.leader().await?.site();
        let is_member = self.raft()?.metrics().borrow().membership_config.membership().get_node(&node.0).is_some();
        Ok(site.is_detached(node) && !is_member)
    }

    /// Returns once this node is detached, and the others no longer need it.
    pub(crate) async fn await_leaving(&self) {
        let (node, mut site) = (self.node.id, self.catalog.site());
        while self.catalog.client().call(&HasLeft { node }).await != Ok(true) {
            let _told_or_not = timeout(ASK_INTERVAL, site.wait_for(|site| site.is_detached(node))).await.is_ok();
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Brings Raft's membership in line with the site's nodes, for as long as it runs.
    pub(crate) async fn keep_voters(self, leader: Leader) {
        let job = ChoosingVoters { member: &self, leader: &leader, site: leader.watch_site() };
        leader.jobs().run(job).await
    }

    /// Returns nothing if there is more to do.
    async fn adjust_voters(&self, site: &Site) -> Option<()> {
        let raft = self.group.raft()?;
        let metrics = raft.metrics().borrow().clone();
        let members = metrics.membership_config.membership();
        if let Some(node) = site.nodes.values().find(|node| members.get_node(&node.id.0).is_none()) {
            let _tried_again_next_time = raft.add_learner(node.id.0, node.clone(), false).await;
            return None;
        }
        // A site's first node leads before it has logged itself.
        let (wanted, stays) = (voters_among(site.nodes.len()), |id: &u64| !site.is_detached(NodeId(*id)));
        let voters: BTreeSet<_> = members.voter_ids().collect();
        if members.get_joint_config().len() == 1 && voters.len() == wanted && voters.iter().all(stays) {
            let gone: BTreeSet<_> = members.learner_ids().filter(|id| !stays(id)).collect();
            if gone.is_empty() {
                return Some(());
            }
            return raft.change_membership(ChangeMembers::RemoveNodes(gone), false).await.ok().map(drop);
        }
        let progress = metrics.replication.as_ref()?;
        let is_current =
            |id: &u64| progress.get(id).is_some_and(|matched| matched >= metrics.membership_config.log_id());
        let mut chosen: Vec<_> = voters.iter().copied().chain(members.learner_ids().filter(is_current)).collect();
        chosen.retain(stays);
        (chosen.len() >= wanted).then_some(())?;
        // A change that the new voters cannot commit would stop the site.
        let living = self.living(site).await;
        chosen.sort_by_key(|id| (!living.contains(id), !voters.contains(id), *id != self.node.id.0));
        chosen.truncate(wanted);
        (chosen.iter().filter(|id| living.contains(id)).count() >= quorum(wanted)).then_some(())?;
        let _looked_at_again = raft.change_membership(BTreeSet::from_iter(chosen), true).await;
        None
    }
}

/// The leader's job of bringing Raft's membership in line with the site's nodes.
struct ChoosingVoters<'a> {
    member: &'a Member,
    leader: &'a Leader,
    site: watch::Receiver<Arc<Site>>,
}

impl Job for ChoosingVoters<'_> {
    const NAME: &'static str = "choosing-voters";
    type End = ();

    async fn work(&mut self, _: &Progress) -> Next<()> {
        self.site.mark_unchanged();
        match self.member.adjust_voters(&self.leader.site()).await {
            Some(()) => Next::OnEvent,
            None => Next::After(RETRY_PAUSE),
        }
    }

    async fn event(&mut self) -> Next<()> {
        if self.site.changed().await.is_ok() { Next::AtOnce } else { Next::End(()) }
    }
}
