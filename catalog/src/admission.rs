//! Makes tokens, and gives credentials to those who redeem them.

use shardvol_format::catalog::{
    Admission, ChangeTrust, HolderState, Join, ListHolders, MakeToken, Redeem, Renew, TrustChange, TrustError,
};
use shardvol_format::sent::catalog::checks::GetSiteKey;
use shardvol_format::{Authority, Caller, HolderId, InvitationId, PublicKey, RequestId, Role, RpcError, Token};
use shardvol_net::{Issuing, Router};

use crate::Member;
use crate::database::storage;
use crate::state::Outcome;

impl Member {
    pub(crate) fn serve_admission(&self, router: &mut Router) {
        let (admins, invited) = (Role::is_admin, |role: Role| role.invitation().is_some());
        router.on(admins, self, |member, by, MakeToken { grant }| async move { member.make_token(&by, grant).await });
        router.on(admins, self, |member, _, ListHolders {}| async move {
            Ok(member.catalog.leader().await?.site().trust.list())
        });
        router.on(invited, self, |member, caller, Join { request }| async move {
            let id = caller.role.invitation().ok_or(TrustError::BadToken)?;
            let enrol = ChangeTrust { change: TrustChange::Enrol { id } };
            let authority = member.authority()?.clone();
            member.catalog.client().propose_as(request, enrol).await.map(|()| authority)
        });
        router.on(Role::is_node, self, |member, _, GetSiteKey {}| async move { member.authority().cloned() });
        router.on(invited, self, |member, caller, Redeem { request, key }| async move {
            let id = caller.role.invitation().ok_or(TrustError::BadToken)?;
            member.certify(HolderId(id.0), key, Some(request), TrustChange::Admit { id }).await
        });
        router.on(Role::is_member, self, |member, caller, Renew {}| async move {
            let holder = caller.holder().ok_or(TrustError::NotRenewable)?;
            member.certify(holder, caller.key, None, TrustChange::Extend { holder }).await
        });
    }

    /// It is asked for before anything is logged. Without it, the caller tries again, or at another node.
    fn authority(&self) -> Outcome<&Authority> {
        let address = self.node.address.clone();
        self.site_key.get().map_err(|cause| RpcError::Unreachable { address, cause: cause.to_string() }.into())
    }

    async fn make_token(&self, maker: &Caller, grant: Admission) -> Outcome<Token> {
        let (leader, id) = (self.catalog.leader().await?, InvitationId::random());
        let authority = self.authority()?;
        let is_for_link = matches!(grant, Admission::Session { .. });
        leader.propose(ChangeTrust { change: TrustChange::Invite { id, grant, maker: maker.holder() } }).await?;
        let nodes = if is_for_link { leader.site().links() } else { leader.site().addresses() };
        Ok(Token { nodes, credentials: authority.issue(Role::Invited(id)).map_err(storage)? })
    }

    /// Logs `change`, and issues the certificate that the holder is then due.
    async fn certify(
        &self,
        holder: HolderId,
        key: PublicKey,
        request: Option<RequestId>,
        change: TrustChange,
    ) -> Outcome<Vec<u8>> {
        let leader = self.catalog.leader().await?;
        let authority = self.authority()?;
        leader.propose_quietly(request, None, ChangeTrust { change }.into()).await?;
        let site = leader.site();
        let holder = site.trust.holder(holder).filter(|holder| holder.state == HolderState::Admitted);
        authority.certify(&holder.ok_or(TrustError::BadToken)?.pass, key).map_err(storage)
    }
}
