//! Bricks give back the room of what was overwritten or removed.

use std::fs;

use crate::harness::*;

#[test]
fn ten_rewrites_leave_at_most_twice_the_file_and_removal_leaves_nothing() {
    let (pair, size) = (Pair::new(), 2 * SHARD + MIB);
    let all_store =
        |most: usize| (0..3).all(|brick| pair.primary.stored(brick) <= most) && pair.secondary.stored(0) <= most;
    let kept_open = open(pair.near.join("image"));
    (0..10).for_each(|round| write_at(pair.near.join("image"), 0, &noise(round, size)));
    pair.session("wait");
    eventually("compaction has settled", || all_store(2 * size));
    assert_holds(pair.near.join("image"), &noise(9, size));
    pair.assert_synced();

    drop(kept_open);
    fs::remove_file(pair.near.join("image")).unwrap();
    eventually("no piece is left", || all_store(0));
}
