//! Changes a file's data: writes, punches, reservations and truncations, and the waits for them.
//!
//! Each edit is prepared and entered under one write lease, with the file's turn held. If that lease is lost on the
//! way, the edit is prepared again under the next.

mod blocks;
mod opener;

use std::ops::Range;
use std::sync::Arc;

use shardvol_format::catalog::{CatalogError, FsError, ReplaceShards, Truncate};

use self::blocks::Blocks;
use self::opener::Opener;
use super::Shared;
use super::contact::Contact;
use super::files::File;
use super::holes::Holes;
use super::kept::Lease;
use super::leases::Leases;
use super::machines::lease::{Access, Setback};
use super::machines::ledger::{Entry, Milestone};
use super::reader::Reader;
use super::reporter::Reporter;
use super::room::Room;
use super::throttle::Throttle;
use super::writes::Writes;
use crate::error::{ClientError, Outcome};
use crate::replicas::Pipeline;

pub(super) struct Writer {
    contact: Arc<Contact>,
    pipeline: Arc<Pipeline>,
    throttle: Arc<Throttle>,
    writes: Arc<Writes>,
    leases: Arc<Leases>,
    reporter: Arc<Reporter>,
    room: Arc<Room>,
    blocks: Blocks,
}

#[derive(Clone, Copy)]
enum Edit<'a> {
    Write {
        offset: Option<u64>,
        data: &'a [u8],
        /// Its program has been told that it is written, so no quota may refuse it.
        is_accepted: bool,
    },
    /// It lies within one shard.
    Punch(&'a Range<u64>),
    Reserve {
        range: &'a Range<u64>,
        /// It was foreseen, so nothing may refuse it.
        is_accepted: bool,
    },
    /// Changes no data. It fails if there is no room for all holes of a range, which several edits will then fill.
    Foresee {
        offset: Option<u64>,
        length: u64,
        /// The bricks must have the room too, and not only the quotas.
        is_reservation: bool,
    },
}

impl Writer {
    pub fn new(
        shared: &Shared,
        leases: Arc<Leases>,
        reporter: Arc<Reporter>,
        room: Arc<Room>,
        reader: Arc<Reader>,
        holes: Arc<Holes>,
    ) -> Self {
        let blocks = Blocks::new(shared, reader, holes, Opener::new(shared, room.clone()));
        let Shared { contact, pipeline, throttle, writes, .. } = shared.clone();
        Self { contact, pipeline, throttle, writes, leases, reporter, room, blocks }
    }

    /// Queues `data` at `offset`, or at the file's end. Returns the byte at which it ends.
    pub async fn write(
        &self,
        file: &Arc<File>,
        offset: Option<u64>,
        data: &[u8],
        is_accepted: bool,
        known_losses: u64,
    ) -> Outcome<u64> {
        // One that the queue could never hold is stable: it waits for no room, and for its own commit.
        let is_stable = data.len() as u64 > self.contact.replicas().options().write_buffer;
        if !is_stable {
            self.pipeline.room().await?;
        }
        let end = self.edit(file, Edit::Write { offset, data, is_accepted }, known_losses).await?;
        if is_stable {
            return self.sync(file, known_losses).await.map(|()| end);
        }
        self.pipeline.window().await;
        Ok(end)
    }

    /// Fails unless the quotas have room for all of a write that takes several calls.
    pub async fn foresee_write(
        &self,
        file: &Arc<File>,
        offset: Option<u64>,
        length: u64,
        known_losses: u64,
    ) -> Outcome {
        self.edit(file, Edit::Foresee { offset, length, is_reservation: false }, known_losses).await.map(drop)
    }

    /// Enters an edit under a write lease, whichever lease it takes. Returns the byte at which a write ends.
    async fn edit(&self, file: &Arc<File>, edit: Edit<'_>, known_losses: u64) -> Outcome<u64> {
        if self.contact.is_read_only().await? {
            return Err(FsError::ReadOnly.into());
        }
        let mut turn = file.turn().lock().await;
        loop {
            let lease = self.leases.hold(file, &mut turn, Access::Write).await?;
            file.check_losses(known_losses)?;
            if lease.kept.early.is_stale() {
                lease.stop_using();
                continue;
            }
            match self.prepare(lease, edit).await {
                Ok(entry @ Entry { end, .. }) => {
                    if self.writes.enter(lease.file(), entry).await {
                        return Ok(end);
                    }
                }
                Err(error) => match lease.edit_failed(error) {
                    Setback::Retry => {}
                    Setback::Spoil(error) => self.writes.spoil(lease.file(), error),
                    Setback::Fail(error) => return Err(error),
                },
            }
        }
    }

