//! Which bricks hold each shard, and which of them lag. Rows are amended in place, since this is
//! no change that a cut needs to see.

use std::collections::BTreeSet;

use shardvol_format::catalog::{Bookmark, CatalogError, Healed, Holding, Lacks, Laggard, MoveReplica, Part, Shard};
pub(super) use shardvol_format::stored::rows::set_lagging;
use shardvol_format::{BrickId, CutId, Gfid, ShardId, Version, VolumeId, encode};

use super::tables::{LAGGING, LOANS, Lineage, OPEN, OpenShardState, TREE};
use super::tree::{NOW, PAGE, parse, shard_key, value_at};
use super::{Outcome, State};
use crate::state::tables::ARRIVED;

/// A shard that has a laggard.
pub struct Lagging {
    pub shard: ShardId,
    pub row: Shard,
    /// While it is open, its writer heals it.
    pub open: Option<OpenShardState>,
}

/// A shard as these cuts see it, with each value once.
fn rows_at(lineage: &Lineage, cuts: impl IntoIterator<Item = CutId>) -> Outcome<Vec<Shard>> {
    let mut values: Vec<_> = cuts.into_iter().filter_map(|cut| value_at(lineage, cut)).collect();
    values.dedup();
    values.into_iter().map(parse).collect()
}

/// A shard as snapshots have it, and as it is now unless the last of them has that and it is closed.
fn lasting_rows(lineage: &Lineage, cuts: &[CutId], is_open: bool) -> Outcome<(Vec<Shard>, Option<Shard>)> {
    let kept = rows_at(lineage, cuts.iter().copied().filter(|cut| *cut != NOW))?;
    let newest = rows_at(lineage, [NOW])?.pop().filter(|row| is_open || kept.last() != Some(row));
    Ok((kept, newest))
}

impl State {
    /// Keeps the indexes of a shard's row true, and tells bricks of what it has let go.
    pub(super) fn index_shard(&mut self, volume: VolumeId, shard: ShardId, old: &Lineage, new: &Lineage) -> Outcome {
        let newest = |lineage| value_at(lineage, NOW).map(parse::<Shard>).transpose();
        let (before, after) = (newest(old)?, newest(new)?);
        let state = self.site.volume(volume)?;
        let cuts: BTreeSet<_> = state.lasting().into_iter().chain(state.pinned()).collect();
        let lags = |rows: Vec<Shard>| rows.iter().any(|row| !row.laggards.is_empty());
        if lags(rows_at(new, cuts)?) {
            self.store.put(LAGGING, &(volume, shard), &());
        } else if lags(rows_at(old, old.iter().map(|(born, _)| *born))?) {
            self.store.delete(LAGGING, &(volume, shard));
        }
        if let Some(before) = before
            && after.is_none_or(|after| {
                (after.origin, after.lender, after.code) != (before.origin, before.lender, before.code)
            })
        {
            self.note_released(shard, &before);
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
        let piece = piece.whole();
        let loans = self.store.scan(LOANS.under(&piece), usize::MAX).await?;
        Ok(loans
            .into_iter()
            .map(|((_, volume, shard), ())| (volume, shard))
            .chain(self.site.family(volume)?.into_iter().map(|volume| (volume, piece)))
            .collect())
    }

    /// Of the volumes on these bricks, the one that is writing a piece, if any is.
    pub(super) async fn writer_of(&mut self, volume: VolumeId, piece: ShardId) -> Outcome<VolumeId> {
        for other in self.site.family(volume)?.into_iter().filter(|other| *other != volume) {
            if self.store.get(OPEN, &(other, piece)).await?.is_some()
                || self.store.get(ARRIVED, &(other, piece)).await?.is_some()
            {
                return Ok(other);
            }
        }
        Ok(volume)
    }

    /// Only their writers know which bricks hold the versions at which open shards stand. Before those go
    /// into a snapshot, each brick is made to prove it.
    pub(super) async fn doubt_open(&mut self, volume: VolumeId) -> Outcome {
        for OpenShardState { opened, .. } in self.all_open(volume).await? {
            let Some(newest) = self.row_at::<Shard>(&shard_key(volume, opened.shard), NOW).await? else { continue };
            let doubt = |row: &mut Shard| {
                if row.version == newest.version && row.version.generation == opened.generation {
                    row.laggards = row
                        .bricks
                        .iter()
                        .map(|brick| Laggard { brick: *brick, holds: opened.base_on(*brick) })
                        .collect();
                }
            };
            self.amend(volume, opened.shard, doubt).await?;
        }
        Ok(())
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
            if (row.piece_on(shard, brick), row.version) == (piece, version) {
                row.laggards.retain(|laggard| laggard.brick != brick)
            }
        };
        self.amend(volume, shard, heal).await
    }

    pub(super) async fn lacks(&mut self, Lacks { volume, shard: piece, brick, version }: Lacks) -> Outcome {
        self.doubt_copies(volume, brick, Some(piece))?;
        let volume = self.writer_of(volume, piece).await?;
        if let Some(mut open) = self.store.get(OPEN, &(volume, piece)).await?
            && version.is_none()
            && open.opened.bricks.contains(&brick)
            && !open.doubted.contains(&brick)
        {
            open.doubted.push(brick);
            set_lagging(&mut open.opened.laggards, brick, Version::EMPTY);
            self.store.put(OPEN, &(volume, piece), &open);
        }
        for (volume, shard) in self.users_of(volume, piece).await? {
            self.forget_arrival(volume, shard).await?;
            let mark = |row: &mut Shard| {
                let is_news =
                    |version| row.version == version && !row.laggards.iter().any(|laggard| laggard.brick == brick);
                if row.piece_on(shard, brick) == piece && row.bricks.contains(&brick) && version.is_none_or(is_news) {
                    set_lagging(&mut row.laggards, brick, Version::EMPTY);
                }
            };
            self.amend(volume, shard, mark).await?;
            self.want_if_lost(volume, shard).await?;
        }
        Ok(())
    }

