//! A secondary's side of a session: rows and shards that no reader sees until one commit shows all.
//!
//! Staged values are written in the volume's epoch, and readers look at the cut before it.

use shardvol_wire::catalog::{
    BeginStage, CatalogError, Child, FsError, Inode, OpenStaged, Pair, Part, Publish, Resume, Resumed, Row, Shard,
    Stage, StageRows, StageShard, Staging,
};
use shardvol_wire::options::SHARD_SIZES;
use shardvol_wire::{CutId, Gfid, ShardId, VolumeId, decode};

use super::site::Inbound;
use super::tables::{ARRIVED, BORN, OPEN};
use super::tree::{NOW, PAGE, shard_key};
use super::{Outcome, State};

/// Checks that a row from the other site can be read back. Shards are stored by this site alone.
fn is_sound(row: &Row) -> bool {
    let Some(value) = &row.value else { return (row.gfid, &row.part) != (Gfid::ROOT, &Part::Inode) };
    match row.part {
        Part::Inode => decode::<Inode>(value).is_ok_and(|inode| {
            inode.kind != shardvol_wire::catalog::Kind::File || SHARD_SIZES.contains(&inode.shard_size)
        }),
        Part::Entry(_) => decode::<Child>(value).is_ok(),
        Part::Xattr(_) => decode::<Vec<u8>>(value).is_ok(),
        Part::Orphan(_) => true,
        Part::Shard(_) => false,
    }
}

impl State {
    pub(super) async fn pair(&mut self, Pair { invitation, secondary: name, primary }: Pair) -> Outcome {
        self.spend(invitation, Some(&name))?;
        let state = self.site.named(&name)?;
        let (volume, started) = (state.volume.id, state.volume.started);
        if let Some(other) = state.volume.primary.as_ref().filter(|other| other.volume != primary.volume) {
            return Err(CatalogError::AlreadySecondary { name, primary: other.name.clone() });
        }
        if !state.sessions.is_empty() || volume == primary.volume {
            return Err(CatalogError::Cascade { name });
        }
        if !started {
            return Err(CatalogError::NotStarted { name });
        }
        if !self.is_empty(volume, Gfid::ROOT).await? || !self.xattrs(volume, Gfid::ROOT).await?.is_empty() {
            return Err(CatalogError::SecondaryNotEmpty { name });
        }
        // Removed files must be gone first, for a secondary ends none by itself.
        if self.site.volume(volume)?.inbound.is_none() && !self.orphans(volume, Gfid::default()).await?.is_empty() {
            return Err(CatalogError::SecondaryInUse { name });
        }
        self.forget_arrivals(volume).await?;
        let state = self.volume_mut(volume)?;
        state.volume.primary = Some(primary);
        if state.inbound.replace(Inbound::default()).is_none() {
            state.epoch.0 += 1;
        }
        Ok(())
    }

    fn inbound_mut(&mut self, volume: VolumeId) -> Outcome<&mut Inbound> {
        self.volume_mut(volume)?.inbound.as_mut().ok_or(CatalogError::NoSession)
    }

    pub(super) async fn resume(&mut self, Resume { session }: Resume) -> Outcome<Resumed> {
        let (volume, sender) = (self.site.fed_by(session)?.volume.id, self.next_generation().await?);
        self.drop_open(volume).await?;
        let links = self.site.links();
        let inbound = self.inbound_mut(volume)?;
        inbound.sender = sender;
        Ok(Resumed { sender, position: inbound.position, links })
    }

    /// Forgets the generations of shards that never arrived whole.
    async fn drop_open(&mut self, volume: VolumeId) -> Outcome {
        for (key, open) in self.store.scan(OPEN.under(&volume), usize::MAX).await? {
            self.store.delete(OPEN, &key);
            self.note_dropped(key.1, &open.opened.bricks);
        }
        Ok(())
    }

    /// The volume of a stage whose sender is the latest, and whether the stage has begun.
    fn sending(&self, stage: Stage) -> Outcome<(VolumeId, bool)> {
        let state = self.site.fed_by(stage.session)?;
        let inbound = state.inbound.filter(|inbound| inbound.sender == stage.sender && inbound.position == stage.from);
        Ok((state.volume.id, inbound.ok_or(CatalogError::Superseded)?.staging == Some(stage.to)))
    }

