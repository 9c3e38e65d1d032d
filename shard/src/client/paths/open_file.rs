//! A handle, with the copies and the view that its opener chose.
//!
//! A sync counts the copies of every shard that has been written since the last one.

use std::ops::Range;

use parking_lot::Mutex;
use shardvol_format::catalog::Inode;

use super::View;
use crate::client::Handle;
use crate::error::Outcome;

pub(crate) struct OpenFile {
    handle: Handle,
    copies: usize,
    view: View,
    uncounted: Mutex<Uncounted>,
}

#[derive(Clone, Default)]
struct Uncounted {
    /// All that there have been, so that a sync can tell whether one came meanwhile.
    writes: u64,
    /// A range around those whose copies have not been counted.
    around: Option<Range<u64>>,
}

impl OpenFile {
    pub(super) fn new(handle: Handle, copies: usize, view: View) -> Self {
        Self { handle, copies, view, uncounted: Mutex::default() }
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub(super) fn view(&self) -> View {
        self.view
    }

    pub async fn read(&self, offset: u64, length: usize) -> Outcome<Vec<u8>> {
        match self.view {
            View::Leased => self.handle.read(offset, length).await,
            View::Reported => self.handle.read_reported(offset, length).await,
        }
    }

    /// Writes at `offset` or at the end, and says where the data lies.
    pub async fn write(&self, offset: Option<u64>, data: &[u8]) -> Outcome<Range<u64>> {
        self.handle.client().check_copies(self.copies).await?;
        let end = self.handle.write_as(offset, data, false).await?;
        let bytes = end - data.len() as u64..end;
        self.note_written(&bytes);
        Ok(bytes)
    }

    pub(super) fn note_written(&self, bytes: &Range<u64>) {
        if !bytes.is_empty() {
            let mut uncounted = self.uncounted.lock();
            let before = uncounted.around.take().unwrap_or(bytes.clone());
            uncounted.around = Some(before.start.min(bytes.start)..before.end.max(bytes.end));
            uncounted.writes += 1;
        }
    }

    pub async fn sync(&self) -> Outcome {
        let Uncounted { writes, around } = self.uncounted.lock().clone();
        self.handle.sync_copies(around.unwrap_or_default(), self.copies).await?;
        let mut uncounted = self.uncounted.lock();
        if uncounted.writes == writes {
            uncounted.around = None;
        }
        Ok(())
    }

    pub async fn inode(&self) -> Outcome<Inode> {
        match self.view {
            View::Leased => self.handle.stat().await,
            View::Reported => self.handle.client().attributes(self.handle.gfid()).await,
        }
    }
}
