//! Encryption at rest. A *master key* is the user's, and only wraps *volume keys*. Those encrypt blocks and names.
//!
//! Nothing is encrypted under one of them directly. Each message has a salt of 128 bits, from which its own AES-256-GCM
//! key is derived. So no counter has to outlast a crash, or be shared by clones, clients and sites.

mod blocks;
mod names;
mod source;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use shardvol_format::sent::keys::KeyError;
use shardvol_format::stored::keys::{Encryption, Keepers, Key, KeyName, Purpose, random};

pub use self::blocks::{Codec, SEAL};
pub use self::names::Hiding;
pub use self::source::{KeySource, Keyring};

const SALT: usize = 16;
const TAG: usize = 16;

type Salt = [u8; SALT];

/// Encrypts single messages under a [`Key`].
trait Locking: Sized {
    fn cipher(&self, purpose: Purpose, salt: &Salt, context: &[u8]) -> Aes256Gcm;

    /// The salt, the ciphertext and the tag. A salt must stand for one message only.
    fn lock(&self, purpose: Purpose, salt: Salt, context: &[u8], plain: &[u8]) -> Vec<u8>;

    fn unlock(&self, purpose: Purpose, context: &[u8], locked: &[u8]) -> Option<Vec<u8>>;
}

impl Locking for Key {
    fn cipher(&self, purpose: Purpose, salt: &Salt, context: &[u8]) -> Aes256Gcm {
        Aes256Gcm::new(&self.derive::<32>(purpose, salt, context).into())
    }

    fn lock(&self, purpose: Purpose, salt: Salt, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let mut locked = [&salt, plain].concat();
        let tag = encrypt(&self.cipher(purpose, &salt, context), 0, &mut locked[SALT..]);
        locked.extend(tag);
        locked
    }

    fn unlock(&self, purpose: Purpose, context: &[u8], locked: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = locked.split_first_chunk()?;
        let (mut plain, tag) = rest.split_last_chunk().map(|(body, tag)| (body.to_vec(), tag))?;
        decrypt(&self.cipher(purpose, salt, context), 0, &mut plain, tag).then_some(plain)
    }
}

fn nonce(number: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&number.to_le_bytes());
    nonce
}

fn encrypt(cipher: &Aes256Gcm, number: u64, bytes: &mut [u8]) -> [u8; TAG] {
    cipher.encrypt_inout_detached(&nonce(number).into(), &[], bytes.into()).expect("it is under 64 GiB").into()
}

fn decrypt(cipher: &Aes256Gcm, number: u64, bytes: &mut [u8], tag: &[u8; TAG]) -> bool {
    cipher.decrypt_inout_detached(&nonce(number).into(), &[], bytes.into(), tag.into()).is_ok()
}

/// Puts a volume's key under a master key, and takes it out again.
pub trait Wrapping: Sized {
    fn wrap(keepers: Keepers, key: &Key, master: &Key) -> Self;

    fn unwrap_with(&self, master: &Key) -> Option<Key>;
}

impl Wrapping for Encryption {
    fn wrap(keepers: Keepers, key: &Key, master: &Key) -> Self {
        // With the keepers in it, a site that has the master key for other volumes cannot be made to hand this one out.
        let wrapped = master.lock(Purpose::Wrapping, random(), &[keepers as u8], &key.0);
        Self { keepers, key: key.name(), master: master.name(), wrapped }
    }

    fn unwrap_with(&self, master: &Key) -> Option<Key> {
        let key = Key(master.unlock(Purpose::Wrapping, &[self.keepers as u8], &self.wrapped)?.try_into().ok()?);
        (key.name() == self.key).then_some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_key_opens_only_with_its_master_and_for_its_keepers() {
        let (key, master) = (Key::random(), Key::random());
        let wrapped = Encryption::wrap(Keepers::Clients, &key, &master);
        assert_eq!(wrapped.unwrap_with(&master).map(|key| key.0), Some(key.0));
        assert!(wrapped.unwrap_with(&key).is_none());
        assert!(Encryption { keepers: Keepers::Servers, ..wrapped }.unwrap_with(&master).is_none());
        assert!(!format!("{key:?}").contains(&key.to_hex()[..8]));
    }
}
