//! The commands that raise the site's op-version, and that give the state its checksums afterwards.

use shardvol_format::OpVersion;
use shardvol_format::catalog::{AddChecksums, RaiseOpVersion};

use crate::context::Context;
use crate::store::{Store, own};
use crate::tree::PAGE;
use crate::{Outcome, storage};

own! {
    OP_VERSION: () => OpVersion;
}

/// Fails for an op-version whose entries and rows this release would misread.
pub fn check_supported(op_version: OpVersion) -> Outcome {
    if op_version > OpVersion::LATEST {
        let latest = OpVersion::LATEST;
        return Err(storage(format!(
            "the site is at op-version {op_version}, and this release supports up to {latest}; upgrade shardvol"
        )));
    }
    Ok(())
}

pub(crate) async fn raise_op_version(cx: &mut Context, RaiseOpVersion { to }: RaiseOpVersion) -> Outcome {
    check_supported(to)?;
    if to <= cx.site.op_version {
        return Ok(());
    }
    cx.site_mut().op_version = to;
    cx.store.put(OP_VERSION, &(), &to);
    cx.store.begin_checks();
    cx.store.chain_more(PAGE).await
}

pub(crate) async fn add_checksums(cx: &mut Context, AddChecksums {}: AddChecksums) -> Outcome {
    cx.store.chain_more(PAGE).await
}

/// The site's op-version as the store has it, if this release supports that.
pub(crate) async fn load_op_version(store: &mut Store) -> Outcome<OpVersion> {
    let op_version = store.get(OP_VERSION, &()).await?.unwrap_or_default();
    check_supported(op_version).map(|()| op_version)
}
