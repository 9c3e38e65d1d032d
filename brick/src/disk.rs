//! Reads and writes that leave the thread that serves the network only when they must.

use std::io;
use std::sync::Arc;

use shardvol_wire::environment::blocking;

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

/// Reads from the page cache on this thread, and from the disk on another.
pub(crate) async fn read_at(file: &Arc<dyn File>, length: usize, position: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let cached = file.read_cached(&mut bytes, position);
    if cached == length {
        return Ok(bytes);
    }
    let file = file.clone();
    blocking(move || file.read_at(&mut bytes[cached..], position + cached as u64).map(|()| bytes)).await
}
