//! An outbox, through the answers that bricks can give.

use shardvol_format::{Generation, Gfid, ShardId, ShardIndex};

use super::*;

const BRICKS: [BrickId; 3] = [BrickId(0), BrickId(1), BrickId(2)];

fn version(sequence: u64) -> Version {
    Version::new(Generation(7), sequence)
}

/// Three records, all sent and waiting for a commit.
fn outbox() -> Outbox {
    let shard = ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) };
    let (bricks, generation) = (BRICKS.to_vec(), Generation(7));
    let mut outbox = Outbox::new(Opened {
        blocks: 0,
        lender: None,
        shard,
        bricks,
        generation,
        base: Version::EMPTY,
        laggards: Vec::new(),
    });
    (0..3).for_each(|block| outbox.push(Extent::data(block, b"x"), 1, 0));
    (outbox.sent, outbox.landed, outbox.wanted) = (3, 3, 3);
    outbox
}

fn commit(outbox: &mut Outbox, brick: usize, held: u64) {
    let job = outbox.commit_for(BRICKS[brick]).unwrap();
    outbox.committed(BRICKS[brick], &job, version(held));
}

#[test]
fn a_sync_that_somebody_else_caused_frees_records() {
    let mut outbox = outbox();
    BRICKS.into_iter().for_each(|brick| outbox.note_durable(brick, version(2)));
    outbox.free(&Down::new());
    assert_eq!((outbox.durable, outbox.freed), (2, 2));
}

#[test]
fn a_brick_that_has_restarted_is_checked_and_gets_the_queue_again() {
    let mut outbox = outbox();
    assert!(outbox.resend(BRICKS[0], 0, u64::MAX).is_none() && !outbox.needs_mending(BRICKS[0]));
    outbox.restarted(BRICKS[0]);
    assert_eq!(outbox.resend(BRICKS[0], 0, u64::MAX).unwrap().records.len(), 3);
    assert!(outbox.needs_mending(BRICKS[0]));
}

#[test]
fn neighbours_merge_until_they_are_sent_noted_or_a_block_long() {
    let (mut outbox, block) = (outbox(), |number: u32| Extent::data(number, &[number as u8; 4096]));
    let mut push = |extent, is_noted: bool| {
        outbox.push(extent, 0, 3 * 4096);
        outbox.sealed = if is_noted { outbox.last() } else { outbox.sealed };
        outbox.last()
    };
    assert_eq!([3, 4, 4, 5, 6, 8].map(|number| push(block(number), false)), [4, 4, 4, 4, 5, 6]);
    assert_eq!([push(block(9), true), push(block(10), false)], [6, 7]);
    assert_eq!(outbox.run(3, 4, 1).records[0].extent, Extent::data(3, &[[3; 4096], [4; 4096], [5; 4096]].concat()));
    assert_eq!(outbox.bytes_after(3), outbox.run(3, 7, u64::MAX).records.iter().map(weight).sum::<u64>());
}

#[test]
fn records_are_durable_at_a_quorum_and_kept_for_a_replica_that_is_up() {
    let mut outbox = outbox();
    commit(&mut outbox, 0, 3);
    assert_eq!(outbox.durable, 0);
    commit(&mut outbox, 1, 2);
    outbox.free(&Down::new());
    assert_eq!((outbox.durable, outbox.freed), (2, 0));
    assert_eq!(outbox.resend(BRICKS[1], 2, u64::MAX).unwrap().records.len(), 1);
    assert_eq!(outbox.overlay(&(0..9)), [Extent::data(2, b"x")]);
}

#[test]
fn a_replica_that_was_down_catches_up_and_then_gets_the_rest_from_the_queue() {
    let mut outbox = outbox();
    commit(&mut outbox, 0, 2);
    commit(&mut outbox, 1, 2);
    outbox.free(&Down::from([BRICKS[2]]));
    assert_eq!(outbox.receivers(&Down::new()), BRICKS[..2]);
    assert_eq!(outbox.closed(1).laggards, [Laggard { brick: BRICKS[2], holds: Version::EMPTY }]);

    assert_eq!(outbox.mend(BRICKS[2]).to, version(2));
    commit(&mut outbox, 0, 3);
    commit(&mut outbox, 1, 3);
    outbox.free(&Down::new());
    outbox.mended(BRICKS[2], Ok(()));
    assert_eq!(outbox.resend(BRICKS[2], 2, u64::MAX).unwrap().records.len(), 1);
}

#[test]
fn a_demand_is_met_only_by_records_that_were_sent_under_it() {
    let mut outbox = outbox();
    outbox.wanted = 0;
    outbox.raise_demand(2);
    outbox.demand.meet(3);
    assert!(!outbox.is_held(3, 2) && outbox.wanted == 3, "a commit has to answer for these");
    outbox.push(Extent::data(3, b"x"), 1, 0);
    outbox.sent = 4;
    outbox.demand.meet(4);
    assert!(outbox.is_held(4, 2) && !outbox.has_copies(4, 1));
    outbox.raise_demand(3);
    commit(&mut outbox, 0, 4);
    commit(&mut outbox, 1, 4);
    assert!(outbox.has_copies(4, 2) && !outbox.is_held(4, 3));
    commit(&mut outbox, 2, 4);
    assert!(outbox.is_held(4, 3));
}

#[test]
fn one_full_brick_is_borne_and_two_fail_the_shard() {
    let mut outbox = outbox();
    outbox.refused(BRICKS[0], BrickError::NoSpace);
    assert_eq!(outbox.failure, None);
    outbox.refused(BRICKS[1], BrickError::NoSpace);
    assert_eq!(outbox.failure.unwrap().errno(), rustix::io::Errno::NOSPC);
}
