//! The pieces that a brick has open. There is never more than one [`Piece`] for a shard.

use std::collections::BTreeMap;
use std::sync::Arc;

use shardvol_format::ShardId;

use crate::piece::Piece;
use crate::store::Store;

/// Each takes a file descriptor.
const MAX_PIECES: usize = 1024;
const MAX_MEMORY: usize = 96 << 20;

#[derive(Default)]
pub(crate) struct Cache {
    pieces: BTreeMap<ShardId, (Arc<Piece>, u64)>,
    uses: u64,
}

impl Cache {
    pub fn get(&mut self, shard: ShardId, store: &Arc<Store>) -> Arc<Piece> {
        self.uses += 1;
        let (piece, used) = self.pieces.entry(shard).or_insert_with(|| (Arc::new(Piece::new(shard, store.clone())), 0));
        let (piece, is_new) = (piece.clone(), std::mem::replace(used, self.uses) == 0);
        if is_new && self.pieces.len().is_multiple_of(MAX_PIECES / 4) {
            self.trim();
        }
        piece
    }

    pub fn shards(&self) -> Vec<ShardId> {
        self.pieces.keys().copied().collect()
    }

    pub fn has(&self, shard: ShardId) -> bool {
        self.pieces.contains_key(&shard)
    }

    /// The pieces that may have records to index.
    pub fn unsettled(&self) -> Vec<Arc<Piece>> {
        self.pieces.values().filter(|(piece, _)| !piece.weigh().1).map(|(piece, _)| piece.clone()).collect()
    }

    /// Closes the pieces that were used longest ago, as far as they are over the limits and idle.
    pub fn trim(&mut self) {
        let mut by_use: Vec<_> =
            self.pieces.iter().map(|(shard, (_, used))| (std::cmp::Reverse(*used), *shard)).collect();
        by_use.sort_unstable();
        let mut memory = 0;
        for (rank, (_, shard)) in by_use.into_iter().enumerate() {
            let piece = &self.pieces[&shard].0;
            let (footprint, settled) = piece.weigh();
            memory += footprint;
            if (rank >= MAX_PIECES || memory > MAX_MEMORY) && settled && Arc::strong_count(piece) == 1 {
                self.pieces.remove(&shard);
            }
        }
    }
}