    /// The shard never has fewer copies than before: `to` has the version, or `from` has not. A fragment moves only
    /// where `to` has it, since the others may not be enough to make it later.
    pub(super) async fn move_replica(
        &mut self,
        MoveReplica { volume, shard, from, to, copied }: MoveReplica,
    ) -> Outcome {
        let is_open = self.store.get(OPEN, &(volume, shard)).await?.is_some();
        let rows = rows_at(&self.lineage(&shard_key(volume, shard)).await?, self.site.volume(volume)?.lasting())?;
        let fragment = |row: &Shard| row.code.map(|_| (row.piece_on(shard, from), row.version));
        let is_meant = |row: &Shard| row.bricks.contains(&from) && fragment(row) == fragment(&copied);
        let row = rows.iter().rfind(|row| is_meant(row)).filter(|row| {
            let loses_nothing = (row.version, row.lender) == (copied.version, copied.lender)
                || row.laggards.iter().any(|laggard| laggard.brick == from);
            !is_open && loses_nothing && !row.bricks.contains(&to)
        });
        let is_wanted = self.site.volume(volume)?.volume.is_staying(to);
        row.filter(|_| is_wanted).ok_or(CatalogError::Superseded)?;
        self.forget_arrival(volume, shard).await?;
        self.note_dropped(copied.piece_on(shard, from), &[from]);
        let replace = |row: &mut Shard| {
            if let Some(place) = row
                .bricks
                .iter()
                .position(|brick| *brick == from)
                .filter(|_| is_meant(row) && !row.bricks.contains(&to))
            {
                row.bricks[place] = to;
                row.laggards.retain(|laggard| laggard.brick != from);
                let descends = row.descends_from(&copied) || row.code.is_some();
                set_lagging(&mut row.laggards, to, if descends { copied.version } else { Version::EMPTY });
            }
        };
        self.amend(volume, shard, replace).await
    }

    /// Snapshots come first, so that each catch-up can build on the one before.
    pub(crate) async fn lagging(&mut self, volume: VolumeId, mut after: Option<ShardId>) -> Outcome<Vec<Lagging>> {
        let (cuts, mut found) = (self.site.volume(volume)?.lasting(), Vec::new());
        loop {
            let page = self
                .store
                .scan(LAGGING.under(&volume).after(after.map(|shard| (volume, shard)).as_ref()), PAGE)
                .await?;
            for (key @ (_, shard), ()) in page.iter().copied() {
                let (lineage, open) =
                    (self.lineage(&shard_key(volume, shard)).await?, self.store.get(OPEN, &key).await?);
                let (kept, newest) = lasting_rows(&lineage, &cuts, open.is_some())?;
                // No writer touches fragments.
                let newest = newest.map(|row| Lagging { shard, open: open.filter(|_| row.code.is_none()), row });
                let all = kept.into_iter().map(|row| Lagging { shard, row, open: None }).chain(newest);
                found.extend(all.filter(|lagging| !lagging.row.laggards.is_empty()));
                after = Some(shard);
            }
            if !found.is_empty() || page.len() < PAGE {
                return Ok(found);
            }
        }
    }

    pub(crate) async fn all_open(&mut self, volume: VolumeId) -> Outcome<Vec<OpenShardState>> {
        Ok(self.store.scan(OPEN.under(&volume), usize::MAX).await?.into_iter().map(|(_, open)| open).collect())
    }

    pub(crate) async fn holdings(
        &mut self,
        volume: VolumeId,
        brick: BrickId,
        after: Bookmark,
    ) -> Outcome<(Vec<Holding>, Option<Bookmark>)> {
        let mut rest = self.site.family(volume)?.into_iter().filter(|volume| *volume >= after.0);
        let Some(volume) = rest.next() else { return Ok((Vec::new(), None)) };
        let (cuts, mut found) = (self.site.volume(volume)?.lasting(), Vec::new());
        let page =
            self.store.scan(TREE.under(&volume).after(Some(&after).filter(|after| after.0 == volume)), PAGE).await?;
        for ((_, gfid, part), lineage) in &page {
            let Part::Shard(index) = *part else { continue };
            let shard = ShardId { gfid: *gfid, index };
            let open = self.store.get(OPEN, &(volume, shard)).await?;
            let (mut rows, mut newest) = lasting_rows(lineage, &cuts, open.is_some())?;
            rows.retain(|row| row.bricks.contains(&brick));
            newest.take_if(|row| !row.bricks.contains(&brick));
            let is_open = newest.as_ref().is_some_and(|row| row.code.is_none()) && open.is_some();
            if let Some((row, open)) = newest
                .as_mut()
                .zip(open)
                .filter(|(row, open)| !open.staged && row.lender.is_none() && row.code.is_none())
            {
                row.version = open.reported;
            }
            rows.extend(newest);
            found.extend((!rows.is_empty()).then_some(Holding { volume, shard, rows, is_open }));
        }
        let next_volume = rest.next().map(|volume| (volume, Gfid::default(), Part::Inode));
        Ok((found, page.get(PAGE - 1).map(|(key, _)| key.clone()).or(next_volume)))
    }
}
