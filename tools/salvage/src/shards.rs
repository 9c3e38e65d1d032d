//! Chooses a version of a shard among those that the bricks hold, and copies it into a file.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use shardvol_brick::offline::{OfflineBrick, Replica};
use shardvol_catalog::OpenShardState;
use shardvol_crypt::Codec;
use shardvol_format::brick::{BrickError, Head};
use shardvol_format::catalog::quorum;
use shardvol_format::stored::keys::Key;
use shardvol_format::{BLOCK, BrickId, Fragment, Generation, Gfid, ShardId, ShardIndex, Version, VolumeId};

use crate::fragments::Fragments;
use crate::{Flaw, Salvage};

/// The blocks of one read: 1 MiB.
const BATCH: u32 = 256;
pub(crate) const NEWEST: Version = Version::new(Generation(u64::MAX), u64::MAX);

/// The bricks that may hold a volume's pieces. Another site's have the same names, but other versions.
pub(crate) struct Pieces<'a> {
    pub bricks: Vec<&'a OfflineBrick>,
    pub key: Option<Key>,
    /// Those that any shard has on them.
    fragments: BTreeSet<Fragment>,
}

/// All that the bricks have of one piece.
#[derive(Default)]
pub(crate) struct Replicas {
    held: Vec<(Option<BrickId>, Replica)>,
    fragments: Fragments,
    pub failure: Option<BrickError>,
    pub codec: Codec,
}

impl<'a> Pieces<'a> {
    pub fn of(bricks: &'a [OfflineBrick], volume: Option<VolumeId>) -> Self {
        let fits = |brick: &&OfflineBrick| brick.label.as_ref().is_none_or(|label| Some(label.volume) == volume);
        let bricks: Vec<_> = bricks.iter().filter(fits).collect();
        Self {
            fragments: bricks.iter().flat_map(|brick| brick.shards(..)).filter_map(ShardId::fragment).collect(),
            bricks,
            key: None,
        }
    }

    pub fn gfids(&self) -> BTreeSet<Gfid> {
        self.bricks.iter().flat_map(|brick| brick.shards(..)).map(|shard| shard.gfid).collect()
    }

    pub fn indexes(&self, gfid: Gfid) -> BTreeSet<ShardIndex> {
        let edge = |index| ShardId { gfid, index: ShardIndex(index) };
        let pieces = self.bricks.iter().flat_map(|brick| brick.shards(edge(0)..=edge(u64::MAX)));
        pieces.map(|piece| piece.whole().index).collect()
    }

    pub async fn load(&self, piece: ShardId) -> Replicas {
        let mut found = Replicas::default();
        for brick in &self.bricks {
            for replica in brick.replicas(piece).await {
                match replica {
                    Ok(replica) => found.held.push((brick.label.as_ref().map(|label| label.brick), replica)),
                    Err(cause) => found.failure = Some(cause),
                }
            }
            for fragment in self.fragments.iter().copied() {
                for replica in brick.replicas(piece.part(fragment)).await {
                    match replica {
                        Ok(replica) => found.fragments.add(fragment, replica),
                        Err(cause) => found.failure = Some(cause),
                    }
                }
            }
        }
        found
    }
}

impl Replicas {
    pub fn holds(&self, version: Version) -> bool {
        let is_coded = || self.fragments.heads().any(|head| head.version == version);
        version == Version::EMPTY || self.held.iter().any(|(_, replica)| replica.holds(version)) || is_coded()
    }

    /// The last version up to `limit` that any has whole.
    pub fn head(&self, limit: Version) -> Option<Head> {
        let coded = self.fragments.heads().filter(|head| head.version <= limit);
        self.held.iter().filter_map(|(_, replica)| replica.heads(limit).next_back()).chain(coded).max()
    }

    /// The last version, if a writer from `horizon` on has made it.
    pub fn head_from(&self, horizon: Generation) -> Option<Head> {
        self.head(NEWEST).filter(|head| head.version.generation >= horizon)
    }