    pub(crate) fn staging(&self, stage: Stage) -> Outcome<VolumeId> {
        let (volume, has_begun) = self.sending(stage)?;
        if has_begun { Ok(volume) } else { Err(CatalogError::Superseded) }
    }

    pub(super) async fn begin_stage(&mut self, BeginStage { stage }: BeginStage) -> Outcome<bool> {
        let (volume, has_begun) = self.sending(stage)?;
        if has_begun {
            return Ok(true);
        }
        self.drop_open(volume).await?;
        let epoch = self.site.volume(volume)?.epoch;
        let staged = self.store.scan(BORN.under(&(volume, epoch)), PAGE).await?;
        let is_clean = staged.len() < PAGE;
        for ((_, _, gfid, part), ()) in staged {
            let key = (volume, gfid, part);
            let old = self.lineage(&key).await?;
            self.save(&key, &old, &old.iter().filter(|(born, _)| *born != epoch).cloned().collect()).await?;
        }
        self.inbound_mut(volume)?.staging = is_clean.then_some(stage.to);
        Ok(is_clean)
    }

    pub(super) async fn stage_rows(&mut self, StageRows { stage, rows }: StageRows) -> Outcome {
        let volume = self.staging(stage)?;
        for row in rows {
            if !is_sound(&row) {
                return Err(FsError::Invalid.into());
            }
            self.set_row(&(volume, row.gfid, row.part), row.value).await?;
        }
        Ok(())
    }

    pub(super) async fn open_staged(
        &mut self,
        OpenStaged { stage, shard, label, fresh }: OpenStaged,
    ) -> Outcome<Staging> {
        let volume = self.staging(stage)?;
        let (key, epoch) = (shard_key(volume, shard), self.site.volume(volume)?.epoch);
        if self.lineage(&key).await?.last().is_some_and(|(born, _)| *born == epoch) {
            return Ok(Staging::Done);
        }
        let arrived = self.store.get(ARRIVED, &(volume, shard)).await?;
        let (basis, since) = match arrived
            .filter(|(earlier, _)| earlier.origin == label.origin && earlier.version <= label.version)
        {
            Some((earlier, row)) if earlier == label => return self.put_row(&key, &row).await.map(|()| Staging::Done),
            Some((earlier, row)) => (Some(row), Some(earlier.version)),
            None => (self.row::<Shard>(&key).await?, None),
        };
        let opened = self
            .begin_generation(volume, shard, basis.clone().filter(|_| !fresh || since.is_some()), true, &[])
            .await?;
        Ok(Staging::Open {
            volume: Box::new(self.site.volume(volume)?.volume.clone()),
            opened: Box::new(opened),
            basis,
            since,
        })
    }

    pub(super) async fn stage_shard(&mut self, StageShard { stage, label, closed }: StageShard) -> Outcome {
        let key @ (volume, shard) = (self.staging(stage)?, closed.shard);
        let open = self.store.get(OPEN, &key).await?.filter(|open| open.opened.generation == closed.generation);
        self.store.delete(OPEN, &key);
        self.set_shard(volume, &open.ok_or(CatalogError::Superseded)?, closed).await?;
        self.forget_arrival(volume, shard).await?;
        if let Some(row) = self.row_at(&shard_key(volume, shard), NOW).await? {
            self.store.put(ARRIVED, &key, &(label, row));
        }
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
                self.note_dropped(shard, &arrived.bricks);
            }
        }
        Ok(())
    }

    pub(super) async fn forget_arrivals(&mut self, volume: VolumeId) -> Outcome {
        for ((_, shard), _) in self.store.scan(ARRIVED.under(&volume), usize::MAX).await? {
            self.forget_arrival(volume, shard).await?;
        }
        Ok(())
    }

    /// Whether any row of a file is staged.
    pub(crate) async fn is_staged(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<bool> {
        let epoch = self.site.volume(volume)?.epoch;
        Ok(!self.store.scan(BORN.under(&(volume, epoch, gfid)), 1).await?.is_empty())
    }

    pub(super) async fn publish(&mut self, Publish { stage }: Publish) -> Outcome {
        let volume = self.staging(stage)?;
        self.drop_open(volume).await?;
        self.forget_arrivals(volume).await?;
        *self.inbound_mut(volume)? = Inbound { sender: stage.sender, position: stage.to, staging: None };
        let state = self.volume_mut(volume)?;
        let shown = state.shown();
        state.epoch = CutId(state.epoch.0 + 1);
        self.forget_cut(volume, shown).await
    }
}
