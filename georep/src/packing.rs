//! Compresses messages for the link, where that helps.

pub(crate) use shardvol_format::sent::georep::protocol::Packed;
use shardvol_format::{Message, RpcError, decode, encode};
use shardvol_net::MAX_MESSAGE;

use crate::delta::compute;

/// The fastest of the ordinary levels.
const LEVEL: i32 = 1;
/// This much is tried at each of a few spots, so that data which does not shrink costs little.
const SAMPLE: usize = 2048;
const SAMPLES: usize = 4;
/// Less than this is not worth a trip to another thread.
const LEAST: usize = 1024;

fn shrunk(data: &[u8]) -> Option<Vec<u8>> {
    zstd::bulk::compress(data, LEVEL).ok().filter(|small| small.len() < data.len() / 10 * 9)
}

/// Whether samples of these slices of a message shrink.
pub(crate) fn is_compressible(slices: &[&[u8]]) -> bool {
    let spots: Vec<_> = slices.iter().flat_map(|slice| slice.chunks(SAMPLE)).collect();
    let sample: Vec<_> =
        spots.iter().step_by(spots.len().div_ceil(SAMPLES).max(1)).flat_map(|spot| *spot).copied().collect();
    sample.len() >= LEAST && shrunk(&sample).is_some()
}

/// Makes and opens a [`Packed`], off the thread that serves the network.
pub(crate) trait Packing<T>: Sized {
    async fn new(value: T, is_worth_a_try: bool) -> Self;

    async fn open(self) -> Result<T, RpcError>;
}

impl<T: Message> Packing<T> for Packed<T> {
    async fn new(value: T, is_worth_a_try: bool) -> Self {
        let plain = if is_worth_a_try { encode(&value) } else { Vec::new() };
        let length = plain.len();
        let small = if length < LEAST { None } else { compute(move || shrunk(&plain)).await.flatten() };
        small.map_or(Self::Plain(value), |bytes| Self::Zstd { length: length as u32, bytes: bytes.into() })
    }

    async fn open(self) -> Result<T, RpcError> {
        match self {
            Self::Plain(value) => Ok(value),
            Self::Zstd { length, .. } if length as usize > MAX_MESSAGE => {
                Err(RpcError::TooLarge { length: length.into() })
            }
            Self::Zstd { length, bytes } => {
                let plain = compute(move || zstd::bulk::decompress(&bytes, length as usize).ok()).await.flatten();
                decode(&plain.ok_or(RpcError::Malformed { cause: "it does not decompress".to_owned() })?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_what_shrinks_is_compressed_and_none_grows_past_its_length() {
        let (text, noise) =
            (b"all work and no play ".repeat(999), Vec::from_iter((0..20_000).map(|_| rand::random::<u8>())));
        assert_eq!(
            [is_compressible(&[&text]), is_compressible(&[&noise]), is_compressible(&[&noise, &text])],
            [true, false, true]
        );
        assert!(matches!(Packed::new(noise, true).await, Packed::Plain(_)));
        let Packed::Zstd { length, bytes } = Packed::new(text.clone(), true).await else { panic!("it is plain") };
        assert!(Packed::<Vec<u8>>::Zstd { length: length - 1, bytes: bytes.clone() }.open().await.is_err());
        assert_eq!(Packed::Zstd { length, bytes }.open().await, Ok(text));
    }
}
