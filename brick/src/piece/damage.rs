//! Notices a piece that has been removed or replaced behind the brick's back, and starts it anew.

use std::io;

use shardvol_format::brick::BrickError;

use super::format::{PREAMBLE, Preamble};
use super::{Piece, State};
use crate::medium::Name;

impl Piece {
    pub(super) fn mark_damaged(&self, cause: &BrickError) {
        if self.store.damaged.send_if_modified(|damaged| damaged.insert(self.shard)) {
            tracing::warn!(%cause, "a piece will be healed from the other replicas");
        }
    }

    /// Checks that the piece's name still leads to all that has been written to it.
    pub async fn recheck(&self) -> Result<(), BrickError> {
        let state = self.state().await?;
        let Some(file) = state.file.clone() else { return Ok(()) };
        let (shard, layout, length) = (self.shard, state.layout, state.length);
        let is_whole = self.store.on_disk(move |disk| {
            // Closing a writable file would itself raise an event.
            let Some(named) = disk.open(Name::Piece(shard), false)? else { return Ok(false) };
            let mut bytes = [0; PREAMBLE];
            let has_layout = length == 0
                || (named.read_at(&mut bytes, 0).is_ok()
                    && Preamble::decode(&bytes).is_ok_and(|found| found.layout == layout));
            Ok(has_layout && named.identity()? == file.identity()? && named.length()? >= length)
        });
        if !is_whole.await? {
            self.mark_damaged(&BrickError::Missing { shard });
        }
        Ok(())
    }

    /// Starts a damaged piece anew. What is left of it stays on the disk, for an operator.
    pub async fn discard(&self) -> Result<(), BrickError> {
        let (_rewriting, _indexing) = (self.rewriting.lock().await, self.store.indexing.lock().await);
        let (mut state, shard) = (self.state.lock().await, self.shard);
        let moved = self.store.on_disk(move |disk| match disk.rename(Name::Piece(shard), Name::Damaged(shard)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.and_then(|()| disk.sync_name(Name::Piece(shard))),
        });
        self.store.must_hold(moved.await)?;
        self.store.changelog.forget(shard).await?;
        *state = Some(State::empty());
        self.store.damaged.send_if_modified(|damaged| damaged.remove(&shard));
        Ok(())
    }
}
