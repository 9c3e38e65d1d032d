//! Whom the site lets in: the tokens that can still be redeemed, and the holders of certificates.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{
    Admission, CatalogError, ChangeTrust, Holder, HolderState, TrustChange, TrustError, is_name,
};
use shardvol_format::stored::state::{Invitation, Trust};
use shardvol_format::{HolderId, InvitationId, Pass};

use super::{Outcome, State};

/// A day: long enough to carry a token to another site.
const TOKEN_LIFE: Duration = Duration::from_hours(24);

impl State {
    pub(super) async fn change_trust(&mut self, ChangeTrust { change }: ChangeTrust) -> Outcome {
        match change {
            TrustChange::Invite { id, grant, maker } => self.invite(id, grant, maker),
            TrustChange::Enrol { id } => self.spend(id, &Admission::Node),
            TrustChange::Admit { id } => self.admit(id),
            TrustChange::Record { name, pass } => self.record_holder(name, pass),
            TrustChange::Extend { holder } => self.extend_holder(holder),
            TrustChange::Revoke { name } => self.revoke_holders(name),
        }
    }

    fn trust_mut(&mut self) -> &mut Trust {
        Arc::make_mut(&mut self.site_mut().trust)
    }

    fn invite(&mut self, id: InvitationId, grant: Admission, maker: Option<HolderId>) -> Outcome {
        let now = self.now;
        match &grant {
            Admission::Node => {}
            Admission::Session { volume, .. } => self.site.named(volume).map(drop)?,
            Admission::Holder { name, .. } if !is_name(name, "-_.") => {
                return Err(CatalogError::BadName { name: name.clone() });
            }
            Admission::Holder { name, .. } => {
                if self.site.trust.holders.values().any(|holder| holder.name == *name && holder.is_valid(now)) {
                    return Err(TrustError::NameTaken { name: name.clone() }.into());
                }
                self.trust_mut().invitations.retain(|_, earlier| !earlier.is_for(name));
            }
        }
        let invitations = &mut self.trust_mut().invitations;
        invitations.retain(|_, earlier| now <= earlier.expires);
        invitations.insert(id, Invitation { grant, expires: now.plus(TOKEN_LIFE), maker });
        Ok(())
    }

    fn take_invitation(&mut self, id: InvitationId) -> Option<Invitation> {
        let now = self.now;
        self.trust_mut().invitations.remove(&id).filter(|invitation| now <= invitation.expires)
    }

    pub(super) fn spend(&mut self, id: InvitationId, grant: &Admission) -> Outcome {
        self.take_invitation(id).filter(|token| token.grant == *grant).map(drop).ok_or(TrustError::BadToken.into())
    }

    fn admit(&mut self, id: InvitationId) -> Outcome {
        let Holder { name, pass, .. } =
            self.take_invitation(id).and_then(|token| token.holder(id)).ok_or(TrustError::BadToken)?;
        self.record_holder(name, Pass { expires: self.now.plus(Duration::from_secs(pass.life)), ..pass })
    }

    fn record_holder(&mut self, name: String, pass: Pass) -> Outcome {
        let (id, expires) = (pass.holder, pass.expires);
        let holder = self.trust_mut().holders.entry(id).or_insert(Holder { name, pass, state: HolderState::Admitted });
        holder.pass.expires = holder.pass.expires.max(expires);
        Ok(())
    }

    fn extend_holder(&mut self, id: HolderId) -> Outcome {
        let now = self.now;
        let holder = self.trust_mut().holders.get_mut(&id).filter(|holder| holder.is_valid(now));
        let pass = &mut holder.ok_or(TrustError::NotRenewable)?.pass;
        pass.expires = now.plus(Duration::from_secs(pass.life));
        Ok(())
    }

    pub(super) fn revoke_holders(&mut self, name: String) -> Outcome {
        let Trust { invitations, holders } = self.trust_mut();
        let (mut revoked, tokens) = (BTreeSet::new(), invitations.len());
        for holder in holders.values_mut().filter(|holder| holder.name == name && holder.state != HolderState::Revoked)
        {
            holder.state = HolderState::Revoked;
            revoked.insert(holder.pass.holder);
        }
        invitations
            .retain(|_, token| !token.is_for(&name) && token.maker.is_none_or(|maker| !revoked.contains(&maker)));
        if revoked.is_empty() && invitations.len() == tokens {
            Err(TrustError::NoHolder { name }.into())
        } else {
            Ok(())
        }
    }
}
