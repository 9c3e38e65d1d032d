//! Rebuilds the files that no catalog describes, from the newest version of each piece.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use shardvol_crypt::Codec;
use shardvol_format::options::SHARD_SIZES;
use shardvol_format::{BLOCK, Generation, Gfid, ShardId};

use crate::output::create_file;
use crate::shards::{NEWEST, Pieces, Target};
use crate::{Flaw, Outcome, Salvage, unwritable};

/// Ends the name of their folder. No volume's can end so.
pub(crate) const SUFFIX: &str = ".lost+found";
/// How many shards are looked at to guess their size.
const SAMPLES: usize = 256;

impl Pieces<'_> {
    /// The length of the longest of some shards if several have it, and otherwise the next power of two. It gives none
    /// if no file has a second shard.
    async fn guess_shard_size(&self) -> Option<u64> {
        let mut ends = Vec::new();
        let shards = self.gfids().into_iter().flat_map(|gfid| {
            let indexes = self.indexes(gfid);
            let is_placed = indexes.last().is_some_and(|last| last.0 > 0);
            indexes.into_iter().filter(move |_| is_placed).map(move |index| ShardId { gfid, index })
        });
        for shard in shards.take(SAMPLES) {
            let mut replicas = self.load(shard).await;
            let data = replicas.head(NEWEST).map(|head| replicas.data(head.version)).unwrap_or_default();
            ends.push(data.last().map_or(0, |run| u64::from(run.end) * BLOCK as u64));
        }
        let longest = ends.iter().copied().max()?.max(*SHARD_SIZES.start());
        let is_full = ends.iter().filter(|end| **end == longest).count() > 1;
        Some(if is_full { longest } else { longest.next_power_of_two() })
    }

    /// Whether a writer from `horizon` on has written to a file.
    pub async fn has_since(&self, gfid: Gfid, horizon: Generation) -> bool {
        for index in self.indexes(gfid) {
            if self.load(ShardId { gfid, index }).await.head_from(horizon).is_some() {
                return true;
            }
        }
        false
    }
}

impl Salvage<'_> {
    pub(crate) async fn all_nameless(&mut self, pieces: &Pieces<'_>, folder: &Path) -> Outcome {
        let guess = if self.request.shard_size.is_none() { pieces.guess_shard_size().await } else { None };
        if let Some(guess) = guess {
            self.report.add(folder, Flaw::Guessed(guess));
        }
        self.nameless(pieces, pieces.gfids(), guess.unwrap_or(*SHARD_SIZES.end()), folder).await
    }

    /// Each file is named for its GFID.
    pub(crate) async fn nameless(
        &mut self,
        pieces: &Pieces<'_>,
        gfids: impl IntoIterator<Item = Gfid>,
        shard_size: u64,
        folder: &Path,
    ) -> Outcome {
        fs::DirBuilder::new().mode(0o700).create(folder).map_err(unwritable(folder))?;
        self.report.add(folder, Flaw::Nameless);
        let shard_size = self.request.shard_size.unwrap_or(shard_size);
        for gfid in gfids {
            let path = folder.join(gfid.to_string());
            let made = self.nameless_file(pieces, gfid, shard_size, &path).await;
            self.settle(&path, made)?;
        }
        Ok(())
    }

    async fn nameless_file(
        &mut self,
        pieces: &Pieces<'_>,
        gfid: Gfid,
        shard_size: u64,
        path: &Path,
    ) -> std::io::Result<()> {
        let (file, mut size) = (create_file(path)?, 0);
        for index in pieces.indexes(gfid) {
            let (mut replicas, start) =
                (pieces.load(ShardId { gfid, index }).await, index.0.saturating_mul(shard_size));
            replicas.codec = Codec::at(pieces.key.as_ref(), gfid, start);
            let place = start..start.saturating_add(shard_size);
            let Some(head) = replicas.head(NEWEST) else {
                if let Some(cause) = replicas.failure {
                    self.report.add_range(path, place, Flaw::Unreadable(cause));
                }
                continue;
            };
            let length = replicas.length(head);
            if length > shard_size {
                return Err(std::io::Error::other(format!("a shard has {length} bytes; give a larger --shard-size")));
            }
            self.copy_shard(&mut replicas, head.version, &Target { path, file: &file }, place)?;
            size = if length > 0 { start.saturating_add(length) } else { size };
        }
        self.report.files += 1;
        file.set_len(size)
    }
}
