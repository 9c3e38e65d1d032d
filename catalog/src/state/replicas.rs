//! Which bricks hold each shard, and which of them lag. Rows are amended in place, since this is
//! no change that a cut needs to see.

use std::collections::BTreeSet;

use shardvol_wire::catalog::{Bookmark, CatalogError, Healed, Holding, Lacks, Laggard, MoveReplica, Part, Shard};
use shardvol_wire::{BrickId, ShardId, Version, VolumeId, encode};

use super::tables::{LAGGING, LOANS, Lineage, OPEN, OpenShardState, TREE};
use super::tree::{NOW, PAGE, parse, shard_key, value_at};
use super::{Outcome, State};

/// A shard that has a laggard.
pub struct Lagging {
    pub shard: ShardId,
    pub row: Shard,
    /// While it is open, its writer heals it.
    pub open: Option<OpenShardState>,
}

pub(super) fn set_lagging(laggards: &mut Vec<Laggard>, brick: BrickId, holds: Version) {
    laggards.retain(|laggard| laggard.brick != brick);
    laggards.push(Laggard { brick, holds });
}

impl State {
    /// Keeps the indexes of a shard's row true, and tells bricks of what it has let go.
    pub(super) fn index_shard(&mut self, volume: VolumeId, shard: ShardId, old: &Lineage, new: &Lineage) -> Outcome {
        let newest = |lineage| value_at(lineage, NOW).map(parse::<Shard>).transpose();
        let (before, after) = (newest(old)?, newest(new)?);
        let lags = |row: &Option<Shard>| row.as_ref().is_some_and(|row| !row.laggards.is_empty());
        match (lags(&before), lags(&after)) {
            (false, true) => self.store.put(LAGGING, &(volume, shard), &()),
            (true, false) => self.store.delete(LAGGING, &(volume, shard)),
            _ => {}
        }
        if let Some(before) = before
            && after.is_none_or(|after| (after.origin, after.lender) != (before.origin, before.lender))
        {
            self.note_dropped(before.piece(shard), &before.bricks);
        }
        let lenders = |lineage: &Lineage| -> Outcome<BTreeSet<ShardId>> {
            let values = lineage.iter().filter_map(|(_, value)| value.as_ref());
            values.filter_map(|value| parse::<Shard>(value).map(|row| row.lender).transpose()).collect()
        };
        let (before, after) = (lenders(old)?, lenders(new)?);
        before.difference(&after).for_each(|piece| self.store.delete(LOANS, &(*piece, volume, shard)));
        after.difference(&before).for_each(|piece| self.store.put(LOANS, &(*piece, volume, shard), &()));
        Ok(())
    }

    /// The rows that may read from a piece: the shard's own, and those of its clones.
    pub(super) async fn users_of(&mut self, volume: VolumeId, piece: ShardId) -> Outcome<Vec<(VolumeId, ShardId)>> {
        let loans = self.store.scan(LOANS.under(&piece), usize::MAX).await?;
        Ok(loans.into_iter().map(|((_, volume, shard), ())| (volume, shard)).chain([(volume, piece)]).collect())
    }

    /// Changes every value of a shard's row.
    async fn amend(&mut self, volume: VolumeId, shard: ShardId, change: impl Fn(&mut Shard)) -> Outcome {
        let key = shard_key(volume, shard);
        let old = self.lineage(&key).await?;
        let mut new = old.clone();
        for value in new.iter_mut().filter_map(|(_, value)| value.as_mut()) {
            let mut row: Shard = parse(value)?;
            change(&mut row);
            *value = encode(&row).into();
        }
        self.save(&key, &old, &new).await
    }

    pub(super) async fn healed(&mut self, Healed { volume, shard, piece, brick, version }: Healed) -> Outcome {
        let heal = |row: &mut Shard| {
            if (row.piece(shard), row.version) == (piece, version) {
                row.laggards.retain(|laggard| laggard.brick != brick)
            }
        };
        self.amend(volume, shard, heal).await
    }

