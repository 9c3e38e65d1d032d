//! Opens a piece: takes its index from the changelog, scans the rest, and cuts off a torn tail.
//!
//! All that a loaded piece holds is durable, and was read from the disk itself. A piece that has
//! less than the changelog says was durable is not loaded at all, and neither is one
//! with a record of a later release.

use std::sync::Arc;

use shardvol_changelog::{Entry, Header, Span, StepPart};
use shardvol_format::brick::BrickError;
use shardvol_format::{Blocks, Content, Extent, ShardId};
use shardvol_task::blocking;

use super::State;
use super::format::{self, BadPreamble, PREAMBLE, Preamble, Scanned};
use crate::medium::{File, Medium, Name};
use crate::store::Store;

type Found = (Arc<dyn File>, Preamble, u64);

impl State {
    pub(super) async fn load(store: &Store, shard: ShardId) -> Result<Self, BrickError> {
        let Some((file, preamble, size)) = find(store, shard, true).await? else { return Ok(Self::empty()) };
        let mut state = Self { file: Some(file.clone()), layout: preamble.layout, ..Self::empty() };
        if let Some(indexed) = store.changelog.load(shard, preamble.layout).await? {
            if indexed.length > size {
                return Err(BrickError::Missing { shard });
            }
            indexed.entries.into_iter().for_each(|entry| state.remember(entry));
            state.indexed = indexed.length;
        }
        state.length = state.indexed;
        if state.length < size {
            let (start, tail) = (state.length.max(PREAMBLE as u64), file.clone());
            // The page cache may hold what an earlier sync lost, the preamble included.
            let settled = store.on_disk(move |disk| {
                if start == PREAMBLE as u64 {
                    tail.write_at(&preamble.encode(), 0)?;
                }
                tail.sync()?;
                disk.sync_name(Name::Piece(shard))?;
                tail.uncache(start)
            });
            store.must_hold(settled.await)?;
            let scanned = file.clone();
            let (entries, length) = blocking(move || scan(&*scanned, &preamble, start, size)).await?;
            if length < size {
                tracing::info!(%shard, bytes = size - length, "cutting off a torn tail");
                store.must_hold(blocking(move || file.set_length(length).and_then(|()| file.sync())).await)?;
            }
            entries.into_iter().for_each(|entry| state.add(entry));
            state.length = length;
        }
        (state.synced, state.durable) = (state.length, state.newest);
        Ok(state)
    }
}

/// Opens a piece, and checks that it is neither gone, nor shorter or older than it is known to be.
pub(crate) async fn find(store: &Store, shard: ShardId, writable: bool) -> Result<Option<Found>, BrickError> {
    let (disk, indexed) = (store.medium.clone(), store.changelog.layout(shard).await?);
    let found = blocking(move || open(&*disk, shard, writable)).await?;
    let has_lost = match &found {
        None => indexed.is_some(),
        // A newer layout is that of a compaction which a crash has kept from the changelog.
        Some((_, preamble, size)) => {
            preamble.sealed > *size
                || indexed.is_some_and(|indexed| (1..1 << 32).contains(&indexed.wrapping_sub(preamble.layout)))
        }
    };
    if has_lost { Err(BrickError::Missing { shard }) } else { Ok(found) }
}

fn open(disk: &dyn Medium, shard: ShardId, writable: bool) -> Result<Option<Found>, BrickError> {
    let Some(file) = disk.open(Name::Piece(shard), writable)? else { return Ok(None) };
    let (size, mut bytes) = (file.length()?, [0; PREAMBLE]);
    if size >= PREAMBLE as u64 {
        file.read_at(&mut bytes, 0)?;
    }
    match Preamble::decode(&bytes) {
        Ok(preamble) if preamble.shard == shard => Ok(Some((file, preamble, size))),
        // A crash came before the first sync.
        _ if bytes == [0; PREAMBLE] => Ok(None),
        Err(BadPreamble::Format(found)) => Err(BrickError::Format { shard, found, known: super::format::FORMAT }),
        _ => Err(BrickError::Damaged { shard, position: 0 }),
    }
}

/// The sound records from `start`, and where they end.
pub(crate) fn scan(
    file: &dyn File,
    preamble: &Preamble,
    start: u64,
    size: u64,
) -> Result<(Vec<Entry>, u64), BrickError> {
    let (mut entries, mut length) = (Vec::new(), start);
    while let Some(entry) = next_record(file, preamble, length, size)? {
        length = entry.position + entry.header.body_length();
        entries.push(entry);
    }
    if length < preamble.sealed {
        return Err(BrickError::Damaged { shard: preamble.shard, position: length });
    }
    Ok((entries, length))
}

/// The record at `start`, unless it is torn or its header is damaged.
pub(crate) fn next_record(
    file: &dyn File,
    preamble: &Preamble,
    start: u64,
    size: u64,
) -> Result<Option<Entry>, BrickError> {
    let Entry { header, position } = match format::read_entry(file, preamble.layout, start, size)? {
        Scanned::Sound(entry) => entry,
        Scanned::Broken => return Ok(None),
        Scanned::Unknown => return Err(format::unknown_record(preamble.shard)),
    };
    // A bad block among the sealed ones is rot, not a tear: it fails the reads that need it.
    if let Header::Part(StepPart { span: Span { first, seal: Some(seal), .. }, .. }) = header
        && start >= preamble.sealed
    {
        let mut bytes = vec![0; header.body_length() as usize];
        file.read_at(&mut bytes, position)?;
        if (Extent { first, content: Content::Data(Blocks { seal, bytes: bytes.into() }) }).verify().is_err() {
            return Ok(None);
        }
    }
    Ok(Some(Entry { header, position }))
}
