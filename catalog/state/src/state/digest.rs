//! The digest by which nodes compare what each entry has done. It does no I/O.
//!
//! It covers the digest before, the replies, and the whole state afterwards. How a release arrives at that state does not
//! count, so two releases that mean the same agree.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use shardvol_format::stored::checks::{Digest, Mark};
use shardvol_format::stored::state::{Site, VolumeState};
use shardvol_format::{VolumeId, encode};

use crate::Outcome;

/// Keeps the hashes of the site's parts, since an entry changes few of them.
#[derive(Default)]
pub(super) struct Digester {
    site: Option<(Arc<Site>, blake3::Hash)>,
    volumes: BTreeMap<VolumeId, (Arc<VolumeState>, blake3::Hash)>,
}

impl Digester {
    /// `sum` is that of the store's records.
    pub fn next(&mut self, last: Mark, index: u64, replies: &[Outcome<Bytes>], sum: u128, site: &Arc<Site>) -> Mark {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&encode(&(last, index, replies, sum))).update(self.hash_of(site).as_bytes());
        let mut digest = Digest::default();
        hasher.finalize_xof().fill(&mut digest.0);
        Mark { index, digest }
    }

    fn hash_of(&mut self, site: &Arc<Site>) -> blake3::Hash {
        if let Some((_, hash)) = self.site.as_ref().filter(|(hashed, _)| Arc::ptr_eq(hashed, site)) {
            return *hash;
        }
        let mut hasher = blake3::Hasher::new();
        hasher.update(&encode(&Site { volumes: BTreeMap::new(), ..Site::clone(site) }));
        let mut known = std::mem::take(&mut self.volumes);
        for (id, volume) in &site.volumes {
            let kept = known.remove(id).filter(|(hashed, _)| Arc::ptr_eq(hashed, volume));
            let hash = kept.map_or_else(|| blake3::hash(&encode(volume)), |(_, hash)| hash);
            hasher.update(id.as_bytes()).update(hash.as_bytes());
            self.volumes.insert(*id, (volume.clone(), hash));
        }
        self.site.insert((site.clone(), hasher.finalize())).1
    }
}
