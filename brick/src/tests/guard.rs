//! A brick that is told wrong things, or finds what it does not know, gives up no data.

use std::time::Duration;

use shardvol_changelog::{Header, Span, StepPart};
use shardvol_format::brick::Head;

use super::*;
use crate::offline::OfflineBrick;
use crate::piece::format::{PREAMBLE, Preamble};

const DAY: Duration = Duration::from_secs(24 * 3600);
const VERSIONS: u64 = 10;

impl Fixture {
    async fn tidy(&self, testimony: Testimony) -> Tidied {
        self.brick.tidy(SHARD, &testimony, Instant::now()).await.unwrap()
    }

    async fn versions(&self) -> Vec<u64> {
        let mut held = Vec::new();
        for sequence in 1..=VERSIONS {
            if let Ok(blocks) = self.read(sequence).await {
                assert_eq!(blocks, [sequence as u8; BLOCKS as usize]);
                held.push(sequence);
            }
        }
        held
    }

    async fn assert_has_all(&self) {
        assert_eq!(self.versions().await, Vec::from_iter(1..=VERSIONS));
    }

    fn offline(&self) -> OfflineBrick {
        OfflineBrick::open(self.root.path(), self.root.path().join("scratch")).unwrap().0
    }

    /// Ten versions, the last of which is no longer new.
    async fn at_rest() -> Self {
        let fixture = Self::overwritten(VERSIONS).await;
        pass(Duration::from_secs(5)).await;
        fixture
    }
}

async fn pass(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_piece_that_lacks_a_version_to_keep_is_never_compacted() {
    let fixture = Fixture::at_rest().await;
    for wrong in [&[74][..], &[4, 74], &[10, 68]] {
        assert_eq!(fixture.tidy(dropping(keeping(wrong))).await, Tidied::Aside);
        assert_eq!(fixture.brick.due_aside(Duration::ZERO), []);
        fixture.assert_has_all().await;
    }
    assert_eq!(fixture.tidy(agreed(keeping(&[10]))).await, Tidied::Settled);
    assert_eq!(fixture.versions().await, [10]);
}

#[tokio::test]
async fn a_piece_that_is_behind_sheds_what_failed_catch_ups_have_left() {
    let fixture = Fixture::at_rest().await;
    let (size, extent) = (fixture.size(), Extent::data(0, &[7; BLOCKS as usize * BLOCK]));
    let head = Head { version: version(74), end: 0 };
    let part = StepPart { head, parent: version(10), span: Span::of(&extent, head.version), last: false };
    fixture.brick.piece(SHARD).append_parts(&[(Header::Part(part), extent.bytes()); 30]).await.unwrap();
    fixture.tidy(agreed(keeping(&[10, 74]))).await;
    assert!(fixture.size() < size + BLOCK as u64);
    fixture.assert_has_all().await;
}

#[tokio::test]
async fn what_was_not_dropped_by_name_stays_whole_for_readers_restarts_and_salvage() {
    let beyond_every_writer = Retention { horizon: Generation(u64::MAX), ..keeping(&[]) };
    for wrong in [keeping(&[]), keeping(&[2]), beyond_every_writer] {
        let mut fixture = Fixture::at_rest().await;
        assert_eq!(fixture.tidy(agreed(wrong)).await, Tidied::Aside);
        fixture.assert_has_all().await;
        assert!(fixture.offline().replicas(SHARD).await.remove(0).unwrap().holds(version(10)));
        fixture.restart().await;
        fixture.assert_has_all().await;
        assert_eq!(fixture.held().await, version(10));
    }
}

#[tokio::test]
async fn one_copy_of_the_catalog_cannot_give_up_what_the_other_needs() {
    let before_the_writer = Retention { horizon: WRITER, ..keeping(&[]) };
    for (wrong, right) in [(keeping(&[]), keeping(&[4, 10])), (keeping(&[]), before_the_writer)] {
        for (leader, own) in [(wrong.clone(), right.clone()), (right, wrong)] {
            let fixture = Fixture::at_rest().await;
            assert_eq!(fixture.tidy(Testimony { leader, own, is_dropped: true }).await, Tidied::Disputed);
            let held = fixture.versions().await;
            assert!(held.contains(&4) && held.contains(&10));
        }
    }
}

#[tokio::test]
async fn a_piece_that_is_aside_goes_after_a_day_of_unbroken_service() {
    let mut fixture = Fixture::at_rest().await;
    assert_eq!(fixture.tidy(agreed(keeping(&[]))).await, Tidied::Aside);
    pass(DAY * 2 / 3).await;
    fixture.restart().await;
    for due in [&[][..], &[], &[SHARD]] {
        assert_ne!(fixture.tidy(agreed(keeping(&[]))).await, Tidied::Gone);
        pass(DAY / 3).await;
        assert_eq!(fixture.brick.due_aside(DAY), due);
    }
    assert_eq!(fixture.tidy(agreed(keeping(&[]))).await, Tidied::Gone);
    assert!(!fixture.piece().exists());
}

#[tokio::test]
async fn a_piece_that_is_needed_again_is_no_longer_aside() {
    let fixture = Fixture::at_rest().await;
    assert_eq!(fixture.tidy(agreed(keeping(&[]))).await, Tidied::Aside);
    pass(DAY).await;
    assert_eq!(fixture.brick.due_aside(DAY), [SHARD]);
    assert_eq!(fixture.tidy(agreed(keeping(&[10]))).await, Tidied::Settled);
    assert_eq!(fixture.tidy(agreed(keeping(&[]))).await, Tidied::Aside, "a new doubt has a new day");
    assert_eq!(fixture.brick.due_aside(DAY), []);
    assert_eq!(fixture.versions().await, [10]);
    assert_eq!(fixture.tidy(dropping(keeping(&[]))).await, Tidied::Gone, "its name ends the wait");
}

#[tokio::test]
async fn a_record_with_a_good_checksum_that_is_not_understood_is_refused_and_not_cut_off() {
    let (new_kind, new_field, long) = (&[2, 1][..], &[0, 1, 9][..], &[2; 255][..]);
    for header in [new_kind, new_field, long] {
        let mut fixture = Fixture::overwritten(2).await;
        fixture.brick.index().await.unwrap();
        let mut bytes = fs::read(fixture.piece()).unwrap();
        let layout = Preamble::decode(bytes.first_chunk::<PREAMBLE>().unwrap()).unwrap().layout;
        let framed = [&[header.len() as u8], header].concat();
        let checksum = crc32c::crc32c(&[&layout.to_le_bytes()[..], &framed].concat());
        bytes.extend(framed.iter().chain(&checksum.to_le_bytes()));
        fixture.file().write_all_at(&bytes, 0).unwrap();
        fixture.restart().await;

        let refusal = BrickError::Format { shard: SHARD, found: 2, known: 1 };
        assert_eq!(fixture.read(2).await, Err(refusal.clone()));
        assert_eq!(fixture.brick.append(&run(3, 0, 1)).await, Err(refusal.clone()));
        assert_eq!(fixture.brick.tidy(SHARD, &dropping(keeping(&[])), Instant::now()).await, Err(refusal.clone()));
        assert_eq!(fixture.offline().replicas(SHARD).await.remove(0).err(), Some(refusal));
        assert!(fs::read(fixture.piece()).unwrap() == bytes);
    }
}
