//! The calls that a brick answers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::options::SHARD_SIZES;
use crate::sent::allocation::Allocation;
use crate::sent::relay::{Duty, Relay};
use crate::sent::rpc::RpcError;
use crate::stored::blocks::{BLOCK, Extent};
use crate::stored::brick::{Head, Ownership};
use crate::stored::catalog::Shard;
use crate::stored::code::Code;
use crate::{BrickId, Generation, ShardId, Version};

/// The blocks of the largest shard.
pub const MAX_SHARD_BLOCKS: u32 = (*SHARD_SIZES.end() / BLOCK as u64) as u32;
/// The most blocks in one read or one record: 8 MiB.
pub const MAX_CALL_BLOCKS: u32 = 2048;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum BrickError {
    #[error(transparent)]
    Rpc(#[from] RpcError),
    #[error("the brick is not being served; see its node's log")]
    Offline,
    #[error("a newer writer has taken over shard {shard}")]
    Fenced { shard: ShardId },
    #[error("the brick does not hold version {version} of shard {shard}")]
    NotHeld { shard: ShardId, version: Version },
    #[error("block {block} of shard {shard} fails its checksum")]
    Checksum { shard: ShardId, block: u32 },
    #[error("the piece of shard {shard} is damaged at byte {position}")]
    Damaged { shard: ShardId, position: u64 },
    #[error("the piece of shard {shard} has been removed, cut short or replaced")]
    Missing { shard: ShardId },
    #[error("the piece of shard {shard} has format {found}, and this release reads format {known}")]
    Format { shard: ShardId, found: u32, known: u32 },
    #[error("the request reaches outside a shard or is too large")]
    OutOfBounds,
    #[error("the brick has too many writes waiting")]
    Busy,
    #[error("the brick is full")]
    NoSpace,
    #[error("the brick's disk failed: {cause}")]
    Disk { cause: String },
    #[error("{path} is already a brick of volume {volume}; choose another folder")]
    Claimed { path: String, volume: String },
    #[error("{path} cannot be a brick: {cause}")]
    Unfit { path: String, cause: String },
    #[error("the changelog has no place: {cause}")]
    NoChangelog { cause: String },
}

impl BrickError {
    /// Whether the brick is to be taken for down. One of an older release that does not know a call has answered it.
    pub fn means_down(&self) -> bool {
        match self {
            Self::Rpc(cause) => !matches!(cause, RpcError::Incompatible { .. }),
            other => *other == Self::Offline,
        }
    }

    /// Whether it says nothing against the brick's data, so that a later try may succeed.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Rpc(_) | Self::Offline | Self::Busy | Self::NotHeld { .. } | Self::Missing { .. })
    }
}

impl From<std::io::Error> for BrickError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Disk { cause: error.to_string() },
        }
    }
}

/// One write to a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub extent: Extent,
    /// The furthest byte of the shard that this generation has written. After a crash it proves
    /// the file's size.
    pub end: u32,
}

/// Consecutive records of one writer on one shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub shard: ShardId,
    pub generation: Generation,
    /// The version that the first record follows.
    pub after: Version,
    pub records: Vec<Record>,
}

/// Adds records, not yet durably, and passes them on. Repeating it is harmless.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Append {
    pub brick: BrickId,
    pub runs: Vec<Run>,
    pub relay: Relay,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Appended {
    pub receipt: Receipt,
    /// For each run that this brick holds with no gap before it, the shard's commit counter: the
    /// newest version that is durable here, whoever caused the sync.
    pub results: Vec<Result<Version, BrickError>>,
    /// The replicas that are known to hold all the runs.
    pub holders: Duty,
}

/// What a brick adds to its answers to a writer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Receipt {
    /// The boot verifier. It rises at each start, when records that were not committed may be lost.
    pub boot: u64,
    /// About how many more bytes it takes.
    pub free: u64,
}

/// Makes shards durable, after a brief wait for versions that are on their way. The reply has, for
/// each, the newest durable version of the generation that was asked for, or the empty version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub brick: BrickId,
    pub shards: Vec<(ShardId, Version)>,
}

/// Durably refuses writers older than `fence`, and says how far `writer` got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fence {
    pub brick: BrickId,
    pub shard: ShardId,
    pub writer: Generation,
    pub fence: Generation,
}

/// The data in these ranges of blocks as of exactly this version. Holes are left out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    pub brick: BrickId,
    pub shard: ShardId,
    pub version: Version,
    pub ranges: Vec<Range<u32>>,
}

/// What was written after `from`, as of `to`. The brick need not hold `from`, which the caller
/// knows to be an ancestor of `to`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changes {
    pub brick: BrickId,
    pub shard: ShardId,
    pub from: Version,
    pub to: Version,
}

/// Asks which blocks of a version hold data.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapBlocks {
    pub brick: BrickId,
    pub shard: ShardId,
    pub version: Version,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub blocks: Range<u32>,
    /// The version that last wrote them.
    pub writer: Version,
    pub hole: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChangeList {
    /// In the order of the file.
    pub changes: Vec<Change>,
    pub end: u32,
}

impl ChangeList {
    /// The blocks that it gives data.
    pub fn allocation(&self) -> Allocation {
        let mut allocation = Allocation::default();
        self.changes.iter().for_each(|change| allocation.set(change.blocks.clone(), !change.hole));
        allocation
    }
}

