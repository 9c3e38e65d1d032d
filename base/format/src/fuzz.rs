//! What must hold for any bytes from a peer. The fuzz target and the property tests both run it.

use crate::brick::{Append, Appended, CatchUp, ChangeList, Commit, Read, Recode, Repair};
use crate::catalog::{Acquire, Grant, Orders, Paused, Propose};
use crate::{BLOCK, Extent, Message, Token, decode, encode};

/// What decodes is no larger than its bytes, and comes back the same from its own encoding.
fn check<T: Message>(bytes: &[u8]) -> Option<T> {
    let message: T = decode(bytes).ok()?;
    let again = encode(&message);
    assert!(again.len() <= bytes.len());
    assert_eq!(decode::<T>(&again).map(|message| encode(&message)), Ok(again));
    Some(message)
}

/// Panics if the decoder, or what a receiver first does with a message, misbehaves.
pub fn messages(bytes: &[u8]) {
    let _ = (check::<Appended>(bytes), check::<CatchUp>(bytes), check::<ChangeList>(bytes), check::<Commit>(bytes));
    let _ = (check::<Read>(bytes), check::<Repair>(bytes), check::<Acquire>(bytes), check::<Grant>(bytes));
    let _ = (check::<Paused>(bytes), check::<Propose>(bytes), check::<Token>(bytes), check::<Recode>(bytes));
    check::<Orders>(bytes).map(|orders| orders.volume.options());
    let mut extents = check::<Vec<Extent>>(bytes).unwrap_or_default();
    if let Some(append) = check::<Append>(bytes) {
        assert!(std::iter::successors(append.relay.next_hop(|_| 0), |(_, relay)| relay.next_hop(|_| 0)).count() <= 8);
        extents.extend(append.runs.into_iter().flat_map(|run| run.records).map(|record| record.extent));
    }
    for extent in extents {
        let _sound_or_not = extent.verify();
        extent.copy_to(extent.first as usize * BLOCK + 1, &mut [0; 2 * BLOCK]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::brick::{Record, Run};
    use crate::catalog::{Place, Rename};
    use crate::{BrickId, Generation, Gfid, Relay, RequestId, ShardId, ShardIndex, Version, VolumeId};

    fn samples() -> [Vec<u8>; 2] {
        let records = [Extent::hole(1..9), Extent::data(2, b"x")].map(|extent| Record { extent, end: 7 }).into();
        let shard = ShardId { gfid: Gfid::ROOT, index: ShardIndex(300) };
        let runs = vec![Run { shard, generation: Generation(9), after: Version::EMPTY, records }];
        let at = Place { parent: Gfid::ROOT, name: b"name".to_vec() };
        let command =
            Rename { volume: VolumeId::default(), from: at.clone(), to: at, how: crate::catalog::Renaming::Replace }
                .into();
        [
            encode(&Append { brick: BrickId(1), runs, relay: Relay::default() }),
            encode(&Propose { request: RequestId::default(), author: None, command }),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_bytes_are_decoded_or_refused(bytes: Vec<u8>) {
            messages(&bytes);
        }

        #[test]
        fn so_are_real_messages_with_changed_bytes(which in 0..2usize, changes in prop::collection::vec((0..70usize, any::<u8>()), 0..4), cut: Option<Index>) {
            let mut bytes = samples()[which].clone();
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
            messages(&bytes);
        }
    }
}
