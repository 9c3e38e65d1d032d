//! A brick on a real folder, through restarts, torn tails and compaction.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use proptest::prelude::*;
use shardvol_format::brick::{BrickError, Ownership, Record, Run};
use shardvol_format::catalog::Retention;
use shardvol_format::{BLOCK, BrickId, Extent, Generation, Gfid, ShardId, ShardIndex, Version, VolumeId};
use shardvol_task::Jobs;
use tokio::time::Instant;

use crate::folder::Folder;
use crate::{Brick, Testimony, Tidied};

mod guard;

const SHARD: ShardId = ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) };
const WRITER: Generation = Generation(1);
const BLOCKS: u32 = 16;

struct Fixture {
    root: tempfile::TempDir,
    brick: Arc<Brick>,
}

fn version(sequence: u64) -> Version {
    if sequence == 0 { Version::EMPTY } else { Version::new(WRITER, sequence) }
}

/// Record `sequence`, which fills `count` blocks with its own number.
fn run(sequence: u64, first: u32, count: u32) -> Run {
    let extent = Extent::data(first, &vec![sequence as u8; count as usize * BLOCK]);
    Run { shard: SHARD, generation: WRITER, after: version(sequence - 1), records: vec![Record { extent, end: 0 }] }
}

fn keeping(sequences: &[u64]) -> Retention {
    Retention {
        versions: sequences.iter().copied().map(version).collect(),
        horizon: Generation(9),
        ..Retention::default()
    }
}

/// Both copies of the catalog say the same, and the log has dropped nothing by name.
fn agreed(retention: Retention) -> Testimony {
    Testimony { leader: retention.clone(), own: retention, is_dropped: false }
}

fn dropping(retention: Retention) -> Testimony {
    Testimony { is_dropped: true, ..agreed(retention) }
}

impl Fixture {
    async fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let label = Ownership { brick: BrickId(1), volume: VolumeId::random(), volume_name: "v".to_owned() };
        Folder::new(root.path()).claim(&label).unwrap();
        Self { brick: Brick::open(BrickId(1), root.path(), &Jobs::default()).await.unwrap(), root }
    }

    /// With `count` records that each overwrite all the blocks.
    async fn overwritten(count: u64) -> Self {
        let fixture = Self::new().await;
        for sequence in 1..=count {
            fixture.brick.append(&run(sequence, 0, BLOCKS)).await.unwrap();
        }
        assert_eq!(fixture.held().await, version(count));
        fixture
    }

    async fn restart(&mut self) {
        self.brick = Brick::open(BrickId(1), self.root.path(), &Jobs::default()).await.unwrap();
    }

    fn piece(&self) -> PathBuf {
        Folder::new(self.root.path()).piece(SHARD)
    }

    fn file(&self) -> fs::File {
        fs::OpenOptions::new().write(true).open(self.piece()).unwrap()
    }

    fn size(&self) -> u64 {
        fs::metadata(self.piece()).unwrap().len()
    }

    async fn held(&self) -> Version {
        self.brick.commit(SHARD, version(1)).await.unwrap()
    }

    /// The first byte of each block.
    async fn read(&self, sequence: u64) -> Result<Vec<u8>, BrickError> {
        let mut bytes = vec![0; BLOCKS as usize * BLOCK];
        for extent in self.brick.read(SHARD, version(sequence), std::slice::from_ref(&(0..BLOCKS))).await? {
            extent.verify().unwrap();
            extent.copy_to(0, &mut bytes);
        }
        Ok(bytes.into_iter().step_by(BLOCK).collect())
    }
}

#[tokio::test]
async fn records_that_overtake_each_other_are_put_in_order() {
    let fixture = Fixture::new().await;
    let (second, first) = (run(2, 0, 1), run(1, 0, 2));
    let (late, early) = tokio::join!(fixture.brick.append(&second), fixture.brick.append(&first));
    assert_eq!((late, early), (Ok(Version::EMPTY), Ok(Version::EMPTY)));
    let size = fixture.size();
    fixture.brick.append(&first).await.unwrap();
    assert_eq!(fixture.size(), size, "a repeat adds nothing");
    assert_eq!(fixture.read(2).await.unwrap()[..3], [2, 1, 0]);
    assert_eq!(fixture.read(3).await, Err(BrickError::NotHeld { shard: SHARD, version: version(3) }));
}

