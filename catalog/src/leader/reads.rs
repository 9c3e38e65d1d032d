//! What the leader reads from the state for the janitor, for sessions and for clients. Nothing here changes anything.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use shardvol_format::catalog::{Bookmark, FindLock, Holding, Lock, Part, Row, Standing};
use shardvol_format::{BrickId, CutId, Gfid, Message, SessionId, ShardId, VolumeId};
use tokio::time::{Instant, timeout_at};

use super::Leader;
use crate::state::{Abandoned, Cursor, Difference, Lagging, Outcome, Stray, Warmth};

/// How long a call waits for an advisory lock to go. It is well within the call's deadline.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

impl Leader {
    /// The leases whose writers are gone, once there are any.
    pub async fn abandoned(&self) -> Outcome<Vec<Abandoned>> {
        let mut seen = None;
        loop {
            let changed = self.0.office.next_change();
            let mut state = self.state().await;
            if seen.replace(state.abandonments) != Some(state.abandonments) {
                let found = state.abandoned().await?;
                if !found.is_empty() {
                    return Ok(found);
                }
            }
            drop(state);
            changed.await;
        }
    }

    /// The next shards that have a laggard.
    pub async fn lagging(&self, volume: VolumeId, after: Option<ShardId>) -> Outcome<Vec<Lagging>> {
        self.state().await.lagging(volume, after).await
    }

    /// The next shards that a brick should hold, and where to go on.
    pub async fn holdings(
        &self,
        volume: VolumeId,
        brick: BrickId,
        after: Bookmark,
    ) -> Outcome<(Vec<Holding>, Option<Bookmark>)> {
        self.state().await.holdings(volume, brick, after).await
    }

    /// The next rows that differ between two cuts that a session holds, and where to go on.
    pub async fn differences(
        &self,
        volume: VolumeId,
        cuts: (CutId, CutId),
        cursor: &Cursor,
    ) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        self.state().await.differences(volume, cuts, cursor).await
    }

    /// A row as a retained cut sees it.
    pub async fn value_at(&self, volume: VolumeId, gfid: Gfid, part: Part, cut: CutId) -> Outcome<Option<Bytes>> {
        self.state().await.value(&(volume, gfid, part), cut).await
    }

    pub async fn row_at<T: Message>(&self, volume: VolumeId, gfid: Gfid, part: Part, cut: CutId) -> Outcome<Option<T>> {
        self.state().await.row_at(&(volume, gfid, part), cut).await
    }

    /// The names that lead to an inode at a retained cut.
    pub async fn path_at(&self, volume: VolumeId, gfid: Gfid, cut: CutId) -> Outcome<Vec<Vec<u8>>> {
        self.state().await.path_at(volume, gfid, cut).await
    }

    /// The next rows that a retained cut sees, and where to go on.
    pub async fn walk(
        &self,
        volume: VolumeId,
        cut: CutId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<Row>, Option<(Gfid, Part)>)> {
        self.state().await.walk(volume, cut, after).await
    }

    /// The next rows that a session's secondary has changed by itself, and where to go on.
    pub async fn diverged(&self, session: SessionId, cursor: &Cursor) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        self.state().await.diverged(session, cursor).await
    }

    /// The next rows that a secondary knows to be damaged.
    pub async fn wanted(&self, volume: VolumeId, after: Option<(Gfid, Part)>) -> Outcome<Vec<(Gfid, Part)>> {
        self.state().await.wanted(volume, after).await
    }

    pub async fn standing(&self, session: SessionId) -> Outcome<Standing> {
        self.state().await.standing(session).await
    }

    /// The files with an open shard whose brick has returned, and may lack some of it.
    pub async fn open_across_returns(&self, volume: VolumeId) -> Outcome<BTreeSet<Gfid>> {
        let open = self.state().await.all_open(volume).await?.into_iter();
        Ok(open.filter(|open| !open.returned.is_empty()).map(|open| open.opened.shard.gfid).collect())
    }

    /// How many files wait for the recovery of what a dead writer left.
    pub async fn recovering(&self, volume: VolumeId) -> Outcome<u64> {
        Ok(self.state().await.writers(volume).await?.iter().filter(|(_, writer)| writer.abandoned).count() as u64)
    }

    /// The next shards of a volume, and where to go on.
    pub async fn next_shards(
        &self,
        volume: VolumeId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)> {
        self.state().await.next_shards(volume, after).await
    }

    /// The next shards that are warm, or cold and not yet where they belong, and where to go on.
    pub async fn warm_shards(
        &self,
        volume: VolumeId,
        after: Option<ShardId>,
    ) -> Outcome<(Vec<(ShardId, Warmth)>, Option<ShardId>)> {
        self.state().await.warm_shards(volume, after).await
    }

    /// Those of the shards that are not where they belong.
    pub async fn strays(&self, volume: VolumeId, shards: &[ShardId]) -> Outcome<Vec<Stray>> {
        self.moves().strays(volume, shards).await
    }

    /// The files with a shard that was opened on an earlier layout. It may have no row yet.
    pub async fn open_astray(&self, volume: VolumeId) -> Outcome<BTreeSet<Gfid>> {
        self.moves().open_astray(volume).await
    }

    /// A lock that is in the way of this one.
    pub(crate) async fn find_lock(&self, FindLock { volume, gfid, lock, wait }: FindLock) -> Outcome<Option<Lock>> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            let changed = self.0.office.next_change();
            let found = self.state().await.lock_against(volume, gfid, &lock).await?;
            if found.is_none() || !wait || timeout_at(deadline, changed).await.is_err() {
                return Ok(found);
            }
        }
    }
}
