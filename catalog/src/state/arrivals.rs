//! What a secondary builds each arriving shard on, so that as little as possible has to travel.
//!
//! In order: what arrived for an earlier try, the shard as it is shown, the shard that it is a
//! clone of, and nothing. A new shard still gets a basis for deltas, by the path of its file.

use shardvol_format::catalog::*;
use shardvol_format::{BLOCK, CutId, Gfid, ShardId, ShardIndex, Version, VolumeId};

use super::tables::{ARRIVALS, ARRIVED, OPEN, WANTED};
use super::tree::shard_key;
use super::{NOW, Outcome, State};

fn stretch(shard: ShardId, row: Shard, first: i64, shard_size: u64) -> Stretch {
    Stretch { shard, row, blocks: first..first + (shard_size / BLOCK as u64) as i64 }
}

impl State {
    async fn staged_row(&mut self, volume: VolumeId, shard: ShardId) -> Outcome<Option<Shard>> {
        let (key, epoch) = (shard_key(volume, shard), self.site.volume(volume)?.epoch);
        let is_staged = self.lineage(&key).await?.last().is_some_and(|(born, _)| *born == epoch);
        Ok(self.row_at(&key, NOW).await?.filter(|_| is_staged))
    }

    /// A shard as it is shown and its version at the common cut, if it descends from that and is sound.
    async fn common(&mut self, volume: VolumeId, shard: ShardId, position: CutId) -> Outcome<Option<(Shard, Version)>> {
        let key = shard_key(volume, shard);
        let is_sound = self.store.get(WANTED, &key).await?.is_none();
        let both = self.row::<Shard>(&key).await?.zip(self.row_at::<Shard>(&key, position).await?);
        Ok(both
            .filter(|(shown, then)| is_sound && shown.origin == then.origin && !shown.is_lost())
            .map(|(shown, then)| (shown, then.version)))
    }

    /// A clone of the offered shard's source, and the primary's version that this is.
    async fn clone_kin(
        &mut self,
        volume: VolumeId,
        offer: &Offer,
        position: CutId,
    ) -> Outcome<Option<(Shard, Version)>> {
        let (source, row, version) = match offer.kin {
            _ if self.store.get(WANTED, &shard_key(volume, offer.shard)).await?.is_some() => return Ok(None),
            Some((source, Kinship::Staged(version))) => (source, self.staged_row(volume, source).await?, version),
            Some((source, Kinship::Common(version))) => {
                let unchanged =
                    self.common(volume, source, position).await?.filter(|(shown, then)| shown.version == *then);
                (source, unchanged.map(|(shown, _)| shown), version)
            }
            _ => return Ok(None),
        };
        let Some(row) = row else { return Ok(None) };
        let (lender, cloned) =
            (Some(row.piece(source)).filter(|piece| *piece != offer.shard), Some((source, row.label())));
        Ok(Some((Shard { origin: self.next_generation().await?, lender, cloned, ..row }, version)))
    }

    /// What may be like a shard that is built on nothing.
    async fn likeness(
        &mut self,
        volume: VolumeId,
        Offer { shard, shard_size, kin, path, .. }: &Offer,
    ) -> Outcome<Vec<Stretch>> {
        for shard in kin.iter().map(|(source, _)| *source).chain([*shard]) {
            if let Some(row) = self.row_at(&shard_key(volume, shard), NOW).await? {
                return Ok(vec![stretch(shard, row, 0, *shard_size)]);
            }
        }
        let mut found = (!path.is_empty()).then_some(Child { gfid: Gfid::ROOT, kind: Kind::Directory });
        for name in path {
            let Some(parent) = found else { break };
            found = self.row(&(volume, parent.gfid, Part::Entry(name.clone()))).await?;
        }
        let Some(Child { gfid, kind: Kind::File }) = found else { return Ok(Vec::new()) };
        let Inode { kind: Kind::File, shard_size: size, .. } = self.inode(volume, gfid).await? else {
            return Ok(Vec::new());
        };
        let start = shard.index.0.saturating_mul(*shard_size).min(MAX_FILE_SIZE);
        let rows = self.shards(volume, gfid, start / size..(start + shard_size).div_ceil(size)).await?;
        let first = |index: ShardIndex| (index.0 * size / BLOCK as u64) as i64 - (start / BLOCK as u64) as i64;
        Ok(rows.into_iter().map(|(index, row)| stretch(ShardId { gfid, index }, row, first(index), size)).collect())
    }