#[tokio::test]
async fn scattered_blocks_are_read_as_few_extents_from_the_cache_and_from_the_disk() {
    let fixture = Fixture::new().await;
    for (sequence, (first, count)) in (1..).zip([(0, 6), (4, 1), (1, 1), (2, 1), (9, 1), (8, 1)]) {
        fixture.brick.append(&run(sequence, first, count)).await.unwrap();
    }
    fixture.held().await;
    for _from_the_disk in [false, true] {
        assert_eq!(fixture.read(6).await.unwrap()[..11], [1, 3, 4, 1, 2, 1, 0, 0, 6, 5, 0]);
        fixture.brick.uncache(SHARD).await.unwrap();
    }
    let extents = fixture.brick.read(SHARD, version(6), &[0..5, 8..BLOCKS]).await.unwrap();
    assert_eq!(extents.iter().map(Extent::range).collect::<Vec<_>>(), [0..5, 8..10]);
}

#[tokio::test]
async fn a_block_with_a_wrong_checksum_is_not_stored() {
    let fixture = Fixture::new().await;
    let mut moved = run(1, 0, 1);
    moved.records[0].extent.first = 5;
    assert_eq!(fixture.brick.append(&moved).await, Err(BrickError::Checksum { shard: SHARD, block: 5 }));
    assert_eq!(fixture.held().await, Version::EMPTY);
}

#[tokio::test]
async fn a_fence_outlives_a_restart() {
    let mut fixture = Fixture::overwritten(2).await;
    assert_eq!(fixture.brick.fence(SHARD, WRITER, Generation(2)).await.unwrap().version, version(2));
    fixture.restart().await;
    assert_eq!(fixture.brick.append(&run(3, 0, 1)).await, Err(BrickError::Fenced { shard: SHARD }));
    assert_eq!(fixture.brick.commit(SHARD, version(2)).await, Err(BrickError::Fenced { shard: SHARD }));
}

#[tokio::test]
async fn a_lost_changelog_is_rebuilt_from_the_pieces() {
    let mut fixture = Fixture::overwritten(10).await;
    fixture.brick.tidy(SHARD, &dropping(keeping(&[4, 10])), Instant::now()).await.unwrap();
    fixture.brick.append(&run(11, 3, 1)).await.unwrap();
    fixture.held().await;
    fixture.brick.index().await.unwrap();
    let before = fixture.brick.changes(SHARD, version(2), version(11)).await.unwrap();
    for name in ["changelog.db", "changelog.db-wal", "changelog.db-shm"] {
        fs::remove_file(fixture.root.path().join(".shardvol").join(name)).unwrap();
    }
    fixture.restart().await;
    assert_eq!(fixture.brick.changes(SHARD, version(2), version(11)).await.unwrap(), before);
    assert_eq!(fixture.read(4).await.unwrap(), [4; BLOCKS as usize]);
}

#[tokio::test]
async fn with_no_changelog_a_rotten_block_is_not_taken_for_a_torn_tail() {
    let mut fixture = Fixture::overwritten(3).await;
    fixture.brick.index().await.unwrap();
    let size = fixture.size();
    fixture.file().write_all_at(b"rot", 5000).unwrap();
    fs::remove_file(Folder::new(fixture.root.path()).changelog()).unwrap();
    fixture.restart().await;
    assert_eq!((fixture.read(3).await, fixture.size()), (Ok(vec![3; BLOCKS as usize]), size));
}

#[tokio::test]
async fn an_index_from_before_a_compaction_is_not_used() {
    let mut fixture = Fixture::overwritten(4).await;
    fixture.brick.index().await.unwrap();
    fixture.brick.tidy(SHARD, &dropping(keeping(&[4])), Instant::now()).await.unwrap();
    assert!(fixture.size() < 2 * u64::from(BLOCKS) * BLOCK as u64);
    // The new file grows past the indexed length, so only its layout number tells them apart.
    for sequence in 5..=9 {
        fixture.brick.append(&run(sequence, 0, BLOCKS)).await.unwrap();
    }
    fixture.restart().await;
    assert_eq!(fixture.read(4).await.unwrap(), [4; BLOCKS as usize]);
    assert!(matches!(fixture.read(1).await, Err(BrickError::NotHeld { .. })));
}

