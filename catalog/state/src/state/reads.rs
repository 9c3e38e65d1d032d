//! What the leader, a node and a rescue read of the state. Each read is the call of the part that knows the answer.

use bytes::Bytes;
use shardvol_format::catalog::{
    Bookmark, Child, Glance, Holding, Inode, Lock, Part, Place, Policy, Quota, Retention, Row, Shard, Stage, Standing,
    Usage,
};
use shardvol_format::stored::rows::{OpenShardState, RowKey, Warmth, Writer};
use shardvol_format::stored::state::Cursor;
use shardvol_format::{BrickId, CutId, Generation, Gfid, Message, SessionId, ShardId, ShardIndex, VolumeId};

use super::State;
use crate::placement::Stray;
use crate::replicas::Lagging;
use crate::tree::{Described, Difference};
use crate::writers::{Abandoned, Writing};
use crate::{Outcome, files, generations, locks, placement, quotas, replicas, sessions, tree, volumes, writers};

impl<P> State<P> {
    pub async fn inode(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Inode> {
        tree::inode(&mut self.cx, volume, gfid).await
    }

    /// The inode, which must be that of a regular file.
    pub async fn file(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Inode> {
        tree::file(&mut self.cx, volume, gfid).await
    }

    /// What a name stands for, once it is known to be a name in a directory.
    pub async fn child(&mut self, volume: VolumeId, at: &Place) -> Outcome<Option<Child>> {
        tree::child(&mut self.cx, volume, at).await
    }

    pub async fn list_directory(
        &mut self,
        volume: VolumeId,
        gfid: Gfid,
        after: Vec<u8>,
        limit: usize,
    ) -> Outcome<Vec<(Vec<u8>, Child)>> {
        tree::list_directory(&mut self.cx, volume, gfid, after, limit).await
    }

    pub async fn xattr(&mut self, volume: VolumeId, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
        tree::xattr(&mut self.cx, volume, gfid, name).await
    }

    pub async fn xattrs(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        tree::xattrs(&mut self.cx, volume, gfid).await
    }

    pub async fn glance(&mut self, call: Glance) -> Outcome<(Inode, Vec<(ShardIndex, Shard)>)> {
        tree::glance(&mut self.cx, call).await
    }

    pub async fn next_shard(&mut self, volume: VolumeId, gfid: Gfid, from: ShardIndex) -> Outcome<Option<ShardIndex>> {
        tree::next_shard(&mut self.cx, volume, gfid, from).await
    }

    pub async fn shard_page(&mut self, volume: VolumeId, gfid: Gfid, page: u64) -> Outcome<Vec<(ShardIndex, Shard)>> {
        tree::shard_page(&mut self.cx, volume, gfid, page).await
    }

    /// The next files that have no name.
    pub async fn orphans(&mut self, volume: VolumeId, after: Gfid) -> Outcome<Vec<Gfid>> {
        tree::orphans(&mut self.cx, volume, after).await
    }

    /// The names that lead to an inode at a cut, by the last that it was given.
    pub async fn path_at(&mut self, volume: VolumeId, gfid: Gfid, cut: CutId) -> Outcome<Vec<Vec<u8>>> {
        tree::path_at(&mut self.cx.store, volume, gfid, cut).await
    }

    pub async fn row_at<T: Message>(&mut self, key: &RowKey, cut: CutId) -> Outcome<Option<T>> {
        tree::row_at(&mut self.cx.store, key, cut).await
    }

    pub async fn value(&mut self, key: &RowKey, cut: CutId) -> Outcome<Option<Bytes>> {
        tree::value(&mut self.cx.store, key, cut).await
    }

    /// The next rows that a retained cut sees, and where to go on.
    pub async fn walk(
        &mut self,
        volume: VolumeId,
        cut: CutId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<Row>, Option<(Gfid, Part)>)> {
        tree::walk(&mut self.cx.store, volume, cut, after).await
    }

    /// The next rows that differ between two retained cuts, and where to go on.
    pub async fn differences(
        &mut self,
        volume: VolumeId,
        cuts: (CutId, CutId),
        cursor: &Cursor,
    ) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        tree::differences(&mut self.cx, volume, cuts, cursor).await
    }

    /// All rows of a GFID, if the cut sees its inode.
    pub async fn described(&mut self, volume: VolumeId, cut: CutId, gfid: Gfid) -> Outcome<Option<Described>> {
        tree::described(&mut self.cx.store, volume, cut, gfid).await
    }

    pub async fn reserved(&mut self, volume: VolumeId) -> Outcome<u64> {
        files::reserved(&mut self.cx.store, volume).await
    }

    pub async fn lock_against(&mut self, volume: VolumeId, gfid: Gfid, lock: &Lock) -> Outcome<Option<Lock>> {
        locks::lock_against(&mut self.cx.store, volume, gfid, lock).await
    }

    pub async fn writer(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writer>> {
        writers::writer(&mut self.cx.store, volume, gfid).await
    }

    pub async fn writers(&mut self, volume: VolumeId) -> Outcome<Vec<(Gfid, Writer)>> {
        writers::writers(&mut self.cx.store, volume).await
    }

    pub async fn abandoned(&mut self) -> Outcome<Vec<Abandoned>> {
        writers::abandoned(&mut self.cx).await
    }

    pub async fn all_open(&mut self, volume: VolumeId) -> Outcome<Vec<OpenShardState>> {
        writers::all_open(&mut self.cx.store, volume).await
    }

    pub async fn writing(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Writing>> {
        writers::writing(&mut self.cx.store, volume, gfid).await
    }

    /// The policy that holds for an inode, and the directory that it is from. One that is left only in snapshots goes
    /// by where it last was. If a directory on the way is gone or has yet to arrive, the root's holds, from nowhere.
    pub async fn policy(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<(Option<Gfid>, Policy)> {
        placement::policy(&mut self.cx, volume, gfid).await
    }

    /// Whether a shard may stay on these bricks.
    pub async fn fits(&mut self, volume: VolumeId, shard: ShardId, bricks: &[BrickId]) -> Outcome<bool> {
        placement::fits(&mut self.cx, volume, shard, bricks).await
    }

    /// The shards that are open or have arrived, with their bricks. They may have no row yet.
    pub async fn unfinished(&mut self, volume: VolumeId) -> Outcome<Vec<(ShardId, Vec<BrickId>)>> {
        placement::unfinished(&mut self.cx.store, volume).await
    }

    /// About how many shards each brick has yet to get, because its set has changed.
    pub async fn owed(&mut self, volume: VolumeId) -> Outcome<Vec<(BrickId, u64)>> {
        placement::owed(&mut self.cx, volume).await
    }

    pub async fn stray(&mut self, volume: VolumeId, shard: ShardId) -> Outcome<Option<Stray>> {
        placement::stray(&mut self.cx, volume, shard).await
    }

    /// The next shards that any cut sees, and where to go on.
    pub async fn next_shards(
        &mut self,
        volume: VolumeId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<ShardId>, Option<(Gfid, Part)>)> {
        placement::next_shards(&mut self.cx.store, volume, after).await
    }

    /// The next shards that have a note, and where to go on.
    pub async fn warm_shards(
        &mut self,
        volume: VolumeId,
        after: Option<ShardId>,
    ) -> Outcome<(Vec<(ShardId, Warmth)>, Option<ShardId>)> {
        placement::warm_shards(&mut self.cx.store, volume, after).await
    }

    /// The shards on the fullest of these bricks.
    pub async fn most_on(&mut self, bricks: Vec<BrickId>) -> Outcome<u64> {
        placement::most_on(&mut self.cx.store, bricks).await
    }

    /// Snapshots come first, so that each catch-up can build on the one before.
    pub async fn lagging(&mut self, volume: VolumeId, after: Option<ShardId>) -> Outcome<Vec<Lagging>> {
        replicas::lagging(&mut self.cx, volume, after).await
    }

    pub async fn holdings(
        &mut self,
        volume: VolumeId,
        brick: BrickId,
        after: Bookmark,
    ) -> Outcome<(Vec<Holding>, Option<Bookmark>)> {
        replicas::holdings(&mut self.cx, volume, brick, after).await
    }

    pub async fn retention(&mut self, volume: VolumeId, brick: BrickId, shard: ShardId) -> Outcome<Retention> {
        replicas::retention(&mut self.cx, volume, brick, shard).await
    }

    pub async fn dropped(&mut self, brick: BrickId, after: Option<ShardId>) -> Outcome<Vec<(ShardId, u64)>> {
        replicas::dropped(&mut self.cx.store, brick, after).await
    }

    pub async fn is_dropped(&mut self, brick: BrickId, shard: ShardId) -> Outcome<bool> {
        replicas::is_dropped(&mut self.cx.store, brick, shard).await
    }

    pub async fn standing(&mut self, session: SessionId) -> Outcome<Standing> {
        sessions::standing(&mut self.cx, session).await
    }

    pub async fn diverged(
        &mut self,
        session: SessionId,
        cursor: &Cursor,
    ) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        sessions::diverged(&mut self.cx, session, cursor).await
    }

    /// The next rows that are wanted.
    pub async fn wanted(&mut self, volume: VolumeId, after: Option<(Gfid, Part)>) -> Outcome<Vec<(Gfid, Part)>> {
        sessions::wanted(&mut self.cx.store, volume, after).await
    }

    /// Whether any row of a file is staged.
    pub async fn is_staged(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<bool> {
        sessions::is_staged(&mut self.cx, volume, gfid).await
    }

    /// The next directories that have a limit.
    pub async fn quotas(&mut self, volume: VolumeId, after: Gfid) -> Outcome<Vec<Quota>> {
        quotas::quotas(&mut self.cx, volume, after).await
    }

    /// The directory in which an inode counts, and then those above it that have a limit, nearest first.
    pub async fn quotas_over(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Quota>> {
        quotas::quotas_over(&mut self.cx, volume, gfid).await
    }

    /// The directory in which an inode counts, and as what. One that is gone is nothing.
    pub async fn charged(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<(Gfid, Usage)> {
        quotas::charged(&mut self.cx, volume, gfid).await
    }

    pub async fn is_counting(&mut self, volume: VolumeId) -> Outcome<bool> {
        quotas::is_counting(&mut self.cx, volume).await
    }

    /// Whether `AdvanceCensus` has anything to do.
    pub async fn is_census_due(&mut self, volume: VolumeId) -> Outcome<bool> {
        quotas::is_census_due(&mut self.cx, volume).await
    }

    /// The first generation that has not been given out.
    pub async fn first_unused_generation(&mut self) -> Outcome<Generation> {
        generations::horizon(&mut self.cx.store).await
    }

    pub fn check_writable(&self, volume: VolumeId) -> Outcome {
        volumes::check_writable(&self.cx.site, volume)
    }

    /// Checks that this site may change a volume's rows, though perhaps no client may.
    pub fn check_own_tree(&self, volume: VolumeId) -> Outcome {
        quotas::check_own_tree(&self.cx.site, volume)
    }

    pub fn staging(&self, stage: Stage) -> Outcome<VolumeId> {
        sessions::staging(&self.cx.site, stage)
    }
}
