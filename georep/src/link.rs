//! What the two sites say to each other. The primary dials, and every call names its session by
//! its certificate.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::{Label, Primary, Resumed, Row, Session, Stage};
use shardvol_wire::{Call, Credentials, Dialer, Extent, Network, ShardId, Version};
use tokio::time::timeout;

use crate::SessionError;
use crate::delta::Delta;
use crate::error::Outcome;

/// How long the other nodes of the secondary get to answer, once one has.
const GRACE: Duration = Duration::from_millis(500);

/// Redeems a token. The reply is the session's credentials and the secondary's link addresses.
#[derive(Serialize, Deserialize)]
pub(crate) struct PairSites {
    pub secondary: String,
    pub primary: Primary,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Greet;

/// Fences earlier senders, and asks which cut the secondary shows.
#[derive(Serialize, Deserialize)]
pub(crate) struct ResumeSession;

#[derive(Serialize, Deserialize)]
pub(crate) struct SendRows {
    pub stage: Stage,
    pub rows: Vec<Row>,
}

/// Opens the exchange for one shard: [`Step`]s go out, and [`Reply`]s come back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SendShard {
    pub stage: Stage,
    pub shard: ShardId,
    pub label: Label,
    /// What follows is all of the shard, and not just what has changed.
    pub is_whole: bool,
    /// The values of the file's shard-size and file-size xattrs. No data may lie beyond them.
    pub shard_size: u64,
    pub file_size: u64,
}

/// Makes the staged cut visible. The reply is the secondary's link addresses.
#[derive(Serialize, Deserialize)]
pub(crate) struct FinishCut {
    pub stage: Stage,
}

shardvol_wire::calls! { SessionError;
    300: PairSites => (Credentials, Vec<String>), 20;
    301: Greet => (), 6;
    302: ResumeSession => Resumed, 20;
    303: SendRows => (), 100;
    304: SendShard => Reply, 20;
    305: FinishCut => Vec<String>, 60;
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Step {
    /// Blocks with their checksums, and holes. There is no reply.
    Extents(Vec<Extent>),
    /// Asks for the signature of these blocks as the secondary shows them.
    Sign(Range<u32>),
    /// Blocks from `first` on, as a delta from those that were last signed.
    Rebuild {
        first: u32,
        delta: Delta,
    },
    End,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// The shard is durable at the secondary. At the start it means that it was so already.
    Staged,
    /// With `since`, the secondary has that version from an earlier cut that was given up.
    Ready { has_basis: bool, since: Option<Version> },
    /// Nothing, if the blocks are a hole.
    Signature(Option<Bytes>),
    /// Whether the rebuilt blocks had the right hash.
    Rebuilt(bool),
}

/// The nodes of a secondary that answered.
pub(crate) struct Link {
    dialer: Dialer,
    addresses: Vec<String>,
}

impl Link {
    pub async fn connect(own: &Dialer, session: &Session) -> Outcome<Self> {
        let dialer = own.sibling(Network::Link, &session.credentials)?;
        let named = (!session.links.contains(&session.secondary.address)).then_some(&session.secondary.address);
        let greet = |address: &String| {
            let (dialer, address) = (dialer.clone(), address.clone());
            async move { dialer.call(&address, &Greet).await.map(|()| address) }
        };
        let mut greetings: FuturesUnordered<_> = named.into_iter().chain(&session.links).map(greet).collect();
        let mut first = Err(SessionError::NotStarted);
        while first.is_err()
            && let Some(greeting) = greetings.next().await
        {
            first = greeting;
        }
        let mut addresses = vec![first?];
        while let Ok(Some(greeting)) = timeout(GRACE, greetings.next()).await {
            addresses.extend(greeting);
        }
        Ok(Self { dialer, addresses })
    }

    pub async fn call<C: Call<Error = SessionError>>(&self, call: &C) -> Outcome<C::Reply> {
        self.dialer.call(&self.addresses[0], call).await
    }

    /// The node that receives a shard, so that all of them share the work.
    pub fn address_for(&self, shard: ShardId) -> &str {
        &self.addresses[(shard.spread() >> 48) as usize % self.addresses.len()]
    }
}