    /// An edit's entry, once it is known to fit.
    async fn prepare(&self, lease: &mut Lease, edit: Edit<'_>) -> Outcome<Entry> {
        match edit {
            Edit::Write { offset, data, is_accepted } => {
                let entry = self.blocks.prepare_write(lease, offset, data).await?;
                if !is_accepted {
                    self.room.admit_write(lease, entry.end, data.len() as u64).await?;
                }
                Ok(entry)
            }
            Edit::Punch(range) => self.blocks.prepare_punch(lease, range.clone()).await,
            Edit::Reserve { range, is_accepted } => {
                let reserved = self.room.reserve(lease, range, is_accepted).await?;
                Ok(Entry { reserved, ..Entry::default() })
            }
            Edit::Foresee { offset, length, is_reservation } => {
                Box::pin(self.room.foresee(lease, offset, length, is_reservation)).await?;
                Ok(Entry::default())
            }
        }
    }

    /// Waits until enough bricks hold all that has been written to the file.
    pub async fn confirm(&self, file: &File) -> Outcome {
        let note = self.writes.note(file.gfid(), Milestone::Committed);
        for (stream, last) in note.iter().flat_map(|note| &note.streams) {
            stream.confirm(*last).await?;
        }
        Ok(())
    }

    /// Waits until all that has been written to the file is durable.
    pub async fn sync(&self, file: &File, known_losses: u64) -> Outcome {
        let note = self.writes.note(file.gfid(), Milestone::Committed);
        let outcome = match &note {
            Some(note) => self.reporter.make_safe(note).await,
            None => Ok(()),
        };
        // A lease that has ended meanwhile has recorded whether its writes were lost.
        file.check_losses(known_losses)?;
        outcome.or_else(|error| if error == ClientError::WritesLost { Ok(()) } else { Err(error) })
    }

    pub async fn truncate(&self, file: &Arc<File>, resize: impl FnOnce(u64) -> u64, known_losses: u64) -> Outcome {
        self.throttle.pace().await;
        let mut turn = file.turn().lock().await;
        let lease = self.leases.for_one_command(file, &mut turn).await?;
        file.check_losses(known_losses)?;
        let size = resize(lease.inode.size);
        let trimmed = if size < lease.inode.size { self.blocks.trim_last_shard(lease, size).await? } else { None };
        self.contact.propose(Truncate { file: lease.file(), size, trimmed }).await?;
        self.leases.ended(&mut turn);
        Ok(())
    }

    /// Whole shards go in one commit. What is left at either end becomes records.
    pub async fn punch(&self, file: &Arc<File>, range: Range<u64>, known_losses: u64) -> Outcome {
        self.throttle.pace().await;
        let shard_size = self.leases.hold(file, &mut *file.turn().lock().await, Access::Write).await?.inode.shard_size;
        let whole = range.start.div_ceil(shard_size)..range.end / shard_size;
        let head = range.start..range.end.min(whole.start * shard_size);
        let tail = head.end.max(whole.end * shard_size)..range.end;
        for edge in [&head, &tail].into_iter().filter(|edge| !edge.is_empty()) {
            self.pipeline.room().await?;
            self.edit(file, Edit::Punch(edge), known_losses).await?;
        }
        if !whole.is_empty() {
            let mut turn = file.turn().lock().await;
            let lease = self.leases.for_one_command(file, &mut turn).await?;
            file.check_losses(known_losses)?;
            let indexes = whole.start..whole.end.min(lease.inode.size.div_ceil(shard_size));
            self.contact.propose(ReplaceShards { file: lease.file(), indexes, source: None, size: 0 }).await?;
            self.leases.ended(&mut turn);
        }
        Ok(())
    }

    /// With `zeroes`, the range is punched first, but only once it is known that there is room.
    pub async fn allocate(
        &self,
        file: &Arc<File>,
        range: Range<u64>,
        keep_size: bool,
        zeroes: bool,
        known_losses: u64,
    ) -> Outcome {
        if zeroes {
            let (offset, length) = (Some(range.start), range.end - range.start);
            self.edit(file, Edit::Foresee { offset, length, is_reservation: true }, known_losses).await?;
            self.punch(file, range.clone(), known_losses).await?;
        } else {
            self.throttle.pace().await;
        }
        self.edit(file, Edit::Reserve { range: &range, is_accepted: zeroes }, known_losses).await?;
        let note = self.writes.note(file.gfid(), Milestone::Reported);
        let Some(note) = note.filter(|note| keep_size || range.end <= note.progress.written.size) else {
            return self.truncate(file, |size| if keep_size { size } else { size.max(range.end) }, known_losses).await;
        };
        // A lease that has ended meanwhile has told the catalog by itself, or has recorded a loss.
        let reported = self.reporter.report(&note).await;
        file.check_losses(known_losses)?;
        reported.or_else(|error| {
            matches!(error, ClientError::WritesLost | ClientError::Catalog(CatalogError::LeaseLost))
                .then_some(())
                .ok_or(error)
        })
    }
}