    pub(super) async fn lacks(&mut self, Lacks { volume, shard: piece, brick, version }: Lacks) -> Outcome {
        if let Some(mut open) = self.store.get(OPEN, &(volume, piece)).await? {
            if version == Some(open.opened.base)
                || version.is_some_and(|version| version.generation == open.opened.generation)
            {
                return Err(CatalogError::Superseded);
            }
            if version.is_none() && open.opened.bricks.contains(&brick) && !open.doubted.contains(&brick) {
                open.doubted.push(brick);
                set_lagging(&mut open.opened.laggards, brick, Version::EMPTY);
                self.store.put(OPEN, &(volume, piece), &open);
            }
        }
        for (volume, shard) in self.users_of(volume, piece).await? {
            self.forget_arrival(volume, shard).await?;
            let mark = |row: &mut Shard| {
                let is_news =
                    |version| row.version == version && !row.laggards.iter().any(|laggard| laggard.brick == brick);
                if row.piece(shard) == piece && row.bricks.contains(&brick) && version.is_none_or(is_news) {
                    set_lagging(&mut row.laggards, brick, Version::EMPTY);
                }
            };
            self.amend(volume, shard, mark).await?;
        }
        Ok(())
    }

    /// The shard never has fewer copies than before: `to` has the version, or `from` has not.
    pub(super) async fn move_replica(
        &mut self,
        MoveReplica { volume, shard, from, to, copied }: MoveReplica,
    ) -> Outcome {
        let is_open = self.store.get(OPEN, &(volume, shard)).await?.is_some();
        let row = self.row_at::<Shard>(&shard_key(volume, shard), NOW).await?.filter(|row| {
            let loses_nothing = (row.version, row.lender) == (copied.version, copied.lender)
                || row.laggards.iter().any(|laggard| laggard.brick == from);
            !is_open && loses_nothing && row.bricks.contains(&from) && !row.bricks.contains(&to)
        });
        row.ok_or(CatalogError::Superseded)?;
        self.forget_arrival(volume, shard).await?;
        self.note_dropped(copied.piece(shard), &[from]);
        let replace = |row: &mut Shard| {
            if let Some(place) =
                row.bricks.iter().position(|brick| *brick == from).filter(|_| !row.bricks.contains(&to))
            {
                row.bricks[place] = to;
                row.laggards.retain(|laggard| laggard.brick != from);
                let descends =
                    (row.origin, row.lender) == (copied.origin, copied.lender) && row.version >= copied.version;
                set_lagging(&mut row.laggards, to, if descends { copied.version } else { Version::EMPTY });
            }
        };
        self.amend(volume, shard, replace).await
    }

    pub(crate) async fn lagging(&mut self, volume: VolumeId, after: Option<ShardId>) -> Outcome<Vec<Lagging>> {
        let (span, mut found) = (LAGGING.under(&volume).after(after.map(|shard| (volume, shard)).as_ref()), Vec::new());
        for (key @ (_, shard), ()) in self.store.scan(span, PAGE).await? {
            let (row, open) = (self.row_at(&shard_key(volume, shard), NOW).await?, self.store.get(OPEN, &key).await?);
            found.extend(row.map(|row| Lagging { shard, row, open }));
        }
        Ok(found)
    }

    pub(crate) async fn all_open(&mut self, volume: VolumeId) -> Outcome<Vec<OpenShardState>> {
        Ok(self.store.scan(OPEN.under(&volume), usize::MAX).await?.into_iter().map(|(_, open)| open).collect())
    }

    pub(crate) async fn holdings(
        &mut self,
        volume: VolumeId,
        brick: BrickId,
        (gfid, part): Bookmark,
    ) -> Outcome<(Vec<Holding>, Option<Bookmark>)> {
        let (page, mut found) =
            (self.store.scan(TREE.under(&volume).after(Some(&(volume, gfid, part))), PAGE).await?, Vec::new());
        for ((_, gfid, part), lineage) in &page {
            let (Part::Shard(index), Some(value)) = (part, value_at(lineage, NOW)) else { continue };
            let (shard, mut row) = (ShardId { gfid: *gfid, index: *index }, parse::<Shard>(value)?);
            if row.bricks.contains(&brick) {
                let open = self.store.get(OPEN, &(volume, shard)).await?;
                row.version = open
                    .as_ref()
                    .filter(|open| !open.staged && row.lender.is_none())
                    .map_or(row.version, |open| open.reported);
                found.push(Holding { shard, row, is_open: open.is_some() });
            }
        }
        Ok((found, page.get(PAGE - 1).map(|((_, gfid, part), _)| (*gfid, part.clone()))))
    }
}
