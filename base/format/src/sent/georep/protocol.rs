//! What the two sites say to each other. Each call names the end that answers it, and is refused
//! unless the caller's certificate is for that end.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::sent::allocation::Allocation;
use crate::sent::catalog::CatalogError;
use crate::sent::georep::SessionError;
use crate::sent::georep::admin::SessionStatus;
use crate::stored::blocks::Extent;
use crate::stored::catalog::{Command, Have, Offer, Part, Session, Stage, Standing};
use crate::stored::credentials::Credentials;
use crate::stored::keys::Encryption;
use crate::stored::state::Cursor;
use crate::{Call, Gfid, SessionId, SnapshotId, VolumeId};

pub type Key = (Gfid, Part);

/// Redeems a token, for this end of a new session.
#[derive(Serialize, Deserialize)]
pub struct PairSites {
    pub name: String,
    pub session: Box<Session>,
    pub encryption: Option<Encryption>,
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Paired {
    pub encryption: Option<Encryption>,
    pub volume: VolumeId,
    pub links: Vec<String>,
    pub credentials: Credentials,
    pub kept: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greet;

/// Logs one of the commands that a session's other end may. The reply is that command's, encoded.
#[derive(Serialize, Deserialize)]
pub struct Log(pub Packed<Command>);

/// Opens the exchange for one shard: packed [`Step`]s go out, and [`Reply`]s come back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SendShard {
    pub stage: Stage,
    pub offer: Offer,
}

/// Makes the staged cut visible.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FinishCut {
    pub stage: Stage,
}

crate::calls! { SessionError;
    PairSites => Paired, 45;
    Greet => (), 6;
    Log => Bytes, 60;
    SendShard => Reply, 20;
    FinishCut => Standing, 60;
}

/// Holes come first, and then data in the order of the file.
#[derive(Serialize, Deserialize)]
pub enum Step {
    /// Blocks with their checksums, or holes. There is no reply.
    Extents(Vec<Extent>),
    /// Asks for the signature of these blocks of the basis.
    Sign(Range<u32>),
    /// Blocks from `first` on, as a delta from those that were last signed.
    Rebuild {
        first: u32,
        delta: Delta,
    },
    End,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// The shard is durable at the secondary. At the start it means that it was so already.
    Staged,
    /// `diverged` are the blocks that the secondary has changed by itself.
    Ready { have: Have, diverged: Allocation, has_basis: bool },
    /// Nothing, if the blocks are a hole.
    Signature(Option<Bytes>),
    /// Whether the rebuilt blocks had the right hash.
    Rebuilt(bool),
}

/// A question for the leader of the other end's site.
pub trait Question: Call<Error = CatalogError> {
    fn session(&self) -> SessionId;
}

/// A question on its way there, through any node of that site.
#[derive(Serialize, Deserialize)]
pub struct Relayed<Q>(pub Q);

impl<Q: Question> Call for Relayed<Q> {
    type Error = SessionError;
    type Reply = Q::Reply;

    const DEADLINE: Duration = Q::DEADLINE.saturating_add(Duration::from_secs(12));
    const METHOD: u16 = Q::METHOD;
}

macro_rules! questions {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* } => $reply:ty, $seconds:literal;)*) => {
        $(
            $(#[$doc])*
            #[derive(Serialize, Deserialize)]
            pub struct $name { pub session: SessionId, $(pub $field: $type,)* }

            impl Question for $name {
                fn session(&self) -> SessionId {
                    self.session
                }
            }
        )*
        crate::calls! { CatalogError; $($name => $reply, $seconds;)* }
    };
}

questions! {
    GetStanding {} => Standing, 3;
    GetStatus {} => SessionStatus, 15;
    /// The next rows that a secondary has changed by itself, and where to go on.
    ListDiverged { cursor: Cursor } => (Vec<Key>, Option<Cursor>), 3;
    /// The next of its rows that are damaged.
    ListRepairs { after: Option<Key> } => Vec<Key>, 3;
    GetDigests { snapshot: SnapshotId, after: Option<Key> } => Result<Digests, SessionError>, 100;
}

/// The hashes of some rows of a snapshot, in order. A shard that cannot be read has none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Digests {
    pub rows: Vec<(Key, Option<[u8; 32]>)>,
    pub bytes: u64,
    /// How far they go, unless that is to the end.
    pub until: Option<Key>,
}

/// Blocks as an rsync delta, with the BLAKE3 hash of what it rebuilds.
#[derive(Serialize, Deserialize)]
pub struct Delta {
    pub commands: Bytes,
    pub hash: [u8; 32],
}

/// A message for the link, compressed where that helps.
#[derive(Debug, Serialize, Deserialize)]
pub enum Packed<T> {
    Plain(T),
    Zstd { length: u32, bytes: Bytes },
}
