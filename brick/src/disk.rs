//! Disk work that must not hold up the thread that serves the network.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::io::ReadWriteFlags;

/// Up to here, a copy into the page cache costs less than waking another thread.
const INLINE_WRITE: usize = 256 << 10;

pub(crate) async fn blocking<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}

pub(crate) async fn write_at(file: &Arc<File>, bytes: Vec<u8>, position: u64) -> io::Result<()> {
    if bytes.len() <= INLINE_WRITE {
        return file.write_all_at(&bytes, position);
    }
    let file = file.clone();
    blocking(move || file.write_all_at(&bytes, position)).await
}

/// Reads from the page cache on this thread, and from the disk on another.
pub(crate) async fn read_at(file: &Arc<File>, length: usize, position: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    let cached =
        rustix::io::preadv2(file, &mut [IoSliceMut::new(&mut bytes)], position, ReadWriteFlags::NOWAIT).unwrap_or(0);
    if cached == length {
        return Ok(bytes);
    }
    let file = file.clone();
    blocking(move || file.read_exact_at(&mut bytes[cached..], position + cached as u64).map(|()| bytes)).await
}
