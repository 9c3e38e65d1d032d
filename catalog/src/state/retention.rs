//! What each brick must keep, and what it may drop.

use shardvol_format::catalog::{Collected, Retention, Shard};
use shardvol_format::{BrickId, Generation, ShardId, Version, VolumeId};

use super::tables::{ARRIVED, DROPPED, OPEN};
use super::tree::{PAGE, parse, shard_key, value_at};
use super::{Outcome, State};

/// The versions of a row of `shard` that `brick` may hold in `piece`, and must keep.
fn needed(shard: ShardId, row: &Shard, (piece, brick): (ShardId, BrickId)) -> impl Iterator<Item = Version> {
    let is_its = row.piece_on(shard, brick) == piece;
    let held = row.laggards.iter().filter(move |laggard| laggard.brick == brick).map(|laggard| laggard.holds);
    held.chain(row.bricks.contains(&brick).then_some(row.version)).filter(move |_| is_its)
}

impl State {
    pub(crate) async fn retention(&mut self, volume: VolumeId, brick: BrickId, shard: ShardId) -> Outcome<Retention> {
        let mut retention = Retention { horizon: self.horizon().await?, ..Retention::default() };
        let mut passing = Vec::new();
        for (volume, user) in self.users_of(volume, shard).await? {
            let lineage = self.lineage(&shard_key(volume, user)).await?;
            let needed_at = |cut| -> Outcome<Vec<Version>> {
                let row = value_at(&lineage, cut).map(parse::<Shard>).transpose()?;
                Ok(row.iter().flat_map(|row| needed(user, row, (shard, brick))).collect())
            };
            for cut in self.site.volume(volume)?.lasting() {
                retention.versions.extend(needed_at(cut)?);
            }
            for cut in self.site.volume(volume)?.pinned() {
                passing.extend(needed_at(cut)?);
            }
        }
        retention.live = !retention.versions.is_empty();
        retention.pinned = passing.iter().any(|version| !retention.versions.contains(version));
        if self.site.host(volume)?.moving.expected.contains(&(shard, brick)) {
            (retention.horizon, retention.live) = (Generation(0), true);
        }
        retention.versions.extend(passing);
        retention.versions.sort_unstable();
        retention.versions.dedup();
        let volume = self.writer_of(volume, shard.whole()).await?;
        if let Some((_, arrived)) = self.store.get(ARRIVED, &(volume, shard.whole())).await? {
            retention.versions.extend(needed(shard.whole(), &arrived, (shard, brick)));
        }
        if let Some(open) = self.store.get(OPEN, &(volume, shard)).await?
            && open.opened.bricks.contains(&brick)
        {
            let generation = open.opened.generation;
            retention.open = Some(Version::new(generation, open.reported.sequence_in(generation)));
            // A brick that has none of the generation's records starts from its base.
            retention.base = Some(open.opened.base_on(brick));
            retention.versions.push(open.reported);
        }
        Ok(retention)
    }

    /// Tells bricks to look at what they hold of a shard.
    pub(super) fn note_dropped(&mut self, shard: ShardId, bricks: &[BrickId]) {
        for brick in bricks {
            self.store.put(DROPPED, &(*brick, shard), &self.index);
        }
    }

    /// The same for the bricks of a value of a shard's row, each with its own piece.
    pub(super) fn note_released(&mut self, shard: ShardId, row: &Shard) {
        row.bricks.iter().for_each(|brick| self.note_dropped(row.piece_on(shard, *brick), &[*brick]));
    }

    pub(crate) async fn is_dropped(&mut self, brick: BrickId, shard: ShardId) -> Outcome<bool> {
        Ok(self.store.get(DROPPED, &(brick, shard)).await?.is_some())
    }

    pub(crate) async fn dropped(&mut self, brick: BrickId, after: Option<ShardId>) -> Outcome<Vec<(ShardId, u64)>> {
        let span = DROPPED.under(&brick).after(after.map(|shard| (brick, shard)).as_ref());
        Ok(self.store.scan(span, PAGE).await?.into_iter().map(|((_, shard), mark)| (shard, mark)).collect())
    }

    pub(super) async fn collected(&mut self, Collected { brick, shards }: Collected) -> Outcome {
        for (shard, mark) in shards {
            if self.store.get(DROPPED, &(brick, shard)).await? == Some(mark) {
                self.store.delete(DROPPED, &(brick, shard));
            }
        }
        Ok(())
    }
}
