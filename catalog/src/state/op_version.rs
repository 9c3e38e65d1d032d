//! The commands that raise the site's op-version, and that give the state its checksums afterwards.

use std::sync::Arc;

use shardvol_format::OpVersion;
use shardvol_format::catalog::{AddChecksums, RaiseOpVersion};

use super::tables::OP_VERSION;
use super::{Outcome, PAGE, State};
use crate::database::storage;

/// Fails for an op-version whose entries and rows this release would misread.
pub(crate) fn check_supported(op_version: OpVersion) -> Outcome {
    if op_version > OpVersion::LATEST {
        let latest = OpVersion::LATEST;
        return Err(storage(format!(
            "the site is at op-version {op_version}, and this release supports up to {latest}; upgrade shardvol"
        )));
    }
    Ok(())
}

impl State {
    pub(super) async fn raise_op_version(&mut self, RaiseOpVersion { to }: RaiseOpVersion) -> Outcome {
        check_supported(to)?;
        if to <= self.site.op_version {
            return Ok(());
        }
        self.site_mut().op_version = to;
        self.store.put(OP_VERSION, &(), &to);
        self.store.begin_checks();
        // The next flush must write the site's record, so that it gets a checksum.
        self.stored.0 = Arc::default();
        self.store.chain_more(PAGE).await
    }

    pub(super) async fn add_checksums(&mut self, AddChecksums {}: AddChecksums) -> Outcome {
        self.store.chain_more(PAGE).await
    }

    /// Whether `AddChecksums` has more to do.
    pub(crate) fn lacks_checksums(&self) -> bool {
        self.store.has_unchained_records()
    }

    /// Whether all of it has checksums.
    pub(crate) fn is_checked(&self) -> bool {
        self.store.is_checked()
    }
}
