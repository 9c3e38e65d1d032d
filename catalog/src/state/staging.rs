//! A secondary's side of a session: rows and shards that no reader sees until one commit shows all.
//!
//! Staged values are written in the volume's epoch, and readers look at the cut before it.

use shardvol_format::catalog::{
    BeginStage, CatalogError, Child, Cut, FsError, Inode, Part, Publish, Resume, Row, Shard, Stage, StageRows,
    Standing, Want,
};
use shardvol_format::options::SHARD_SIZES;
use shardvol_format::stored::state::Inbound;
use shardvol_format::{Gfid, SessionId, ShardId, VolumeId, decode};

use super::tables::{BORN, OPEN};
use super::tree::{NOW, PAGE, shard_key};
use super::{Cursor, Difference, Outcome, State};
use crate::state::tables::{RowKey, WANTED};

/// Checks that a row from the other site can be read back. Shards are stored by this site alone.
fn is_sound(row: &Row, longest_name: usize) -> bool {
    let Some(value) = &row.value else { return (row.gfid, &row.part) != (Gfid::ROOT, &Part::Inode) };
    match &row.part {
        Part::Inode => decode::<Inode>(value).is_ok_and(|inode| {
            inode.kind != shardvol_format::catalog::Kind::File || SHARD_SIZES.contains(&inode.shard_size)
        }),
        Part::Entry(name) => {
            shardvol_format::catalog::check_name(name, longest_name).is_ok() && decode::<Child>(value).is_ok()
        }
        Part::Xattr(_) => decode::<Vec<u8>>(value).is_ok(),
        Part::Orphan(_) => true,
        Part::Quota(part) => super::census::is_sound(part, value, longest_name),
        Part::Shard(_) => false,
    }
}

impl State {
    pub(super) fn inbound_mut(&mut self, volume: VolumeId) -> Outcome<&mut Inbound> {
        self.volume_mut(volume)?.inbound.as_mut().ok_or(CatalogError::NoSession)
    }

    pub(super) async fn resume(&mut self, Resume { session }: Resume) -> Outcome<Standing> {
        let (state, end) = self.site.session(session)?;
        if !end.is_sending {
            state.check_idle()?;
            self.fence_senders(state.volume.id).await?;
        }
        self.standing(session).await
    }

    pub(super) async fn fence_senders(&mut self, volume: VolumeId) -> Outcome {
        self.inbound_mut(volume)?.sender = self.next_generation().await?;
        self.drop_open(volume).await
    }

    /// What was staged of these rows is undone. The sender has to resume, and so hears of them.
    pub(super) async fn want(&mut self, Want { session, rows }: Want) -> Outcome {
        let volume = self.site.fed_by(session)?.0.volume.id;
        for (gfid, part) in rows {
            self.want_row((volume, gfid, part)).await?;
        }
        Ok(())
    }

    async fn want_row(&mut self, key: RowKey) -> Outcome {
        let (volume, gfid, _) = key;
        self.fence_senders(volume).await?;
        self.unstage_row(&key).await?;
        self.store.put(WANTED, &key, &());
        match key.2 {
            Part::Shard(index) => self.forget_arrival(volume, ShardId { gfid, index }).await,
            _ => Ok(()),
        }
    }

    /// The primary is the last replica of a secondary's shards.
    pub(super) async fn want_if_lost(&mut self, volume: VolumeId, shard: ShardId) -> Outcome {
        let key = shard_key(volume, shard);
        let is_lost = self.site.volume(volume)?.inbound.is_some()
            && self.row_at::<Shard>(&key, NOW).await?.is_some_and(|row| row.is_lost());
        if is_lost { self.want_row(key).await } else { Ok(()) }
    }

