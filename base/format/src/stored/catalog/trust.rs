//! Whom a site lets in: tokens, and the holders of certificates.

use serde::{Deserialize, Serialize};

use crate::stored::caller::{Access, Pass};
use crate::{HolderId, InvitationId, Timestamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TrustChange {
    /// Records a token. It is void if its `maker` is revoked first.
    Invite {
        id: InvitationId,
        grant: Admission,
        maker: Option<HolderId>,
    },
    /// Spends a node's token.
    Enrol {
        id: InvitationId,
    },
    /// Spends a holder's token.
    Admit {
        id: InvitationId,
    },
    /// Lists a certificate that a node has issued for its own client folder.
    Record {
        name: String,
        pass: Pass,
    },
    Extend {
        holder: HolderId,
    },
    /// Shuts out the holders of this name, and voids a token for it.
    Revoke {
        name: String,
    },
}

/// What a token is good for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Admission {
    Node,
    /// One session, in which this volume of the issuing site sends or receives.
    Session {
        volume: String,
        is_sending: bool,
    },
    /// Certificates that are valid for `life` seconds each.
    Holder {
        name: String,
        access: Access,
        life: u64,
    },
}

/// An administrator or a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub name: String,
    /// That of its latest certificate, or of its token.
    pub pass: Pass,
    pub state: HolderState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HolderState {
    /// Its token has not been redeemed.
    Invited,
    Admitted,
    Revoked,
}

impl Holder {
    pub fn is_valid(&self, now: Timestamp) -> bool {
        self.state == HolderState::Admitted && now < self.pass.expires
    }
}
