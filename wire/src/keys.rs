//! Encryption at rest. A *master key* is the user's, and only wraps *volume keys*. Those encrypt blocks and names.
//!
//! Nothing is encrypted under one of them directly. Each message has a salt of 128 bits, from which its own AES-256-GCM
//! key is derived. So no counter has to outlast a crash, or be shared by clones, clients and sites.

mod blocks;
mod names;
mod source;

use std::fmt;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use data_encoding::HEXLOWER;
use rand::TryRngCore;
use serde::{Deserialize, Serialize};

pub use self::blocks::{Codec, SEAL};
pub use self::source::{KeySource, Keyring};

const SALT: usize = 16;
const TAG: usize = 16;

type Salt = [u8; SALT];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum KeyError {
    #[error("cannot read keys from {from}: {cause}")]
    Unreadable { from: String, cause: String },
    #[error("line {line} of {from} is no key, which is 64 hexadecimal digits; `shardvol key` makes one")]
    Malformed { from: String, line: usize },
    #[error("no key was given; use --key-file or --key-command")]
    NoKey,
    #[error("volume {volume} needs the key {wanted}; give it with --key-file or --key-command")]
    Needed { volume: String, wanted: KeyName },
    #[error("wrong key: volume {volume} needs the key {wanted}, and {from} has {found}")]
    Wrong { volume: String, wanted: KeyName, from: String, found: String },
    #[error("at the node {node}: {cause}")]
    AtNode { node: String, cause: Box<KeyError> },
    #[error("the wrapped key of volume {volume} is damaged")]
    Damaged { volume: String },
    #[error("volume {volume} is not encrypted")]
    Plain { volume: String },
    #[error("a key was given, but volume {volume} is not encrypted")]
    Unwanted { volume: String },
    #[error("volume {volume} is encrypted already; `rotate` changes its master key")]
    Enabled { volume: String },
    #[error("volume {volume} is a clone, and has the keys of volume {host}; change those")]
    IsClone { volume: String, host: String },
    #[error("only clients have the key of volume {volume}")]
    NotAtNodes { volume: String },
    #[error(
        "volume {volume} can take on a key only while it is unmounted, and has no files, snapshots, clones or sessions"
    )]
    InUse { volume: String },
    #[error("volume {volume} is encrypted, and so cannot be the secondary of one that is not")]
    PlainPrimary { volume: String },
    #[error("a name or an attribute does not decrypt, so it has been tampered with")]
    Forged,
}

/// Names a key, and tells nothing of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyName([u8; 8]);

impl fmt::Display for KeyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.0))
    }
}

/// A master key or a volume key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Key([u8; 32]);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the key {}", self.name())
    }
}

/// What is derived for one purpose is of no use for another. The numbers are stored formats.
#[derive(Clone, Copy)]
enum Purpose {
    Naming = 1,
    Wrapping = 2,
    Blocks = 3,
    Name = 4,
    NameSalt = 5,
    Value = 6,
    Target = 7,
}

/// They come from the kernel each time, since the state of a generator can be copied with a virtual machine.
fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    rand::rngs::OsRng.try_fill_bytes(&mut bytes).expect("the kernel has random numbers");
    bytes
}

impl Key {
    pub fn random() -> Self {
        Self(random())
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        HEXLOWER.decode(text.to_ascii_lowercase().as_bytes()).ok()?.try_into().ok().map(Self)
    }

    pub fn to_hex(&self) -> String {
        HEXLOWER.encode(&self.0)
    }

    pub fn name(&self) -> KeyName {
        KeyName(self.derive(Purpose::Naming, &[], &[]))
    }

    /// Within a purpose, `fixed` always has the same length.
    fn derive<const N: usize>(&self, purpose: Purpose, fixed: &[u8], rest: &[u8]) -> [u8; N] {
        let mut bytes = [0; N];
        blake3::Hasher::new_keyed(&self.0)
            .update(&[purpose as u8])
            .update(fixed)
            .update(rest)
            .finalize_xof()
            .fill(&mut bytes);
        bytes
    }

    fn cipher(&self, purpose: Purpose, salt: &Salt, context: &[u8]) -> Aes256Gcm {
        Aes256Gcm::new(&self.derive::<32>(purpose, salt, context).into())
    }

    /// The salt, the ciphertext and the tag. A salt must stand for one message only.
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

/// Who has a volume's master key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keepers {
    Servers,
    Clients,
}

/// A volume's key, as the catalogs of all its sites keep it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Encryption {
    pub keepers: Keepers,
    pub key: KeyName,
    pub master: KeyName,
    wrapped: Vec<u8>,
}

impl Encryption {
    pub fn wrap(keepers: Keepers, key: &Key, master: &Key) -> Self {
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
