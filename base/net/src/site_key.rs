//! The site's authority, as one node has it.

use std::sync::{Arc, OnceLock};

use shardvol_format::Authority;

use crate::IdentityError;

/// A node whose copy has rotted runs without, until another node has sent it. The default one is such. Clones share it.
#[derive(Clone, Default)]
pub struct SiteKey(Arc<OnceLock<Authority>>);

impl SiteKey {
    pub fn get(&self) -> Result<&Authority, IdentityError> {
        self.0.get().ok_or(IdentityError::NoSiteKey)
    }

    /// The first stands.
    pub fn set(&self, authority: Authority) {
        self.0.get_or_init(|| authority);
    }
}

impl From<Authority> for SiteKey {
    fn from(authority: Authority) -> Self {
        Self(Arc::new(authority.into()))
    }
}
