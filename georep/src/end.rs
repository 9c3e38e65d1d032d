//! What all work for one end of a session goes through: its leader, its bricks, and the link to the other end.
//!
//! It keeps no state of its own, and is good for one reign of the leader.

use std::sync::Arc;

use shardvol_catalog::Leader;
use shardvol_format::catalog::{Part, Session, Shard, Standing};
use shardvol_format::{CutId, SessionId, ShardId, VolumeId};
use shardvol_shard::internal::Replicas;

use crate::error::Outcome;
use crate::link::Link;
use crate::protocol::GetStanding;

pub(crate) struct End {
    pub id: SessionId,
    pub volume: VolumeId,
    pub leader: Leader,
    pub replicas: Arc<Replicas>,
    pub link: Arc<Link>,
}

impl End {
    pub fn session(&self) -> Outcome<Session> {
        Ok(self.leader.site().session(self.id)?.1.clone())
    }

    /// Asks the other end where it stands.
    pub async fn peer_standing(&self) -> Outcome<Standing> {
        self.link.ask(GetStanding { session: self.link.peer }).await
    }

    /// A shard's row at a cut, if it has moved to other bricks or been coded since `row` was read.
    pub async fn moved(&self, shard: ShardId, row: &Shard, cut: CutId) -> Outcome<Option<Shard>> {
        let now = self.leader.row_at::<Shard>(self.volume, shard.gfid, Part::Shard(shard.index), cut).await?;
        Ok(now.filter(|now| (&now.bricks, now.code) != (&row.bricks, row.code)))
    }
}
