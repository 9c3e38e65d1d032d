//! The calls that make and end tokens and certificates.

use serde::{Deserialize, Serialize};

use super::calls::requests;
use crate::RequestId;
use crate::sent::token::Token;
use crate::stored::caller::PublicKey;
use crate::stored::catalog::{Admission, Holder};
use crate::stored::credentials::Authority;

requests! {
    MakeToken { grant: Admission } => Token, 3;
    /// Redeems a node's token, at any node.
    Join { request: RequestId } => Authority, 15;
    /// Redeems a holder's token for a certificate.
    Redeem { request: RequestId, key: PublicKey } => Vec<u8>, 3;
    /// A later certificate for the caller's own key.
    Renew {} => Vec<u8>, 3;
    ListHolders {} => Vec<Holder>, 3;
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
