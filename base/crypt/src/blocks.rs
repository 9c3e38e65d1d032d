//! Turns a shard's bytes into stored blocks and back.
//!
//! An encrypted block's seal is its salt and its tag. Its key also depends on its file's binding, and its nonce is its
//! number in the file. The reader supplies both, so a block from anywhere else fails.

use aes_gcm::Aes256Gcm;

use super::{Key, Locking, Purpose, SALT, Salt, TAG, decrypt, encrypt, random};
use shardvol_format::catalog::Inode;
use shardvol_format::{BLOCK, Blocks, Content, Extent, Gfid, ShardIndex};

pub const SEAL: u8 = (SALT + TAG) as u8;

/// For one shard. The default is that of a volume with no encryption.
#[derive(Clone, Default)]
pub struct Codec(Option<Sealing>);

#[derive(Clone)]
struct Sealing {
    key: Key,
    binding: Gfid,
    /// The number in the file of the shard's first block.
    start: u64,
}

impl Sealing {
    fn cipher(&self, salt: &Salt) -> Aes256Gcm {
        self.key.cipher(Purpose::Blocks, salt, self.binding.as_bytes())
    }
}

impl Codec {
    pub fn of(key: Option<&Key>, inode: &Inode, index: ShardIndex) -> Self {
        Self::at(key, inode.binding.unwrap_or_default(), index.0.saturating_mul(inode.shard_size))
    }

    /// For the shard that starts at byte `offset` of a file.
    pub fn at(key: Option<&Key>, binding: Gfid, offset: u64) -> Self {
        Self(key.map(|key| Sealing { key: key.clone(), binding, start: offset / BLOCK as u64 }))
    }

    /// Blocks from number `first` on. The last is filled with zeros.
    pub fn encode(&self, first: u32, data: &[u8]) -> Extent {
        let Some(sealing) = &self.0 else { return Extent::data(first, data) };
        let salt = random();
        let cipher = sealing.cipher(&salt);
        Extent::sealed(first, data, SEAL, |number, block, seal| {
            seal[..SALT].copy_from_slice(&salt);
            seal[SALT..].copy_from_slice(&encrypt(&cipher, sealing.start + u64::from(number), block));
        })
    }

    /// Lays an extent over `out`, which stands for the shard's bytes from `offset`. It fails with the number of a block
    /// that was not written there.
    pub fn decode(&self, extent: &Extent, offset: usize, out: &mut [u8]) -> Result<(), u32> {
        let (sealing, stored) = match (&self.0, &extent.content) {
            (_, Content::Hole(_)) | (None, Content::Data(Blocks { seal: 0, .. })) => {
                extent.copy_to(offset, out);
                return Ok(());
            }
            (Some(sealing), Content::Data(Blocks { seal: SEAL, bytes })) => (sealing, bytes),
            _ => return Err(extent.first),
        };
        let (range, end) = (extent.range(), offset + out.len());
        let mut last: Option<(Salt, Aes256Gcm)> = None;
        for number in range.start.max((offset / BLOCK) as u32)..range.end.min(end.div_ceil(BLOCK) as u32) {
            let (body, seal) = stored[(number - range.start) as usize * Blocks::stride(SEAL)..].split_at(BLOCK);
            let (salt, rest) = seal.split_first_chunk().ok_or(number)?;
            last.take_if(|(known, _)| known != salt);
            let (_, cipher) = last.get_or_insert_with(|| (*salt, sealing.cipher(salt)));
            let tag = rest.first_chunk().ok_or(number)?;
            let open = |block: &mut [u8]| {
                block.copy_from_slice(body);
                decrypt(cipher, sealing.start + u64::from(number), block, tag).then_some(()).ok_or(number)
            };
            let start = number as usize * BLOCK;
            let wanted = start.max(offset)..end.min(start + BLOCK);
            let target = &mut out[wanted.start - offset..wanted.end - offset];
            if target.len() == BLOCK {
                open(target)?;
            } else {
                let mut block = [0; BLOCK];
                open(&mut block)?;
                target.copy_from_slice(&block[wanted.start - start..wanted.end - start]);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_part_reads_back_and_the_checksums_need_no_key() {
        let (codec, data) = (Codec::at(Some(&Key::random()), Gfid::ROOT, 1 << 30), b"marker".repeat(1500));
        let extent = codec.encode(2, &data);
        assert_eq!(extent.verify(), Ok(()));
        assert!(!extent.bytes().windows(6).any(|window| window == b"marker"));
        assert_ne!(extent.bytes()[..16], codec.encode(2, &data).bytes()[..16], "a rewrite has another key");
        let whole = [vec![9; 2 * BLOCK], data.clone(), vec![0; 3 * BLOCK - data.len()], vec![9; BLOCK]].concat();
        for range in [
            0..whole.len(),
            2 * BLOCK + 5..2 * BLOCK + 9,
            3 * BLOCK - 1..5 * BLOCK + 1,
            0..7,
            3 * BLOCK + 1..3 * BLOCK + 1,
        ] {
            let mut out = vec![9; range.len()];
            codec.decode(&extent, range.start, &mut out).unwrap();
            assert!(out == whole[range]);
        }
    }

    #[test]
    fn a_block_that_is_changed_moved_or_not_encrypted_is_refused() {
        let (key, file) = (Key::random(), Gfid::random());
        let codec = Codec::at(Some(&key), file, 0);
        let extent = codec.encode(0, &[7; BLOCK]);
        let read = |codec: &Codec, extent: &Extent| codec.decode(extent, 0, &mut [0; 2 * BLOCK]);
        assert_eq!(read(&codec, &Extent { first: 1, ..extent.clone() }), Err(1));
        assert_eq!(read(&codec, &Extent::data(0, &[7; BLOCK])), Err(0));
        let elsewhere = [(&key, file, 1 << 26), (&key, Gfid::random(), 0), (&Key::random(), file, 0)];
        for other in
            elsewhere.map(|(key, file, offset)| Codec::at(Some(key), file, offset)).iter().chain([&Codec::default()])
        {
            assert_eq!(read(other, &extent), Err(0));
        }
        for at in [0, BLOCK, BLOCK + SALT] {
            let mut bytes = extent.bytes().to_vec();
            bytes[at] ^= 1;
            let changed = Extent { first: 0, content: Content::Data(Blocks { seal: SEAL, bytes: bytes.into() }) };
            assert_eq!(read(&codec, &changed), Err(0));
        }
    }
}
