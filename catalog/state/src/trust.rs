//! Whom the site lets in: the tokens that can still be redeemed, and the holders of certificates.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{
    Admission, CatalogError, ChangeTrust, Holder, HolderState, TrustChange, TrustError, is_name,
};
use shardvol_format::stored::state::{Invitation, Site, Trust};
use shardvol_format::{HolderId, InvitationId, Pass, Timestamp};

use crate::Outcome;
use crate::context::Context;

/// A day: long enough to carry a token to another site.
const TOKEN_LIFE: Duration = Duration::from_hours(24);

pub(crate) async fn change_trust(cx: &mut Context, ChangeTrust { change }: ChangeTrust) -> Outcome {
    let now = cx.now;
    let site = cx.site_mut();
    match change {
        TrustChange::Invite { id, grant, maker } => invite(site, now, id, grant, maker),
        TrustChange::Enrol { id } => spend(site, now, id, &Admission::Node),
        TrustChange::Admit { id } => admit(site, now, id),
        TrustChange::Record { name, pass } => record_holder(site, name, pass),
        TrustChange::Extend { holder } => extend_holder(site, now, holder),
        TrustChange::Revoke { name } => revoke_holders(site, name),
    }
}

fn trust_mut(site: &mut Site) -> &mut Trust {
    Arc::make_mut(&mut site.trust)
}

fn invite(site: &mut Site, now: Timestamp, id: InvitationId, grant: Admission, maker: Option<HolderId>) -> Outcome {
    match &grant {
        Admission::Node => {}
        Admission::Session { volume, .. } => site.named(volume).map(drop)?,
        Admission::Holder { name, .. } if !is_name(name, "-_.") => {
            return Err(CatalogError::BadName { name: name.clone() });
        }
        Admission::Holder { name, .. } => {
            if site.trust.holders.values().any(|holder| holder.name == *name && holder.is_valid(now)) {
                return Err(TrustError::NameTaken { name: name.clone() }.into());
            }
            trust_mut(site).invitations.retain(|_, earlier| !earlier.is_for(name));
        }
    }
    let invitations = &mut trust_mut(site).invitations;
    invitations.retain(|_, earlier| now <= earlier.expires);
    invitations.insert(id, Invitation { grant, expires: now.plus(TOKEN_LIFE), maker });
    Ok(())
}

fn take_invitation(site: &mut Site, now: Timestamp, id: InvitationId) -> Option<Invitation> {
    trust_mut(site).invitations.remove(&id).filter(|invitation| now <= invitation.expires)
}

pub(crate) fn spend(site: &mut Site, now: Timestamp, id: InvitationId, grant: &Admission) -> Outcome {
    take_invitation(site, now, id).filter(|token| token.grant == *grant).map(drop).ok_or(TrustError::BadToken.into())
}

fn admit(site: &mut Site, now: Timestamp, id: InvitationId) -> Outcome {
    let Holder { name, pass, .. } =
        take_invitation(site, now, id).and_then(|token| token.holder(id)).ok_or(TrustError::BadToken)?;
    record_holder(site, name, Pass { expires: now.plus(Duration::from_secs(pass.life)), ..pass })
}

fn record_holder(site: &mut Site, name: String, pass: Pass) -> Outcome {
    let (id, expires) = (pass.holder, pass.expires);
    let holder = trust_mut(site).holders.entry(id).or_insert(Holder { name, pass, state: HolderState::Admitted });
    holder.pass.expires = holder.pass.expires.max(expires);
    Ok(())
}

fn extend_holder(site: &mut Site, now: Timestamp, id: HolderId) -> Outcome {
    let holder = trust_mut(site).holders.get_mut(&id).filter(|holder| holder.is_valid(now));
    let pass = &mut holder.ok_or(TrustError::NotRenewable)?.pass;
    pass.expires = now.plus(Duration::from_secs(pass.life));
    Ok(())
}

pub(crate) fn revoke_holders(site: &mut Site, name: String) -> Outcome {
    let Trust { invitations, holders } = trust_mut(site);
    let (mut revoked, tokens) = (BTreeSet::new(), invitations.len());
    for holder in holders.values_mut().filter(|holder| holder.name == name && holder.state != HolderState::Revoked) {
        holder.state = HolderState::Revoked;
        revoked.insert(holder.pass.holder);
    }
    invitations.retain(|_, token| !token.is_for(&name) && token.maker.is_none_or(|maker| !revoked.contains(&maker)));
    if revoked.is_empty() && invitations.len() == tokens { Err(TrustError::NoHolder { name }.into()) } else { Ok(()) }
}
