//! Works out how a session stands.

use futures::{StreamExt, stream};
use shardvol_catalog::{Cursor, NOW};
use shardvol_wire::brick::Changes;
use shardvol_wire::{BLOCK, CutId, Version};

use crate::admin::SessionStatus;
use crate::delivery::{Changed, sort};
use crate::error::Outcome;
use crate::runner::Runner;

/// How many shards' changelogs one status asks. Each further changed shard counts as a whole.
const MEASURED: usize = 256;
const AT_ONCE: usize = 16;

impl Runner {
    pub(crate) async fn status(&self) -> Outcome<SessionStatus> {
        let (site, progress) = (self.leader.site(), self.progress.lock().clone());
        let (state, session) = site.session(self.id)?;
        let mut traffic = session.traffic.clone();
        traffic.add(&progress.traffic);
        let sent_by = |brick: &shardvol_wire::catalog::Brick| {
            (brick.clone(), traffic.bricks.get(&brick.id).copied().unwrap_or(0))
        };
        Ok(SessionStatus {
            id: self.id,
            volume: state.volume.name.clone(),
            secondary: session.secondary.clone(),
            state: session.state,
            is_connected: progress.is_connected,
            fault: progress.fault,
            synced: (session.position.id != CutId(0)).then_some((session.position.id.0, session.position.time)),
            lag_seconds: progress.behind_since.map_or(0.0, |since| since.age().as_secs_f64()),
            bytes_behind: self.changed_bytes(session.position.id).await?.saturating_sub(progress.covered),
            bytes_sent: traffic.total(),
            bricks: state.volume.bricks.iter().map(sent_by).collect(),
        })
    }

    /// The data that has changed since a cut, as far as writers have told the catalog.
    async fn changed_bytes(&self, since: CutId) -> Outcome<u64> {
        let (mut next, mut bytes, mut counted) = (Some(Cursor::after(since)), 0, 0);
        while let Some(cursor) = next {
            // A session that moves on meanwhile has just caught up with what was being counted.
            let Ok((differences, following)) = self.leader.differences(self.volume, (since, NOW), &cursor).await else {
                break;
            };
            let shards = stream::iter(sort(differences)?.1).map(|changed| {
                counted += 1;
                self.measure(changed, counted <= MEASURED)
            });
            bytes += shards.buffer_unordered(AT_ONCE).collect::<Vec<_>>().await.iter().sum::<u64>();
            next = following;
        }
        Ok(bytes)
    }

    async fn measure(&self, Changed { shard, row, from }: Changed, exactly: bool) -> u64 {
        for brick in row.sources(shard).into_iter().filter(|brick| exactly && self.replicas.is_up(*brick)) {
            let changes =
                Changes { brick, shard: row.piece(shard), from: from.unwrap_or(Version::EMPTY), to: row.version };
            if let Ok(list) = self.replicas.call(brick, &changes).await {
                return list
                    .changes
                    .iter()
                    .filter(|change| !change.hole)
                    .map(|change| (change.blocks.len() * BLOCK) as u64)
                    .sum();
            }
        }
        let inode = self.leader.inode_at(self.volume, shard.gfid, NOW).await.ok().flatten();
        inode.map_or(0, |inode| {
            inode.size.saturating_sub(shard.index.0.saturating_mul(inode.shard_size)).min(inode.shard_size)
        })
    }
}
