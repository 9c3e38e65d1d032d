//! Reads and writes that leave the thread that serves the network only when they must.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use shardvol_task::blocking;

use crate::medium::File;

/// Up to here, a copy into the page cache costs less than waking another thread.
const INLINE_WRITE: usize = 256 << 10;

pub(crate) async fn write_at(file: &Arc<dyn File>, parts: &[&[u8]], position: u64) -> io::Result<()> {
    if parts.iter().map(|part| part.len()).sum::<usize>() <= INLINE_WRITE {
        return file.write_parts(parts, position);
    }
    let (file, bytes) = (file.clone(), parts.concat());
    blocking(move || file.write_at(&bytes, position)).await
}

/// The bytes at `places`, one after the other. What is cached is read on this thread, and all the rest on one other.
pub(crate) async fn gather(file: &Arc<dyn File>, places: &[Range<u64>]) -> io::Result<Vec<u8>> {
    let length = |place: &Range<u64>| (place.end - place.start) as usize;
    let (mut bytes, mut missed, mut start) = (vec![0; places.iter().map(length).sum()], Vec::new(), 0);
    for place in places {
        let end = start + length(place);
        let cached = file.read_cached(&mut bytes[start..end], place.start);
        if start + cached < end {
            missed.push((start + cached..end, place.start + cached as u64));
        }
        start = end;
    }
    if missed.is_empty() {
        return Ok(bytes);
    }
    let file = file.clone();
    blocking(move || {
        missed.into_iter().try_for_each(|(part, position)| file.read_at(&mut bytes[part], position))?;
        Ok(bytes)
    })
    .await
}
