//! What must hold for any bytes in a piece. The fuzz target and the property tests both run it.
//!
//! Random bytes would never pass a checksum. So the input is read as a recipe for a piece with
//! sound checksums over arbitrary headers, and for damage to do to it afterwards.

use std::io;

use shardvol_changelog::{Header, History};
use shardvol_format::brick::{MAX_CALL_BLOCKS, MAX_SHARD_BLOCKS};
use shardvol_format::catalog::Retention;
use shardvol_format::{BLOCK, Extent, Generation, Gfid, ShardId, ShardIndex, Version, decode};

use crate::medium::File;
use crate::piece::format::{PREAMBLE, Preamble, put_header, unknown_record};
use crate::piece::load::scan;

/// Longer than most headers. What a header leaves of its share is ignored.
const SHARE: usize = 16;

struct Image(Vec<u8>);

impl File for Image {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()> {
        buffer.copy_from_slice(&self.0[position as usize..][..buffer.len()]);
        Ok(())
    }

    fn read_cached(&self, _: &mut [u8], _: u64) -> usize {
        0
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn set_length(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn uncache(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn identity(&self) -> io::Result<u64> {
        Ok(0)
    }
}

/// Panics if the scanner, or the history that it feeds, misbehaves. Returns the records found.
pub fn piece(recipe: &[u8]) -> usize {
    let Some(([low, high, flip], shares)) = recipe.split_first_chunk() else { return 0 };
    let preamble = Preamble { shard: ShardId { gfid: Gfid::ROOT, index: ShardIndex(0) }, layout: 1, sealed: 0 };
    let (mut bytes, mut written) = (preamble.encode(), Vec::new());
    for share in shares.chunks(SHARE).take(64) {
        let Ok(header) = decode::<Header>(share) else {
            // No header is this long, so the fuzzer cannot turn these bytes into a record.
            bytes.extend([u8::MAX].iter().chain(share));
            continue;
        };
        put_header(&mut bytes, &header, preamble.layout);
        if let Header::Part(part) = header
            && part.span.seal.is_some()
            && part.span.first < MAX_SHARD_BLOCKS
        {
            bytes.extend(Extent::data(part.span.first, &vec![1; part.span.count.min(3) as usize * BLOCK]).bytes());
        }
        written.push(header);
    }
    let damaged = PREAMBLE + usize::from(u16::from_le_bytes([*low, *high]));
    bytes.get_mut(damaged).into_iter().for_each(|byte| *byte ^= flip);
    let _sound_or_not = bytes.get(PREAMBLE..).and_then(<[u8]>::first_chunk).map(Preamble::decode);

    let size = bytes.len() as u64;
    let scanned = scan(&Image(bytes), &preamble, PREAMBLE as u64, size);
    if scanned == Err(unknown_record(preamble.shard)) {
        let is_outsized = |header: &Header| matches!(header, Header::Part(part) if part.span.blocks().end > MAX_SHARD_BLOCKS || part.span.count > MAX_CALL_BLOCKS);
        assert!(written.iter().any(is_outsized), "damage was taken for a later format");
        return 0;
    }
    let (entries, length) = scanned.expect("an unsealed tail is only ever cut off");
    assert!(length <= size && (*flip == 0 || length <= damaged as u64), "the scan went past the damage");
    assert!(entries.iter().map(|entry| &entry.header).eq(&written[..entries.len()]), "the scan made up a record");

    let (mut history, mut compacted) = (History::default(), History::default());
    entries.iter().for_each(|entry| history.add(*entry));
    let heads = written
        .iter()
        .filter_map(|header| if let Header::Part(part) = header { Some(part.head.version) } else { None });
    let retention =
        Retention { versions: heads.step_by(2).collect(), horizon: Generation(u64::MAX), ..Retention::default() };
    history.compacted(&retention).into_iter().for_each(|entry| compacted.add(entry));
    for version in retention.versions.into_iter().filter(|version| *version != Version::EMPTY) {
        assert_eq!(history.locate(version, 0..300), compacted.locate(version, 0..300), "compaction changed {version}");
    }
    entries.len()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Small numbers, so that most shares are headers, and versions often follow each other.
    fn recipe() -> impl Strategy<Value = Vec<u8>> {
        let share = prop::array::uniform10(0..3u8).prop_flat_map(|fields| {
            (0..2u8, 0..2u8).prop_map(move |(has_data, last)| {
                let mut share = [&[1][..], &fields[..9], &[has_data], &[0][..usize::from(has_data)], &[last]].concat();
                share.resize(SHARE, 0);
                share
            })
        });
        (any::<[u8; 3]>(), prop::collection::vec(share, 0..24))
            .prop_map(|(damage, shares)| [damage.to_vec(), shares.concat()].concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_scan_finds_all_records_up_to_the_damage_and_none_after(mut recipe in recipe()) {
            piece(&recipe);
            recipe[2] = 0;
            prop_assert_eq!(piece(&recipe), recipe.len() / SHARE);
        }

        #[test]
        fn any_bytes_are_scanned_without_a_panic(recipe: Vec<u8>) {
            prop_assert!(piece(&recipe) <= recipe.len().div_ceil(SHARE));
        }
    }
}
