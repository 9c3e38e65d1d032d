//! Raft's messages between the nodes of a site.

use std::sync::Arc;

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse, VoteRequest,
    VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory};
use serde::{Deserialize, Serialize};
use shardvol_format::catalog::Node;
use shardvol_format::{Call, OpVersion, Role, RpcError};
use shardvol_net::{Dialer, Router};
use tokio::sync::{Notify, watch};

use super::{Group, Raft, Types};
use crate::Site;

/// A request for the node `to`. Another node that has come to have its address must not answer.
#[derive(Serialize, Deserialize)]
struct For<T> {
    to: u64,
    request: T,
}

/// A part of a snapshot from op-version 2 on. A release that could not read the file refuses it, and keeps its own.
#[derive(Serialize, Deserialize)]
struct Versioned {
    op_version: OpVersion,
    request: InstallSnapshotRequest<Types>,
}

type Answer<T, E = openraft::error::Infallible> = Result<T, RaftError<u64, E>>;
type Sent<T, E = openraft::error::Infallible> = Result<T, RPCError<u64, Node, RaftError<u64, E>>>;

shardvol_format::calls! { RpcError;
    AppendEntries for For<AppendEntriesRequest<Types>> => Answer<AppendEntriesResponse<u64>>, 10;
    Vote for For<VoteRequest<u64>> => Answer<VoteResponse<u64>>, 10;
    InstallSnapshot for For<InstallSnapshotRequest<Types>> => Answer<InstallSnapshotResponse<u64>, InstallSnapshotError>, 110;
    InstallCheckedSnapshot for For<Versioned> => Answer<InstallSnapshotResponse<u64>, InstallSnapshotError>, 110;
}

pub(crate) fn serve(group: &Group, node: &Node, router: &mut Router) {
    fn open<T>((group, node): &(Group, Node), call: For<T>) -> Result<(Raft, T), RpcError> {
        let address = node.address.clone();
        if call.to != node.id.0 {
            return Err(RpcError::Denied { address });
        }
        let is_mending = || RpcError::Unreachable { address, cause: "it is mending its catalog".to_owned() };
        Ok((group.raft().ok_or_else(is_mending)?, call.request))
    }
    let state = &(group.clone(), node.clone());
    router.on(Role::is_node, state, |own, _, call: For<AppendEntriesRequest<Types>>| async move {
        let (raft, request) = open(&own, call)?;
        Ok(raft.append_entries(request).await)
    });
    router.on(Role::is_node, state, |own, _, call: For<VoteRequest<u64>>| async move {
        let (raft, request) = open(&own, call)?;
        Ok(raft.vote(request).await)
    });
    router.on(Role::is_node, state, |own, _, call: For<InstallSnapshotRequest<Types>>| async move {
        let (raft, request) = open(&own, call)?;
        Ok(raft.install_snapshot(request).await)
    });
    router.on(Role::is_node, state, |own, _, call: For<Versioned>| async move {
        let (raft, Versioned { op_version, request }) = open(&own, call)?;
        if op_version > OpVersion::LATEST {
            return Err(RpcError::Incompatible { address: own.1.address });
        }
        Ok(raft.install_snapshot(request).await)
    });
}

pub(crate) struct Peers {
    pub dialer: Dialer,
    pub site: watch::Receiver<Arc<Site>>,
    /// Told when the last part of a snapshot fails, as it does if the snapshot has rotted.
    pub snapshot_failed: Arc<Notify>,
}

pub(crate) struct Peer {
    dialer: Dialer,
    site: watch::Receiver<Arc<Site>>,
    snapshot_failed: Arc<Notify>,
    node: Node,
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, _: u64, node: &Node) -> Peer {
        Peer {
            dialer: self.dialer.clone(),
            site: self.site.clone(),
            snapshot_failed: self.snapshot_failed.clone(),
            node: node.clone(),
        }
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
        let (op_version, is_last) = (self.site.borrow().op_version, request.done);
        if op_version < OpVersion::SECOND {
            return self.send(request).await;
        }
        let sent = self.send(Versioned { op_version, request }).await;
        if is_last && sent.is_err() {
            self.snapshot_failed.notify_one();
        }
        sent
    }

    /// Shorter than an election time-out, so that a node that returns hears from the leader first.
    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(std::time::Duration::from_millis(200)))
    }
}

#[cfg(test)]
mod tests;
