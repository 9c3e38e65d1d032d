//! rsync deltas, for long ranges that were rewritten. It does no I/O.
//!
//! fast_rsync matches blocks by MD4, so what it rebuilds is checked with BLAKE3.

use bytes::Bytes;
use fast_rsync::{Signature, SignatureOptions};
use shardvol_format::sent::georep::protocol::Delta;

/// A signature is 0.6% of its data, and a changed byte costs this much.
const MATCH: usize = 2048;
const OPTIONS: SignatureOptions = SignatureOptions { block_size: MATCH as u32, crypto_hash_size: 8 };
/// Diffing unrelated data is nine times slower than similar data, so a few samples are tried first.
const SAMPLES: usize = 8;
const SAMPLE: usize = 3 * MATCH;

/// Runs a signature, a diff or a rebuild off the thread that serves the network.
pub(crate) async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    shardvol_task::blocking(|| std::io::Result::Ok(work())).await.ok()
}

pub(crate) fn sign(basis: &[u8]) -> Bytes {
    Signature::calculate(basis, OPTIONS).into_serialized().into()
}

/// The delta to `data` from what was signed, if it is worth sending.
pub(crate) fn diff(signature: &[u8], data: &[u8]) -> Option<Delta> {
    // The header names the block size, and fast_rsync takes any that it finds there on trust.
    if !signature.starts_with(&sign(&[])) {
        return None;
    }
    let signature = Signature::deserialize(signature.to_vec()).ok()?;
    let index = signature.index();
    let shrunk = |data: &[u8]| {
        let mut commands = Vec::new();
        fast_rsync::diff(&index, data, &mut commands).ok()?;
        (commands.len() < data.len() / 10 * 9).then_some(commands)
    };
    let mut samples = data.chunks(data.len().div_ceil(SAMPLES).max(SAMPLE));
    samples.find_map(|chunk| shrunk(&chunk[..chunk.len().min(SAMPLE)]))?;
    Some(Delta { commands: shrunk(data)?.into(), hash: blake3::hash(data).into() })
}

/// The data that the delta was made from, if it is at most `limit` bytes and comes out right.
pub(crate) fn apply(basis: &[u8], delta: &Delta, limit: usize) -> Option<Vec<u8>> {
    let mut data = Vec::new();
    fast_rsync::apply_limited(basis, &delta.commands, &mut data, limit).ok()?;
    (blake3::hash(&data) == delta.hash).then_some(data)
}

#[cfg(test)]
mod tests {
    use rand::{RngCore, SeedableRng};

    use super::*;

    fn noise(seed: u64) -> Vec<u8> {
        let mut data = vec![0; 1 << 20];
        rand::rngs::StdRng::seed_from_u64(seed).fill_bytes(&mut data);
        data
    }

    #[test]
    fn shifted_data_makes_a_small_delta_and_unrelated_data_makes_none() {
        let (basis, signature) = (noise(1), sign(&noise(1)));
        let shifted = [b"8 bytes.", &basis[..basis.len() - 8]].concat();
        let delta = diff(&signature, &shifted).unwrap();
        assert!(delta.commands.len() < 2 * MATCH + 100, "{}", delta.commands.len());
        assert_eq!(apply(&basis, &delta, shifted.len()), Some(shifted));
        assert!(diff(&signature, &noise(2)).is_none());
    }

    #[test]
    fn a_wrong_basis_an_overlong_result_and_a_foreign_signature_are_refused() {
        let (mut basis, mut signature) = (noise(1), sign(&noise(1)).to_vec());
        let delta = diff(&signature, &basis).unwrap();
        assert_eq!(apply(&basis, &delta, basis.len() - 1), None);
        basis[500] ^= 1;
        assert_eq!(apply(&basis, &delta, basis.len()), None);
        signature[4..8].fill(0);
        assert!(diff(&signature, &basis).is_none());
    }
}
