//! The site's nodes as members of the Raft group. One votes, or three once there are three; the
//! others only follow the log.

use std::collections::BTreeSet;
use std::time::Duration;

use shardvol_wire::catalog::{AddNode, CatalogError, Identify, Invite};
use shardvol_wire::{InvitationId, Role, Token};
use tokio::time::{sleep, timeout};

use crate::Catalog;
use crate::database::storage;
use crate::state::Outcome;

const VOTERS: usize = 3;
/// How long a probe waits for the new node to take in the log.
const JOIN_PATIENCE: Duration = Duration::from_secs(50);

impl Catalog {
    /// Adds the node at `address`, which must hold a certificate of this site. Says if it is new.
    pub(crate) async fn probe(&self, address: &str) -> Outcome<Outcome<bool>> {
        let leader = self.leader().await?;
        let node = match self.0.dialer.call(address, &Identify {}).await {
            Ok(node) => node,
            Err(error) => return Ok(Err(error)),
        };
        // Peers use the address that the node calls its own.
        if let Err(error) = self.0.dialer.call(&node.address, &Identify {}).await {
            return Ok(Err(error));
        }
        let (id, is_new) = (node.id.0, !leader.site().nodes.contains_key(&node.id));
        leader.propose(AddNode { node }).await?;
        let wanted = if leader.site().nodes.len() >= VOTERS { VOTERS } else { 1 };
        let mut metrics = self.0.raft.metrics();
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
        let mut site = self.site();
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
        let (raft, site) = (&self.0.raft, self.site().borrow().clone());
        let metrics = raft.metrics().borrow().clone();
        let members = metrics.membership_config.membership();
        if let Some(node) = site.nodes.values().find(|node| members.get_node(&node.id.0).is_none()) {
            let _tried_again_next_time = raft.add_learner(node.id.0, node.clone(), false).await;
            return None;
        }
        let mut voters: BTreeSet<_> = members.voter_ids().collect();
        if members.get_joint_config().len() == 1 && (voters.len() >= VOTERS || site.nodes.len() < VOTERS) {
            return Some(());
        }
        let progress = metrics.replication.as_ref()?;
        let is_current =
            |id: &u64| progress.get(id).is_some_and(|matched| matched >= metrics.membership_config.log_id());
        voters.extend(members.learner_ids().filter(is_current).take(VOTERS.saturating_sub(voters.len())));
        (voters.len() >= VOTERS).then_some(())?;
        raft.change_membership(voters, true).await.ok().map(drop)
    }

    pub(crate) async fn make_token(&self, secondary: Option<String>) -> Outcome<Token> {
        let (leader, id, is_for_node) = (self.leader().await?, InvitationId::random(), secondary.is_none());
        leader.propose(Invite { id, secondary }).await?;
        let nodes = if is_for_node { leader.site().addresses() } else { leader.site().links() };
        Ok(Token { nodes, credentials: self.0.authority.issue(Role::Invited(id)).map_err(storage)? })
    }
}