/// Makes the brick durably hold `to`, by copying what it lacks from one of `sources`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUp {
    pub brick: BrickId,
    pub shard: ShardId,
    /// An ancestor of `to` that the brick is believed to hold.
    pub from: Version,
    pub to: Version,
    pub sources: Vec<BrickId>,
    /// The piece that the sources hold it in, if that is not the shard's own.
    pub lender: Option<ShardId>,
}

/// A version of a shard, and where it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub shard: ShardId,
    pub version: Version,
    pub bricks: Vec<BrickId>,
    /// Those of them that are not known to hold it.
    pub lagging: Vec<BrickId>,
    /// With one, each brick holds the fragment of its position.
    pub code: Option<Code>,
}

impl Source {
    /// That of a shard which has never been written.
    pub fn empty(shard: ShardId) -> Self {
        Self { shard, version: Version::EMPTY, bricks: Vec::new(), lagging: Vec::new(), code: None }
    }

    pub fn of(shard: ShardId, row: &Shard) -> Self {
        Self {
            shard: row.piece(shard),
            version: row.version,
            bricks: row.bricks.clone(),
            lagging: row.laggards.iter().map(|laggard| laggard.brick).collect(),
            code: row.code,
        }
    }
}

/// Makes the brick durably hold the source's version in `piece`, where one of the two is coded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recode {
    pub brick: BrickId,
    /// A fragment of the source, or a replica of any shard.
    pub piece: ShardId,
    /// An ancestor of the version that the piece is believed to hold.
    pub from: Version,
    pub source: Source,
}

/// Checks these ranges of a version, and replaces bad blocks with those of one of `sources`. The
/// reply is how many there were. For a fragment, `sources` are all the shard's bricks, in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repair {
    pub read: Read,
    pub sources: Vec<BrickId>,
}

/// Asks whether a brick serves, and how it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ping {
    pub brick: BrickId,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pong {
    pub receipt: Receipt,
    pub space: Space,
    /// The bricks that are further from it than its nearest can be, by `Dialer::distance`.
    pub distances: Vec<(BrickId, u8)>,
    /// Its node has just read or written for a client.
    pub has_clients: bool,
}

/// In bytes, less the brick's reserve.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    pub total: u64,
    pub free: u64,
}

/// Makes a new or empty folder a brick.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub path: String,
    pub label: Ownership,
    /// Only check that it would work.
    pub dry_run: bool,
}

/// Takes back a claim for a volume that was never created.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unclaim {
    pub path: String,
    pub brick: BrickId,
}

/// Asks for a brick's changelog to go into a folder below `to`, or back into the brick. The reply is its new path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MoveChangelog {
    pub brick: BrickId,
    pub path: String,
    pub to: Option<String>,
}

/// Asks for the path of a brick's changelog, and whether that is about to change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindChangelog {
    pub brick: BrickId,
    pub path: String,
}

/// Asks a brick's node about the file system under it.
#[derive(Serialize, Deserialize)]
pub struct DescribeDisk {
    pub brick: BrickId,
}

#[derive(Serialize, Deserialize)]
pub struct Disk {
    pub device: String,
    pub file_system: String,
    pub mount_options: String,
    pub block_size: u64,
    pub inodes_total: u64,
    pub inodes_free: u64,
}

crate::calls! { BrickError;
    Append => Appended, 10;
    Commit => (Receipt, Vec<Result<Version, BrickError>>), 30;
    Fence => Head, 10;
    Read => Vec<Extent>, 10;
    Changes => ChangeList, 10;
    CatchUp => (), 110;
    Ping => Pong, 3;
    Claim => Space, 20;
    Unclaim => (), 10;
    Repair => u32, 30;
    MapBlocks => Allocation, 10;
    DescribeDisk => Disk, 3;
    Recode => (), 110;
    MoveChangelog => String, 10;
    FindChangelog => (String, bool), 10;
}

/// Groups ranges of blocks into reads of at most `limit` blocks, joining neighbours.
pub fn batch_ranges(ranges: impl IntoIterator<Item = Range<u32>>, limit: u32) -> Vec<Vec<Range<u32>>> {
    let mut batches = Vec::new();
    let (mut batch, mut room) = (Vec::<Range<u32>>::new(), limit);
    for mut range in ranges {
        while !range.is_empty() {
            let end = range.end.min(range.start.saturating_add(room));
            match batch.last_mut() {
                Some(last) if last.end == range.start => last.end = end,
                _ => batch.push(range.start..end),
            }
            room -= end - range.start;
            range.start = end;
            if room == 0 {
                batches.push(std::mem::take(&mut batch));
                room = limit;
            }
        }
    }
    batches.extend((!batch.is_empty()).then_some(batch));
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_joined_and_split_at_the_limit() {
        assert_eq!(batch_ranges([0..2, 2..3, 7..12, 20..21], 5), [vec![0..3, 7..9], vec![9..12, 20..21]]);
    }

    #[test]
    fn a_brick_that_does_not_know_a_call_is_not_down() {
        let unknown = RpcError::Incompatible { address: "node".to_owned() };
        let errors = [unknown.into(), BrickError::Busy, RpcError::no_answer("node").into(), BrickError::Offline];
        assert_eq!(errors.map(|error| error.means_down()), [false, false, true, true]);
    }
}
