//! Certificates and their keys, as bytes. Making and checking them is left to `shardvol-wire`.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::stored::caller::{Caller, Pass, Role};

/// A site's root certificate and its key, in DER. Every node holds them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// A certificate, its key, and the authority to trust, in DER.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub authority: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl Credentials {
    pub fn role(&self) -> Option<Role> {
        Caller::of(&self.certificate).map(|caller| caller.role)
    }

    pub fn pass(&self) -> Option<Pass> {
        Caller::of(&self.certificate)?.pass
    }

    pub fn with_certificate(&self, certificate: Vec<u8>) -> Self {
        Self { certificate, ..self.clone() }
    }
}

/// Leaves the key out, so that it cannot reach a log.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Credentials({:?})", self.role())
    }
}
