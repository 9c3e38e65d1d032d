//! The site's nodes as members of the Raft group. One, three or five of them vote, and the others
//! only follow the log.

use std::collections::BTreeSet;
use std::time::Duration;

use shardvol_wire::catalog::{AddNode, Admission, CatalogError, Enrol, Identify, Invite, Join, MakeToken, Probe};
use shardvol_wire::{InvitationId, Role, Router, Token};
use tokio::time::{sleep, timeout};

use crate::database::storage;
use crate::state::Outcome;
use crate::{Member, raft};

/// How long a probe waits for the new node to take in the log.
const JOIN_PATIENCE: Duration = Duration::from_secs(50);

fn voters_among(nodes: usize) -> usize {
    [5, 3].into_iter().find(|voters| nodes >= *voters).unwrap_or(1)
}

impl Member {
    /// Serves the catalog, Raft, and the calls by which nodes join.
    pub fn serve(&self, router: &mut Router) {
        self.catalog.serve(router);
        raft::serve(&self.raft, &self.node, router);
        router.on(Role::is_member, self, |member, _, Probe { address }| async move { member.probe(&address).await });
        router.on(
            Role::is_member,
            self,
            |member, _, MakeToken { grant }| async move { member.make_token(grant).await },
        );
        router.on(Role::is_member, self, |member, _, Identify {}| async move { Ok((*member.node).clone()) });
        router.on(
            |role| role.invitation().is_some(),
            self,
            |member, role, Join { request }| async move {
                let id = role.invitation().ok_or(CatalogError::BadToken)?;
                member
                    .catalog
                    .client()
                    .propose_as(request.of(id), Enrol { id })
                    .await
                    .map(|()| (*member.authority).clone())
            },
        );
    }

    /// Adds the node at `address`, which must hold a certificate of this site. Says if it is new.
    pub(crate) async fn probe(&self, address: &str) -> Outcome<Outcome<bool>> {
        let leader = self.catalog.leader().await?;
        let node = match self.catalog.dialer().call(address, &Identify {}).await {
            Ok(node) => node,
            Err(error) => return Ok(Err(error)),
        };
        // Peers use the address that the node calls its own.
        if let Err(error) = self.catalog.dialer().call(&node.address, &Identify {}).await {
            return Ok(Err(error));
        }
        let (id, is_new) = (node.id.0, !leader.site().nodes.contains_key(&node.id));
        leader.propose(AddNode { node }).await?;
        let wanted = voters_among(leader.site().nodes.len());
        let mut metrics = self.raft.metrics();
        let joined = metrics.wait_for(|metrics| {
            let members = metrics.membership_config.membership();
            let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(&id)?);
            let has_members = matched >= *metrics.membership_config.log_id();
            has_members && members.get_joint_config().len() == 1 && members.voter_ids().count() >= wanted
        });
        timeout(JOIN_PATIENCE, joined).await.map_err(|_| CatalogError::Busy)?.map_err(storage)?;
        Ok(Ok(is_new))
    }

    /// Brings Raft's membership in line with the site's nodes, for as long as it runs.
    pub(crate) async fn keep_voters(self) {
        let mut site = self.catalog.site();
        loop {
            site.mark_unchanged();
            match self.adjust_voters().await {
                Some(()) if site.changed().await.is_err() => return,
                Some(()) => {}
                None => sleep(Duration::from_millis(50)).await,
            }
        }
    }

    /// Returns nothing if there is more to do.
    async fn adjust_voters(&self) -> Option<()> {
        let (raft, site) = (&self.raft, self.catalog.site().borrow().clone());
        let metrics = raft.metrics().borrow().clone();
        let members = metrics.membership_config.membership();
        if let Some(node) = site.nodes.values().find(|node| members.get_node(&node.id.0).is_none()) {
            let _tried_again_next_time = raft.add_learner(node.id.0, node.clone(), false).await;
            return None;
        }
        let wanted = voters_among(site.nodes.len());
        let mut voters: BTreeSet<_> = members.voter_ids().collect();
        if members.get_joint_config().len() == 1 && voters.len() >= wanted {
            return Some(());
        }
        let progress = metrics.replication.as_ref()?;
        let is_current =
            |id: &u64| progress.get(id).is_some_and(|matched| matched >= metrics.membership_config.log_id());
        voters.extend(members.learner_ids().filter(is_current).take(wanted.saturating_sub(voters.len())));
        (voters.len() >= wanted).then_some(())?;
        raft.change_membership(voters, true).await.ok().map(drop)
    }

    async fn make_token(&self, grant: Admission) -> Outcome<Token> {
        let (leader, id, is_for_node) =
            (self.catalog.leader().await?, InvitationId::random(), grant == Admission::Node);
        leader.propose(Invite { id, grant }).await?;
        let nodes = if is_for_node { leader.site().addresses() } else { leader.site().links() };
        Ok(Token { nodes, credentials: self.authority.issue(Role::Invited(id)).map_err(storage)? })
    }
}
