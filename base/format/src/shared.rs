//! Lets blocks share a buffer with the message that carries them, which spares two copies at each hop.

use std::cell::RefCell;

use bytes::Bytes;
use postcard::ser_flavors::Flavor;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Less than this is cheaper to copy.
const LEAST_SHARED: usize = 16 << 10;

thread_local! {
    static MESSAGE: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
    /// The blocks that are being encoded.
    static BLOCKS: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

pub fn decode_from<T>(message: &Bytes, decode: impl FnOnce(&[u8]) -> T) -> T {
    MESSAGE.set(message.clone());
    let value = decode(message);
    MESSAGE.take();
    value
}

/// Outside `decode_from`, it copies.
pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
    let part = <&[u8]>::deserialize(deserializer)?;
    Ok(MESSAGE.with_borrow(|message| {
        if message.as_ptr_range().contains(&part.as_ptr()) {
            message.slice_ref(part)
        } else {
            Bytes::copy_from_slice(part)
        }
    }))
}

pub(crate) fn serialize<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    if bytes.len() >= LEAST_SHARED {
        BLOCKS.set(bytes.clone());
    }
    let outcome = serializer.serialize_bytes(bytes);
    BLOCKS.take();
    outcome
}

/// `prefix` and the postcard form of `value`, in parts.
pub fn encode_after(prefix: Vec<u8>, value: &impl Serialize) -> Vec<Bytes> {
    postcard::serialize_with_flavor(value, Parts { done: Vec::new(), open: prefix })
        .expect("every sequence knows its length")
}

struct Parts {
    done: Vec<Bytes>,
    open: Vec<u8>,
}

impl Flavor for Parts {
    type Output = Vec<Bytes>;

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.open.push(byte);
        Ok(())
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match Some(bytes).filter(|bytes| bytes.len() >= LEAST_SHARED).map(|_| BLOCKS.take()) {
            Some(blocks) if std::ptr::eq(&*blocks, bytes) => self.done.extend([self.open.drain(..).collect(), blocks]),
            _ => self.open.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(mut self) -> postcard::Result<Vec<Bytes>> {
        self.done.push(self.open.into());
        Ok(self.done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stored::blocks::{BLOCK, Extent};
    use crate::{decode, encode};

    #[test]
    fn large_blocks_are_shared_both_ways_and_the_bytes_are_plain_postcard() {
        let extents = [1, 8, 2, 32].map(|blocks| Extent::data(0, &vec![blocks as u8; blocks * BLOCK])).to_vec();
        let parts = encode_after(Vec::new(), &extents);
        let is_shared = |extent: &Extent| parts.iter().any(|part| std::ptr::eq(&**part, extent.bytes()));
        assert_eq!(extents.iter().map(is_shared).collect::<Vec<_>>(), [false, true, false, true]);

        let message = Bytes::from(parts.concat());
        assert_eq!(message, encode(&extents));
        let decoded: Vec<Extent> = decode_from(&message, decode).unwrap();
        assert_eq!(decoded, extents);
        assert!(decoded.iter().all(|extent| message.as_ptr_range().contains(&extent.bytes().as_ptr())));
    }
}