    /// The first version after `version`.
    pub fn successor(&self, version: Version) -> Option<Head> {
        let is_later = |head: &Head| head.version > version;
        let replicated = self.held.iter().filter_map(|(_, replica)| replica.heads(NEWEST).find(is_later));
        replicated.chain(self.fragments.heads().filter(is_later)).min()
    }

    /// Whether these, with the bricks of `pieces` that have no piece, meet each quorum that the writer could have had.
    pub fn meet_every_quorum(&self, pieces: &Pieces, open: &OpenShardState) -> bool {
        let is_given = |id| pieces.bricks.iter().any(|brick| brick.label.as_ref().is_some_and(|it| it.brick == id));
        let is_short = |id| self.held.iter().any(|(brick, replica)| *brick == Some(id) && replica.is_cut_short);
        let bricks = &open.opened.bricks;
        let voters = bricks.iter().filter(|id| is_given(**id) && !is_short(**id) && !open.doubted.contains(id));
        voters.count().saturating_sub(self.failure.iter().count()) + quorum(bricks.len()) > bricks.len()
    }

    /// The blocks that hold data in a version.
    pub fn data(&mut self, version: Version) -> Vec<Range<u32>> {
        let holder = self.held.iter_mut().find(|(_, replica)| replica.holds(version));
        holder.map(|(_, replica)| replica.data(version)).unwrap_or_else(|| self.fragments.data(version))
    }

    pub fn read(&mut self, version: Version, first: u32, out: &mut [u8]) -> bool {
        if self.held.iter_mut().any(|(_, replica)| replica.read(&self.codec, version, first, out)) {
            return true;
        }
        let extents = self.fragments.extents(version, first..first + (out.len() / BLOCK) as u32);
        extents
            .is_some_and(|all| all.iter().all(|extent| self.codec.decode(extent, first as usize * BLOCK, out).is_ok()))
    }

    /// About how long the shard is. A writer notes only how far it has written itself, and a truncation not even that.
    pub fn length(&mut self, head: Head) -> u64 {
        let Some(last) = self.data(head.version).last().map(|run| run.end - 1) else { return 0 };
        let (start, mut block) = (last as usize * BLOCK, [0; BLOCK]);
        let is_sound = self.read(head.version, last, &mut block);
        let used = if is_sound { block.iter().rposition(|byte| *byte != 0).map_or(0, |at| at + 1) } else { BLOCK };
        let heads = self.held.iter().flat_map(|(_, replica)| replica.heads(head.version)).chain([head]);
        let ends = heads.map(|head| head.end as usize).filter(|end| (start + 1..=start + BLOCK).contains(end));
        ends.max().unwrap_or(start + BLOCK).max(start + used) as u64
    }
}

/// A file that is being rebuilt.
pub(crate) struct Target<'a> {
    pub path: &'a Path,
    pub file: &'a File,
}

impl Salvage<'_> {
    /// Writes a version of a shard to its `place` in a file.
    pub(crate) fn copy_shard(
        &mut self,
        replicas: &mut Replicas,
        version: Version,
        target: &Target,
        place: Range<u64>,
    ) -> std::io::Result<()> {
        let byte = |block: u32| place.start.saturating_add(u64::from(block) * BLOCK as u64).min(place.end);
        for run in replicas.data(version) {
            for first in run.clone().step_by(BATCH as usize) {
                let end = run.end.min(first + BATCH);
                let mut bytes = vec![0; (end - first) as usize * BLOCK];
                if !replicas.read(version, first, &mut bytes) {
                    for (number, block) in (first..).zip(bytes.chunks_mut(BLOCK)) {
                        if !replicas.read(version, number, block) {
                            block.fill(0);
                            self.report.add_range(target.path, byte(number)..byte(number + 1), Flaw::Damaged);
                        }
                    }
                }
                let length = byte(end) - byte(first);
                target.file.write_all_at(&bytes[..length as usize], byte(first))?;
                self.report.bytes += length;
                (self.progress)(length);
            }
        }
        Ok(())
    }
}
