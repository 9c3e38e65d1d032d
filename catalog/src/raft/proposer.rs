//! Group commit: proposals that arrive while one entry is being committed share the next.

use bytes::Bytes;
use shardvol_wire::catalog::CatalogError;
use shardvol_wire::{Timestamp, encode};
use tokio::sync::{mpsc, oneshot};

use super::{Batch, Proposal, Raft};
use crate::state::Outcome;

const MAX_WAITING: usize = 4096;
/// The bytes after which no more proposals go into an entry.
const ENTRY: usize = 256 << 10;
/// Room for closing some hundred thousand open shards at once.
const MAX_PROPOSAL: usize = 8 << 20;

type Waiting = (Proposal, usize, oneshot::Sender<Outcome<Bytes>>);

#[derive(Clone)]
pub(crate) struct Proposer(mpsc::Sender<Waiting>);

impl Proposer {
    pub fn start(raft: Raft) -> Self {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        tokio::spawn(run(raft, receiver));
        Self(sender)
    }

    /// After `NotLeader`, or if this is cancelled, the proposal may still take effect.
    pub async fn propose(&self, proposal: Proposal) -> Outcome<Bytes> {
        let ((reply, replied), length) = (oneshot::channel(), encode(&proposal).len());
        if length > MAX_PROPOSAL {
            return Err(shardvol_wire::RpcError::TooLarge { length: length as u64 }.into());
        }
        self.0.try_send((proposal, length, reply)).map_err(|_| CatalogError::Busy)?;
        replied.await.unwrap_or(Err(CatalogError::NotLeader { leader: None }))
    }
}

async fn run(raft: Raft, mut waiting: mpsc::Receiver<Waiting>) {
    while let Some(first) = waiting.recv().await {
        let (mut proposals, mut replies, mut bytes, mut next) = (Vec::new(), Vec::new(), 0, Some(first));
        while let Some((proposal, length, reply)) = next {
            proposals.push(proposal);
            replies.push(reply);
            bytes += length;
            next = (bytes < ENTRY).then(|| waiting.try_recv().ok()).flatten();
        }
        match raft.client_write(Batch { time: Timestamp::now(), proposals }).await {
            Ok(response) => {
                replies.into_iter().zip(response.data).for_each(|(reply, outcome)| drop(reply.send(outcome)))
            }
            Err(error) => tracing::debug!(%error, "an entry was not committed"),
        }
    }
}
