//! Raft's messages between the nodes of a site.

use std::time::Duration;

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse, VoteRequest,
    VoteResponse,
};
use openraft::{LogId, RaftNetwork, RaftNetworkFactory, Vote};
use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::Node;
use shardvol_wire::{Call, Dialer, Role, Router, RpcError};
use tokio_util::task::AbortOnDropHandle;

use super::{Raft, Types};

/// How long the news of a commit waits for the next entry to carry it.
const NEWS_DELAY: Duration = Duration::from_millis(3);

/// A request for the node `to`. Another node that has come to have its address must not answer.
#[derive(Serialize, Deserialize)]
struct For<T> {
    to: u64,
    request: T,
}

type Answer<T, E = openraft::error::Infallible> = Result<T, RaftError<u64, E>>;
type Sent<T, E = openraft::error::Infallible> = Result<T, RPCError<u64, Node, RaftError<u64, E>>>;

shardvol_wire::calls! { RpcError;
    250: For<AppendEntriesRequest<Types>> => Answer<AppendEntriesResponse<u64>>, 10;
    251: For<VoteRequest<u64>> => Answer<VoteResponse<u64>>, 10;
    252: For<InstallSnapshotRequest<Types>> => Answer<InstallSnapshotResponse<u64>, InstallSnapshotError>, 110;
}

pub(crate) fn serve(raft: &Raft, node: &Node, router: &mut Router) {
    fn open<T>(call: For<T>, node: &Node) -> Result<T, RpcError> {
        if call.to == node.id.0 { Ok(call.request) } else { Err(RpcError::Denied { address: node.address.clone() }) }
    }
    let state = &(raft.clone(), node.clone());
    router.on(Role::is_node, state, |(raft, node), _, call: For<AppendEntriesRequest<Types>>| async move {
        Ok(raft.append_entries(open(call, &node)?).await)
    });
    router.on(Role::is_node, state, |(raft, node), _, call: For<VoteRequest<u64>>| async move {
        Ok(raft.vote(open(call, &node)?).await)
    });
    router.on(Role::is_node, state, |(raft, node), _, call: For<InstallSnapshotRequest<Types>>| async move {
        Ok(raft.install_snapshot(open(call, &node)?).await)
    });
}

pub(crate) struct Peers(pub Dialer);

pub(crate) struct Peer {
    dialer: Dialer,
    node: Node,
    /// Taken by the next request. openraft asks a new `Peer` whether it still leads, so that is always sent.
    accepted: Option<Accepted>,
    news: Option<AbortOnDropHandle<()>>,
}

/// What a follower has just said yes to.
#[derive(Clone, Copy)]
struct Accepted {
    vote: Vote<u64>,
    last: Option<LogId<u64>>,
    committed: Option<LogId<u64>>,
}

impl Accepted {
    fn of(request: &AppendEntriesRequest<Types>) -> Self {
        let last = request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id);
        Self { vote: request.vote, last, committed: request.leader_commit }
    }

    /// Whether all that a request adds is news of a commit, so that the last answer holds for it too.
    fn answers(self, request: &AppendEntriesRequest<Types>) -> bool {
        request.entries.is_empty()
            && (request.vote, request.prev_log_id) == (self.vote, self.last)
            && request.leader_commit > self.committed
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, _: u64, node: &Node) -> Peer {
        Peer { dialer: self.0.clone(), node: node.clone(), accepted: None, news: None }
    }
}

impl Peer {
    async fn send<R, T, E: std::error::Error>(&self, request: R) -> Sent<T, E>
    where
        For<R>: Call<Reply = Answer<T, E>, Error = RpcError>,
    {
        let to = self.node.id.0;
        let answer = self.dialer.call(&self.node.address, &For { to, request }).await;
        Ok(answer.map_err(|error| Unreachable::new(&error))?.map_err(|error| RemoteError::new(to, error))?)
    }
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<u64>> {
        self.news = None;
        if self.accepted.take().is_some_and(|accepted| accepted.answers(&request)) {
            let (dialer, node) = (self.dialer.clone(), self.node.clone());
            self.news = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                tokio::time::sleep(NEWS_DELAY).await;
                let _a_heartbeat_repeats_it = dialer.call(&node.address, &For { to: node.id.0, request }).await;
            })));
            return Ok(AppendEntriesResponse::Success);
        }
        let accepted = Accepted::of(&request);
        let response = self.send(request).await?;
        self.accepted = matches!(response, AppendEntriesResponse::Success).then_some(accepted);
        Ok(response)
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> Sent<VoteResponse<u64>> {
        self.send(request).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<u64>, InstallSnapshotError> {
        self.send(request).await
    }

    /// Shorter than an election time-out, so that a node that returns hears from the leader first.
    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(Duration::from_millis(200)))
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::{blank_ent, log_id};

    use super::*;

    #[test]
    fn only_the_news_of_a_commit_is_put_off() {
        let request = |(term, previous, entries, committed): (u64, u64, u64, u64)| AppendEntriesRequest::<Types> {
            vote: Vote::new_committed(term, 1),
            prev_log_id: Some(log_id(1, 1, previous)),
            entries: (1..=entries).map(|step| blank_ent::<Types>(1, 1, previous + step)).collect(),
            leader_commit: Some(log_id(1, 1, committed)),
        };
        let accepted = Accepted::of(&request((1, 4, 1, 4)));
        let (news, heartbeat, entry, other_term, other_log) =
            ((1, 5, 0, 5), (1, 5, 0, 4), (1, 5, 1, 5), (2, 5, 0, 5), (1, 6, 0, 5));
        assert!(accepted.answers(&request(news)));
        assert!(![heartbeat, entry, other_term, other_log].iter().any(|next| accepted.answers(&request(*next))));
    }
}
