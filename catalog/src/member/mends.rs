//! The note of a node's last mend, which `status` shows.

use std::path::Path;

use shardvol_config::files;
use shardvol_format::stored::checks::Mend;
use shardvol_format::{Timestamp, decode, encode};
use shardvol_task::blocking;

use crate::database::storage;
use crate::state::Outcome;

pub(super) const FILE: &str = "mended";

/// `folder` is the catalog's.
pub async fn record(folder: &Path, cause: &str, source: &str) -> Outcome {
    tracing::warn!(cause, source, "this node has mended itself");
    let mut bytes = encode(&Mend { time: Timestamp::now(), cause: cause.to_owned(), source: source.to_owned() });
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    let path = folder.join(FILE);
    blocking(move || files::replace(&path, &bytes)).await.map_err(storage)
}

/// A note that has rotted is as good as none.
pub(super) async fn last(folder: &Path) -> Option<Mend> {
    let bytes = tokio::fs::read(folder.join(FILE)).await.ok()?;
    let (note, checksum) = bytes.split_last_chunk()?;
    decode(note).ok().filter(|_| crc32c::crc32c(note).to_le_bytes() == *checksum)
}
