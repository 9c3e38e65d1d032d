//! What the log holds, and how proposals get into it. Those that arrive while one entry is being
//! committed share the next.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use shardvol_format::catalog::CatalogError;
pub use shardvol_format::stored::log::{Batch, Proposal};
use shardvol_format::{Timestamp, encode};
use tokio::sync::{mpsc, oneshot};

use crate::state::Outcome;

/// What keeps the nodes' logs the same: Raft, or a simulation's model of it.
pub trait Consensus: Send + Sync {
    /// The replies, once the entry is applied here. Without them, it may still be committed.
    fn commit(&self, batch: Batch) -> BoxFuture<'_, Option<Vec<Outcome<Bytes>>>>;
    /// The term in which a majority says that this node leads.
    fn confirm(&self) -> BoxFuture<'_, Option<u64>>;
    /// The address of the leader, if that is known to be another node.
    fn other_leader(&self) -> Option<String>;
    /// All nodes with this one, unless it has stopped taking part.
    fn peers(&self) -> Option<Vec<Peer>>;
    /// This node's log after the entry at `index`, for a node that mends itself.
    fn entries_after(&self, index: Option<u64>) -> BoxFuture<'_, Outcome<Vec<Bytes>>>;
}

#[derive(Clone, Debug)]
pub struct Peer {
    pub address: String,
    pub votes: bool,
}

const MAX_WAITING: usize = 4096;
/// The bytes after which no more proposals go into an entry.
const ENTRY: usize = 256 << 10;
/// Room for closing some hundred thousand open shards at once.
const MAX_PROPOSAL: usize = 8 << 20;

type Waiting = (Proposal, usize, oneshot::Sender<Outcome<Bytes>>);

#[derive(Clone)]
pub(crate) struct Proposer(mpsc::Sender<Waiting>);

impl Proposer {
    pub fn start(consensus: Arc<dyn Consensus>) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        tokio::spawn(run(consensus, receiver));
        Self(sender)
    }

    /// After `NotLeader`, or if this is cancelled, the proposal may still take effect.
    pub async fn propose(&self, proposal: Proposal) -> Outcome<Bytes> {
        let ((reply, replied), length) = (oneshot::channel(), encode(&proposal).len());
        if length > MAX_PROPOSAL {
            return Err(shardvol_format::RpcError::TooLarge { length: length as u64 }.into());
        }
        self.0.try_send((proposal, length, reply)).map_err(|_| CatalogError::Busy)?;
        replied.await.unwrap_or(Err(CatalogError::NotLeader { leader: None }))
    }
}

async fn run(consensus: Arc<dyn Consensus>, mut waiting: mpsc::Receiver<Waiting>) {
    while let Some(first) = waiting.recv().await {
        let (mut proposals, mut replies, mut bytes, mut next) = (Vec::new(), Vec::new(), 0, Some(first));
        while let Some((proposal, length, reply)) = next {
            proposals.push(proposal);
            replies.push(reply);
            bytes += length;
            next = (bytes < ENTRY).then(|| waiting.try_recv().ok()).flatten();
        }
        let outcomes = consensus.commit(Batch { time: Timestamp::now(), proposals }).await.unwrap_or_default();
        replies.into_iter().zip(outcomes).for_each(|(reply, outcome)| drop(reply.send(outcome)));
    }
}