    pub(super) async fn open_staged(&mut self, OpenStaged { stage, offer }: OpenStaged) -> Outcome<Staging> {
        let (volume, Offer { shard, label, .. }) = (self.staging(stage)?, offer.clone());
        if self.staged_row(volume, shard).await?.is_some() {
            return Ok(Staging::Done);
        }
        let position = self.site.session(stage.session)?.1.position.id;
        let (common, arrived) =
            (self.common(volume, shard, position).await?, self.store.get(ARRIVED, &(volume, shard)).await?);
        let leads_there = |(have, _): &(Have, Shard)| {
            have.origin == label.origin && have.below <= label.version && (common.is_some() || !have.is_diverged)
        };
        let at = |version| Have::all_of(Label { version, ..label });
        let (have, base) = match (arrived.filter(leads_there), offer.from.zip(common.clone())) {
            (Some((have, row)), _) => (have, Some(row)),
            (None, Some((from, (row, then)))) => (Have { is_diverged: row.version != then, ..at(from) }, Some(row)),
            (None, None) => self
                .clone_kin(volume, &offer, position)
                .await?
                .map_or((at(Version::EMPTY), None), |(row, version)| (at(version), Some(row))),
        };
        let whole = base.clone().filter(|_| have.edge == 0);
        let (is_base, basis) = match whole {
            Some(row) if have == Have::all_of(label) => {
                return self.put_row(&shard_key(volume, shard), &row).await.map(|()| Staging::Done);
            }
            Some(row) => (true, vec![stretch(shard, row, 0, offer.shard_size)]),
            None => (false, self.likeness(volume, &offer).await?),
        };
        let (opened, diverged) =
            (self.begin_generation(volume, shard, base, true, &[]).await?, common.filter(|_| have.is_diverged));
        Ok(Staging::Open(Box::new(Intake {
            volume: self.site.volume(volume)?.volume.clone(),
            opened,
            have,
            diverged,
            basis,
            is_base,
        })))
    }

    pub(super) async fn stage_shard(&mut self, StageShard { stage, have, closed }: StageShard) -> Outcome {
        let key @ (volume, shard) = (self.staging(stage)?, closed.shard);
        let open = self.store.get(OPEN, &key).await?.filter(|open| open.opened.generation == closed.generation);
        let row = open.ok_or(CatalogError::Superseded)?.row(closed);
        if have.edge == 0 {
            self.store.delete(OPEN, &key);
            self.put_shard(volume, shard, row.clone()).await?;
        }
        self.forget_arrival(volume, shard).await?;
        row.inspect(|row| self.store.put(ARRIVED, &key, &(have, row.clone())));
        let arrivals = self.store.get(ARRIVALS, &volume).await?.unwrap_or(0);
        self.store.put(ARRIVALS, &volume, &(arrivals + 1));
        Ok(())
    }

    /// Lets bricks drop what arrived of a shard, unless its row has come to name that.
    pub(super) async fn forget_arrival(&mut self, volume: VolumeId, shard: ShardId) -> Outcome {
        if let Some((_, arrived)) = self.store.get(ARRIVED, &(volume, shard)).await? {
            self.store.delete(ARRIVED, &(volume, shard));
            if self
                .row_at::<Shard>(&shard_key(volume, shard), NOW)
                .await?
                .is_none_or(|row| row.version != arrived.version)
            {
                self.note_released(shard, &arrived);
            }
        }
        Ok(())
    }

    /// A shard that is coded before its cut is whole has still arrived, should another cut take that one's place.
    pub(super) async fn move_arrival(&mut self, volume: VolumeId, shard: ShardId, moved: &[Shard]) -> Outcome {
        if let Some((have, arrived)) = self.store.get(ARRIVED, &(volume, shard)).await?
            && let Some(row) = moved.iter().find(|row| (row.label(), row.lender) == (arrived.label(), None))
            && row.code.is_some()
        {
            self.note_released(shard, &arrived);
            self.store.put(ARRIVED, &(volume, shard), &(have, row.clone()));
            return Ok(());
        }
        self.forget_arrival(volume, shard).await
    }

    pub(super) async fn forget_arrivals(&mut self, volume: VolumeId) -> Outcome {
        for ((_, shard), _) in self.store.scan(ARRIVED.under(&volume), usize::MAX).await? {
            self.forget_arrival(volume, shard).await?;
        }
        Ok(())
    }
}
