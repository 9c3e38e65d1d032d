//! Raft's messages between the nodes of a site.

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse, VoteRequest,
    VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory};
use serde::{Deserialize, Serialize};
use shardvol_wire::catalog::Node;
use shardvol_wire::{Call, Dialer, Role, Router, RpcError};

use super::{Raft, Types};

/// A request for the node `to`. Another node that has come to have its address must not answer.
#[derive(Serialize, Deserialize)]
struct For<T> {
    to: u64,
    request: T,
}

type Answer<T, E = openraft::error::Infallible> = Result<T, RaftError<u64, E>>;
type Sent<T, E = openraft::error::Infallible> = Result<T, RPCError<u64, Node, RaftError<u64, E>>>;

shardvol_wire::calls! { RpcError;
    AppendEntries for For<AppendEntriesRequest<Types>> => Answer<AppendEntriesResponse<u64>>, 10;
    Vote for For<VoteRequest<u64>> => Answer<VoteResponse<u64>>, 10;
    InstallSnapshot for For<InstallSnapshotRequest<Types>> => Answer<InstallSnapshotResponse<u64>, InstallSnapshotError>, 110;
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
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, _: u64, node: &Node) -> Peer {
        Peer { dialer: self.0.clone(), node: node.clone() }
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
        self.send(request).await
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
        Backoff::new(std::iter::repeat(std::time::Duration::from_millis(200)))
    }
}

#[cfg(test)]
mod tests;
