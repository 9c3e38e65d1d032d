//! The calls by which nodes compare their copies of the catalog, and mend them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::calls::requests;
use crate::stored::checks::{Digest, Mark, Mend, Record};
use crate::{Authority, Timestamp};

requests! {
    /// Asks a node for its digest after the entry of the leader's `own` mark. `agreed` is the latest that a majority has
    /// confirmed.
    CompareState { own: Mark, agreed: Option<Mark> } => Option<Digest>, 2;
    /// Begins an exchange, in which the node sends each [`CatalogPart`] in portions.
    FetchCatalog { must_lead: bool } => Portion, 60;
    /// Asks any node about its own copy.
    GetCatalogHealth {} => CatalogHealth, 3;
    /// Asks any node for the site's key, which only another node may.
    GetSiteKey {} => Authority, 3;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Portion {
    pub bytes: Bytes,
    /// Whether it ends its part.
    pub is_last: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CatalogPart {
    /// The next records of the state.
    Records(Vec<Record>),
    /// The last part: the log's entries after that state.
    Entries(Vec<Bytes>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatalogHealth {
    /// What is wrong with the copy. While this is set, the node takes no part in the catalog.
    pub fault: Option<String>,
    /// Whether the fault is only a lack of room, memory or descriptors, which needs no mend.
    pub is_starved: bool,
    /// Why it has not been mended yet.
    pub obstacle: Option<String>,
    pub mended: Option<Mend>,
    /// When all of it was last read and found sound, since the node started.
    pub scrubbed: Option<Timestamp>,
    /// On the leader: the nodes whose state differs from its own, while no majority decides between them.
    pub dissenters: Vec<String>,
    /// Whether the node's copy of the site's key has rotted, and no other node has sent it yet.
    pub lacks_site_key: bool,
}
