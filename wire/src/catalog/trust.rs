//! Whom a site lets in: tokens, the holders of certificates, and the calls that make and end them.

use serde::{Deserialize, Serialize};

use super::CatalogError;
use super::calls::requests;
use crate::{Access, Authority, HolderId, InvitationId, Pass, PublicKey, RequestId, Timestamp, Token};

requests! {
    203: MakeToken { grant: Admission } => Token, 3;
    /// Redeems a node's token, at any node.
    205: Join { request: RequestId } => Authority, 15;
    /// Redeems a holder's token for a certificate.
    245: Redeem { request: RequestId, key: PublicKey } => Vec<u8>, 3;
    /// A later certificate for the caller's own key.
    246: Renew {} => Vec<u8>, 3;
    247: ListHolders {} => Vec<Holder>, 3;
}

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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum TrustError {
    #[error("the token is used up, has expired, or was made for something else; make a new one")]
    BadToken,
    #[error("these credentials give no access to volume {name}")]
    NotGranted { name: String },
    #[error("{name} has access already; choose another name, or run `shardvol access revoke {name}` first")]
    NameTaken { name: String },
    #[error("{name} has no access to revoke; `shardvol access list` shows who has")]
    NoHolder { name: String },
    #[error("these credentials cannot be renewed; join again with a new token")]
    NotRenewable,
}
