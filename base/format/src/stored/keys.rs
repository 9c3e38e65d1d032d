//! Keys, their names, and a volume's key as the catalog keeps it. The ciphers are in `shardvol-wire`.

use std::fmt;

use data_encoding::HEXLOWER;
use rand::TryRngCore;
use serde::{Deserialize, Serialize};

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
pub struct Key(pub [u8; 32]);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the key {}", self.name())
    }
}

/// What is derived for one purpose is of no use for another. The numbers are stored formats.
#[derive(Clone, Copy)]
pub enum Purpose {
    Naming = 1,
    Wrapping = 2,
    Blocks = 3,
    Name = 4,
    NameSalt = 5,
    Value = 6,
    Target = 7,
}

/// They come from the kernel each time, since the state of a generator can be copied with a virtual machine.
pub fn random<const N: usize>() -> [u8; N] {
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
    pub fn derive<const N: usize>(&self, purpose: Purpose, fixed: &[u8], rest: &[u8]) -> [u8; N] {
        let mut bytes = [0; N];
        blake3::Hasher::new_keyed(&self.0)
            .update(&[purpose as u8])
            .update(fixed)
            .update(rest)
            .finalize_xof()
            .fill(&mut bytes);
        bytes
    }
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
    pub wrapped: Vec<u8>,
}