#[tokio::test]
async fn a_piece_from_before_a_compaction_is_known_to_have_lost_records() {
    let mut fixture = Fixture::overwritten(9).await;
    let older = fs::read(fixture.piece()).unwrap();
    fixture.brick.tidy(SHARD, &dropping(keeping(&[9])), Instant::now()).await.unwrap();
    fixture.brick.index().await.unwrap();
    fs::write(fixture.piece(), older).unwrap();
    fixture.restart().await;
    assert_eq!(fixture.brick.fence(SHARD, WRITER, Generation(2)).await, Err(BrickError::Missing { shard: SHARD }));
    assert_eq!(fixture.brick.damaged().await, [SHARD].into());
}

#[tokio::test]
async fn writes_during_a_compaction_are_kept() {
    let mut fixture = Fixture::overwritten(10).await;
    let testimony = agreed(Retention { open: Some(version(10)), ..keeping(&[]) });
    let writing = async {
        for sequence in 11..=200 {
            fixture.brick.append(&run(sequence, sequence as u32 % BLOCKS, 1)).await.unwrap();
            tokio::task::yield_now().await;
        }
    };
    let (tidied, ()) = tokio::join!(fixture.brick.tidy(SHARD, &testimony, Instant::now()), writing);
    assert_eq!(tidied, Ok(Tidied::InUse));
    fixture.restart().await;
    assert!(fixture.read(9).await.is_err());
    assert_eq!(fixture.read(200).await.unwrap(), (192..=200).chain(185..192).collect::<Vec<u8>>());
}

#[tokio::test]
async fn a_piece_goes_only_when_nothing_needs_it() {
    let fixture = Fixture::overwritten(1).await;
    let asked_before_it_was_opened = Retention { horizon: WRITER, ..keeping(&[]) };
    assert_ne!(
        fixture.brick.tidy(SHARD, &dropping(asked_before_it_was_opened), Instant::now()).await,
        Ok(Tidied::Gone)
    );
    assert_eq!(fixture.brick.tidy(SHARD, &dropping(keeping(&[])), Instant::now()).await, Ok(Tidied::Gone));
    assert!(!fixture.piece().exists());
}

#[tokio::test]
async fn a_folder_is_claimed_once_and_only_when_empty() {
    let fixture = Fixture::new().await;
    let claimed = BrickError::Claimed { path: fixture.root.path().display().to_string(), volume: "v".to_owned() };
    assert_eq!(Folder::new(fixture.root.path().join("inside")).check_unclaimed(), Err(claimed));
    let used = tempfile::tempdir().unwrap();
    fs::write(used.path().join("notes"), "").unwrap();
    assert!(Folder::new(used.path()).check_unclaimed().unwrap_err().to_string().contains("it holds notes"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_torn_tail_leaves_exactly_the_records_before_it(
        writes in prop::collection::vec((0..BLOCKS - 3, 1..4u32), 2..12),
        indexed in 0..2usize,
        place: prop::sample::Index,
        cut_short: bool,
    ) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut fixture = Fixture::new().await;
            let (mut states, mut ends) = (vec![vec![0; BLOCKS as usize]], vec![56]);
            for (&(first, count), sequence) in writes.iter().zip(1..) {
                fixture.brick.append(&run(sequence, first, count)).await.unwrap();
                let mut state = states.last().unwrap().clone();
                state[first as usize..][..count as usize].fill(sequence as u8);
                states.push(state);
                ends.push(fixture.size());
                if sequence as usize == indexed {
                    fixture.held().await;
                    fixture.brick.index().await.unwrap();
                }
            }
            let tear = ends[indexed] + place.index((fixture.size() - ends[indexed]) as usize) as u64;
            if cut_short {
                fixture.file().set_len(tear).unwrap();
            } else {
                let byte = fs::read(fixture.piece()).unwrap()[tear as usize];
                fixture.file().write_all_at(&[!byte], tear).unwrap();
            }
            fixture.restart().await;
            let whole = ends.iter().rposition(|&end| end <= tear).unwrap();
            assert_eq!(fixture.held().await, version(whole as u64));
            assert_eq!(fixture.read(whole as u64).await.unwrap(), states[whole]);
            fixture.brick.append(&run(whole as u64 + 1, 0, BLOCKS)).await.unwrap();
            fixture.restart().await;
            assert_eq!(fixture.held().await, version(whole as u64 + 1));
        });
    }
}
