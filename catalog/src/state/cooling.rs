//! Which shards are still warm, and which are FINALIZED and so belong in fragments.
//!
//! A volume that codes or has policies notes each shard that changes, and keeps the note until the shard is cold and
//! where it belongs. So the work grows with what has been written, and any leader can go on with it.

use shardvol_format::catalog::{Finalize, Part, Shard};
pub use shardvol_format::stored::rows::Warmth;
use shardvol_format::{Gfid, ShardId, VolumeId};

use super::tables::{Lineage, TREE, WARM};
use super::tree::{NOW, PAGE, parse, value_at};
use super::{Outcome, State};

impl State {
    pub(super) fn note_warmth(&mut self, volume: VolumeId, shard: ShardId, old: &Lineage, new: &Lineage) -> Outcome {
        if !self.site.volume(volume)?.notes_changes() {
            return Ok(());
        }
        let newest = |lineage| value_at(lineage, NOW).map(parse::<Shard>).transpose();
        let is_new = |row: &Shard, before: Shard| row.label() != before.label() || row.code < before.code;
        let before = newest(old)?;
        if new.is_empty() {
            self.store.delete(WARM, &(volume, shard));
        } else if newest(new)?.is_some_and(|row| before.is_none_or(|before| is_new(&row, before))) {
            self.store.put(WARM, &(volume, shard), &Warmth { changed: self.now, is_finalized: false });
        }
        Ok(())
    }

    /// Has all shards of a file looked at. Those that are cold stay so.
    pub(super) async fn note_file(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome {
        for ((_, _, part), _) in self.store.scan(TREE.under(&(volume, gfid)), usize::MAX).await? {
            let Part::Shard(index) = part else { continue };
            let key = (volume, ShardId { gfid, index });
            if self.store.get(WARM, &key).await?.is_none() {
                self.store.put(WARM, &key, &Warmth { changed: self.now, is_finalized: true });
            }
        }
        Ok(())
    }

    pub(super) async fn is_cold(&mut self, volume: VolumeId, shard: ShardId) -> Outcome<bool> {
        Ok(self.store.get(WARM, &(volume, shard)).await?.is_none_or(|warmth| warmth.is_finalized))
    }

    /// The next shards that have a note, and where to go on.
    pub(crate) async fn warm_shards(
        &mut self,
        volume: VolumeId,
        after: Option<ShardId>,
    ) -> Outcome<(Vec<(ShardId, Warmth)>, Option<ShardId>)> {
        let page =
            self.store.scan(WARM.under(&volume).after(after.map(|shard| (volume, shard)).as_ref()), PAGE).await?;
        let following = page.get(PAGE - 1).map(|((_, shard), _)| *shard);
        Ok((page.into_iter().map(|((_, shard), warmth)| (shard, warmth)).collect(), following))
    }

    pub(super) async fn finalize(&mut self, Finalize { volume, shards }: Finalize) -> Outcome {
        for (shard, changed) in shards {
            let key = (volume, shard);
            if self.store.get(WARM, &key).await?.is_some_and(|warmth| warmth.changed == changed) {
                self.store.put(WARM, &key, &Warmth { changed, is_finalized: true });
                if self.stray(volume, shard).await?.is_none() {
                    self.store.delete(WARM, &key);
                }
            }
        }
        Ok(())
    }
}
