//! The tokens that a site has made, and the holders that it has let in.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::stored::caller::Pass;
use crate::stored::catalog::{Admission, Holder, HolderState};
use crate::{HolderId, InvitationId, Timestamp};

/// A revoked holder is never forgotten, since no clock is trusted to say that its certificates have expired.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trust {
    pub invitations: BTreeMap<InvitationId, Invitation>,
    pub holders: BTreeMap<HolderId, Holder>,
}

impl Trust {
    pub fn holder(&self, id: HolderId) -> Option<&Holder> {
        self.holders.get(&id)
    }

    pub fn revoked(&self) -> BTreeSet<HolderId> {
        self.holders.iter().filter(|(_, holder)| holder.state == HolderState::Revoked).map(|(id, _)| *id).collect()
    }

    /// The holders, and those that a token waits for.
    pub fn list(&self) -> Vec<Holder> {
        let invited = self.invitations.iter().filter_map(|(id, invitation)| invitation.holder(*id));
        self.holders.values().cloned().chain(invited).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invitation {
    pub grant: Admission,
    pub expires: Timestamp,
    pub maker: Option<HolderId>,
}

impl Invitation {
    pub fn holder(&self, id: InvitationId) -> Option<Holder> {
        let Admission::Holder { name, access, life } = self.grant.clone() else { return None };
        let pass = Pass { holder: HolderId(id.0), access, life, expires: self.expires };
        Some(Holder { name, pass, state: HolderState::Invited })
    }

    pub fn is_for(&self, holder: &str) -> bool {
        matches!(&self.grant, Admission::Holder { name, .. } if name == holder)
    }
}
