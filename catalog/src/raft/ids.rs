//! Turns openraft's votes and log ids into ours and back. Both have the same bytes.

use openraft::{CommittedLeaderId, LeaderId, LogId};
use shardvol_format::stored::raft::{EntryId, Vote};

pub(crate) fn entry_id(id: LogId<u64>) -> EntryId {
    EntryId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
}

pub(crate) fn log_id(id: EntryId) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(id.term, id.leader), id.index)
}

pub(super) fn our_vote(vote: openraft::Vote<u64>) -> Vote {
    Vote { term: vote.leader_id.term, node: vote.leader_id.node_id, is_committed: vote.committed }
}

pub(crate) fn raft_vote(vote: Vote) -> openraft::Vote<u64> {
    openraft::Vote { leader_id: LeaderId::new(vote.term, vote.node), committed: vote.is_committed }
}
