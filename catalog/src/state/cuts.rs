//! Commands that take cuts, for sessions and for snapshots.

use shardvol_format::catalog::{
    BeginCut, CatalogError, CompleteCut, Cut, DropCut, Purpose, Session, Snapshot, UseShown,
};
use shardvol_format::{CutId, VolumeId};

use super::{Outcome, State};

impl State {
    pub(super) async fn begin_cut(&mut self, command: BeginCut) -> Outcome<Option<Cut>> {
        let BeginCut { volume, since, paused, notes, is_lasting } = command;
        let state = self.site.volume(volume)?;
        if state.inbound.is_some()
            || state.work.is_some()
            || self
                .writers(volume)
                .await?
                .iter()
                .any(|(_, writer)| writer.abandoned || !paused.contains(&writer.client))
        {
            return Err(CatalogError::CutDropped);
        }
        for note in notes {
            // A lease that has ended since the pause has left its rows as they should be.
            let lease = note.file;
            if self.writer(volume, lease.gfid).await?.is_some_and(|writer| writer.lease == lease.lease) {
                self.advance(note, false).await?;
            }
        }
        if self.site.volume(volume)?.changed <= since {
            return Ok(None);
        }
        if is_lasting {
            self.doubt_open(volume).await?;
        }
        let time = self.now;
        let state = self.volume_mut(volume)?;
        let id = state.epoch;
        state.epoch = CutId(id.0 + 1);
        if let Some(unfinished) = state.pending.replace(id) {
            self.forget_cut(volume, unfinished).await?;
        }
        Ok(Some(Cut { id, time }))
    }

    pub(super) async fn complete_cut(&mut self, CompleteCut { volume, cut, purpose }: CompleteCut) -> Outcome {
        self.volume_mut(volume)?.pending.take().filter(|pending| *pending == cut.id).ok_or(CatalogError::CutDropped)?;
        self.put_to_use(volume, cut, purpose)
    }

    pub(super) async fn use_shown(&mut self, UseShown { volume, purpose }: UseShown) -> Outcome<Cut> {
        let state = self.site.volume(volume)?;
        let cut =
            Cut { id: state.shown(), time: state.inbound.ok_or(CatalogError::CutDropped)?.taken.unwrap_or(self.now) };
        self.put_to_use(volume, cut, purpose).map(|()| cut)
    }

    fn put_to_use(&mut self, volume: VolumeId, cut: Cut, purpose: Purpose) -> Outcome {
        match purpose {
            Purpose::Snapshot(snapshot) => self.add_snapshot(volume, Snapshot { cut, ..snapshot }),
            Purpose::Session(session) => {
                let (state, Session { position, .. }) = self.site.session(session)?;
                if state.next_shared(position.id).is_some_and(|snapshot| snapshot.id < cut.id) {
                    return Err(CatalogError::CutDropped);
                }
                self.aim(session, cut)
            }
        }
    }

    /// Takes a cut of a volume that nobody writes, and so needs no pause.
    pub(super) async fn cut_at_rest(&mut self, volume: VolumeId) -> Outcome<Cut> {
        self.check_no_writers(volume).await?;
        if let Some(cut) = self.site.volume(volume)?.pending {
            self.drop_cut(DropCut { volume, cut }).await?;
        }
        let (time, state) = (self.now, self.volume_mut(volume)?);
        state.epoch.0 += 1;
        Ok(Cut { id: CutId(state.epoch.0 - 1), time })
    }

    pub(super) async fn drop_cut(&mut self, DropCut { volume, cut }: DropCut) -> Outcome {
        match self.volume_mut(volume)?.pending.take_if(|pending| *pending == cut) {
            Some(cut) => self.forget_cut(volume, cut).await,
            None => Ok(()),
        }
    }
}