    pub(crate) async fn diverged(
        &mut self,
        session: SessionId,
        cursor: &Cursor,
    ) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        let (state, session) = self.site.fed_by(session)?;
        self.differences(state.volume.id, (session.position.id, state.shown()), cursor).await
    }

    /// The next rows that are wanted.
    pub(crate) async fn wanted(&mut self, volume: VolumeId, after: Option<(Gfid, Part)>) -> Outcome<Vec<(Gfid, Part)>> {
        let span = WANTED.under(&volume).after(after.map(|(gfid, part)| (volume, gfid, part)).as_ref());
        Ok(self.store.scan(span, PAGE).await?.into_iter().map(|((_, gfid, part), ())| (gfid, part)).collect())
    }

    /// Forgets the generations of shards that never arrived whole.
    pub(super) async fn drop_open(&mut self, volume: VolumeId) -> Outcome {
        for (key, open) in self.store.scan(OPEN.under(&volume), usize::MAX).await? {
            self.store.delete(OPEN, &key);
            self.note_dropped(key.1, &open.opened.bricks);
        }
        Ok(())
    }

    /// The volume of a stage whose sender is the latest, and whether the stage has begun.
    fn sending(&self, stage: Stage) -> Outcome<(VolumeId, bool)> {
        let (state, session) = self.site.fed_by(stage.session)?;
        let inbound = state.inbound.filter(|inbound| inbound.sender == stage.sender && session.peer_cut == stage.from);
        Ok((state.volume.id, inbound.ok_or(CatalogError::Superseded)?.staging == Some(stage.to.id)))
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
        let is_clean = self.unstage(volume).await?;
        self.inbound_mut(volume)?.staging = is_clean.then_some(stage.to.id);
        Ok(is_clean)
    }

    /// Undoes a page of the staged rows. Says whether that was all.
    pub(super) async fn unstage(&mut self, volume: VolumeId) -> Outcome<bool> {
        self.drop_open(volume).await?;
        let staged = self.store.scan(BORN.under(&(volume, self.site.volume(volume)?.epoch)), PAGE).await?;
        for ((_, _, gfid, part), ()) in &staged {
            self.unstage_row(&(volume, *gfid, part.clone())).await?;
        }
        Ok(staged.len() < PAGE)
    }

    async fn unstage_row(&mut self, key: &RowKey) -> Outcome {
        let (epoch, old) = (self.site.volume(key.0)?.epoch, self.lineage(key).await?);
        self.save(key, &old, &old.iter().filter(|(born, _)| *born != epoch).cloned().collect()).await
    }

    pub(super) async fn stage_rows(&mut self, StageRows { stage, rows }: StageRows) -> Outcome {
        let volume = self.staging(stage)?;
        for row in rows {
            if !is_sound(&row, self.site.volume(volume)?.volume.room_for(shardvol_format::catalog::MAX_NAME)) {
                return Err(FsError::Invalid.into());
            }
            self.set_row(&(volume, row.gfid, row.part), row.value).await?;
        }
        Ok(())
    }

    /// Whether any row of a file is staged.
    pub(crate) async fn is_staged(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<bool> {
        let epoch = self.site.volume(volume)?.epoch;
        Ok(!self.store.scan(BORN.under(&(volume, epoch, gfid)), 1).await?.is_empty())
    }

    pub(super) async fn publish(&mut self, Publish { stage }: Publish) -> Outcome<Standing> {
        let (volume, now) = (self.staging(stage)?, self.now);
        self.fence_senders(volume).await?;
        self.forget_arrivals(volume).await?;
        for (key, ()) in self.store.scan(WANTED.under(&volume), usize::MAX).await? {
            self.store.delete(WANTED, &key);
        }
        self.retain_shown(stage.session).await?;
        let (before, (state, session)) = (*self.inbound_mut(volume)?, self.site.session(stage.session)?);
        let (shown, epoch, left) = (state.shown(), state.epoch, session.position);
        let shown_since = (left.id == shown).then_some(now);
        *self.inbound_mut(volume)? = Inbound { staging: None, taken: Some(stage.to.time), shown_since, ..before };
        let (_, session) = self.session_mut(stage.session)?;
        (session.position, session.peer_cut) = (Cut { id: epoch, ..stage.to }, stage.to.id);
        self.volume_mut(volume)?.epoch.0 += 1;
        self.forget_cut(volume, left.id).await?;
        self.standing(stage.session).await
    }
}
